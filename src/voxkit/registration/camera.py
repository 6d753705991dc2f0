"""What stays put on the camera while the specimen moves: dust, rulers, grid lines and the sensor's own pattern."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from voxkit.registration.pyramid import blur, fill_hidden


@dataclasses.dataclass(frozen=True)
class Camera:
    hidden: np.ndarray | None = None  # pixels that say nothing of the specimen
    pattern: np.ndarray | None = None  # faint detail that is added to every slice

    def clear(self, grey: np.ndarray) -> np.ndarray:
        """A slice without the pattern, and NaN where it is hidden. A blank one stays blank."""
        if self.pattern is not None and np.fmin.reduce(grey, None) < np.fmax.reduce(grey, None):
            grey = grey - self.pattern
        return grey if self.hidden is None else np.where(self.hidden, np.float32(np.nan), grey)


def _detail(grey: np.ndarray) -> np.ndarray:
    known = np.isfinite(grey)
    if not known.all():
        grey = fill_hidden(grey, known) if known.any() else np.zeros_like(grey)
    return (grey - blur(blur(grey, slope=True), slope=True)) * known


def find_unmoving(greys: Iterable[np.ndarray], given: Camera) -> Camera | None:
    """The detail that sample slices share in the same place, added to `given`. None if there is next to none.

    In a stack that is already in line, that is the specimen: the caller has to tell the two apart.
    """
    count, scale = 0, 0.0
    for grey in greys:
        detail = _detail(given.clear(grey))
        if not (peak := float(np.abs(detail).max())) > 1e-5 * np.fmax.reduce(np.abs(grey), None):
            continue
        if not count:
            scale, total, squares = peak, np.zeros_like(detail), np.zeros_like(detail)
        detail /= scale
        total += detail
        squares += detail * detail
        count += 1
    if count < 2:
        return None
    energy = blur(squares) / count
    shared = blur(total * total - squares) / (count * (count - 1))  # the mean product of two different slices
    likeness = shared / (energy + 1e-3 * energy.mean())
    chance = 1 / count
    strong = (likeness > 0.4 + 0.9 * chance) & (np.square(total / count) > 4 * np.median(energy[::3, ::3]))
    strong &= np.square(total / count) > 0.5 * shared  # the mark itself, not the halo that the filter gives it
    faint = np.clip((likeness - 2 * chance) * 4, 0, 1)
    if not strong.any() and not faint.any():
        return None
    hidden = ndimage.maximum_filter(strong, 3)
    pattern = total * faint * np.float32(scale / count)
    pattern[ndimage.maximum_filter(strong, 11)] = 0  # there it is that halo
    return Camera(hidden if given.hidden is None else hidden | given.hidden, pattern)
