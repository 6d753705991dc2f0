"""Nový's search of the orthogonal wavelets whose four taps are small integers."""

import math

import numpy as np

from voxkit.transforms import wavelet

Taps = tuple[int, ...]


def quantised_filters(bits: int) -> list[Taps]:
    """The low-pass filters with taps of `bits` signed bits, once each whatever their scale and sign.

    Orthogonality asks h0·h2 + h1·h3 = 0, and a high band without the mean asks h0 + h2 = h1 + h3. The second fixes h3,
    so the search runs over three taps. A filter is given in lowest terms, with a positive sum.
    """
    largest = (1 << (bits - 1)) - 1
    values = np.arange(-largest, largest + 1)
    h1, h2 = np.meshgrid(values, values)
    found = []
    for h0 in values.tolist():
        h3 = h0 + h2 - h1
        fitting = (h0 * h2 + h1 * h3 == 0) & (abs(h3) <= largest) & (h0 + h2 > 0)
        found += [(h0, *rest) for rest in np.column_stack([h1[fitting], h2[fitting], h3[fitting]]).tolist()]
    return [taps for taps in found if math.gcd(*taps) == 1]


def thresholding_loss(planes: np.ndarray, taps: Taps, threshold: float) -> tuple[float, float]:
    """Zero the coefficients of (plane, y, x) below `threshold`: the share zeroed, and the mean squared error."""
    basis, levels = wavelet.orthogonal(taps), (0, *(max(size.bit_length() - 3, 1) for size in planes.shape[1:]))
    bands = wavelet.forward(planes, basis, levels)
    small = abs(bands) < threshold
    return float(small.mean()), float(np.square(wavelet.inverse(np.where(small, bands, 0), basis, levels)).mean())
