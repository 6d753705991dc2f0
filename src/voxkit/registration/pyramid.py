"""A slice as it is matched: split into octave bands, which leaves out the light and sets noise apart from shape."""

import dataclasses
import math

import numpy as np

from voxkit.kernels.jit import kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import load, multiply_add, splat, store
from voxkit.registration.patches import MARGIN, PATCH

_TAPS = np.array([math.comb(8, k) / 256 for k in range(9)], np.float32)  # leaves 6% at the next level's Nyquist
_SOFT_TAPS = np.array([0, 0, -1, 4, 10, 4, -1, 0, 0], np.float32) / 16  # flat at first, zero at Nyquist
_REACH = len(_TAPS) // 2
_SMALLEST_SIDE = 12
# For each band; more would add time, and no accuracy that a slice could use. Large slices have more full bands.
_MOST_PATCHES, _MOST_PATCHES_IF_LARGE, _LARGE = 1200, 400, 1_000_000
_FAINT = 1e-3  # of a band's mean energy: below it a patch holds rounding errors, not detail


@dataclasses.dataclass(frozen=True)
class Band:
    values: np.ndarray  # with its margin; NaN where nothing is known
    step: int  # pixels of the slice to one of the band
    patches: np.ndarray  # the centres of those worth comparing, as y + ix
    floor: float = 0.0  # the energy of a pixel that counts as nothing


@dataclasses.dataclass(frozen=True)
class Pyramid:
    bands: list[Band]  # finest first
    smooth: list[np.ndarray]  # the slice at the size of each band
    known: list[np.ndarray | None]  # the share of each of those pixels that is not hidden, if any is


@kernel
def _blur_rows(padded: np.ndarray, taps: np.ndarray, row: np.ndarray, out: np.ndarray) -> None:
    """`padded` is larger than `out` by the filter's reach all round, and a vector more on the right."""
    stride, width = padded.shape[1], out.shape[1]
    for y in range(out.shape[0]):
        for x in range(0, width + 2 * _REACH, WIDTH):
            total = splat(np.float32(0))
            for k in range(2 * _REACH + 1):
                total = multiply_add(load(padded, (y + k) * stride + x), taps[k], total)
            store(row, x, total)
        for x in range(0, width, WIDTH):
            total = splat(np.float32(0))
            for k in range(2 * _REACH + 1):
                total = multiply_add(load(row, x + k), taps[k], total)
            store(out, y * width + x, total)


def blur(image: np.ndarray, slope: bool = False, taps: np.ndarray = _TAPS) -> np.ndarray:
    """A float32 image under a Gaussian of 1.4 pixels. With `slope`, a ramp stays one up to the edge."""
    height, width = image.shape
    wide = -(-width // WIDTH) * WIDTH
    rims = (_REACH, _REACH), (_REACH, wide - width + WIDTH - _REACH)
    padded = np.pad(image, rims, "reflect", reflect_type="odd" if slope else "even")
    out = np.empty((height, wide), np.float32)
    _blur_rows(np.ascontiguousarray(padded), taps, np.empty(wide + WIDTH, np.float32), out)
    return out[:, :width]


def fill_hidden(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`image` with a smooth guess from the pixels around wherever `known` is false."""

    def spread(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
        total, weight = blur(total), blur(weight)
        if weight.min() > 0.02 or max(weight.shape) == 1:
            return total / np.maximum(weight, 1e-30)
        wider = spread(total[::2, ::2], weight[::2, ::2]).repeat(2, 0).repeat(2, 1)
        return (total + 0.01 * blur(wider[: total.shape[0], : total.shape[1]])) / (weight + 0.01)

    return np.where(known, image, spread(np.where(known, image, 0), known.astype(np.float32)))


def build_pyramid(image: np.ndarray) -> Pyramid | None:
    """From a float32 image that is NaN where it is hidden. None if it is blank."""
    seen = np.isfinite(image)
    known = None if seen.all() else seen.astype(np.float32)
    values = image if known is None else image[seen]
    if not values.size or (low := float(values.min())) == (high := float(values.max())):
        return None
    image = image - np.float32(low / 2 + high / 2)
    image *= np.float32(1 / max(high - low, 1e-37))  # keeps squares in range
    if known is not None:
        image = fill_hidden(image, seen)
    pyramid = Pyramid([], [], [])
    while not pyramid.bands or min(image.shape) >= _SMALLEST_SIDE:
        smooth = blur(image, slope=True)
        pyramid.bands.append(
            _make_band(image if pyramid.bands else _softened(image), smooth, known, 1 << len(pyramid.bands))
        )
        pyramid.smooth.append(image)
        pyramid.known.append(known)
        image = np.ascontiguousarray(smooth[::2, ::2])
        known = None if known is None else blur(known)[::2, ::2]
    return pyramid


def _softened(image: np.ndarray) -> np.ndarray:
    """Without the highest frequencies, which alias: between pixels their phase cannot be known."""
    return blur(image, slope=True, taps=_SOFT_TAPS)


def whole_band(pyramid: Pyramid, level: int) -> Band:
    """A level with all its frequencies and all its patches."""
    level = min(level, len(pyramid.bands) - 1)
    values, inner = _with_margin(pyramid.smooth[level].shape)
    inner[:] = pyramid.smooth[level]
    _hide(inner, pyramid.known[level])
    return Band(values, 1 << level, _patch_grid(inner.shape).ravel())


def _make_band(image: np.ndarray, smooth: np.ndarray, known: np.ndarray | None, step: int) -> Band:
    most = _MOST_PATCHES_IF_LARGE if image.size * step**2 > _LARGE else _MOST_PATCHES
    values, inner = _with_margin(image.shape)
    np.subtract(image, smooth, out=inner)
    _hide(inner, known)
    if rim := min(min(image.shape) // 12, 2):  # the filter has guessed at what lies beyond, alike in every slice
        inner[:rim] = inner[-rim:] = inner[:, :rim] = inner[:, -rim:] = np.nan
    grid, half = _patch_grid(image.shape), PATCH // 2
    top, left = (MARGIN + math.ceil(first) - half for first in (grid[0, 0].real, grid[0, 0].imag))
    squares = np.square(values[top::2, left::2][: grid.shape[0] * half, : grid.shape[1] * half])
    energy = np.fmax(squares, 0).reshape(len(grid), half, -1).sum(1).reshape(grid.size, half).sum(1) / half**2
    floor = _FAINT * float(energy.mean()) + 1e-14
    chosen = np.flatnonzero(energy > floor)
    if len(chosen) > most:
        # The strongest patches are mostly edges, which change from slice to slice: take others from all over too.
        spread = chosen[np.linspace(0, len(chosen) - 1, most // 2).astype(int)]
        chosen = np.union1d(spread, np.argpartition(energy, -most // 2)[-most // 2 :])
    return Band(values, step, grid.ravel()[chosen], floor)


def _with_margin(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    values = np.full((shape[0] + 2 * MARGIN, shape[1] + 2 * MARGIN), np.nan, np.float32)
    return values, values[MARGIN:-MARGIN, MARGIN:-MARGIN]


def _hide(values: np.ndarray, known: np.ndarray | None) -> None:
    if known is not None:
        values[known < 0.6] = np.nan


def _patch_grid(shape: tuple[int, ...]) -> np.ndarray:
    """The centres of patches that cover an image, overhanging it evenly."""
    y, x = (np.arange(-(-side // PATCH)) * PATCH + (PATCH - 1) / 2 - (-side % PATCH) // 2 for side in shape)
    return y[:, None] + 1j * x
