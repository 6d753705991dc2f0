import contextlib
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit

import voxkit
from voxkit.cli.archives import names_archive
from voxkit.cli.console import collecting_warnings, complain, error_text, note, print_json, show_warning, working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Json, Quiet
from voxkit.cli.reading_parts import open_unless_plate
from voxkit.core.errors import UsageError, option
from voxkit.core.network import without_secrets
from voxkit.core.verdict import Verdict
from voxkit.formats.common.read_options import ReadKeywords


@with_flags(options=voxkit.verify, reading=ReadKeywords)
def command(
    store: Annotated[str, Argument(metavar="STORE", help="A store, its URL, or an archive.")],
    *,
    options: Keywords,
    reading: Keywords,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Check and decode all of a store or an archive, and list all damage.

    With --against, the exit status speaks of the voxels alone. Metadata that differs, and whatever else the original
    holds, give warnings.
    """
    against = options.pop("against", None)
    archived = names_archive(store)
    if "://" not in store and not Path(store).exists():  # before the original, which may be a whole study
        voxkit.open(store).close()
    if archived and reading:
        raise UsageError(f"{store} is an archive, which is checked whole; leave out {option(next(iter(reading)))}")
    with (
        collecting_warnings() as warned,
        working(quiet),
        open_unless_plate(against, reading)
        if against and not archived
        else contextlib.nullcontext(against) as original,
    ):
        verdict = voxkit.verify(store, original, **options)
    store, against = without_secrets(store), against and without_secrets(against)
    for line in verdict.warnings if verdict.problems else ():
        warned.append(line)
        show_warning(line)
    for problem in verdict.problems:
        complain(problem)
    if verdict.lost and not quiet:
        note("Restore it from a backup, or rescue every sound cube with: voxkit decompress --salvage")
    if as_json:
        facts = {"store": store, "against": against, "voxels_sound": not verdict.problems, **vars(verdict)}
        lost = [[[part.start, part.stop] for part in region] for region in verdict.lost]
        print_json(facts | {"lost": lost, "warnings": warned})
    elif not quiet and not verdict.problems:
        print(_archive_summary(store, against) if archived else _summary(store, against, verdict, len(warned)))
    if verdict.problems:
        raise Exit(1)


def _archive_summary(archive: str, against: str | None) -> str:
    outcome = f", and it holds all that {against} holds" * bool(against)
    return f"{archive} is sound: every file was rebuilt and has the right SHA-256{outcome}"


def _summary(store: str, against: str | None, verdict: Verdict, warnings: int) -> str:
    bricks = ", ".join(f"{count} {codec}" for codec, count in verdict.codecs.most_common())
    outcome = f", and every voxel equals {against}" if against else ""
    if verdict.psnr is not None and verdict.largest_error is not None:
        outcome = f", and lossy as it records; against {against}: {error_text(verdict.psnr, verdict.largest_error)}"
        outcome += f", bias {verdict.bias:+.3g}"
    if against:
        outcome += "; this speaks of the voxels alone" + f", so read the warning{'s' * (warnings > 1)}" * bool(warnings)
    return f"{store} is sound (bricks: {bricks}){outcome}"
