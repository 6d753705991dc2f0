"""A guide: another picture of the same slices, such as block-face photographs or an MRI, that has their true places."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from voxkit.core.errors import UsageError, VoxkitError, option
from voxkit.core.requirements import require_real_image
from voxkit.core.source import Source
from voxkit.registration.interpolation import Warp, interpolate
from voxkit.registration.links import MatchOptions, cleared_greys
from voxkit.registration.pairwise import SliceFeatures, match_pair
from voxkit.registration.point_maps import shift_matrix
from voxkit.registration.pyramid import blur, build_pyramid
from voxkit.registration.solver import CONFIDENT, Solution
from voxkit.registration.stack import StackLayout, read_greys
from voxkit.registration.tissue import shrunk
from voxkit.registration.transform import Transform, centre_of
from voxkit.runtime.progress import tracked

_SIDE = 320  # the longest of the copies that are matched
_SPAN = 2  # slices on either side that vote on a slice's correction


def check_guide(guide: Source, source: Source, layout: StackLayout) -> None:
    name = guide.name if guide.files else "the guide"
    require_real_image(guide, "align")
    if layout.along != "z" or source.shape[0] > 1:
        raise UsageError(f"{option('guide')} is for one stack of sections; select one time point of {source.name}")
    if (guide.shape[0], guide.shape[2]) != (1, layout.count):
        count = guide.shape[0] * guide.shape[2]
        raise UsageError(f"{name} has {count} slices and {source.name} has {layout.count}; give one for each section")
    (height, width), size = guide.shape[3:], "×".join(map(str, layout.frame))
    if abs(height - width * layout.frame[0] / layout.frame[1]) > 1 + 0.01 * height:
        raise UsageError(f"{name} has slices of {height}×{width}; crop or pad it to show the area of the {size} ones")


def guide_greys(
    guide: Source, numbers: Sequence[int], layout: StackLayout, step: int, shape: tuple[int, ...]
) -> Iterator[np.ndarray]:
    """Its slices, on the pixels of the stack's when those are binned by `step`."""
    own = StackLayout("z", layout.count, layout.count, (guide.shape[3], guide.shape[4]))
    scales = np.array(own.frame) / layout.frame * step / own.binning
    more = max(1, int(scales.min()))
    matrix = shift_matrix((-0.5, -0.5)) @ np.diag([*scales / more, 1]) @ shift_matrix((0.5, 0.5))
    for grey in read_greys(guide, numbers, own, None, 1):
        yield interpolate(shrunk(grey, more), shape, Warp(matrix), math.nan)


def edges_of(grey: np.ndarray) -> np.ndarray:
    """What two kinds of picture have in common."""
    return np.sqrt(np.hypot(*np.gradient(blur(grey))))


def follow_guide(source: Source, solution: Solution, guide: Source, options: MatchOptions) -> Solution:
    """Move runs of slices to where the guide has them. Neighbours match better, so they still decide the fine steps."""
    layout, numbers = options.layout, range(options.layout.count)
    shrinking = min(math.ceil(max(layout.binned_frame) / _SIDE), *layout.binned_frame)
    step, shape = shrinking * layout.binning, tuple(side // shrinking for side in layout.binned_frame)
    aside = Transform(centre_of(shape) * step + (step - 1) * (0.5 + 0.5j) - centre_of(layout.frame))
    pairs = zip(guide_greys(guide, numbers, layout, step, shape), cleared_greys(source, numbers, options), strict=True)
    found, corrections = [], []
    for number, (fixed, moving) in enumerate(tracked(pairs, "Guiding", len(numbers)) if min(shape) > 1 else ()):
        one, other = build_pyramid(edges_of(fixed)), build_pyramid(edges_of(shrunk(moving, shrinking)))
        match = (
            match_pair(SliceFeatures(one, options.rigid), SliceFeatures(other, options.rigid))
            if one and other
            else None
        )
        if match and match.confidence >= CONFIDENT:
            wanted = aside.after(Transform(match.transform.shift * step, match.transform.angle)).after(aside.inverse())
            found.append(number)
            corrections.append(wanted.after(solution.transforms.at(number).inverse()))
    if 4 * len(found) < len(numbers):
        raise VoxkitError(
            f"only {len(found)} of the {len(numbers)} slices of {source.name} match the guide; "
            f"check that it shows the same slices in the same order, or leave out {option('guide')}"
        )
    shifts, angles = map(np.array, zip(*corrections, strict=True))
    turns = np.exp(1j * angles)
    y, x, cos, sin = (
        np.interp(numbers, found, ndimage.median_filter(part, 2 * _SPAN + 1, mode="nearest"))
        for part in (shifts.real, shifts.imag, turns.real, turns.imag)
    )
    return solution._replace(transforms=Transform(y + 1j * x, np.arctan2(sin, cos)).after(solution.transforms))
