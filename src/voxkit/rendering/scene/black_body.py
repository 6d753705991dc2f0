"""The colours of Planck's law."""

import numpy as np
from numpy.typing import ArrayLike

# The CIE 1931 observer as Wyman, Sloan and Shirley (2013) fit it: (weight, peak in nm, width below, width above).
_OBSERVER = (
    ((1.056, 599.8, 37.9, 31.0), (0.362, 442.0, 16.0, 26.7), (-0.065, 501.1, 20.4, 26.2)),
    ((0.821, 568.8, 46.9, 40.5), (0.286, 530.9, 16.3, 31.1)),
    ((1.217, 437.0, 11.8, 36.0), (0.681, 459.0, 26.0, 13.8)),
)
_XYZ_TO_RGB = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])
_SECOND_RADIATION_CONSTANT = 1.4388e7  # nm K


def black_body(kelvins: ArrayLike) -> np.ndarray:
    """The sRGB colour of Planck's law at each temperature, at full brightness."""
    waves = np.arange(380.0, 781, 5)
    observer = [
        sum(w * np.exp(-0.5 * ((waves - at) / np.where(waves < at, a, b)) ** 2) for w, at, a, b in lobes)
        for lobes in _OBSERVER
    ]
    spectra = waves**-5 / np.expm1(_SECOND_RADIATION_CONSTANT / (waves * np.asarray(kelvins)[:, None]))
    linear = (spectra @ np.array(observer).T @ _XYZ_TO_RGB.T).clip(0)
    linear /= linear.max(axis=1, keepdims=True)
    return np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear).clip(0, 1)
