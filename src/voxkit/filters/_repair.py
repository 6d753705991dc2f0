"""Finding and filling the bad pixels of arrays, a slice at a time."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from voxkit.core.errors import UsageError
from voxkit.core.options import public
from voxkit.filters._detection import REACH, Plane, find_outliers
from voxkit.filters._infill import fill_plane
from voxkit.filters._options import Dimensions, Missing, Threshold

GOOD, HOT, DEAD, MISSING = range(4)
STRIP_PIXELS = 1 << 20  # large slices are searched in strips, which bounds the memory
_HALO = REACH + 2


@dataclasses.dataclass(frozen=True)
class Criteria:
    threshold: float
    dimensions: int
    missing: float | None


def neighbours(z: int, depth: int, dimensions: int) -> range:
    """The slices that have a say in slice `z`."""
    return range(max(z - (dimensions == 3), 0), min(z + 1 + (dimensions == 3), depth))


def _missing(pixels: np.ndarray, marker: float | None) -> np.ndarray:
    with np.errstate(over="ignore"):
        return ~np.isfinite(pixels) if marker is None else ~np.isfinite(pixels) | (pixels == marker)


def classify(planes: Sequence[np.ndarray], here: int, criteria: Criteria) -> tuple[np.ndarray, np.ndarray]:
    """The kind of each pixel of `planes[here]`, and for all planes the pixels that are fit to fill it from."""
    height, width = planes[here].shape
    kinds, good = np.zeros((height, width), np.uint8), np.empty((len(planes), height, width), bool)
    step = math.ceil(height / math.ceil(height * width / STRIP_PIXELS))
    for top in range(0, height, step):
        first = max(top - _HALO, 0)
        read, written = slice(first, top + step + _HALO), slice(top, top + step)
        kept = slice(top - first, top - first + step)
        missing = [_missing(plane[read], criteria.missing) for plane in planes]
        strips = [Plane(plane[read], gaps, criteria.threshold) for plane, gaps in zip(planes, missing, strict=True)]
        for kind, found in zip((HOT, DEAD, MISSING), (*find_outliers(strips, here), missing[here]), strict=True):
            kinds[written][found[kept]] = kind
        good[:, written] = [~strip.unusable[kept] for strip in strips]
    good[here] = kinds == GOOD
    return kinds, good


def _as_image(image: ArrayLike) -> np.ndarray:
    array = np.asarray(image)
    if array.ndim < 2 or array.dtype.kind not in "biuf":
        raise UsageError(f"an array of {array.dtype} with shape {array.shape} is no image; give numbers as (..., y, x)")
    return array


def _each_slice(shape: tuple[int, ...], dimensions: int) -> Iterator[tuple[tuple, tuple, int]]:
    """The index of each slice, the index of the slices that have a say in it, and its place among those."""
    for index in np.ndindex(shape[:-2]) if all(shape) else ():
        if index:
            near = neighbours(index[-1], shape[-3], dimensions)
            yield index, (*index[:-1], slice(near.start, near.stop)), index[-1] - near.start
        else:
            yield (), (np.newaxis,), 0


@public
def find_defects(
    image: ArrayLike, *, threshold: Threshold = 6.0, dimensions: Dimensions = 2, missing: Missing = None
) -> np.ndarray:
    """Find the hot, dead and missing pixels of an image or a stack.

    A pixel is hot or dead if it lies outside the range of its good neighbours, and further from their Gaussian mean
    than `threshold` standard deviations of the noise around it. Half as far is enough for one that reads the least or
    the most of its slice. A pixel is missing if it is NaN, infinite or equal to `missing`.

    Real detail that is one pixel wide looks like a defect. A dead pixel cannot be found where the noise reaches zero.

    Parameters
    ----------
    image : array
        Its last axes are y and x, or with three `dimensions` z, y and x.

    Returns
    -------
    numpy.ndarray
        Of the image's shape, and true at each bad pixel.

    Examples
    --------
    >>> image = np.random.default_rng(0).integers(95, 105, (32, 32))
    >>> image[5, 7] = 900
    >>> np.argwhere(voxkit.filters.find_defects(image)).tolist()
    [[5, 7]]
    """
    array, criteria = _as_image(image), Criteria(threshold, dimensions, missing)
    defects = np.zeros(array.shape, bool)
    for index, near, here in _each_slice(array.shape, dimensions):
        defects[index] = classify(list(array[near]), here, criteria)[0] != GOOD
    return defects


@public
def fill_defects(image: ArrayLike, defects: ArrayLike, *, dimensions: Dimensions = 2) -> np.ndarray:
    """Replace each bad pixel by the Gaussian mean of the good pixels near it.

    Parameters
    ----------
    image : array
        Its last axes are y and x, or with three `dimensions` z, y and x.
    defects : array of bool
        It broadcasts against `image`, so one map of a camera's bad pixels serves a whole stack.

    Returns
    -------
    numpy.ndarray
        A copy. The dtype and all other pixels stay as they are, and so does a slice with no good pixel to draw on.

    Examples
    --------
    >>> image = np.array([[7, 7, 7], [7, 255, 7], [7, 7, 7]], np.uint8)
    >>> int(voxkit.filters.fill_defects(image, image == 255)[1, 1])
    7
    """
    array, marks = _as_image(image), np.asarray(defects, bool)
    try:
        marks = np.broadcast_to(marks, array.shape)
    except ValueError:
        raise UsageError(f"defects has the shape {marks.shape}; give one that fits the image's {array.shape}") from None
    filled = array.copy()
    for index, near, here in _each_slice(array.shape, dimensions):
        fill_plane(list(array[near]), list(~marks[near] & np.isfinite(array[near])), here, marks[index], filled[index])
    return filled
