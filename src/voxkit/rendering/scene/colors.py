"""Colours as people give them, and colour maps."""

import colorsys
import contextlib
import re
from typing import Any

import numpy as np

from voxkit.rendering.scene.checks import Point, number, numbers_of, refuse

_ADVICE = "give a name, #rrggbb, rgb(1,0.5,0), hsv(30,1,1), hls(30,0.5,1), cmy(0,0.5,1) or a temperature such as 3200K"
_MODELS = {
    "rgb": lambda *parts: parts,
    "hsv": colorsys.hsv_to_rgb,
    "hls": colorsys.hls_to_rgb,
    "cmy": lambda *parts: tuple(1 - part for part in parts),
}
_three_shares = numbers_of(3, "give red, green and blue from 0 to 1", number(0, 1))

# The CIE 1931 observer as Wyman, Sloan and Shirley (2013) fit it: (weight, peak in nm, width below, width above).
_OBSERVER = (
    ((1.056, 599.8, 37.9, 31.0), (0.362, 442.0, 16.0, 26.7), (-0.065, 501.1, 20.4, 26.2)),
    ((0.821, 568.8, 46.9, 40.5), (0.286, 530.9, 16.3, 31.1)),
    ((1.217, 437.0, 11.8, 36.0), (0.681, 459.0, 26.0, 13.8)),
)
_XYZ_TO_RGB = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])
_SECOND_RADIATION_CONSTANT = 1.4388e7  # nm K


def color(name: str, value: Any) -> Point:
    """Red, green and blue from 0 to 1. Hues are in degrees, all other parts from 0 to 1."""
    if not isinstance(value, str):
        return _three_shares(name, value)
    text = value.strip().lower()
    with contextlib.suppress(ValueError):
        if match := re.fullmatch(r"(?:(rgb|hsv|hls|cmy)\s*\()?([^(),]+),([^(),]+),([^(),]+)(?(1)\))", text):
            model, parts = match[1] or "rgb", [float(part) for part in match.groups()[1:]]
            if model[0] == "h":
                parts[0] = parts[0] % 360 / 360
            if all(0 <= part <= 1 for part in parts):
                return tuple(min(max(float(part), 0.0), 1.0) for part in _MODELS[model](*parts))
        elif (match := re.fullmatch(r"(\d{3,5}) ?k", text)) and int(match[1]) >= 500:
            return tuple(black_body(np.array([float(match[1])]))[0].tolist())
        elif re.fullmatch(r"[a-z]+|#[0-9a-f]{3}|#[0-9a-f]{6}", text):
            from PIL import ImageColor

            # The web's green is half as bright as its red and blue; a green channel should not be.
            return tuple(part / 255 for part in ImageColor.getrgb("lime" if text == "green" else text))
    refuse(name, value, _ADVICE)


def black_body(kelvins: np.ndarray) -> np.ndarray:
    """The sRGB colour of Planck's law at each temperature, at full brightness."""
    waves = np.arange(380.0, 781, 5)
    observer = [
        sum(w * np.exp(-0.5 * ((waves - at) / np.where(waves < at, a, b)) ** 2) for w, at, a, b in lobes)
        for lobes in _OBSERVER
    ]
    spectra = waves**-5 / np.expm1(_SECOND_RADIATION_CONSTANT / (waves * kelvins[:, None]))
    linear = (spectra @ np.array(observer).T @ _XYZ_TO_RGB.T).clip(0)
    linear /= linear.max(axis=1, keepdims=True)
    return np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear).clip(0, 1)


def colormap(name: str, value: Any) -> str:
    if not (isinstance(value, str) and value == "blackbody"):
        import matplotlib

        if not isinstance(value, str) or value not in matplotlib.colormaps:
            refuse(name, value, "give blackbody or one of matplotlib's, such as viridis, magma or gray")
    return str(value)
