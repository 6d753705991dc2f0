import contextlib
from typing import Annotated

from typer import Argument, Exit

import voxkit
from voxkit.cli.console import complain, working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Quiet, Src
from voxkit.cli.reading_parts import open_unless_plate
from voxkit.formats.common.read_options import ReadKeywords


@with_flags(options=voxkit.decompress, reading=ReadKeywords)
def command(
    source: Src,
    dest: Annotated[str, Argument(metavar="DST", help="Its suffix picks the format; none means a folder of slices.")],
    *,
    options: Keywords,
    reading: Keywords,
    quiet: Quiet = False,
) -> None:
    """Write a store, or any volume, as an ordinary file."""
    # Opening refuses damaged metadata, which salvaging can often do without.
    opening = (
        contextlib.nullcontext(source) if options["salvage"] and not reading else open_unless_plate(source, reading)
    )
    with working(quiet), opening as volume:
        done = voxkit.decompress(volume, dest, **options)
    for problem in done.problems:
        complain(problem)
    if not quiet:
        print(f"Wrote {dest}")
    if done.problems:
        raise Exit(1)
