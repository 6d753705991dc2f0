"""Ranking the quantised 4-tap wavelets on a sample of a volume."""

import numbers
from typing import Any

from voxkit.api.open import opened
from voxkit.compression.wavelet_search import _THRESHOLD, WaveletScore, _sample
from voxkit.core.errors import UsageError
from voxkit.runtime.progress import tracked
from voxkit.runtime.threads import run_tasks
from voxkit.transforms.four_taps import Taps, quantised_filters, thresholding_loss

_BITS = range(2, 10)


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
