"""Adaptive kernel convolution (Nový 2.18): a Gaussian mean over good pixels alone."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

_RADIUS = 2  # in the slice; beyond it a weight is below 0.001 of the nearest


def _weighted_means(
    planes: Sequence[np.ndarray], good: Sequence[np.ndarray], here: int, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """NaN where no good pixel is near."""
    (height, width), steps = planes[here].shape, range(-_RADIUS, _RADIUS + 1)
    total, weights = np.zeros(len(rows)), np.zeros(len(rows))
    for z, dy, dx in itertools.product(range(len(planes)), steps, steps):
        y, x = (rows + dy).clip(0, height - 1), (columns + dx).clip(0, width - 1)
        usable = good[z][y, x] & (y == rows + dy) & (x == columns + dx)
        weight = 0.1 * np.exp(-((z - here) ** 2 + dy * dy + dx * dx))  # they sum to under 1, so nothing overflows
        total += np.where(usable, planes[z][y, x], 0).astype(np.float64) * weight
        weights += usable * weight
    return np.divide(total, weights, out=np.full(len(rows), np.nan), where=weights > 0)


def fill_plane(
    planes: Sequence[np.ndarray], good: Sequence[np.ndarray], here: int, bad: np.ndarray, out: np.ndarray
) -> int:
    """Write into `out` a value for each `bad` pixel of `planes[here]`. Returns how many stay unfilled.

    Deep inside a hole, the kernel is laid on the nearest good pixel.
    """
    rows, columns = np.nonzero(bad)
    if not len(rows):
        return 0
    values = _weighted_means(planes, good, here, rows, columns)
    if (far := np.isnan(values)).any():
        nowhere = ~np.logical_or.reduce(good)
        if nowhere.all():
            return len(rows)
        nearest = ndimage.distance_transform_edt(nowhere, return_distances=False, return_indices=True)
        values[far] = _weighted_means(planes, good, here, *nearest[:, rows[far], columns[far]])
    if out.dtype.kind != "f":
        highest = 1 if out.dtype.kind == "b" else np.iinfo(out.dtype).max
        values = np.rint(values).clip(max=np.nextafter(float(highest), 0) if float(highest) > highest else highest)
    out[rows, columns] = values
    return 0
