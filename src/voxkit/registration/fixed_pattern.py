"""What stays put on the camera while the specimen transforms: dust, rulers, grid lines and the sensor's own pattern."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from voxkit.registration.pyramid import blur, fill_hidden

_MARK_WIDTH = 5  # pixels; of a wider mark only the edges are hidden


@dataclasses.dataclass(frozen=True)
class FixedPattern:
    hidden: np.ndarray | None = None  # pixels that say nothing of the specimen
    pattern: np.ndarray | None = None  # faint detail that is added to every slice

    def clear(self, grey: np.ndarray) -> np.ndarray:
        """A slice without the pattern, and NaN where it is hidden. A blank one stays blank."""
        if self.pattern is not None and np.fmin.reduce(grey, None) < np.fmax.reduce(grey, None):
            grey = grey - self.pattern
        return grey if self.hidden is None else np.where(self.hidden, np.float32(np.nan), grey)


def _filled(grey: np.ndarray) -> np.ndarray:
    known = np.isfinite(grey)
    return grey if known.all() else fill_hidden(grey, known) if known.any() else np.zeros_like(grey)


def _detail(grey: np.ndarray) -> np.ndarray:
    return grey - blur(blur(grey, slope=True), slope=True)


def _median_of_rows(image: np.ndarray) -> np.ndarray:
    padded = np.pad(image, ((0, 0), (_MARK_WIDTH, _MARK_WIDTH)), "reflect")
    medians = ndimage.median_filter(padded.ravel(), 2 * _MARK_WIDTH + 1)  # far faster in one dimension
    return medians.reshape(padded.shape)[:, _MARK_WIDTH:-_MARK_WIDTH]


def _marks(mean: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Where the mean slice has specks, lines or sharp edges, without the halo that they have in `shared`."""
    thin = np.square(mean - _median_of_rows(_median_of_rows(mean).T).T)
    sharp = np.square(mean - blur(mean, slope=True))
    usual = 36 * np.median(thin[::3, ::3])  # four standard deviations
    return ((thin > usual) & (thin > 0.2 * shared)) | ((sharp > usual) & (sharp > shared))


def find_fixed_pattern(greys: Iterable[np.ndarray], given: FixedPattern) -> FixedPattern | None:
    """The detail that sample slices share in the same place, added to `given`. None if there is next to none.

    In a stack that is already in line, that is the specimen: the caller has to tell the two apart.
    """
    count, scale = 0, 1.0
    for grey in map(_filled, map(given.clear, greys)):
        detail = _detail(grey)
        if not (peak := float(np.abs(detail).max())) > 1e-5 * np.abs(grey).max():
            continue
        if not count:
            scale, total, squares = peak, np.zeros_like(detail), np.zeros_like(detail)
        total += grey / scale
        squares += np.square(detail / scale)
        count += 1
    if count < 2:
        return None
    energy = blur(squares) / count
    shared = blur(np.square(_detail(total)) - squares) / (count * (count - 1))  # the mean product of two slices
    likeness, chance = shared / (energy + 1e-3 * energy.mean()), 1 / count
    hidden, everywhere = likeness > 0.4 + 0.9 * chance, max(float(np.median(likeness[::3, ::3])), 0.0)
    if not hidden.any() and everywhere < 0.03:
        return None
    # How much of the mean's detail is pattern: a Wiener gain for the whole frame, and more where it stands out.
    faint = np.clip((likeness - 2 * chance) * 4, count * everywhere / (1 + (count - 1) * everywhere), 1)
    hidden = ndimage.maximum_filter(hidden & _marks(total / count, shared), 3)
    hidden |= given.hidden is not None and given.hidden
    pattern = _detail(_filled(np.where(hidden, np.float32(np.nan), total))) * faint * np.float32(scale / count)
    return FixedPattern(hidden, pattern)
