import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

import voxkit
from voxkit.core.errors import VoxkitError

_LOOK = ["--size", "600x600", "--fps", "20", "--shading", "--opacity", "5", "--opacity", "1.8", "--scale-bar"]


def command(
    context: Context,
    folder: Annotated[Path, Argument(metavar="DIR", help="Where the files go.")] = Path("voxkit-demo"),
    orbit: Annotated[int, Option(min=1, metavar="FRAMES", help="The length of the fly-around.")] = 80,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the files of an earlier demo.")] = False,
) -> None:
    """Make a sample stack, compress it, verify it and fly around it."""

    stack, store, movie = (str(folder / name) for name in ("cells.ome.tif", "cells.ome.zarr", "cells.mp4"))
    if not overwrite and (taken := [name for name in (stack, store, movie) if Path(name).exists()]):
        raise VoxkitError(f"{taken[0]} exists; name another folder, or pass --overwrite to replace the demo's files")
    print(f"Making a two-channel confocal stack: {stack}", flush=True)
    voxkit.decompress(voxkit.datasets.cells(), stack, overwrite=overwrite)
    replace = ["--overwrite"] * overwrite
    for arguments in (
        ["compress", stack, store, *replace],
        ["verify", store, "--against", stack],
        ["render", store, movie, "--orbit", str(orbit), *_LOOK, *replace],
    ):
        print(f"\n$ voxkit {shlex.join(arguments)}", flush=True)
        if status := context.find_root().command.main(arguments, standalone_mode=False):
            raise Exit(status)
