import contextlib
from typing import Annotated

from typer import Argument, Exit, Option

import voxkit
from voxkit.cli.console import complain, error_text, note, working
from voxkit.cli.groups import with_groups
from voxkit.cli.options import Memory, Quiet, Scheduler, Workers
from voxkit.cli.reading import Reading


@with_groups
def command(
    store: Annotated[str, Argument(metavar="STORE", help="A store or its URL.")],
    against: Annotated[str | None, Option(metavar="SRC", help="Also compare every voxel with this original.")] = None,
    *,
    reading: Reading,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Check and decode all of a store, and list all damage."""
    with working(quiet), reading.open(against) if against else contextlib.nullcontext() as original:
        verdict = voxkit.verify(store, original, workers=workers, memory=memory, scheduler=scheduler)
    for problem in verdict.problems:
        complain(problem)
    if verdict.lost and not quiet:
        note("Restore it from a backup, or rescue every sound cube with: voxkit decompress --salvage")
    if verdict.problems:
        raise Exit(1)
    if not quiet:
        bricks = ", ".join(f"{count} {codec}" for codec, count in verdict.codecs.most_common())
        outcome = f", and every voxel equals {against}" if against else ""
        if verdict.psnr is not None and verdict.largest_error is not None:
            outcome = f", and lossy as it records; against {against}: {error_text(verdict.psnr, verdict.largest_error)}"
        print(f"{store} is sound (bricks: {bricks}){outcome}")
