from typing import Annotated

from typer import Argument, Exit

import voxkit
from voxkit.cli.console import complain, working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Quiet


@with_flags(options=voxkit.restore)
def command(
    source: Annotated[str, Argument(metavar="ARCHIVE", help="What the command archive wrote.")],
    dest: Annotated[str, Argument(metavar="DIR", help="The folder to restore into.")],
    paths: Annotated[list[str] | None, Argument(metavar="PATH...", help="Only these files and folders.")] = None,
    *,
    options: Keywords,
    quiet: Quiet = False,
) -> None:
    """Restore the files of an archive, byte for byte."""
    with working(quiet):
        done = voxkit.restore(source, dest, paths or None, **options)
    for problem in done.problems:
        complain(problem)
    if done.problems and not quiet:
        print(f"{dest} is incomplete. Not restored: {len(done.problems)}, named above. Restored: {done.entries}")
    elif not quiet:
        print(f"Restored into {dest}, each file with the right SHA-256. Files, folders and links: {done.entries}")
    if done.problems:
        raise Exit(1)
