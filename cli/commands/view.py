from pathlib import Path
from typing import Annotated

from typer import Option

from voxkit.cli.console import COMPILING, note
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Quiet, Src
from voxkit.cli.reading import open_volume
from voxkit.cli.spelling import as_text
from voxkit.formats.common.read_options import ReadKeywords
from voxkit.rendering.scene.scene import PictureOptions


@with_flags(options=PictureOptions, reading=ReadKeywords)
def command(
    source: Src,
    *,
    scene: Annotated[Path | None, Option(metavar="FILE", help="Start from this scene. Flags override it.")] = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Where the key s saves the scene.  [default: NAME.scene.toml]")
    ] = None,
    screenshot: Annotated[Path | None, Option(metavar="FILE.png", help="Draw one frame into this and exit.")] = None,
    draw: Annotated[str, Option(metavar="WAY", help="gpu or cpu. The key g changes it.")] = "gpu",
    options: Keywords,
    reading: Keywords,
    workers: Annotated[
        int | None, Option(min=1, metavar="N", help="The number of threads.  [default: all cores]")
    ] = None,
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
            lambda: open_volume(source, reading),
            options,
            named=[source, *(f"--{name}={as_text(value)}" for name, value in reading.items())],
            scene=scene,
            save=save,
            screenshot=screenshot,
            draw=draw,
            memory=memory,
            workers=workers,
            overwrite=overwrite,
            say=say,
        )
