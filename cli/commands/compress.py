from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import voxkit
from voxkit.cli.console import working
from voxkit.cli.options import Overwrite, Quiet, Src, Workers
from voxkit.cli.reading import Reading, with_reading
from voxkit.sizes import format_bytes


@with_reading
def command(
    source: Src,
    dest: Annotated[Path, Argument(metavar="DST", help="The store to write: NAME.ome.zarr or NAME.h5.")],
    codec: Annotated[str, Option(metavar="NAME", help="auto, predict, bwt, or zstd to open without voxkit.")] = "auto",
    effort: Annotated[str, Option(metavar="LEVEL", help="fast, default or max.")] = "default",
    cube: Annotated[int, Option(metavar="EDGE", help="8, 16 or 32: the unit that decodes alone.")] = 32,
    pyramid: Annotated[bool, Option("--pyramid", help="Add coarser levels, for viewers.")] = False,
    labels: Annotated[bool, Option("--labels", help="Coarser levels keep labels, unaveraged.")] = False,
    *,
    reading: Reading,
    workers: Workers = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Compress a stack into a store."""
    with working(quiet), reading.open(source) as volume:
        done = voxkit.compress(
            volume,
            dest,
            codec=codec,
            effort=effort,
            cube=cube,
            pyramid=pyramid,
            labels=labels,
            workers=workers,
            overwrite=overwrite,
        )
    if not quiet:
        shares = {"the raw voxels": done.raw_bytes, "the source": done.source_bytes}
        against = ", ".join(
            f"{done.stored_bytes / n:.1%} of {what} ({format_bytes(n)})" for what, n in shares.items() if n
        )
        print(f"{dest}: {format_bytes(done.stored_bytes)}, {done.bits_per_voxel:.3g} bits per voxel, {against}")
