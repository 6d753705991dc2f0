"""Finding hot and dead pixels against a low-pass copy (Nový 2.4.5).

A defect would spoil the copy and the measure of noise around it. So a median first picks suspects generously, and
both are then made from the other pixels alone.

Kernels work on planes with a rim of NaN, which stands for every pixel that is not to be used.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from voxkit.kernels.jit import inline, kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, load, select, splat, store

REACH = 3  # noise is measured over 7×7 pixels
_RIM = REACH + 1
_WEIGHTS = np.exp(-np.arange(4)).astype(np.float32)  # of a neighbour, by its squared distance
_SUSPECT = 0.6  # of the threshold
_AT_LIMIT = 0.5  # of the threshold, for pixels that read the least or most of the slice, as stuck ones do
_LEVELS, _RARE, _MOST_DEAD = 16, 5e-4, 0.02  # classes of brightness, and two shares of the pixels in one


@inline
def _order(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    return min(a, b), max(a, b)


@inline
def _sort_four(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    (a, b), (c, d) = _order(a, b), _order(c, d)
    (a, c), (b, d) = _order(a, c), _order(b, d)
    b, c = _order(b, c)
    return a, b, c, d


@inline
def _middle_two(first: tuple[Lanes, ...], second: tuple[Lanes, ...]) -> tuple[Lanes, Lanes]:
    """The fourth and fifth of eight values, given as two fours."""
    a, b, c, d = _sort_four(first[0], first[1], first[2], first[3])
    e, f, g, h = _sort_four(second[0], second[1], second[2], second[3])
    return max(max(min(a, h), min(b, g)), max(min(c, f), min(d, e))), min(
        min(max(a, h), max(b, g)), min(max(c, f), max(d, e))
    )


@inline
def _opposites(plane: np.ndarray, at: int, step: int) -> tuple[Lanes, Lanes]:
    """The neighbours on either side. Where one is unknown the other stands for it, or else the pixel itself."""
    a, b = load(plane, at - step), load(plane, at + step)
    a = select(a == a, a, select(b == b, b, load(plane, at)))
    return a, select(b == b, b, a)


@inline
def _distances(values: tuple[Lanes, ...], middle: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return abs(values[0] - middle), abs(values[1] - middle), abs(values[2] - middle), abs(values[3] - middle)


@kernel
def _medians(plane: np.ndarray, median: np.ndarray, spread: np.ndarray) -> None:
    """The median of each pixel's eight neighbours, and their median distance from it."""
    stride = plane.shape[1]
    for at in range(_RIM * stride, (plane.shape[0] - _RIM) * stride, WIDTH):
        sides = _opposites(plane, at, 1) + _opposites(plane, at, stride)
        corners = _opposites(plane, at, stride - 1) + _opposites(plane, at, stride + 1)
        low, high = _middle_two(sides, corners)
        middle = (low + high) * np.float32(0.5)
        store(median, at, middle)
        store(spread, at, _middle_two(_distances(sides, middle), _distances(corners, middle))[1])


@kernel
def _low_pass(good: np.ndarray, here: int, smooth: np.ndarray, least: np.ndarray, most: np.ndarray) -> None:
    """The Gaussian mean and the range of each pixel's good neighbours, in the plane `here` and those beside it."""
    (depth, height, stride), zero = good.shape, np.float32(0)
    for at in range(_RIM * stride, (height - _RIM) * stride, WIDTH):
        total = weights = splat(zero)
        low, high = splat(np.float32(np.inf)), splat(np.float32(-np.inf))
        for k in range(9 * depth):
            z, y, x = k // 9, k // 3 % 3 - 1, k % 3 - 1
            square = abs(z - here) + y * y + x * x
            if square:
                value = load(good, at + (z * height + y) * stride + x)
                total += select(value == value, value * _WEIGHTS[square], zero)
                weights += select(value == value, _WEIGHTS[square], zero)
                low, high = min(value, low), max(value, high)
        store(smooth, at, total / weights)
        store(least, at, low)
        store(most, at, high)


@kernel
def _local_means(values: np.ndarray, sums: np.ndarray, counts: np.ndarray, means: np.ndarray) -> None:
    """The mean of the known values within REACH of each pixel. `sums` and `counts` start at zero."""
    stride, zero = values.shape[1], np.float32(0)
    first, last = _RIM * stride, (values.shape[0] - _RIM) * stride
    for at in range(first, last, WIDTH):
        total = count = splat(zero)
        for x in range(-REACH, REACH + 1):
            value = load(values, at + x)
            total, count = (
                total + select(value == value, value, zero),
                count + select(value == value, np.float32(1), zero),
            )
        store(sums, at, total)
        store(counts, at, count)
    for at in range(first, last, WIDTH):
        total = count = splat(zero)
        for y in range(-REACH, REACH + 1):
            total, count = total + load(sums, at + y * stride), count + load(counts, at + y * stride)
        store(means, at, total / count)


class Plane:
    """One slice of one channel, with its suspects picked out. `missing` marks the pixels that have no value."""

    def __init__(self, pixels: np.ndarray, missing: np.ndarray, threshold: float) -> None:
        height, width = pixels.shape
        self.inner = slice(_RIM, _RIM + height), slice(_RIM, _RIM + width)
        self.values = np.full((height + 2 * _RIM, -(-(width + 2 * _RIM) // WIDTH) * WIDTH), np.nan, np.float32)
        known = pixels[~missing] if missing.any() else pixels
        low, high = (known.min(), known.max()) if known.size else (0, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            # Wide types lose their offset first, or float32 could not hold their noise.
            wide = pixels.dtype.itemsize > 2 and pixels.dtype != np.float32 and known.size
            self.offset = float(np.median(known.ravel()[:: known.size // 1000 + 1])) if wide else 0.0
            self.values[self.inner] = pixels - self.offset if wide else pixels
        self.values[self.inner][missing] = np.nan
        median, spread = np.empty_like(self.values), np.empty_like(self.values)
        _medians(self.values, median, spread)
        at_limit = (pixels == low) | (pixels == high)
        self.threshold = np.where(at_limit, np.float32(threshold * _AT_LIMIT), np.float32(threshold))
        with np.errstate(over="ignore", invalid="ignore"):
            distance = np.abs(self.values - median)[self.inner]
            self.floor = _least_noise(distance, median[self.inner], at_limit, pixels.dtype)
            if low == 0 and math.isfinite(threshold):
                self.threshold[_stray_zeros(pixels, median[self.inner], self.floor)] = 0
            self.suspect = distance > _SUSPECT * self.threshold * np.maximum(spread[self.inner], self.floor)
            self.hot_clusters, self.dead_clusters = (self._clusters(pixels == end, threshold) for end in (high, low))
        self.unusable = self.suspect | self.hot_clusters | self.dead_clusters | missing

    def _clusters(self, stuck: np.ndarray, threshold: float) -> np.ndarray:
        """Those `stuck` pixels that form a small group behind a cliff. A group outvotes the median that finds one."""
        found, side = np.zeros_like(stuck), 2 * REACH + 1
        if 1 < np.count_nonzero(stuck) <= max(_MOST_DEAD * stuck.size, 2 * side):
            rows, columns = np.divmod(np.flatnonzero(stuck), stuck.shape[1])
            around = sliding_window_view(self.values, (side, side))[rows + _RIM - REACH, columns + _RIM - REACH]
            gaps = np.abs(around - around[:, REACH, REACH, None, None]).reshape(len(rows), -1)
            few = 10 * (gaps == 0).sum(1) <= 3 * np.isfinite(gaps).sum(1)  # the corner of a large area has more
            gaps[gaps == 0] = np.nan
            nearest, furthest = np.fmin.reduce(gaps, 1), np.fmax.reduce(gaps, 1)
            found[rows, columns] = few & (nearest > np.maximum(furthest - nearest, threshold * self.floor))
        return found

    def good_values(self) -> np.ndarray:
        good = self.values.copy()
        good[self.inner][self.unusable] = np.nan
        return good


def _least_noise(distance: np.ndarray, median: np.ndarray, at_limit: np.ndarray, dtype: np.dtype) -> float:
    """The noise of the darker half, judged by its tail: where photons are sparse, most pixels show none."""
    step = math.isqrt(distance.size // 30_000) | 1
    distance, median, at_limit = distance[::step, ::step], median[::step, ::step], at_limit[::step, ::step]
    counted = np.isfinite(distance) & ~(at_limit & (distance > 0))
    if not counted.any():
        return 0.0
    distance, median = distance[counted], median[counted]
    rounding = 1e-6 * float(np.abs(median).mean()) if dtype.kind == "f" else 0.5
    dark = distance[median <= np.median(median)]
    # Single photons differ widely in size, so their tail reaches twice as far as a Gaussian's would.
    return max(float(np.quantile(dark, 0.98)) / (2.6 if np.median(dark) else 1.3), rounding)


def _stray_zeros(pixels: np.ndarray, median: np.ndarray, noise: float) -> np.ndarray:
    """The pixels that read zero in surroundings so bright that, in this slice, noise hardly ever gets there.

    Noise is lopsided near zero, so standard deviations say little there. But zeros that it makes grow rarer with
    brightness and come with values just above zero, while dead pixels do neither.
    """
    zero, known = pixels == 0, np.isfinite(median)
    if not known.any():
        return zero & known
    levels = np.sort(median[known][:: median.size // 20_000 | 1])
    edges = np.unique(levels[np.arange(_LEVELS) * len(levels) // _LEVELS])
    values = np.unique(pixels[known][:: median.size // 20_000 | 1]).astype(float)
    step = 1.01 * np.diff(values[:4]).min() if len(values) > 1 else 0  # what one photon adds, where they are counted
    reach = np.maximum(np.minimum(median / 3, noise), step)
    window = np.maximum(reach / 4, step)  # values within reach of zero are counted by their density right next to it
    nearly_zero = (pixels > 0) & (pixels <= window) & known
    sizes = np.diff(np.searchsorted(levels, edges), append=len(levels)) * (known.sum() / len(levels))
    zeros, nearly = (
        np.bincount(np.searchsorted(edges[1:], median[which], "right"), weights, len(edges))
        for which, weights in ((zero & known, None), (nearly_zero, reach[nearly_zero] / window[nearly_zero]))
    )
    bright = slice(len(edges) // 2, None)
    dead = sizes * np.clip((zeros - nearly)[bright].sum() / sizes[bright].sum(), 0, _MOST_DEAD)
    rare = (zeros <= _RARE * sizes + dead + 3 * np.sqrt(dead)) | (
        (nearly <= _RARE * sizes) & (zeros <= _MOST_DEAD * sizes)
    )
    first = 0 if rare.all() else np.flatnonzero(~rare)[-1] + 1
    return zero & (median >= [-np.inf, *edges[1:], np.inf][first])


def find_outliers(planes: list[Plane], here: int) -> tuple[np.ndarray, np.ndarray]:
    """The hot and the dead pixels of `planes[here]`. Any other planes are the slices next to it."""
    plane = planes[here]
    smooth, least, most, noise = (np.full_like(plane.values, np.nan) for _ in range(4))
    with np.errstate(over="ignore", invalid="ignore"):
        good = np.stack([other.good_values() + np.float32(other.offset - plane.offset) for other in planes])
        _low_pass(good, here, smooth, least, most)
        _local_means(np.abs(good[here] - smooth), np.zeros_like(noise), np.zeros_like(noise), noise)
        values, smooth, least, most, noise = (
            a[plane.inner][plane.suspect] for a in (plane.values, smooth, least, most, noise)
        )
        deviation = np.fmax(noise * np.float32(math.sqrt(math.pi / 2)), plane.floor)
        far = np.abs(values - smooth) > plane.threshold[plane.suspect] * deviation
    hot, dead = np.zeros_like(plane.suspect), np.zeros_like(plane.suspect)
    # A value that a good neighbour shares is an edge or a corner.
    hot[plane.suspect], dead[plane.suspect] = far & (values > most), far & (values < least)
    return hot | plane.hot_clusters, dead | plane.dead_clusters
