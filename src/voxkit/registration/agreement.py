"""The last check of an alignment: whether neighbours are less alike than they were before it."""

import itertools
import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy import ndimage

from voxkit.registration.tissue import shrunk

_SIDE = 96
_LOSS = 0.05  # of correlation, which resampling and a smaller overlap do not explain


def thumbnail_step(frame: tuple[int, ...]) -> int:
    return min(math.ceil(max(frame) / _SIDE), *frame)


def thumbnail(image: np.ndarray) -> np.ndarray:
    """Of a levelled slice that has no NaN."""
    return shrunk(image, thumbnail_step(image.shape)).astype(np.float16)


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    if (both := np.isfinite(one + other)).sum() < 0.05 * both.size:
        return 0.0
    a, b = (image[both] - image[both].mean() for image in (one, other))
    return float((a * b).sum() / (np.sqrt((a * a).sum() * (b * b).sum()) + 1e-20))


def _still(thumbnails: list[np.ndarray]) -> np.ndarray:
    """Where slices are far more alike than elsewhere, as on a ruler. Any alignment spoils that, and rightly."""
    if len(thumbnails) < 4:
        return np.zeros(thumbnails[0].shape, bool)
    spread = np.std(thumbnails[:: len(thumbnails) // 32 + 1], 0, dtype=float)
    return spread < 0.2 * np.median(spread)


def worsened(
    thumbnails: Mapping[int, np.ndarray], step: int, to_source: Callable[[int, np.ndarray], np.ndarray]
) -> list[int]:
    """The slices that correlate less with the one before than they did, both as they are and without uneven light.

    A thumbnail's pixel has `step` of the slice's, and `to_source` takes a slice's aligned (y, x) to its original ones.
    """

    if len(thumbnails) < 2:
        return []
    still = _still(list(thumbnails.values()))

    def views(number: int) -> list[tuple[np.ndarray, np.ndarray]]:
        image = thumbnails[number].astype(float)
        image[still] = image[~still].mean()
        points = np.moveaxis(np.indices(image.shape), 0, -1) * step + (step - 1) / 2
        places = np.moveaxis(to_source(number, points) - (step - 1) / 2, -1, 0) / step
        smooth = ndimage.gaussian_filter(image, 0.8)
        return [
            (view, ndimage.map_coordinates(view, places, order=1, cval=np.nan))
            for view in (smooth, smooth - ndimage.gaussian_filter(image, _SIDE / 16))
        ]

    numbers = sorted(thumbnails)
    return [
        number
        for number, (first, second) in zip(numbers[1:], itertools.pairwise(map(views, numbers)), strict=True)
        if all(_correlation(a[1], b[1]) < _correlation(a[0], b[0]) - _LOSS for a, b in zip(first, second, strict=True))
    ]
