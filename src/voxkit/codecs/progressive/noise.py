"""A model of shot noise, variance = gain × value + floor, estimated from the stack itself."""

import functools
import math
from typing import NamedTuple

import numpy as np

_BINS = 16
_LEAST_IN_BIN = 30
_MOST_RUNGS = 1 << 16
_KEPT_VARIANCE = 0.9733  # of a normal distribution cut off at three standard deviations


class Noise(NamedTuple):
    gain: float
    floor: float  # read noise, less gain × the camera's offset; may be negative
    low: float  # the channel's range
    high: float

    def deviation(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(self.gain * values.astype(np.float64) + self.floor, 0))

    def of_camera(self, gain: float, offset: float, read_noise: float) -> "Noise":
        """The same range, under a camera's noise. All three are in counts."""
        return self._replace(gain=gain, floor=read_noise * read_noise - gain * offset)

    def ladder(self, deviations: float, whole: bool) -> tuple[np.ndarray, np.ndarray]:
        """Where each rung starts, and its middle. The lowest value, often a mask or a clipped zero, has its own."""
        return _ladder(self, deviations, whole)


@functools.lru_cache(16)
def _ladder(noise: Noise, deviations: float, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    least = max((noise.high / _MOST_RUNGS - noise.low / _MOST_RUNGS), whole)
    rungs, start = [(noise.low, noise.low)], noise.low + 1 if whole else math.nextafter(noise.low, math.inf)
    while start <= noise.high and len(rungs) <= _MOST_RUNGS:
        reach = deviations * math.sqrt(max(noise.gain * start + noise.floor, 0))
        reach = reach // 1 if whole else reach * (1 - 2**-10)
        rungs.append((start, min(start + reach, noise.high)))
        start += max(2 * reach + whole, least // 1 if whole else least)
    starts, middles = np.array(rungs).T
    return starts, middles


def sample_noise(voxels: np.ndarray, count: int) -> np.ndarray:
    """(2, sample): the mean of 3×3 patches in a (t, z, y, x) channel, and what no ramp or edge explains.

    Flat patches, which are masked or saturated, are left out.
    """
    if min(voxels.shape[2:]) < 3:
        return np.zeros((2, 0))
    windows = np.lib.stride_tricks.sliding_window_view(voxels, (3, 3), (2, 3))
    total = math.prod(windows.shape[:4])
    picks = np.arange(total) if total <= count else np.sort(np.random.default_rng(0).integers(0, total, count))
    patches = windows[np.unravel_index(picks, windows.shape[:4])].astype(np.float64)
    with np.errstate(all="ignore"):
        rows = patches[:, 0] - 2 * patches[:, 1] + patches[:, 2]
        found = np.stack([patches.sum(axis=(1, 2)) / 9, (rows[:, 0] - 2 * rows[:, 1] + rows[:, 2]) / 6])
        return found[:, np.isfinite(found * found).all(axis=0) & (np.ptp(patches, axis=(1, 2)) > 0)]


def fit_noise(samples: np.ndarray, low: float, high: float) -> Noise:
    """A line through the variances of bins of like brightness. Without enough samples, no noise: nothing is lost."""
    means, rests = samples[:, np.argsort(samples[0], kind="stable")]
    if means.size < _LEAST_IN_BIN:
        return Noise(0.0, 0.0, low, high) if low <= high else Noise(0.0, 0.0, 0.0, 0.0)
    # Bins of equal counts, split further so that the few bright voxels have a say.
    by_value = np.searchsorted(means, np.linspace(means[0], means[-_LEAST_IN_BIN], _BINS, endpoint=False))
    cuts = (
        np.unique(np.concatenate([by_value, np.arange(_BINS) * means.size // _BINS]) // _LEAST_IN_BIN) * _LEAST_IN_BIN
    )
    parts = [part for part in np.split(np.arange(means.size), cuts[1:]) if part.size]
    x, y, counts = np.array([(means[part].mean(), _variance(rests[part]), part.size) for part in parts]).T
    scale, line = max(y.max(), 1e-300), y
    for _ in range(6):  # errors are relative, and a bin that structure lifts above the line counts less
        expected = np.maximum(line / scale, np.maximum(y / scale / 4, 1e-9))
        weights = np.sqrt(counts) / expected**2 / (1 + (4 * np.maximum(y / scale / expected - 1, 0)) ** 2)
        weights /= weights.sum()
        centre, level = (weights * x).sum(), (weights * y).sum()
        spread = (weights * (x - centre) ** 2).sum()
        gain = max(0.0, (weights * (x - centre) * (y - level)).sum() / spread) if spread > 0 else 0.0
        line = level + gain * (x - centre)
    return Noise(float(f"{gain:.6g}"), float(f"{level - gain * centre:.6g}"), low, high)


def _variance(rests: np.ndarray) -> float:
    squares = rests * rests
    variance = squares.mean()
    for _ in range(5):
        variance = squares[squares <= 9 * variance].mean() / _KEPT_VARIANCE
    return float(variance)
