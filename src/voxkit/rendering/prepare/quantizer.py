"""How stored values become the 8-bit or 16-bit levels that the cache holds."""

import math
from typing import NamedTuple

import numpy as np

from voxkit.rendering.prepare.labels import label_entries
from voxkit.rendering.prepare.padding import is_padding
from voxkit.rendering.prepare.records import TABLE_SIZE

# A label's level is far from the background's, so that the gradient is that of the labelled region.
FIRST_LABEL = 0x10000 - (TABLE_SIZE - 1)


class Quantizer(NamedTuple):
    """Stored value = base + level × unit, for each channel. Types of up to 16 bits lose nothing."""

    bases: tuple[float, ...]
    units: tuple[float, ...]
    narrow: bool = False  # 8 bits
    labels: bool = False  # a level is 0, or FIRST_LABEL and up
    padding: tuple[float, float] | None = None
    fills: tuple[float, ...] = ()  # for each channel, the stored value that padding is drawn as
    blank: float | None = None  # the stored value that NaN is drawn as, if not the lowest
    listed: tuple[int, ...] = ()  # the labels that have colours of their own

    def levels(self, voxels: np.ndarray) -> np.ndarray:
        """Of a (channel, z, y, x) array. What is not finite becomes the lowest level."""
        if self.blank is not None and voxels.dtype.kind == "f":
            voxels = np.where(np.isnan(voxels), self.blank, voxels)
        if self.padding:
            fills = np.reshape(self.fills, (-1, 1, 1, 1))
            fills = (fills if voxels.dtype.kind == "f" else np.rint(fills)).astype(voxels.dtype)
            voxels = np.where(is_padding(voxels, self.padding), fills, voxels)
        if self.labels:
            with np.errstate(invalid="ignore"):
                numbers = voxels.astype(np.int64)
            levels, labelled = np.zeros(voxels.shape, np.uint16), numbers != 0
            levels[labelled] = FIRST_LABEL - 1 + label_entries(numbers[labelled], self.listed)
            return levels
        if _is_short(voxels.dtype):
            unsigned: np.ndarray = voxels.astype(np.uint8 if self.narrow else np.uint16, copy=False)
            return unsigned ^ int(-self.bases[0]) if self.bases[0] else unsigned
        bases, units = (np.reshape(values, (-1, 1, 1, 1)) for values in (self.bases, self.units))
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(np.isfinite(voxels), np.rint((voxels - bases) / units).clip(0, 0xFFFF), 0).astype(np.uint16)


def _is_short(dtype: np.dtype) -> bool:
    return dtype.kind in "iub" and dtype.itemsize <= 2


def choose_quantizer(dtype: np.dtype, ranges: np.ndarray, labels: bool) -> Quantizer:
    """`ranges` is (channel, 2): the stored values between which the picture changes."""
    count = len(ranges)
    if labels:
        return Quantizer((0.0,) * count, (1.0,) * count, labels=True)
    if _is_short(dtype):
        base = float(np.iinfo(dtype).min) if dtype.kind == "i" else 0.0
        return Quantizer((base,) * count, (1.0,) * count, dtype.itemsize == 1)
    # Seven spans or more to each side of the range, in round numbers so that a small change of it keeps the cache.
    spans = [2.0 ** math.ceil(math.log2(max(abs(high - low), 1e-300))) for low, high in ranges]
    bases = tuple((math.floor(min(ends) / span) - 7) * span for ends, span in zip(ranges, spans, strict=True))
    return Quantizer(bases, tuple(span / 4096 for span in spans))
