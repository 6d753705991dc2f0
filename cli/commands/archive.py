from typing import Annotated

from typer import Argument, Exit

import voxkit
from voxkit.cli.console import complain, working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Quiet
from voxkit.core.byte_sizes import format_bytes


@with_flags(options=voxkit.archive)
def command(
    source: Annotated[str, Argument(metavar="SRC", help="A folder, or one file.")],
    dest: Annotated[str, Argument(metavar="DST", help="NAME.voxkit for a folder, or NAME.zip for one file.")],
    *,
    options: Keywords,
    quiet: Quiet = False,
) -> None:
    """Archive a whole folder, so that every byte can be restored."""
    with working(quiet):
        done = voxkit.archive(source, dest, **options)
    for problem in done.problems:
        complain(problem)
    if not quiet:
        share = (
            f", {done.stored_bytes / done.source_bytes:.1%} of {format_bytes(done.source_bytes)}"
            if done.source_bytes and not options["update"]
            else ""
        )
        counts = ", ".join(
            f"{n} {noun}{'s' * (n != 1)}" for n, noun in ((done.files, "file"), (done.volumes, "volume"))
        )
        print(f"{dest}: {counts}, {format_bytes(done.stored_bytes)}{share}")
        if done.gunzipped:
            print(f".gz files archived by their content: {done.gunzipped}. They restore with it, as other bytes.")
        if not done.problems:
            print(
                f"Every file of {source} was rebuilt from the archive and has the right SHA-256. Nothing was deleted."
            )
            print("The archive holds all that the originals hold, patients' details included.")
        else:
            print(f"Patients' details are archived too. Not archived: {len(done.problems)}, named above. Keep those.")
    if done.problems:
        raise Exit(1)
