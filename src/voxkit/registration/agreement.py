"""The last checks of an alignment: whether neighbours are less alike than before, and whether tissue is cut off."""

import itertools
import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy import ndimage

from voxkit.registration.point_maps import PointMap
from voxkit.registration.tissue import find_tissue, shrunk

_SIDE = 96
_LOSS = 0.05  # of correlation, which resampling and a smaller overlap do not explain
_CUT_OFF = 0.03  # of a slice's tissue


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


def _centres(shape: tuple[int, ...], step: int) -> np.ndarray:
    return np.moveaxis(np.indices(shape), 0, -1) * step + (step - 1) / 2


def cut_off(
    thumbnails: Mapping[int, np.ndarray], step: int, to_source: Callable[[int], PointMap], frame: tuple[int, int]
) -> dict[int, float]:
    """The slices whose tissue lies on a plain ground and leaves the frame, with the share of it that does."""
    if not thumbnails:
        return {}
    still = _still(list(thumbnails.values()))
    shares = {n: _share_cut_off(thumbnails[n], still, step, to_source(n), frame) for n in sorted(thumbnails)}
    return {number: share for number, share in shares.items() if share}


def _share_cut_off(
    thumbnail: np.ndarray, still: np.ndarray, step: int, to_source: PointMap, frame: tuple[int, int]
) -> float:
    image = thumbnail.astype(np.float32)
    rim = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
    image[still] = ground = np.median(rim)
    strong = (contrast := np.abs(image - ground)) > (least := 0.2 * np.percentile(contrast, 99))
    if not strong.any() or np.median(np.abs(rim - ground)) > least:
        return 0.0

    def share(mask: np.ndarray) -> float:
        places = to_source.inverse()(_centres(mask.shape, step)[mask][::3])
        outside = float(((places < -0.5) | (places > np.array(frame) - 0.5)).any(1).mean())
        return outside * (outside > _CUT_OFF)

    # Finding the tissue takes longer, so it is only done where something strong is lost.
    tissue = find_tissue(image[None]) if share(strong) else None
    return share(tissue.outline) if tissue else 0.0


def worsened(thumbnails: Mapping[int, np.ndarray], step: int, to_source: Callable[[int], PointMap]) -> list[int]:
    """The slices that correlate less with the one before than they did, both as they are and without uneven light.

    A thumbnail's pixel has `step` of the slice's, and `to_source` takes a slice's aligned (y, x) to its original ones.
    """

    if len(thumbnails) < 2:
        return []
    still = _still(list(thumbnails.values()))

    def views(number: int) -> list[tuple[np.ndarray, np.ndarray]]:
        image = thumbnails[number].astype(float)
        image[still] = image[~still].mean()
        places = np.moveaxis(to_source(number)(_centres(image.shape, step)) - (step - 1) / 2, -1, 0) / step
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
