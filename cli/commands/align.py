from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import voxkit
from voxkit.cli.console import note, working
from voxkit.cli.groups import with_groups
from voxkit.cli.options import Memory, Overwrite, Quiet, Scheduler, Src, Workers
from voxkit.cli.reading import Reading
from voxkit.core.errors import UsageError

if TYPE_CHECKING:
    from voxkit.api.align import Alignment

_MOST_NAMED = 20


@with_groups
def command(
    source: Src,
    dest: Annotated[
        str | None, Argument(metavar="DST", help="A file, a folder or a store. Without it, only moves are found.")
    ] = None,
    model: Annotated[str, Option(metavar="NAME", help="translation, or rigid to find rotation too.")] = "translation",
    shifts: Annotated[Path | None, Option(metavar="FILE.csv", help="Write each slice's move here.")] = None,
    report: Annotated[Path | None, Option(metavar="FILE.png", help="Plot moves, confidence and side cuts.")] = None,
    apply: Annotated[Path | None, Option(metavar="FILE.csv", help="Make these moves; find none.")] = None,
    along: Annotated[str | None, Option(metavar="AXIS", help="z or t.  [default: z, or t if there is one z]")] = None,
    channel: Annotated[
        str | None, Option(metavar="C", help="Match this channel, by name or number from 0. All are moved.")
    ] = None,
    mask: Annotated[
        Path | None, Option(metavar="IMAGE", help="Black where slices are to be ignored, white where they count.")
    ] = None,
    reference: Annotated[
        int | None, Option(metavar="SLICE", help="Match all to this one, counted from 0.  [default: neighbours]")
    ] = None,
    max_shift: Annotated[
        float | None, Option(metavar="PIXELS", help="The most by which two matched slices may differ.")
    ] = None,
    keep_trend: Annotated[
        int | None, Option(metavar="SLICES", help="Remove only jitter; keep drift slower than this many slices.")
    ] = None,
    frame: Annotated[
        str, Option(metavar="HOW", help="keep the size, crop to the common area, or pad to hold everything.")
    ] = "keep",
    whole_pixels: Annotated[bool, Option("--whole-pixels", help="Never interpolate: values stay as they are.")] = False,
    fill: Annotated[
        float | None, Option(metavar="VALUE", help="Where a slice does not reach.  [default: its background]")
    ] = None,
    *,
    reading: Reading,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Bring the slices of a stack into line."""
    if not (written := [str(path) for path in (dest, shifts, report) if path]):
        raise UsageError(f"there is nowhere to put the alignment of {source}; give DST, --shifts or --report")
    with working(quiet), reading.open(source) as volume:
        found = voxkit.align(
            volume,
            dest,
            model=model,
            along=along,
            channel=channel,
            mask=mask,
            reference=reference,
            max_shift=max_shift,
            keep_trend=keep_trend,
            apply=apply,
            frame=frame,
            whole_pixels=whole_pixels,
            fill=fill,
            shifts=shifts,
            report=report,
            workers=workers,
            memory=memory,
            scheduler=scheduler,
            overwrite=overwrite,
        )
    _name_doubtful(found)
    if not quiet:
        count, turn = len(found.shifts), f" and {abs(found.angles).max():.1f}°" * bool(found.angles.any())
        moved = f"{count} slice{'s' * (count != 1)}, moved by up to {abs(found.shifts).max():.1f} pixels{turn}"
        print(f"Wrote {', '.join(written)}: {moved}, {found.flagged.sum()} doubtful")


def _name_doubtful(found: "Alignment") -> None:
    from voxkit.registration.solver import SURE

    doubtful = found.flagged.nonzero()[0]
    for number in doubtful[:_MOST_NAMED]:
        file, confidence = found.files[number], found.confidence[number]
        why = f"confidence {confidence:.2f}" if confidence < SURE else "it matches far worse than the slices around it"
        note(f"Warning: slice {number}{f' ({file})' * bool(file)} is doubtful: {why}")
    if len(doubtful) > _MOST_NAMED:
        note(f"Warning: so are slices {', '.join(map(str, doubtful[_MOST_NAMED:]))}")
