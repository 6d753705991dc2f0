"""A brick's rate-distortion curve, and the common level at which several bricks meet a size or an error."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

QUARTERS = 4 * 32  # of an octave, that a brick's coefficients span


class RateCurve(NamedTuple):
    """A brick's size, and the root of its summed squared error, at each level from `first` on."""

    first: int
    sizes: np.ndarray
    errors: np.ndarray | None = None
    complete: bool = True  # no pass is left to code

    @property
    def levels(self) -> np.ndarray:
        return self.first + np.arange(self.sizes.size)


def _from_each_on(counts: np.ndarray) -> np.ndarray:
    return np.cumsum(counts[..., ::-1], axis=-1)[..., ::-1]


def guess_bits(counts: np.ndarray) -> np.ndarray:
    """With each bin as the threshold, from the `counts` of coefficients in each quarter of an octave alone.

    Each one above the threshold costs its bits and a few more. Saying where it lies costs from 5.9 bits, where they are
    rare, down to 1.8. The constants are empirical; a bad guess costs time.
    """
    above = _from_each_on(counts)
    return _from_each_on(above) / 4 + above * (5.9 - 4.1 * np.sqrt(above / np.maximum(1.0, above[..., :1])))


def guess_squares(counts: np.ndarray) -> np.ndarray:
    """Likewise the summed squared error, where the first bin begins at 1."""
    quarters = np.arange(counts.size)
    sizes = np.ldexp(np.array([1, 1.25, 1.5, 1.75])[quarters % 4], quarters // 4)
    return (
        1.2 * (np.cumsum(counts * sizes * sizes) - counts * sizes * sizes) + _from_each_on(counts) * sizes * sizes / 12
    )


def roots_of(squares: np.ndarray, unit: float) -> np.ndarray:
    """A curve's errors. Near the largest float they may be infinite, and then serve no PSNR."""
    with np.errstate(over="ignore"):
        return np.asarray(np.sqrt(squares) * unit)


def _solve(curves: list[RateCurve], value_at: Callable[[int], float], wanted: float) -> float:
    """The level at which a value that rises with the level is `wanted`, between those that the curves span."""
    low, high = min(curve.first for curve in curves), max(curve.first + curve.sizes.size - 1 for curve in curves)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if value_at(middle) < wanted else (low, middle)
    return float(np.interp(wanted, [value_at(low), value_at(high)], [low, high]))


def level_of_size(curves: list[RateCurve], budget: int) -> float:
    return _solve(curves, lambda level: math.fsum(np.interp(level, c.levels, c.sizes) for c in curves), budget)


def errors_at(curves: Iterable[RateCurve], level: float) -> list[float]:
    return [float(np.interp(level, curve.levels, curve.errors)) for curve in curves if curve.errors is not None]


def level_of_error(curves: list[RateCurve], error: float) -> float:
    return _solve(curves, lambda level: -math.hypot(*errors_at(curves, level)), -error)


def sizes_at(curves: list[RateCurve], level: float, budget: int) -> list[int]:
    """Whole numbers of bytes that sum to at most `budget`, unless the least sizes already sum to more."""
    sizes = np.array([np.interp(level, curve.levels, curve.sizes) for curve in curves])
    least = np.array([int(curve.sizes[0]) for curve in curves])
    more = np.floor(np.cumsum(sizes - least) + 1e-6).clip(0, max(0, budget - least.sum()))
    return (least + np.diff(more, prepend=0)).astype(int).tolist()
