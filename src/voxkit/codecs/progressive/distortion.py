"""How far decoded voxels lie from the original."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_PIECE = 1 << 16  # voxels compared at once, which stay in the cache
_SHRINK = 2.0**-64


class Distortion(NamedTuple):
    """Over the original's finite voxels. Any other that comes back different makes `largest` infinite."""

    voxels: int = 0
    root: float = 0.0  # of the summed squares, which themselves may overflow
    largest: float = 0.0
    low: float = math.inf  # the original's range; for integers an int, since float64 may not tell the two apart
    high: float = -math.inf
    bias: float = 0.0  # the mean of decoded - original
    shrunk_root: float = 0.0  # `root` times `_SHRINK`, for errors so near the largest float that it overflows too

    @property
    def rms(self) -> float:
        if self.root == math.inf and self.shrunk_root:
            return self.shrunk_root / math.sqrt(max(1, self.voxels)) / _SHRINK
        return self.root / math.sqrt(max(1, self.voxels))

    @property
    def peak(self) -> float:
        return max(0.0, min(float(self.high - self.low), float(np.finfo(np.float64).max)))

    @property
    def psnr(self) -> float:
        return psnr_of(self.peak, self.rms)

    @classmethod
    def sum(cls, errors: Iterable["Distortion"]) -> "Distortion":
        voxels, roots, largest, lows, highs, biases, shrunk = zip(cls(), *errors, strict=True)
        total = sum(voxels)
        bias = sum(count / max(1, total) * own for count, own in zip(voxels, biases, strict=True))
        return cls(total, math.hypot(*roots), max(largest), min(lows), max(highs), bias, math.hypot(*shrunk))


def psnr_of(peak: float, rms: float) -> float:
    return math.inf if not rms else 20 * (math.log10(peak) - math.log10(rms)) if peak else -math.inf


def distances(original: np.ndarray, decoded: np.ndarray) -> np.ndarray:
    """|original - decoded|, exactly for integers. For NaN and infinity: 0 if they came back, else infinity."""
    if original.dtype.kind != "f":
        bits = f"u{original.itemsize}"
        return np.maximum(original, decoded).view(bits) - np.minimum(original, decoded).view(bits)
    with np.errstate(all="ignore"):
        apart = abs(np.subtract(original, decoded, dtype=np.float64))
    if (odd := np.isnan(apart)).any():
        apart[odd] = np.where((original == decoded) | (np.isnan(original) & np.isnan(decoded)), 0, np.inf)[odd]
    return apart


def measure_error(original: np.ndarray, decoded: np.ndarray) -> Distortion:
    first, second = original.reshape(-1), decoded.reshape(-1)
    return Distortion.sum(
        _measure(first[at : at + _PIECE], second[at : at + _PIECE]) for at in range(0, first.size, _PIECE)
    )


def _measure(original: np.ndarray, decoded: np.ndarray) -> Distortion:
    apart, extent, bias = distances(original, decoded), finite_range(original), 0.0
    root = shrunk = largest = float(apart.max())
    if 0 < largest < math.inf:
        exponent = math.frexp(largest)[1] if original.dtype.kind == "f" else 0
        scaled = np.ldexp(apart, -exponent) if exponent else apart.astype(np.float64)
        signs = (decoded > original).view(np.int8) - (decoded < original).view(np.int8)
        bias = math.ldexp((scaled * signs).sum() / extent.voxels, exponent)
        length = math.sqrt(np.square(scaled, out=scaled).sum())
        root, shrunk = length * math.ldexp(0.5, exponent) * 2, length * math.ldexp(_SHRINK, exponent)
    return extent._replace(root=root, largest=largest, bias=bias, shrunk_root=shrunk)


def finite_range(voxels: np.ndarray) -> Distortion:
    """No error yet: only the count and the range of the finite voxels."""
    finite = voxels[np.isfinite(voxels)] if voxels.dtype.kind == "f" else voxels
    number = float if voxels.dtype.kind == "f" else int
    return (
        Distortion(finite.size, 0.0, 0.0, number(finite.min()), number(finite.max())) if finite.size else Distortion()
    )
