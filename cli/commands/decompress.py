import contextlib
from typing import Annotated

from typer import Argument, Exit, Option

import voxkit
from voxkit.cli.console import complain, working
from voxkit.cli.groups import with_groups
from voxkit.cli.options import Memory, Overwrite, Quiet, Scheduler, Src, Workers
from voxkit.cli.reading import Reading


@with_groups
def command(
    source: Src,
    dest: Annotated[str, Argument(metavar="DST", help="Its suffix picks the format; none means a folder of slices.")],
    bpv: Annotated[float | None, Option(metavar="X", help="Read a progressive store at X bits per voxel.")] = None,
    reduce: Annotated[int, Option(metavar="N", help="2, 4 or 8: read at that much less resolution.")] = 1,
    zoom: Annotated[
        float | None, Option(metavar="X", help="For wfa and fractals: X times the rows and columns.")
    ] = None,
    deblock: Annotated[bool, Option("--deblock", help="Smooth the faces between lossy cubes.")] = False,
    salvage: Annotated[
        bool, Option("--salvage", help="Write every sound cube of a damaged store, and 0 for the rest.")
    ] = False,
    *,
    reading: Reading,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Write a store, or any volume, as an ordinary file."""
    # Opening refuses damaged metadata, which salvaging can often do without.
    opening = contextlib.nullcontext(source) if salvage and reading == Reading() else reading.open(source)
    with working(quiet), opening as volume:
        done = voxkit.decompress(
            volume,
            dest,
            bpv=bpv,
            reduce=reduce,
            zoom=zoom,
            deblock=deblock,
            salvage=salvage,
            workers=workers,
            memory=memory,
            scheduler=scheduler,
            overwrite=overwrite,
        )
    for problem in done.problems:
        complain(problem)
    if not quiet:
        print(f"Wrote {dest}")
    if done.problems:
        raise Exit(1)
