"""Units as files spell them, and as OME-Zarr names them."""

_SYMBOLS = {
    "angstrom": ("Å", "a"),
    "nanometer": ("nm",),
    "micrometer": ("µm", "um", "μm", "micron", "microns", "\\u00b5m"),
    "millimeter": ("mm",),
    "centimeter": ("cm",),
    "meter": ("m",),
    "inch": ("in",),
    "microsecond": ("µs", "us", "usec"),
    "millisecond": ("ms", "msec"),
    "second": ("s", "sec"),
    "minute": ("min",),
    "hour": ("h", "hr"),
}
_NAMES = {spelling.lower(): name for name, symbols in _SYMBOLS.items() for spelling in (name, *symbols)}
METERS = {"angstrom": 1e-10, "nanometer": 1e-9, "micrometer": 1e-6, "millimeter": 1e-3, "centimeter": 1e-2}
METERS |= {"meter": 1.0, "inch": 0.0254}


def unit_names(spellings: dict[str, object]) -> dict[str, str]:
    """By axis, the units that are known; "pixel" and the like drop out."""
    found = {axis: _NAMES.get(str(spelling).strip().lower()) for axis, spelling in spellings.items()}
    return {axis: name for axis, name in found.items() if name}


def symbol(name: str) -> str:
    return _SYMBOLS[name][0]
