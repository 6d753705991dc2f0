import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from voxkit.cli.commands import render
from voxkit.cli.console import COMPILING, note
from voxkit.cli.options import Quiet, Src, Workers
from voxkit.cli.reading import Reading, with_reading


def _with_scene_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command `render`'s flags for the size, the look and the camera, in place of its `**options`."""
    flags = inspect.signature(render.command).parameters
    names = list(flags)
    borrowed = [flags[name] for name in ["size", *names[names.index("mode") : names.index("orthographic") + 1]]]
    *own, _ = inspect.signature(command).parameters.values()
    command.__signature__ = inspect.Signature([*own, *borrowed])  # type: ignore[attr-defined]
    return command


@with_reading
@_with_scene_flags
def command(
    source: Src,
    *,
    scene: Annotated[Path | None, Option(metavar="FILE", help="Start from this scene. Flags go before it.")] = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Where the key s saves the scene.  [default: NAME.scene.toml]")
    ] = None,
    screenshot: Annotated[Path | None, Option(metavar="FILE.png", help="Draw one frame into this and exit.")] = None,
    draw: Annotated[str, Option(metavar="WAY", help="gpu or cpu. The key g changes it.")] = "gpu",
    memory: Annotated[str, Option(metavar="SIZE", help="For the GPU's textures, and for the CPU's cache.")] = "1GB",
    reading: Reading,
    workers: Workers = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file of --save or --screenshot.")] = False,
    quiet: Quiet = False,
    **options: Any,
) -> None:
    """Look at a volume in a window, and set up a movie of it."""
    from voxkit.kernels.jit import noticing_compilation
    from voxkit.preview.viewing import view

    def say(message: str) -> None:
        if not quiet:
            note(message)

    with noticing_compilation(lambda: say(COMPILING)):
        view(
            lambda: reading.open(source),
            render.parsed({name: value for name, value in options.items() if value is not None and value != []}),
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
