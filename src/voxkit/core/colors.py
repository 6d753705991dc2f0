"""The colour in which a viewer should show each channel."""

import bisect
import contextlib
import re
from typing import TypeAlias

from voxkit.core.metadata import Metadata

Rgb: TypeAlias = tuple[float, ...]

WHITE: Rgb = (1, 1, 1)
_RED, _GREEN, _BLUE, _CYAN, _MAGENTA, _YELLOW = (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1), (1, 0, 1), (1, 1, 0)
_DEFAULTS = (_GREEN, _MAGENTA, _CYAN, _YELLOW, _RED, _BLUE)  # colour-blind readers can tell the first two apart
_BAND_ENDS, _BANDS = (470, 500, 555, 580, 650), (_BLUE, _CYAN, _GREEN, _YELLOW, _RED, _MAGENTA)  # emission, in nm
_STOKES_SHIFT = 30  # nm from excitation to emission, for a usual dye
_NANOMETERS = {"nm": 1, "µm": 1e3, "um": 1e3, "Å": 0.1, "m": 1e9}
_DYES = {"dapi|hoechst": 460, "cfp": 480, "gfp|fitc": 515, "yfp": 560, "rfp|cherry|tritc|cy3": 600, "cy5": 670}


def channel_colors(meta: Metadata, count: int) -> list[Rgb]:
    """The file's, or else that of the channel's light, or else one that no other channel has."""
    if meta.rgb:
        return [_RED, _GREEN, _BLUE, WHITE][:count]
    given = [c.color if c.color and any(c.color) else None for c in meta.channels] or [None] * count
    if count > 1 and set(given) == {WHITE}:  # which is what files say when nobody chose
        given = [None] * count
    for number in range(count):
        if not given[number] and (length := emission(meta, number)):
            color = _BANDS[bisect.bisect(_BAND_ENDS, length)]
            given[number] = None if color in given else color
    free = [WHITE] if count == 1 else [color for color in _DEFAULTS if color not in given] or list(_DEFAULTS)
    return [color or free[given[:number].count(None) % len(free)] for number, color in enumerate(given)]


def hex_digits(color: Rgb) -> str:
    return "".join(f"{round(255 * part):02X}" for part in color)


def emission(meta: Metadata, number: int) -> float | None:
    """In nm: from OME's wavelengths, or from a dye or a laser line in the channel's name."""
    for key, shift in (("EmissionWavelength", 0), ("ExcitationWavelength", _STOKES_SHIFT)):
        with contextlib.suppress(LookupError, TypeError, ValueError):
            optics = meta.extra["ome"]["channels"][number]
            if (length := float(optics[key]) * _NANOMETERS[optics.get(f"{key}Unit", "nm")]) > 0:
                return length + shift
    name = meta.channels[number].name.lower() if meta.channels else ""
    if dye := next((length for words, length in _DYES.items() if re.search(words, name)), None):
        return dye
    line = re.search(r"(?<!\d)[4-7]\d\d(?!\d)", name)
    return int(line[0]) + _STOKES_SHIFT if line else None
