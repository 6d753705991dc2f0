"""Wavelet transforms by lifting, for arrays of any shape.

One level along an axis of length n leaves ceil(n / 2) low-pass values, then the high-pass ones. Past either end a
lifting step repeats the nearest value of the same parity. For 9/7 and 5/3 that is whole-sample symmetric extension;
for every filter it keeps the transform invertible and a constant free of detail.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voxkit.core.errors import UsageError

_EVEN, _ODD = 0, 1


class Step(NamedTuple):
    """Add to each value of one parity `weight` times the sum of the other parity's values at these `offsets`."""

    parity: int
    offsets: tuple[int, ...]
    weight: float


class Wavelet(NamedTuple):
    steps: tuple[Step, ...]
    gains: tuple[float, float] = (1.0, 1.0)  # of the low and the high band, after the steps
    reversible: bool = False  # steps are rounded, so that integers map to integers


def orthogonal(taps: Sequence[float]) -> Wavelet:
    """The wavelet whose low band is `taps`, normalised, over the samples 2i to 2i + 3: two rotations of three steps."""
    norm = math.sqrt(math.fsum(tap * tap for tap in taps))
    if len(taps) != 4 or not 0 < norm < math.inf or abs(taps[0] * taps[2] + taps[1] * taps[3]) > 2e-3 * norm * norm:
        raise UsageError(f"{tuple(taps)} is no orthogonal filter; give four taps with h0·h2 + h1·h3 = 0, as 3:6:2:-1")
    h0, h1, h2, h3 = (tap / norm for tap in taps)
    first = _direction(*((h0, h1) if h0 * h0 + h1 * h1 >= 0.5 else (h3, -h2)))
    cosine, sine = h0 * first[0] + h1 * first[1], h3 * first[0] - h2 * first[1]
    steps = []
    for (c, s), shift in ((first, 0), (_direction(cosine, sine), 1)):
        shear = Step(_EVEN, (shift,), s / (1 + c))
        steps += [shear, Step(_ODD, (-shift,), -s), shear]
    sign = -1.0 if cosine < 0 else 1.0
    return Wavelet(tuple(steps), (sign, sign))


def _direction(x: float, y: float) -> tuple[float, float]:
    """The unit vector along (x, y) or against it, whichever points right: its shears stay small."""
    length = math.sqrt(x * x + y * y) * (-1 if x < 0 else 1)
    return x / length, y / length


def _symmetric(*weights: float) -> tuple[Step, ...]:
    return tuple(Step(_EVEN, (-1, 0), w) if i % 2 else Step(_ODD, (0, 1), w) for i, w in enumerate(weights))


CDF97 = Wavelet(
    _symmetric(-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971),
    (1.149604398860241, 1 / 1.149604398860241),
)
CDF53 = Wavelet(_symmetric(-0.5, 0.25), (math.sqrt(2), math.sqrt(0.5)))
REVERSIBLE53 = Wavelet(CDF53.steps, reversible=True)
HAAR = orthogonal((1, 1, 0, 0))
DAUBECHIES4 = orthogonal((1 + math.sqrt(3), 3 + math.sqrt(3), 3 - math.sqrt(3), 1 - math.sqrt(3)))


def _lift(halves: list[np.ndarray], step: Step, reversible: bool) -> np.ndarray:
    places = np.arange(len(halves[step.parity]))
    total = sum(halves[1 - step.parity].take(places + offset, axis=0, mode="clip") for offset in step.offsets)
    change = step.weight * np.asarray(total)
    return np.floor(change + 0.5) if reversible else change


def analyse(values: np.ndarray, wavelet: Wavelet, axis: int = 0) -> np.ndarray:
    """One level along one axis, as float64. An axis of length 1 stays as it is."""
    lines = np.moveaxis(np.array(values, np.float64), axis, 0)
    if len(lines) > 1:
        halves = [lines[0::2], lines[1::2]]
        for step in wavelet.steps:
            halves[step.parity] += _lift(halves, step, wavelet.reversible)
        lines = np.concatenate([half * gain for half, gain in zip(halves, wavelet.gains, strict=True)])
    return np.moveaxis(lines, 0, axis)


def synthesise(bands: np.ndarray, wavelet: Wavelet, axis: int = 0) -> np.ndarray:
    """The inverse of `analyse`."""
    lines = np.moveaxis(np.array(bands, np.float64), axis, 0)
    if len(lines) > 1:
        halves = [half / gain for half, gain in zip(np.split(lines, [-(-len(lines) // 2)]), wavelet.gains, strict=True)]
        for step in reversed(wavelet.steps):
            halves[step.parity] -= _lift(halves, step, wavelet.reversible)
        lines[0::2], lines[1::2] = halves
    return np.moveaxis(lines, 0, axis)


def _schedule(shape: Sequence[int], levels: int | Sequence[int]) -> list[tuple[tuple[slice, ...], int]]:
    counts = np.broadcast_to(levels, len(shape)).tolist()
    return [
        (tuple(slice(-(-size >> min(level, count))) for size, count in zip(shape, counts, strict=True)), axis)
        for level in range(max(counts))
        for axis in range(len(shape))
        if level < counts[axis]
    ]


def forward(values: np.ndarray, wavelet: Wavelet, levels: int | Sequence[int]) -> np.ndarray:
    """The dyadic transform, each level in the low corner of the one before. `levels` may differ by axis."""
    bands = np.array(values, np.float64)
    for corner, axis in _schedule(bands.shape, levels):
        bands[corner] = analyse(bands[corner], wavelet, axis)
    return bands


def inverse(bands: np.ndarray, wavelet: Wavelet, levels: int | Sequence[int]) -> np.ndarray:
    values = np.array(bands, np.float64)
    for corner, axis in reversed(_schedule(values.shape, levels)):
        values[corner] = synthesise(values[corner], wavelet, axis)
    return values
