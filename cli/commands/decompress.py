from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import voxkit
from voxkit.cli.console import working
from voxkit.cli.options import Overwrite, Quiet, Src, Workers
from voxkit.cli.reading import Reading, with_reading


@with_reading
def command(
    source: Src,
    dest: Annotated[Path, Argument(metavar="DST", help="Its suffix picks the format; none means a folder of slices.")],
    bpv: Annotated[float | None, Option(metavar="X", help="Read a progressive store at X bits per voxel.")] = None,
    reduce: Annotated[int, Option(metavar="N", help="2, 4 or 8: read at that much less resolution.")] = 1,
    zoom: Annotated[
        float | None, Option(metavar="X", help="For wfa and fractals: X times the rows and columns.")
    ] = None,
    deblock: Annotated[bool, Option("--deblock", help="Smooth the faces between lossy cubes.")] = False,
    *,
    reading: Reading,
    workers: Workers = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Write a store back out as an ordinary file."""
    with working(quiet), reading.open(source) as volume:
        voxkit.decompress(
            volume, dest, bpv=bpv, reduce=reduce, zoom=zoom, deblock=deblock, workers=workers, overwrite=overwrite
        )
    if not quiet:
        print(f"Wrote {dest}")
