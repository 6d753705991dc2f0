"""Opening SRC as the flags for reading say."""

import re
from typing import TYPE_CHECKING

import voxkit
from voxkit.cli.flags import Keywords
from voxkit.core.checks import refuse

if TYPE_CHECKING:
    from voxkit.core.volume import Volume


def open_volume(path: str, reading: Keywords) -> "Volume":
    return voxkit.open(path, **reading | (_parse_spacing(reading["spacing"]) if "spacing" in reading else {}))


def _parse_spacing(text: str) -> Keywords:
    """From "2,0.5,0.5" or "z=2,t=30", with or without a unit of length at the end."""
    unit = re.search(r"(?<=[\d.])\s*([^\W\d_]+)\s*$", text)
    parts = text[: unit.start() if unit else None].split(",")
    try:
        if "=" in text:
            steps: object = {axis.strip().lower(): float(step) for axis, step in (part.split("=") for part in parts)}
        else:
            steps = [float(part) for part in parts]
    except ValueError:
        refuse("spacing", text, "give numbers as in 2,0.5,0.5 or 2,0.5,0.5um or z=2")
    return {"spacing": steps, "unit": unit[1] if unit else None}
