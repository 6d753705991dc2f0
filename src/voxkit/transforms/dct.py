"""Orthonormal block bases, one vector to a row, from the smoothest on: DCT-II, Walsh-Hadamard and a fitted KLT."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from voxkit.transforms.matrices import apply_matrix, principal_axes


@functools.lru_cache(128)
def dct_matrix(size: int) -> np.ndarray:
    cosines = _cosines(size)[np.outer(np.arange(size), 2 * np.arange(size) + 1) % (4 * size)]
    cosines[0] *= math.sqrt(0.5)
    cosines *= math.sqrt(2 / size)
    cosines.flags.writeable = False
    return cosines


def _cosines(size: int) -> np.ndarray:
    """cos(πk / (2 size)) over a whole turn, by its series, since libm's last digit differs between machines."""
    angles = np.arange(size) * (math.pi / (2 * size))
    quarter = np.ones(size)
    for order in range(26, 0, -2):
        quarter = 1 - quarter * angles * angles / (order * (order - 1))
    half = np.concatenate([quarter, [0.0], -quarter[:0:-1]])
    return np.concatenate([half, -half])


def hadamard_matrix(size: int) -> np.ndarray:
    """In sequency order: row k changes sign k times. `size` is a power of two."""
    signs = np.ones((1, 1))
    while len(signs) < size:
        signs = np.block([[signs, signs], [signs, -signs]])
    return signs[np.argsort(np.count_nonzero(np.diff(signs), axis=1))] / math.sqrt(size)


def variogram(values: np.ndarray, axis: int, lags: int) -> np.ndarray:
    """The mean squared difference of values 1 to `lags` apart. Lags beyond the axis repeat the last one measured."""
    lines, means = np.moveaxis(np.asarray(values, np.float64), axis, 0), [0.0]
    for lag in range(1, lags + 1):
        squares = np.square(lines[lag:] - lines[:-lag]).ravel()
        means.append(np.cumsum(squares)[-1] / squares.size if squares.size else means[-1])
    return np.array(means[1:])


def klt_matrix(differences: np.ndarray, size: int) -> np.ndarray:
    """The Karhunen-Loève basis of a stationary signal with this `variogram`, about its mean, which is the first row."""
    places = np.arange(size)
    apart = np.concatenate([[0.0], differences])[abs(places[:, None] - places)]
    varying = dct_matrix(size)[1:]
    if size == 1:
        return dct_matrix(1)
    covariance = apply_matrix(varying, apply_matrix(varying, -0.5 * apart), 1)
    return np.vstack([dct_matrix(size)[:1], apply_matrix(principal_axes(covariance), varying)])


def dct(values: np.ndarray, axes: Sequence[int] | None = None) -> np.ndarray:
    """The orthonormal DCT-II along `axes`, by default all. It takes n operations a value for an axis of length n."""
    for axis in range(values.ndim) if axes is None else axes:
        values = apply_matrix(dct_matrix(values.shape[axis]), values, axis)
    return values


def idct(spectrum: np.ndarray, axes: Sequence[int] | None = None) -> np.ndarray:
    for axis in range(spectrum.ndim) if axes is None else axes:
        spectrum = apply_matrix(dct_matrix(spectrum.shape[axis]).T, spectrum, axis)
    return spectrum
