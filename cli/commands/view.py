import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Option

from voxkit.cli.console import COMPILING, note
from voxkit.cli.groups import with_groups
from voxkit.cli.options import Quiet, Src, Workers
from voxkit.cli.picturing import Picturing
from voxkit.cli.reading import Reading


@with_groups
def command(
    source: Src,
    *,
    scene: Annotated[Path | None, Option(metavar="FILE", help="Start from this scene. Flags override it.")] = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Where the key s saves the scene.  [default: NAME.scene.toml]")
    ] = None,
    screenshot: Annotated[Path | None, Option(metavar="FILE.png", help="Draw one frame into this and exit.")] = None,
    draw: Annotated[str, Option(metavar="WAY", help="gpu or cpu. The key g changes it.")] = "gpu",
    picturing: Picturing,
    reading: Reading,
    workers: Workers = None,
    memory: Annotated[str, Option(metavar="SIZE", help="For the GPU's textures, and for the CPU's cache.")] = "1GB",
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file of --save or --screenshot.")] = False,
    quiet: Quiet = False,
) -> None:
    """Look at a volume in a window, and set up a movie of it."""
    from voxkit.kernels.jit import noticing_compilation
    from voxkit.preview.viewer import view

    def say(message: str) -> None:
        if not quiet:
            note(message)

    with noticing_compilation(lambda: say(COMPILING)):
        view(
            lambda: reading.open(source),
            picturing.options(),
            named=[source, *(f"--{name}={text}" for name, text in dataclasses.asdict(reading).items() if text)],
            scene=scene,
            save=save,
            screenshot=screenshot,
            draw=draw,
            memory=memory,
            workers=workers,
            overwrite=overwrite,
            say=say,
        )
