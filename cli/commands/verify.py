import contextlib
from typing import Annotated

from typer import Argument, Exit

import voxkit
from voxkit.cli.console import complain, error_text, note, working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Quiet
from voxkit.cli.reading import open_volume
from voxkit.formats.common.read_options import ReadKeywords


@with_flags(options=voxkit.verify, reading=ReadKeywords)
def command(
    store: Annotated[str, Argument(metavar="STORE", help="A store or its URL.")],
    *,
    options: Keywords,
    reading: Keywords,
    quiet: Quiet = False,
) -> None:
    """Check and decode all of a store, and list all damage."""
    against = options.pop("against", None)
    with working(quiet), open_volume(against, reading) if against else contextlib.nullcontext() as original:
        verdict = voxkit.verify(store, original, **options)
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
