"""Opening SRC as the flags for reading say."""

from typing import TYPE_CHECKING

import voxkit
from voxkit.cli.flags import Keywords
from voxkit.core.checks import refuse
from voxkit.formats.common.read_options import parse_steps

if TYPE_CHECKING:
    from voxkit.core.volume import Volume


def open_volume(path: str, reading: Keywords) -> "Volume":
    return voxkit.open(path, **reading | (_parse_spacing(reading["spacing"]) if "spacing" in reading else {}))


def _parse_spacing(text: str) -> Keywords:
    try:
        steps, unit = parse_steps(text)
    except ValueError:
        refuse("spacing", text, "give numbers as in 2,0.5,0.5 or 2,0.5,0.5um or z=2")
    return {"spacing": steps, "unit": unit}
