from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import voxkit
from voxkit.cli.console import working
from voxkit.cli.options import Overwrite, Quiet, Src, Workers
from voxkit.cli.reading import Axes, Spacing, open_volume
from voxkit.sizes import format_bytes


def command(
    source: Src,
    dest: Annotated[Path, Argument(metavar="DST", help="The store to write: NAME.ome.zarr.")],
    codec: Annotated[str, Option(metavar="NAME", help="auto, predict or bwt.")] = "auto",
    effort: Annotated[str, Option(metavar="LEVEL", help="fast, default or max.")] = "default",
    cube: Annotated[int, Option(metavar="EDGE", help="8, 16 or 32: the unit that decodes alone.")] = 32,
    axes: Axes = None,
    spacing: Spacing = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Compress a stack into a store."""
    with working(quiet), open_volume(source, axes, spacing) as volume:
        done = voxkit.compress(
            volume, dest, codec=codec, effort=effort, cube=cube, workers=workers, overwrite=overwrite
        )
    if not quiet:
        shares = {"the raw voxels": done.raw_bytes, "the source": done.source_bytes}
        against = ", ".join(
            f"{done.stored_bytes / n:.1%} of {what} ({format_bytes(n)})" for what, n in shares.items() if n
        )
        print(f"{dest}: {format_bytes(done.stored_bytes)}, {done.bits_per_voxel:.3g} bits per voxel, {against}")
