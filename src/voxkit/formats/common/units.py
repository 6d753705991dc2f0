"""Units and colours as files spell them, and as OME-Zarr names them."""

import re
from collections.abc import Mapping

_SYMBOLS = {
    "picometer": ("pm",),
    "angstrom": ("Å", "a", "\\u00c5"),
    "nanometer": ("nm",),
    "micrometer": ("µm", "um", "μm", "micron", "microns", "micrometre", "\\u00b5m"),
    "millimeter": ("mm",),
    "centimeter": ("cm",),
    "meter": ("m",),
    "inch": ("in", "inches"),
    "nanosecond": ("ns",),
    "microsecond": ("µs", "us", "usec"),
    "millisecond": ("ms", "msec"),
    "second": ("s", "sec"),
    "minute": ("min",),
    "hour": ("h", "hr"),
}
_NAMES = {word.lower(): name for name, symbols in _SYMBOLS.items() for word in (name, f"{name}s", *symbols)}
METERS = {"angstrom": 1e-10, "nanometer": 1e-9, "micrometer": 1e-6, "millimeter": 1e-3, "centimeter": 1e-2}
METERS |= {"picometer": 1e-12, "meter": 1.0, "inch": 0.0254}
SECONDS = {"nanosecond": 1e-9, "microsecond": 1e-6, "millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0}


def unit_names(spellings: Mapping[str, object]) -> dict[str, str]:
    """By axis, the units that are known; "pixel" and the like drop out."""
    found = {axis: _NAMES.get(str(spelling).strip().lower()) for axis, spelling in spellings.items()}
    return {axis: name for axis, name in found.items() if name}


def symbol(name: str) -> str:
    return _SYMBOLS[name][0]


def hex_color(text: object) -> tuple[float, ...] | None:
    """From RRGGBB, or from #AARRGGBB."""
    found = re.fullmatch(r"#?(?:[0-9a-f]{2})?([0-9a-f]{6})", str(text), re.IGNORECASE)
    return tuple(part / 255 for part in bytes.fromhex(found[1])) if found else None


def micrometers(meters: Mapping[str, float], seconds: float | None = None) -> tuple[dict[str, float], dict[str, str]]:
    """The spacing and units of a microscope file that counts in meters."""
    spacing = {axis: 1e6 * step for axis, step in meters.items()} | {"t": seconds or 0.0}
    return spacing, {axis: "second" if axis == "t" else "micrometer" for axis in spacing}
