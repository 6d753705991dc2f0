"""Aligning a stack: checking the request, finding or reading the moves, and writing what was asked for."""

import contextlib
import dataclasses
import itertools
import math
import numbers
import os
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.api.open import open as open_volume
from voxkit.api.open import opened
from voxkit.api.save import find_saver
from voxkit.core.errors import UsageError, require_choice
from voxkit.core.location import Location, PathLike, local, locate
from voxkit.core.source import require_storable
from voxkit.core.volume import Volume
from voxkit.output.plots import plot_path
from voxkit.output.staging import staged
from voxkit.registration.aligned import AlignedSource, require_move_memory
from voxkit.registration.estimation import estimate, tabulate
from voxkit.registration.inputs import file_names, find_channel, find_reference, make_layout, read_mask
from voxkit.registration.links import MatchOptions
from voxkit.registration.shift_file import read_shifts, write_shifts
from voxkit.registration.transform import Transform
from voxkit.runtime.resources import budget


@dataclasses.dataclass(frozen=True, eq=False)
class Alignment:
    """What `align` found, with one entry for each slice.

    A slice is turned by its angle about the centre of the frame, and then shifted.
    """

    shifts: np.ndarray
    """(slices, 2): the (dy, dx) in pixels that moves each slice into place, as in `scipy.ndimage.shift`."""
    angles: np.ndarray
    """In degrees, anticlockwise on a screen, as in `scipy.ndimage.rotate`."""
    confidence: np.ndarray
    """From 0 for a match that chance would give, to 1. NaN where an applied file has none."""
    flagged: np.ndarray
    """True for slices that are blank, have a confidence below 0.5, or match far worse than those around them."""
    files: tuple[str, ...] = dataclasses.field(repr=False)
    """The name of each slice's file, or "" where slices have none of their own."""
    volume: Volume
    """The aligned stack. It is lazy: slices are read from the source and moved when it is sliced."""


def align(
    source: Any,
    dest: PathLike | None = None,
    *,
    model: str = "translation",
    along: str | None = None,
    channel: int | str | None = None,
    mask: Any = None,
    reference: int | None = None,
    max_shift: float | None = None,
    keep_trend: int | None = None,
    apply: PathLike | None = None,
    frame: str = "keep",
    whole_pixels: bool = False,
    fill: float | None = None,
    shifts: PathLike | None = None,
    report: PathLike | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
) -> Alignment:
    """Bring the slices of a path, a `Volume` or an array into line, and write them to `dest` if it is given.

    Finding the moves:

    - `model`: "translation", or "rigid" to find rotation too, at any angle.
    - `along`: "z" aligns the slices of each time point; "t" aligns time points, moving all their slices alike. The
      default is "z", or "t" where there is only one z.
    - `channel`: the number or name of the one to match. By default their sum is matched. All channels are moved.
    - `mask`: an image, or its path, that is zero where the slices are to be ignored.
    - `reference`: a slice to match all others to. By default each is matched to its neighbours, and the first sound
      slice stays where it is.
    - `max_shift`: the most, in pixels along each axis, by which two slices that are matched may differ.
    - `keep_trend`: remove only jitter, and keep drift that is slower than about this many slices.
    - `apply`: a CSV file of moves to make, in place of all the above but `along`.

    The result:

    - `frame`: "keep" the size, "crop" to the area that all slices cover, or "pad" to hold everything.
    - `whole_pixels`: move by whole pixels, so that no value changes. Otherwise slices are resampled once, by cubics.
    - `fill`: the value where a slice does not reach. By default it is the median of that slice's rim.
    - `shifts`, `report`: where to write the moves as CSV, and a picture of the alignment.

    Slices with nothing in common cannot be aligned: they are flagged, and placed between their neighbours. Matching
    neighbours cannot tell a slanted specimen from drift, and straightens it unless `keep_trend` is given. The result
    does not depend on `workers`, `memory` or `scheduler`, which are those of `compress`.

    The search follows Nový (2005), section 3.2.2.
    """
    require_choice("model", model, ("translation", "rigid"))
    require_choice("frame", frame, ("keep", "crop", "pad"))
    finding = {
        "channel": channel,
        "mask": mask,
        "reference": reference,
        "max_shift": max_shift,
        "keep_trend": keep_trend,
    }
    _check_finding(finding, apply)
    outputs = _outputs(dest=dest, shifts=shifts, report=report)
    save = find_saver(locate(dest)) if dest is not None else None
    # The result goes on reading from the source, so its files stay open until that is closed or dropped.
    with (
        budget(workers, memory, scheduler) as resources,
        opened(open_volume(source), workers) as stack,
        contextlib.ExitStack() as staging,
    ):
        limit, threads = resources.limit, resources.workers
        layout = make_layout(stack, along)
        require_storable(stack, "fill", fill)
        if save:
            require_move_memory(stack, layout)
        options = MatchOptions(
            layout, model == "rigid", find_channel(stack, channel), find_reference(stack, layout, reference)
        )
        inputs = [*stack.locations, *(locate(path) for path in (apply, mask) if isinstance(path, str | os.PathLike))]
        fresh = {role: staging.enter_context(staged(path, overwrite, inputs)) for role, path in outputs.items()}
        if apply is not None:
            table = read_shifts(Path(apply), layout.count)
        else:
            options = dataclasses.replace(options, max_shift=max_shift or math.inf, camera=read_mask(mask, layout))
            table = tabulate(estimate(stack, options, threads, limit), keep_trend)
        if whole_pixels:
            table = table._replace(shifts=np.rint(table.shifts) + 0.0)
        transforms = Transform(table.shifts @ (1, 1j), np.radians(table.angles))
        aligned = AlignedSource(
            stack, layout, transforms, frame=frame, whole_pixels=whole_pixels, fill=fill, workers=threads, memory=limit
        )
        files = file_names(stack, layout)
        if shifts is not None:
            write_shifts(local(fresh["shifts"].path), table, files)
        if save:
            save(aligned, fresh["dest"])
        if report is not None:
            from voxkit.registration.report import write_report

            write_report(
                local(fresh["report"].path), stack, layout, table, transforms, options.channel, aligned.chunk_shape[2]
            )
    return Alignment(*table, files, Volume(aligned))


def _outputs(**paths: PathLike | None) -> dict[str, Location]:
    locations = {"dest": locate, "shifts": local, "report": plot_path}
    outputs = {role: locations[role](path) for role, path in paths.items() if path is not None}
    for inner, outer in itertools.permutations([path for path in outputs.values() if isinstance(path, Path)], 2):
        if inner.resolve().is_relative_to(outer.resolve()):
            raise UsageError(f"{inner} is, or lies in, the other output {outer}; put it beside that")
    return outputs


def _check_finding(finding: dict[str, Any], apply: PathLike | None) -> None:
    given = [name for name, value in finding.items() if value is not None]
    if apply is not None and given:
        raise UsageError(f"{given[0]} is for finding moves, and {apply} already holds them; leave one of the two out")
    reach, span = finding["max_shift"], finding["keep_trend"]
    if reach is not None and not (isinstance(reach, numbers.Real) and float(reach) > 0):
        raise UsageError(f"max_shift cannot be {reach!r}; give a number of pixels above 0")
    if span is not None and not (isinstance(span, numbers.Integral) and int(span) > 2):
        raise UsageError(f"keep_trend cannot be {span!r}; give a number of slices from 3 up, such as 15")
