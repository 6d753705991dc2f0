from typing import TYPE_CHECKING, Annotated

from typer import Argument

import voxkit
from voxkit.cli.console import note, working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Quiet, Src
from voxkit.cli.reading import open_volume
from voxkit.core.errors import UsageError
from voxkit.core.network import without_secrets
from voxkit.formats.common.read_options import ReadKeywords

if TYPE_CHECKING:
    from voxkit.api.align import Alignment

_MOST_NAMED = 20


@with_flags(options=voxkit.align, reading=ReadKeywords)
def command(
    source: Src,
    dest: Annotated[
        str | None, Argument(metavar="DST", help="A file, a folder or a store. Without it, only shifts are found.")
    ] = None,
    *,
    options: Keywords,
    reading: Keywords,
    quiet: Quiet = False,
) -> None:
    """Bring the slices of a stack into line."""
    outputs = (dest, options.get("shifts"), options.get("report"))
    if not (written := [without_secrets(str(path)) for path in outputs if path]):
        raise UsageError(f"there is nowhere to put the alignment of {source}; give DST, --shifts or --report")
    with working(quiet), open_volume(source, reading) as volume:
        found = voxkit.align(volume, dest, **options)
    _name_doubtful(found)
    if not quiet:
        count, turn = len(found.shifts), f" and {abs(found.angles).max():.1f}°" * bool(found.angles.any())
        turn += f", {abs(found.dz).max():.1f} planes in z" * bool(found.dz.any())
        moved = f"{count} slice{'s' * (count != 1)}, moved by up to {abs(found.shifts).max():.1f} pixels{turn}"
        print(f"Wrote {', '.join(written)}: {moved}, {found.flagged.sum()} doubtful")


def _name_doubtful(found: "Alignment") -> None:
    from voxkit.registration.solver import CONFIDENT

    doubtful = found.flagged.nonzero()[0]
    for number in doubtful[:_MOST_NAMED]:
        file, confidence = found.files[number], found.confidence[number]
        why = (
            f"confidence {confidence:.2f}"
            if confidence < CONFIDENT
            else "it matches worse than the slices around it, or than before"
        )
        note(f"Warning: slice {number}{f' ({file})' * bool(file)} is doubtful: {why}")
    if len(doubtful) > _MOST_NAMED:
        note(f"Warning: so are slices {', '.join(map(str, doubtful[_MOST_NAMED:]))}")
