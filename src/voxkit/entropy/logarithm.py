"""A logarithm that rounds alike on every CPU, which libm's does not. Encoders decide by it."""

import numpy as np
from numpy.typing import ArrayLike


def log2(values: ArrayLike) -> np.ndarray:
    """Of positive values, to about ten digits."""
    fraction, exponent = np.frexp(np.asarray(values, np.float64))
    ratio = (fraction - 1) / (fraction + 1)
    series = np.zeros_like(ratio)
    for order in range(19, 0, -2):
        series = series * ratio * ratio + 1 / order
    return np.asarray(exponent + 2.8853900817779268 * ratio * series)
