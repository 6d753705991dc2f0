"""What a lossy coding did to a sample, in the terms of someone who measures on it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from voxkit.codecs.progressive.distortion import distances, finite_range
from voxkit.codecs.progressive.noise import Noise, fit_noise, sample_noise

MOST_RMS, MOST_BIAS, MOST_ERROR = 1.0, 0.1, 3.0  # deviations, for a result to be within the noise

_BANDS = 5
_BLOCK = (4, 8, 8)  # a voxel's band is that of its block: sorting by its own value would turn noise into bias
_LEAST_IN_BAND = 2000
_BRIGHTEST = (0.01, 0.001)  # shares of the voxels that are bands too, since blocks hide small objects
_LEAST_BRIGHTEST = 500
_PATCHES = 1 << 18
_WINDOW = 7


class Fidelity(NamedTuple):
    ssim: float
    noise_rms: float
    largest_bias: float
    biases: tuple[tuple[int, float, float], ...]
    within_noise: bool


class Yardstick:
    """A (t, c, z, y, x) sample's noise and bands of brightness, to hold its decodings against."""

    def __init__(self, sample: np.ndarray, camera: tuple[float, ...] | None) -> None:
        self._sample, self._peak = sample, finite_range(sample).peak or 1.0
        with np.errstate(all="ignore"):
            self._channels = [_ChannelBands(channel, camera) for channel in sample.swapaxes(0, 1)]

    @property
    def typical_deviation(self) -> float:
        """The median of the noise, in the quietest channel that has any."""
        return min((own.typical for own in self._channels if own.typical), default=0.0)

    def residual(self, decoded: np.ndarray, channel: int = 0) -> np.ndarray:
        """Decoded less original, in deviations of the noise."""
        errors = _errors(self._sample[:, channel], decoded[:, channel])
        with np.errstate(all="ignore"):
            return np.divide(errors, self._channels[channel].deviations, out=errors, where=errors != 0)

    def measure(self, decoded: np.ndarray) -> Fidelity:
        biases, squares, count, largest_bias, within = [], 0.0, 0, 0.0, True
        with np.errstate(all="ignore"):
            for channel, own in enumerate(self._channels):
                errors, scaled = _errors(self._sample[:, channel], decoded[:, channel]), self.residual(decoded, channel)
                means, powers = own.means(errors), own.means(scaled * scaled)
                shares = np.divide(abs(means), own.band_deviations, out=np.zeros_like(means), where=means != 0)
                biases += [(channel, *pair) for pair in zip(own.brightness.tolist(), means.tolist(), strict=True)]
                squares, count = (
                    squares + float((powers[: own.counts.size] * own.counts).sum()),
                    count + int(own.counts.sum()),
                )
                largest_bias = max(largest_bias, float(shares.max(initial=0)))
                within &= bool(powers.max(initial=0) <= MOST_RMS**2 and abs(scaled).max() <= MOST_ERROR)
            similarity = structural_similarity(self._sample, decoded, self._peak)
        rms = math.sqrt(squares / max(1, count))
        return Fidelity(similarity, rms, largest_bias, tuple(biases), within and largest_bias <= MOST_BIAS)


class _ChannelBands:
    """Bands are evenly spaced in the root of the brightness. Constant blocks, such as masks, are in none.

    After those, which share no voxel, come the bands of the brightest voxels.
    """

    def __init__(self, voxels: np.ndarray, camera: tuple[float, ...] | None) -> None:
        extent, finite = finite_range(voxels), np.isfinite(voxels)
        noise = fit_noise(sample_noise(voxels, _PATCHES), float(extent.low), float(extent.high))
        noise = noise.of_camera(*camera) if camera else noise
        values = np.where(finite, voxels.astype(np.float64), noise.low)
        sizes = _by_block(np.add, finite.astype(np.float64))
        means = _by_block(np.add, values * finite / math.prod(_BLOCK)) / sizes * math.prod(_BLOCK)
        varied = (_by_block(np.minimum, values) < _by_block(np.maximum, values)) & (sizes > 0)
        typical = noise.deviation(means[varied])
        self.typical = float(np.median(typical[typical > 0])) if (typical > 0).any() else 0.0
        # A line through the variances can reach 0 in the dark, where voxels do vary.
        least = max(self.typical / 10, math.sqrt(1 / 12) * (voxels.dtype.kind != "f" and self.typical > 0))
        around = uniform_filter(values, (1, 1, _WINDOW, _WINDOW))  # a voxel that caught no photon is no less noisy
        self.deviations = np.maximum(noise.deviation(np.maximum(values, around)), least)
        blocks = np.zeros(means.shape, np.intp)
        blocks[varied] = 1 + _bands(means[varied], sizes[varied], noise)
        for axis, edge in enumerate(_BLOCK, 1):
            blocks = blocks.repeat(edge, axis)
        self._bands = (blocks[tuple(map(slice, voxels.shape))] * finite).ravel()
        self.counts = np.bincount(self._bands)[1:]
        self._brightest = _brightest(values - noise.low, np.flatnonzero(self._bands))
        self.brightness = self.means(values)
        self.band_deviations = np.maximum(noise.deviation(self.brightness), least)

    def means(self, values: np.ndarray) -> np.ndarray:
        shares = values.ravel() / values.size
        sums = np.bincount(self._bands, shares)[1:]
        return np.append(sums / self.counts, [shares[places].mean() for places in self._brightest]) * values.size


def _brightest(values: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
    """Those of the flat `places` whose neighbours are brightest. A voxel's own noise would show as bias."""
    around = (uniform_filter(values / 27, (1, 3, 3, 3), mode="constant") - values / 27**2).ravel()[places]
    counts = {max(_LEAST_BRIGHTEST, round(share * places.size)) for share in _BRIGHTEST}
    return [places[np.argpartition(around, -n)[-n:]] for n in sorted(counts, reverse=True) if 4 * n <= places.size]


def _bands(means: np.ndarray, sizes: np.ndarray, noise: Noise) -> np.ndarray:
    """Each block's band, from 0. None is narrower than the noise, or too small for its mean to tell."""
    bands = np.zeros(means.size, np.intp)
    if means.size:
        low, high, start = means.min(), means.max(), means.min()
        for share in (np.arange(1, _BANDS) / _BANDS) ** 2:
            edge = low * (1 - share) + high * share
            above, between = means > edge, (means <= edge) & (bands == bands.max())
            if edge - start > noise.deviation(edge) and min(sizes[above].sum(), sizes[between].sum()) >= _LEAST_IN_BAND:
                bands, start = bands + above, edge
    return bands


def _by_block(operation: np.ufunc, values: np.ndarray) -> np.ndarray:
    for axis, edge in enumerate(_BLOCK, 1):
        values = operation.reduceat(values, np.arange(0, values.shape[axis], edge), axis)
    return values


def _errors(original: np.ndarray, decoded: np.ndarray) -> np.ndarray:
    apart = distances(original, decoded).astype(np.float64)
    return np.negative(apart, out=apart, where=decoded < original)


def structural_similarity(original: np.ndarray, decoded: np.ndarray, peak: float) -> float:
    """SSIM (Wang et al. 2004) slice by slice, in square windows. What is not finite counts as 0."""
    window = (1, *(min(_WINDOW, size - 1 + size % 2) for size in original.shape[-2:]))
    inner = (
        slice(None),
        *(slice(w // 2, size - w // 2) for w, size in zip(window[1:], original.shape[-2:], strict=True)),
    )
    count, total, shape = math.prod(window), 0.0, (-1, *original.shape[-2:])
    unbiased = count / max(1, count - 1)
    for first, second in zip(original.reshape(shape), decoded.reshape(shape), strict=True):
        a, b = (np.nan_to_num(part[None].astype(np.float64) / peak, posinf=0, neginf=0) for part in (first, second))
        centre = a.mean()  # taken off, or a large offset would swamp the variances
        a, b = a - centre, b - centre
        mean_a, mean_b, power, product = (uniform_filter(x, window)[inner] for x in (a, b, a * a + b * b, a * b))
        spread, shared = unbiased * (power - mean_a**2 - mean_b**2), unbiased * (product - mean_a * mean_b)
        mean_a, mean_b = mean_a + centre, mean_b + centre
        light = (2 * mean_a * mean_b + 0.01**2) / (mean_a**2 + mean_b**2 + 0.01**2)
        total += float((light * (2 * shared + 0.03**2) / (spread + 0.03**2)).mean())
    return total / math.prod(original.shape[:-2])
