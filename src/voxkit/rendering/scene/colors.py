"""Colours as people give them, and colour maps."""

import colorsys
import contextlib
import re
from typing import Any

from voxkit.core.checks import Point, number, numbers_of, refuse

_ADVICE = "give a name, #rrggbb, rgb(1,0.5,0), hsv(30,1,1), hls(30,0.5,1), cmy(0,0.5,1) or a temperature such as 3200K"
_MODELS = {
    "rgb": lambda *parts: parts,
    "hsv": colorsys.hsv_to_rgb,
    "hls": colorsys.hls_to_rgb,
    "cmy": lambda *parts: tuple(1 - part for part in parts),
}
_three_shares = numbers_of(3, "give red, green and blue from 0 to 1", number(0, 1))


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
            from voxkit.rendering.scene.black_body import black_body

            return tuple(black_body([float(match[1])])[0].tolist())
        elif re.fullmatch(r"[a-z]+|#[0-9a-f]{3}|#[0-9a-f]{6}", text):
            from PIL import ImageColor

            # The web's green is half as bright as its red and blue; a green channel should not be.
            return tuple(part / 255 for part in ImageColor.getrgb("lime" if text == "green" else text))
    refuse(name, value, _ADVICE)


def colormap(name: str, value: Any) -> str:
    if not (isinstance(value, str) and value == "blackbody"):
        import matplotlib

        if not isinstance(value, str) or value not in matplotlib.colormaps:
            refuse(name, value, "give blackbody or one of matplotlib's, such as viridis, magma or gray")
    return str(value)
