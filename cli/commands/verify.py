import contextlib
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from voxkit.cli.console import complain, error_text, working
from voxkit.cli.options import Quiet, Workers
from voxkit.cli.reading import Reading, with_reading


@with_reading
def command(
    store: Annotated[Path, Argument(metavar="STORE")],
    against: Annotated[Path | None, Option(metavar="SRC", help="Also compare every voxel with this original.")] = None,
    *,
    reading: Reading,
    workers: Workers = None,
    quiet: Quiet = False,
) -> None:
    """Check every checksum of a store and decode all of it."""
    from voxkit.jobs.checking import verify

    with working(quiet), reading.open(against) if against else contextlib.nullcontext() as original:
        verdict = verify(store, original, workers)
    for problem in verdict.problems:
        complain(problem)
    if verdict.problems:
        raise Exit(1)
    if not quiet:
        bricks = ", ".join(f"{count} {codec}" for codec, count in verdict.codecs.most_common())
        outcome = f", and every voxel equals {against}" if against else ""
        if error := verdict.error:
            outcome = f", and lossy as it records; against {against}: {error_text(error.psnr, error.largest)}"
        print(f"{store} is sound (bricks: {bricks}){outcome}")
