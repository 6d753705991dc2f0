"""Ranking the quantised 4-tap wavelets on a sample of a volume."""

import math

import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.core.results import WaveletScore
from voxkit.core.source import Source
from voxkit.runtime.progress import tracked
from voxkit.runtime.resources import current
from voxkit.runtime.threads import run_tasks
from voxkit.transforms.four_taps import Taps, quantised_filters, thresholding_loss

_SAMPLE_EDGE = 512
_SAMPLED_SLICES = 4
_THRESHOLD = math.sqrt(5000) / 255  # the paper's, as a share of the range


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


def rank_wavelets(source: Source, bits: int) -> list[WaveletScore]:
    planes = _sample(source)
    threshold, filters = _THRESHOLD * float(planes.max()), quantised_filters(bits)

    def score(taps: Taps) -> WaveletScore:
        return WaveletScore(taps, *thresholding_loss(planes, taps, threshold))

    scores = tracked(run_tasks(score, filters, current().workers), "Searching", len(filters))
    return sorted(scores, key=lambda found: found.mse)
