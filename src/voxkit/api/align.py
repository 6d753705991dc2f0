"""`voxkit.align`."""

import contextlib
import dataclasses
import itertools
import math
import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from voxkit.core.arguments import PathLike, SourceLike
from voxkit.core.checks import above, number, refuse
from voxkit.core.errors import UsageError, option, warn
from voxkit.core.options import Option, public
from voxkit.output.options import Overwrite
from voxkit.runtime.options import Memory, Scheduler, Workers

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike

    from voxkit.core.location import Location
    from voxkit.core.volume import Volume
    from voxkit.registration.point_maps import PointMap

_UNSET: Any = None  # for programs that make an `Alignment` of its first fields alone
_RIGID = ("translation", "rigid")
_FOR_FINDING = ("channel", "mask", "reference", "max_shift", "keep_trend", "stiffness", "allow_flips", "guide")
_EXCLUSIVE = (
    ("guide", "reference"),
    ("guide", "keep_trend"),
    ("fill_gaps", "close_gaps"),
    ("normalize", "labels"),
    ("normalize", "whole_pixels"),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Alignment:
    """What `align` found, with one entry for each slice.

    A slice is bent and changed in shape if the model allows it, turned about the centre of the frame, and then shifted.
    """

    shifts: "np.ndarray"
    """(slices, 2): the (dy, dx) in pixels that moves each slice into place, as in `scipy.ndimage.shift`."""
    angles: "np.ndarray"
    """In degrees, anticlockwise on a screen, as in `scipy.ndimage.rotate`."""
    confidence: "np.ndarray"
    """From 0 for a match that chance would give, to 1. NaN where an applied file has none."""
    flagged: "np.ndarray"
    """True for slices that are blank, have a confidence below 0.5, or match worse than others or than before."""
    files: tuple[str, ...] = dataclasses.field(repr=False)
    """The name of each slice's file, or "" where slices have none of their own."""
    volume: "Volume"
    """The aligned stack. It is lazy: slices are read from the source and moved when it is sliced."""
    dz: "np.ndarray" = dataclasses.field(default=_UNSET, repr=False)
    """In planes: how far each time point or channel is moved along z. Zero for sections."""
    matrices: "np.ndarray" = dataclasses.field(default=_UNSET, repr=False)
    """(slices, 3, 3): from (y, x, 1) in each slice to the pixels of `volume`. It is all but the elastic part."""
    planes: "np.ndarray" = dataclasses.field(default=_UNSET, repr=False)
    """Where each slice lies in `volume`, along the aligned axis. It skips the planes of missing sections."""
    _maps: "Callable[[int, int], PointMap]" = dataclasses.field(default=_UNSET, repr=False)

    def to_aligned(self, points: "ArrayLike", slice: int) -> "np.ndarray":
        """Where points of an original slice lie in `volume`.

        Parameters
        ----------
        points : array_like
            Its last axis holds (y, x) in pixels, or (z, y, x).
        slice : int
            The section, time point or channel that they are in.

        Returns
        -------
        numpy.ndarray
            In the same shape.

        Examples
        --------
        >>> found = voxkit.align(voxkit.datasets.sections((6, 96, 128))[0])
        >>> bool(np.allclose(found.to_aligned([40, 50], 3), [40, 50] + found.shifts[3]))
        True
        """
        places, back = self._map(points, slice)
        return back.inverse()(places)

    def to_original(self, points: "ArrayLike", slice: int) -> "np.ndarray":
        """Where points of `volume` came from in an original slice.

        Parameters
        ----------
        points : array_like
            Its last axis holds (y, x) in pixels, or (z, y, x).
        slice : int
            The section, time point or channel that they are in.

        Returns
        -------
        numpy.ndarray
            In the same shape.

        Examples
        --------
        >>> found = voxkit.align(voxkit.datasets.sections((6, 96, 128))[0])
        >>> found.to_original(found.to_aligned([40, 50], 3), 3).round(6).tolist()
        [40.0, 50.0]
        """
        places, back = self._map(points, slice)
        return back(places)

    def _map(self, points: "ArrayLike", number: int) -> "tuple[np.ndarray, PointMap]":
        import numpy as np

        count = len(self.shifts)
        if not isinstance(number, numbers.Integral) or not -count <= number < count:
            raise UsageError(f"there is no slice {number!r}; give one from 0 to {count - 1}")
        try:
            places = np.asarray(points, float)
        except (TypeError, ValueError):
            places = np.zeros(0)
        if places.shape[-1:] not in ((2,), (3,)):
            raise UsageError("the points are not numbers in pairs or threes; give (y, x) or (z, y, x) on the last axis")
        return places, self._maps(number % count, places.shape[-1])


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
        Literal["translation", "rigid", "similarity", "affine", "projective", "elastic"],
        Option("What may differ between slices: place; also angle; size; stretch and shear; perspective; or any bend."),
    ] = "translation",
    stiffness: Annotated[
        float | None,
        Option("Above 1, slices change their shape less, and below 1 more.", number(0.05, 100), "FACTOR", unset="1"),
    ] = None,
    allow_flips: Annotated[bool, Option("Mirror the sections that were mounted face down.")] = False,
    guide: Annotated[
        SourceLike | None,
        Option("Block-face photographs or an MRI of the same slices, which give the true shape.", metavar="VOLUME"),
    ] = None,
    along: Annotated[
        Literal["z", "t", "c"] | None,
        Option(
            "z aligns the slices of each time point; t aligns time points and c channels, in three dimensions.",
            unset="z, or t if there is one z",
        ),
    ] = None,
    channel: Annotated[
        int | str | None,
        Option("The channel to match, by name or by number from 0. All are moved.", metavar="C", unset="their sum"),
    ] = None,
    mask: Annotated[
        SourceLike | None,
        Option(
            "An image that is black where the slices are to be ignored.", metavar="IMAGE", unset="all but the tissue"
        ),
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
    rescale: Annotated[
        float | None,
        Option("How many times as wide these slices are as those of the applied file.", number(0.001, 1000), "FACTOR"),
    ] = None,
    frame: Annotated[
        Literal["keep", "crop", "pad"], Option("Keep the size, crop to the common area, or pad to hold everything.")
    ] = "keep",
    whole_pixels: Annotated[bool, Option("Move by whole pixels, so that no value changes.")] = False,
    labels: Annotated[bool, Option("Take each value from the nearest pixel, as labels and masks need.")] = False,
    normalize: Annotated[bool, Option("Even out stain and light between slices and across each.")] = False,
    remove_background: Annotated[bool, Option("Replace all that is not tissue by the fill.")] = False,
    fill_gaps: Annotated[bool, Option("Interpolate the sections that are missing from the files' numbers.")] = False,
    close_gaps: Annotated[
        bool, Option("Leave no place for the sections that are missing from the files' numbers.")
    ] = False,
    fill: Annotated[
        float | None, Option("The value where a slice does not reach.", metavar="VALUE", unset="the median of its rim")
    ] = None,
    shifts: Annotated[
        PathLike | None, Option("Write each slice's transform here, and fields beside it.", metavar="FILE.csv")
    ] = None,
    report: Annotated[
        PathLike | None, Option("Plot shifts, confidence, side cuts and the worst slices here.", metavar="FILE.png")
    ] = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> Alignment:
    """Bring the slices of a stack into line.

    Each slice is matched to its neighbours, and the first sound one stays where it is. It is then resampled once, by
    cubics. Slices with nothing in common cannot be aligned: they are flagged, and placed between their neighbours.
    Matching neighbours cannot tell a slanted specimen from drift, and straightens it unless `keep_trend` is given.
    Changes of shape are solved for over the whole stack, which keeps its mean size and shape. The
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
    from voxkit.api.sidecars import staged_sidecars
    from voxkit.core.location import local, locate
    from voxkit.core.requirements import require_storable
    from voxkit.core.volume import Volume
    from voxkit.output.staging import staged
    from voxkit.registration import inputs
    from voxkit.registration.aligned import AlignedSource, Resampling, require_move_memory
    from voxkit.registration.deformation import ShapeOptions
    from voxkit.registration.estimation import AlignmentPlan, estimate, matching_workers
    from voxkit.registration.field_file import field_path, write_fields
    from voxkit.registration.guide import check_guide
    from voxkit.registration.links import MatchOptions
    from voxkit.registration.retouching import plan_retouching
    from voxkit.registration.shift_file import read_shifts, write_shifts
    from voxkit.runtime.budget import budget

    _refuse_conflicts(locals())
    outputs = _outputs(dest=dest, shifts=shifts, report=report)
    if dest is not None:
        check_destination(outputs["dest"])
    shape = None if model in _RIGID else ShapeOptions(model, stiffness or 1.0)
    # The result goes on reading from the source, so its files stay open until that is closed or dropped.
    with budget(workers, memory, scheduler), opened(open(source)) as stack, contextlib.ExitStack() as staging:
        layout = inputs.make_layout(stack, along)
        require_storable(stack, "fill", fill)
        if dest is not None:
            require_move_memory(stack, layout)
        if normalize or remove_background:
            inputs.check_retouching(stack, layout, "normalize" if normalize else "remove_background")
        fixed = inputs.find_reference(stack, layout, 0 if reference is None and along == "c" else reference)
        options = MatchOptions(
            layout, model != "translation", inputs.find_channel(stack, channel), fixed, max_shift or math.inf
        )
        read = [*stack.locations, *(locate(path) for path in (apply, mask) if isinstance(path, str | os.PathLike))]
        truth = table = None
        if guide is not None:
            check_guide(truth := staging.enter_context(opened(guide)), stack, layout)
            read += truth.locations
        if apply is not None:
            table, beside = read_shifts(Path(apply), layout.count, layout.frame, rescale or 1.0)
            inputs.check_applied(stack, layout, table, Path(apply))
            read += beside
        if shifts is not None and (model == "elastic" if table is None else table.fields is not None):
            outputs = _outputs(dest=dest, shifts=shifts, report=report, fields=field_path(local(shifts)))
        if dest is not None:
            staging.enter_context(staged_sidecars(stack, outputs["dest"], overwrite, read))
        stages = {role: staging.enter_context(staged(path, overwrite, read)) for role, path in outputs.items()}
        if mask is not None:
            with opened(mask) as image:
                options = dataclasses.replace(options, fixed_pattern=inputs.read_mask(image, layout))
        if table is None:
            in_depth = inputs.has_depth_drift(stack, layout)
            plan = AlignmentPlan(allow_flips, truth, shape, in_depth, keep_trend, frame == "keep")
            table = estimate(stack, options, plan)
        table, files, retouching = (
            table.in_whole_pixels() if whole_pixels else table,
            inputs.file_names(stack, layout),
            None,
        )
        if normalize or remove_background:
            threads = matching_workers(stack, layout)[0]
            retouching = plan_retouching(stack, layout, table, normalize, remove_background, threads)
        places = None if close_gaps else inputs.find_places(stack, layout, files)
        if places is not None and not fill_gaps:
            warn(
                f"{stack.name}: the files' numbers leave {places[-1] + 1 - layout.count} of {places[-1] + 1} planes "
                f"empty; give {option('fill_gaps', True)} to fill them, or {option('close_gaps', True)} for one plane "
                "to each file"
            )
        how = Resampling(
            frame, whole_pixels or labels, 0 if fill is None and labels else fill, places, fill_gaps, retouching
        )
        aligned = AlignedSource(stack, layout, table, how)
        if shifts is not None:
            write_shifts(local(stages["shifts"].path), table, files)
        if "fields" in stages:
            write_fields(local(stages["fields"].path), table, layout.frame)
        if dest is not None:
            save(aligned, stages["dest"], origin=stack)
        if report is not None:
            from voxkit.registration.report import write_report

            write_report(local(stages["report"].path), stack, layout, table, options.channel, aligned.chunk_shape[2])
    dz = np.zeros(layout.count) if table.dz is None else table.dz
    found = table.shifts, table.angles, table.confidence, table.flagged
    planes = np.arange(layout.count) % layout.length if places is None else places
    return Alignment(*found, files, Volume(aligned), dz, aligned.matrices(), planes, aligned.to_original)


def _outputs(**paths: PathLike | None) -> "dict[str, Location]":
    from voxkit.core.location import local, locate
    from voxkit.output.plots import plot_path

    kinds = {"dest": locate, "shifts": local, "report": plot_path, "fields": local}
    outputs = {role: kinds[role](path) for role, path in paths.items() if path is not None}
    for inner, outer in itertools.permutations([path for path in outputs.values() if isinstance(path, Path)], 2):
        if inner.resolve().is_relative_to(outer.resolve()):
            raise UsageError(f"{inner} is, or lies in, the other output {outer}; put it beside that")
    return outputs


def _refuse_conflicts(options: dict[str, Any]) -> None:
    given = {name for name, value in options.items() if value is not None and value is not False}
    for name in _FOR_FINDING:
        if {name, "apply"} <= given:
            raise UsageError(
                f"{option(name)} is for finding shifts, and {options['apply']} already holds them; leave one out"
            )
    for one, other in _EXCLUSIVE:
        if {one, other} <= given:
            raise UsageError(f"{option(one)} and {option(other)} contradict each other; leave one out")
    if "rescale" in given and "apply" not in given:
        raise UsageError(f"{option('rescale')} is for shifts that were found on other slices; give {option('apply')}")
    if "stiffness" in given and options["model"] in _RIGID:
        raise UsageError(
            f"{option('stiffness')} is for models that change shape; give one, such as {option('model', 'elastic')}"
        )
    if "channel" in given and options["along"] == "c":
        raise UsageError(
            f"{option('along', 'c')} matches all channels; choose the one that stays with {option('reference')}"
        )
