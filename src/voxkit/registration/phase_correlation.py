"""Candidates for the transform between two slices, from phase correlation of small copies (Nový 3.2.2)."""

import cmath
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from voxkit.kernels.jit import kernel, uint64
from voxkit.registration.pyramid import Pyramid
from voxkit.registration.transform import Transform, centre_of

# (power of the magnitude that is divided out, peaks kept). Full whitening finds sharp detail under any light, but
# drowns smooth or noisy content, for which the other two are there.
_WHITENINGS = ((1.0, 10), (0.5, 3), (0.0, 2))
_TURNED_WHITENINGS = ((0.75, 2), (0.25, 1))
_PADDING = 1.3  # so that a shift of up to 65% of the frame is not taken for one the other way
_DIRECTIONS, _RINGS = 180, 24  # of the log-polar spectrum, over half a turn
_SWEEP = 36  # angles tried on the smallest copy
_ANGLES_KEPT = 3  # from each of those two


@kernel
def _cross_power(fixed: np.ndarray, moving: np.ndarray, quarters: int, floor: float, out: np.ndarray) -> None:
    """The cross-power spectrum, divided by its magnitude to the power of `quarters` / 4. All arrays are flat."""
    for at in range(len(out)):
        product = fixed[at] * moving[at].conjugate()
        magnitude = np.sqrt(product.real * product.real + product.imag * product.imag) + np.float32(floor)
        root = np.sqrt(np.sqrt(magnitude))
        divisor = np.float32(1)
        for power in range(4):
            divisor *= root if power < quarters else np.float32(1)
        out[at] = complex(product.real / divisor, product.imag / divisor)


@kernel
def _highest_peaks(surface: np.ndarray, reach: float, peaks: np.ndarray) -> None:
    """Fill `peaks`, rows of (height, y, x) that start at -inf, with the highest local maxima of a cyclic surface.

    Only those count that lie within `reach` of zero along both axes.
    """
    height, width = surface.shape
    for y in range(height):
        dy = y - height * (2 * y > height)
        if abs(dy) > reach:
            continue
        for x in range(width):
            value = surface[y, x]
            if value <= peaks[-1, 0]:
                continue
            dx = x - width * (2 * x > width)
            highest = abs(dx) <= reach
            for k in range(9):
                highest = highest and surface[(y + k // 3 - 1) % height, (x + k % 3 - 1) % width] <= value
            if highest:
                rank = len(peaks) - 1
                while rank and peaks[rank - 1, 0] < value:
                    for column in range(3):
                        peaks[rank, column] = peaks[rank - 1, column]
                    rank -= 1
                peaks[rank, 0], peaks[rank, 1], peaks[rank, 2] = value, dy, dx


@kernel
def _turn(padded: np.ndarray, centre: complex, turn: complex, out: np.ndarray) -> None:
    """Bilinear, into the corner of `out`. `padded` has a rim of one zero."""
    height, width = padded.shape[0] - 2, padded.shape[1] - 2
    for y in range(height):
        for x in range(width):
            point = (complex(y, x) - centre) * turn + centre + complex(1, 1)
            if 0 <= point.real < height + 1 and 0 <= point.imag < width + 1:
                top, left = int(point.real), int(point.imag)
                upper, lower, u = padded[uint64(top)], padded[uint64(top + 1)], point.imag - left
                above = upper[uint64(left)] + u * (upper[uint64(left + 1)] - upper[uint64(left)])
                below = lower[uint64(left)] + u * (lower[uint64(left + 1)] - lower[uint64(left)])
                out[y, x] = above + (point.real - top) * (below - above)


def _peaks(surface: np.ndarray, count: int, reach: float = math.inf) -> np.ndarray:
    peaks = np.full((count, 3), -np.inf)
    _highest_peaks(np.ascontiguousarray(surface, np.float32), float(reach), peaks)
    return peaks[np.isfinite(peaks[:, 0])]


def _taper(size: int) -> np.ndarray:
    """A Tukey window. Its flanks are short, since at a large shift the overlap is all near the edges."""
    inward = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(inward / (0.08 * size), 1), dtype=np.float32) ** 2


class Thumbnail:
    """One level of a pyramid, levelled and faded at its edges."""

    def __init__(self, pyramid: Pyramid, level: int) -> None:
        frame = pyramid.smooth[0].shape
        level = min(level, len(pyramid.bands) - 1)
        self.step = pyramid.bands[level].step
        image, known = pyramid.smooth[level], pyramid.known[level]
        width = max(3, min(image.shape) // 8) | 1
        light = ndimage.uniform_filter(ndimage.uniform_filter(image, width, mode="nearest"), width, mode="nearest")
        detail = (image - light) * (1 if known is None else known)
        limit = 4 * detail.std() + np.float32(1e-20)  # so that a few bright specks cannot outvote the rest
        self.image = np.tanh(detail / limit) * np.outer(*map(_taper, image.shape))
        self.centre = centre_of(frame) / self.step
        self.size = tuple(fft.next_fast_len(math.ceil(_PADDING * side / self.step), real=True) for side in frame)

    @functools.cached_property
    def spectrum(self) -> np.ndarray:
        return fft.rfft2(self.image, self.size)

    def turned_spectra(self, angles: Sequence[float]) -> np.ndarray:
        padded, images = np.pad(self.image, 1), np.zeros((len(angles), *self.size), np.float32)
        for angle, image in zip(angles, images, strict=True):
            _turn(padded, self.centre, cmath.exp(-1j * angle), image)
        return fft.rfft2(images)

    @functools.cached_property
    def log_polar(self) -> np.ndarray:
        """For each ring of the spectrum's magnitude, which no shift changes, its transform along the angle."""
        y, x = (np.linspace(-1, 1, side) for side in self.image.shape)
        disc = np.cos(np.pi / 2 * np.clip(2 * np.hypot(y[:, None], x) - 1, 0, 1))  # a frame's corners do not turn
        magnitude = np.abs(fft.rfft2(self.image * disc.astype(np.float32), self.size))
        radii = np.geomspace(0.04, 0.4, _RINGS)[:, None]
        directions = np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS
        places = radii * np.cos(directions) * self.size[0], radii * np.sin(directions) * self.size[1]
        rings = ndimage.map_coordinates(magnitude, places, order=1, mode="grid-wrap")
        return fft.rfft(rings / (rings.mean(1, keepdims=True) + 1e-20) - 1)


def _correlate(fixed: Thumbnail, spectra: np.ndarray, whitening: float) -> np.ndarray:
    products = np.empty_like(spectra)
    # Without a floor, frequencies that hold only rounding errors would count as much as the rest.
    floor = 1e-3 * float(np.abs(fixed.spectrum[::4, ::4] * spectra[:, ::4, ::4]).mean()) + 1e-20
    for spectrum, product in zip(spectra, products, strict=True):
        _cross_power(fixed.spectrum.ravel(), spectrum.ravel(), round(4 * whitening), floor, product.ravel())
    return fft.irfft2(products, fixed.size, overwrite_x=True)


def find_shifts(fixed: Thumbnail, moving: Thumbnail, reach: float, angles: Sequence[float] = ()) -> list[Transform]:
    """Likely transforms of `moving` onto `fixed` of at most `reach` pixels: at these angles, or else unturned."""
    spectra = moving.turned_spectra(angles) if angles else moving.spectrum[None]
    found: list[list[complex]] = [[] for _ in spectra]
    for whitening, count in _TURNED_WHITENINGS if angles else _WHITENINGS:
        for surface, shifts in zip(_correlate(fixed, spectra, whitening), found, strict=True):
            for _, y, x in _peaks(surface, count, reach / fixed.step + 1).tolist():
                if all(abs(complex(y, x) - other) > 1.5 for other in shifts):
                    shifts.append(complex(y, x))
    return [
        Transform(shift * fixed.step, angle)
        for angle, shifts in zip(angles or [0.0], found, strict=True)
        for shift in shifts
    ]


def sharp_spectrum(image: np.ndarray) -> np.ndarray:
    """The phases alone of an image that is faded at its edges, in a size that transforms quickly."""
    size = [fft.next_fast_len(side, real=True) for side in image.shape]
    spectrum = fft.rfft2((image - image.mean()) * np.outer(*map(_taper, image.shape)), (size[0], size[1] + size[1] % 2))
    return spectrum / (np.abs(spectrum) + np.float32(1e-20))


def sharpest_peak(fixed: np.ndarray, moving: np.ndarray) -> tuple[complex, float]:
    """Of two `sharp_spectrum`s: the shift where they correlate best, and that peak's height in standard deviations."""
    surface = fft.irfft2(fixed * moving.conj())
    height, y, x = _peaks(surface, 1)[0]
    steps = np.arange(-1, 2)
    around = surface.take(int(y) + steps, 0, mode="wrap").take(int(x) + steps, 1, mode="wrap").clip(1e-20) ** 2
    fraction = complex(steps @ around.sum(1), steps @ around.sum(0)) / float(around.sum())
    return complex(y, x) + fraction, height / (float(surface.std()) + 1e-20)


def angles_from_spectra(fixed: Thumbnail, moving: Thumbnail) -> list[float]:
    """Likely angles. A spectrum looks the same after half a turn, so they come in pairs."""
    agreement = fft.irfft((fixed.log_polar * moving.log_polar.conj()).sum(0), _DIRECTIONS)
    steps = _peaks(agreement[None], _ANGLES_KEPT)[:, 2]
    return [step * np.pi / _DIRECTIONS + half for step in steps for half in (0, np.pi)]


def angles_from_sweep(fixed: Thumbnail, moving: Thumbnail) -> list[float]:
    """Likely angles by trying all round: for sections so unlike that only their outlines match."""
    spectra = moving.turned_spectra([step * 2 * np.pi / _SWEEP for step in range(_SWEEP // 2)])
    # Half a turn conjugates a spectrum, but for a shift.
    heights = _correlate(fixed, np.concatenate([spectra, spectra.conj()]), 0.25).max((1, 2))[None]
    return list(_peaks(heights, _ANGLES_KEPT)[:, 2] * 2 * np.pi / _SWEEP)
