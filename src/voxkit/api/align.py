"""`voxkit.align`."""

import contextlib
import dataclasses
import itertools
import math
import numbers
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from voxkit.core.arguments import PathLike, SourceLike
from voxkit.core.checks import above, refuse
from voxkit.core.errors import UsageError, option
from voxkit.core.options import Option, public
from voxkit.output.options import Overwrite
from voxkit.runtime.options import Memory, Scheduler, Workers

if TYPE_CHECKING:
    import numpy as np

    from voxkit.core.location import Location
    from voxkit.core.volume import Volume


@dataclasses.dataclass(frozen=True, eq=False)
class Alignment:
    """What `align` found, with one entry for each slice.

    A slice is turned by its angle about the centre of the frame, and then shifted.
    """

    shifts: "np.ndarray"
    """(slices, 2): the (dy, dx) in pixels that moves each slice into place, as in `scipy.ndimage.shift`."""
    angles: "np.ndarray"
    """In degrees, anticlockwise on a screen, as in `scipy.ndimage.rotate`."""
    confidence: "np.ndarray"
    """From 0 for a match that chance would give, to 1. NaN where an applied file has none."""
    flagged: "np.ndarray"
    """True for slices that are blank, have a confidence below 0.5, or match far worse than those around them."""
    files: tuple[str, ...] = dataclasses.field(repr=False)
    """The name of each slice's file, or "" where slices have none of their own."""
    volume: "Volume"
    """The aligned stack. It is lazy: slices are read from the source and moved when it is sliced."""


def _trend(name: str, value: Any) -> int:
    if not (isinstance(value, numbers.Integral) and int(value) > 2):
        refuse(name, value, "give a number of slices from 3 up, such as 15")
    return int(value)


@public
def align(
    source: SourceLike,
    dest: PathLike | None = None,
    *,
    model: Annotated[
        Literal["translation", "rigid"], Option("rigid finds rotation too, at any angle.")
    ] = "translation",
    along: Annotated[
        Literal["z", "t"] | None,
        Option("z aligns the slices of each time point; t aligns time points.", unset="z, or t if there is one z"),
    ] = None,
    channel: Annotated[
        int | str | None,
        Option("The channel to match, by name or by number from 0. All are moved.", metavar="C", unset="their sum"),
    ] = None,
    mask: Annotated[
        SourceLike | None, Option("An image that is black where the slices are to be ignored.", metavar="IMAGE")
    ] = None,
    reference: Annotated[
        int | None,
        Option("Match all slices to this one, counted from 0.", metavar="SLICE", unset="to their neighbours"),
    ] = None,
    max_shift: Annotated[
        float | None,
        Option(
            "The most by which two matched slices may differ along each axis.",
            above(0, "a number of pixels", infinite=True),
            "PIXELS",
        ),
    ] = None,
    keep_trend: Annotated[
        int | None, Option("Remove only jitter, and keep drift that is slower than this many slices.", _trend, "SLICES")
    ] = None,
    apply: Annotated[
        PathLike | None, Option("Apply the shifts of this CSV file, and find none.", metavar="FILE.csv")
    ] = None,
    frame: Annotated[
        Literal["keep", "crop", "pad"], Option("Keep the size, crop to the common area, or pad to hold everything.")
    ] = "keep",
    whole_pixels: Annotated[bool, Option("Move by whole pixels, so that no value changes.")] = False,
    fill: Annotated[
        float | None, Option("The value where a slice does not reach.", metavar="VALUE", unset="the median of its rim")
    ] = None,
    shifts: Annotated[PathLike | None, Option("Write each slice's shift and angle here.", metavar="FILE.csv")] = None,
    report: Annotated[
        PathLike | None, Option("Plot shifts, confidence and side cuts here.", metavar="FILE.png")
    ] = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> Alignment:
    """Bring the slices of a stack into line.

    Each slice is matched to its neighbours, and the first sound one stays where it is. It is then resampled once, by
    cubics. Slices with nothing in common cannot be aligned: they are flagged, and placed between their neighbours.
    Matching neighbours cannot tell a slanted specimen from drift, and straightens it unless `keep_trend` is given. The
    result does not depend on `workers`, `memory` or `scheduler`.

    Parameters
    ----------
    source : path, Volume or array
        Anything that `open` takes.
    dest : path, optional
        Where to write the aligned stack: a store, or a file or folder in any format that `decompress` writes.

    Returns
    -------
    Alignment
        Each slice's shift, angle and confidence, and the aligned stack.

    Examples
    --------
    >>> photos, truth = voxkit.datasets.sections((6, 96, 128))
    >>> found = voxkit.align(photos)
    >>> bool(abs(found.shifts - (truth - truth[0])).max() < 1)
    True
    """
    import numpy as np

    from voxkit.api.open import open, opened
    from voxkit.api.save import check_destination, save
    from voxkit.core.location import local, locate
    from voxkit.core.requirements import require_storable
    from voxkit.core.volume import Volume
    from voxkit.output.staging import staged
    from voxkit.registration.aligned import AlignedSource, require_move_memory
    from voxkit.registration.estimation import estimate, tabulate
    from voxkit.registration.inputs import file_names, find_channel, find_reference, make_layout, read_mask
    from voxkit.registration.links import MatchOptions
    from voxkit.registration.shift_file import read_shifts, write_shifts
    from voxkit.registration.transform import Transform
    from voxkit.runtime.budget import budget

    if apply is not None:
        _refuse_given(
            apply, channel=channel, mask=mask, reference=reference, max_shift=max_shift, keep_trend=keep_trend
        )
    outputs = _outputs(dest=dest, shifts=shifts, report=report)
    if dest is not None:
        check_destination(outputs["dest"])
    # The result goes on reading from the source, so its files stay open until that is closed or dropped.
    with budget(workers, memory, scheduler), opened(open(source)) as stack, contextlib.ExitStack() as staging:
        layout = make_layout(stack, along)
        require_storable(stack, "fill", fill)
        if dest is not None:
            require_move_memory(stack, layout)
        options = MatchOptions(
            layout, model == "rigid", find_channel(stack, channel), find_reference(stack, layout, reference)
        )
        inputs = [*stack.locations, *(locate(path) for path in (apply, mask) if isinstance(path, str | os.PathLike))]
        stages = {role: staging.enter_context(staged(path, overwrite, inputs)) for role, path in outputs.items()}
        if mask is not None:
            with opened(mask) as image:
                options = dataclasses.replace(options, fixed_pattern=read_mask(image, layout))
        if apply is not None:
            table = read_shifts(Path(apply), layout.count)
        else:
            table = tabulate(estimate(stack, dataclasses.replace(options, max_shift=max_shift or math.inf)), keep_trend)
        if whole_pixels:
            table = table._replace(shifts=np.rint(table.shifts) + 0.0)
        transforms = Transform(table.shifts @ (1, 1j), np.radians(table.angles))
        aligned, files = AlignedSource(stack, layout, transforms, frame, whole_pixels, fill), file_names(stack, layout)
        if shifts is not None:
            write_shifts(local(stages["shifts"].path), table, files)
        if dest is not None:
            save(aligned, stages["dest"])
        if report is not None:
            from voxkit.registration.report import write_report

            batch = aligned.chunk_shape[2]
            write_report(local(stages["report"].path), stack, layout, table, transforms, options.channel, batch)
    return Alignment(*table, files, Volume(aligned))


def _outputs(**paths: PathLike | None) -> "dict[str, Location]":
    from voxkit.core.location import local, locate
    from voxkit.output.plots import plot_path

    kinds = {"dest": locate, "shifts": local, "report": plot_path}
    outputs = {role: kinds[role](path) for role, path in paths.items() if path is not None}
    for inner, outer in itertools.permutations([path for path in outputs.values() if isinstance(path, Path)], 2):
        if inner.resolve().is_relative_to(outer.resolve()):
            raise UsageError(f"{inner} is, or lies in, the other output {outer}; put it beside that")
    return outputs


def _refuse_given(apply: PathLike, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise UsageError(f"{option(name)} is for finding shifts, and {apply} already holds them; leave one out")
