"""Ranking the quantised 4-tap wavelets on a sample of a volume."""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np

from voxkit.api.open import opened
from voxkit.core.errors import UsageError, VoxkitError
from voxkit.core.volume import Source
from voxkit.runtime.threads import run_tasks, tracked
from voxkit.transforms.four_taps import Taps, quantised_filters, thresholding_loss

_BITS = range(2, 10)
_SAMPLE_EDGE = 512
_SAMPLED_SLICES = 4
_THRESHOLD = math.sqrt(5000) / 255  # the paper's, as a share of the range


@dataclasses.dataclass(frozen=True)
class WaveletScore:
    """A filter's four `taps`, the share of coefficients that thresholding `zeroed`, and the `mse` that this left."""

    taps: tuple[int, ...]
    zeroed: float
    mse: float

    @property
    def variant(self) -> str:
        """The word that gives this filter to the `wavelet` codec."""
        return ":".join(map(str, self.taps))


def search_wavelets(source: Any, *, bits: int = 4, workers: int | None = None) -> list[WaveletScore]:
    """Rank all orthogonal wavelets with four taps of `bits` bits on a path, a `Volume` or an array, best first.

    Each transforms the middle 512×512 pixels of up to four slices. Coefficients below 28% of the sample's range are
    zeroed, and the filter that leaves the least error wins. There are 12 filters of 4 bits and 68 of 7.
    """
    if not isinstance(bits, numbers.Integral) or bits not in _BITS:
        raise UsageError(f"bits cannot be {bits!r}; give a whole number from {_BITS[0]} to {_BITS[-1]}")
    with opened(source, workers) as volume:
        planes = _sample(volume)
    threshold, filters = _THRESHOLD * float(planes.max()), quantised_filters(int(bits))

    def score(taps: Taps) -> WaveletScore:
        return WaveletScore(taps, *thresholding_loss(planes, taps, threshold))

    scores = tracked(run_tasks(score, filters, workers), "Searching", len(filters))
    return sorted(scores, key=lambda found: found.mse)


def _sample(source: Source) -> np.ndarray:
    """(plane, y, x) values from 0 up, from all channels of slices spread through the middle time point."""
    if not source.axes.endswith("yx") or 0 in source.shape or source.dtype.kind not in "biuf":
        raise VoxkitError(f"{source.name} holds no image of real numbers; give a picture or a stack")
    times, channels, depth = source.shape[:3]
    middle = [
        slice(max(0, size - _SAMPLE_EDGE) // 2, min(size, (size + _SAMPLE_EDGE) // 2)) for size in source.shape[3:]
    ]
    places = sorted({(2 * number + 1) * depth // (2 * _SAMPLED_SLICES) for number in range(_SAMPLED_SLICES)})
    boxes = [(slice(times // 2, times // 2 + 1), slice(0, channels), slice(z, z + 1), *middle) for z in places]
    planes = np.concatenate([source.read(box)[0, :, 0] for box in boxes]).astype(np.float64)
    finite = np.isfinite(planes)
    if not finite.any() or planes[finite].min() == planes[finite].max():
        raise VoxkitError(f"the sampled slices of {source.name} are blank, so no wavelet is better; give other data")
    return np.where(finite, planes - planes[finite].min(), 0)
