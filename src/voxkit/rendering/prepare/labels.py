"""The colours and names of labels: those that an OME-Zarr gives, and distinct colours for the rest."""

import colorsys
import functools
from typing import Any

import numpy as np

from voxkit.core.checks import is_number
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import IMAGE_LABEL, is_label_image
from voxkit.rendering.prepare.records import TABLE_SIZE

_MOST_LISTED = TABLE_SIZE - 64  # the other entries are for labels that have no colour
_NAME_KEYS = ("name", "label-name", "class")  # the format leaves the keys of a label's properties open


def label_entries(numbers: np.ndarray, listed: tuple[int, ...]) -> np.ndarray:
    """In the table of a `Palette`. The `listed` labels have an entry each, however large; the others take turns."""
    entries = len(listed) + 1 + (numbers - 1) % (TABLE_SIZE - 1 - len(listed))
    if listed:
        places = np.searchsorted(known := np.array(listed), numbers).clip(0, len(listed) - 1)
        entries = np.where(known[places] == numbers, places + 1, entries)
    return np.where(numbers == 0, 0, entries)


def _by_label(meta: Metadata, key: str) -> dict[int, dict[str, Any]]:
    rows = meta.extra[IMAGE_LABEL].get(key) if is_label_image(meta) else None
    tables = [row for row in rows if isinstance(row, dict)] if isinstance(rows, list | tuple) else []
    numbered = ((row.get("label-value", 0), row) for row in tables)
    return {int(n): row for n, row in numbered if is_number(n) and 0 < abs(n) < 2**63}


def _is_color(rgba: Any) -> bool:
    return isinstance(rgba, list | tuple) and len(rgba) in (3, 4) and all(is_number(n) and 0 <= n <= 255 for n in rgba)


class Palette:
    """What is malformed in the file's description is passed over."""

    def __init__(self, meta: Metadata) -> None:
        self._colors = {
            n: row["rgba"][:3] for n, row in _by_label(meta, "colors").items() if _is_color(row.get("rgba"))
        }
        self.listed = tuple(sorted(self._colors)[:_MOST_LISTED])
        self.names = {
            number: row[key]
            for number, row in _by_label(meta, "properties").items()
            for key in reversed(_NAME_KEYS)
            if isinstance(row.get(key), str)
        }

    @functools.cached_property
    def table(self) -> np.ndarray:
        """(TABLE_SIZE, 3). Entry 0 is the background's."""
        own = np.reshape([self._colors[number] for number in self.listed], (-1, 3)) / 255
        return np.vstack([_distinct_colors()[-1:], own, _distinct_colors()])[:TABLE_SIZE]

    def colors(self, numbers: np.ndarray) -> np.ndarray:
        return self.table[label_entries(numbers, self.listed)]


@functools.cache
def _distinct_colors() -> np.ndarray:
    """Neighbours differ most: each hue is the golden angle from the last."""
    parts = (
        (0.02 + 0.618034 * i, 0.75 - 0.35 * (0.754878 * i % 1), 1 - 0.25 * (0.56984 * i % 1)) for i in range(TABLE_SIZE)
    )
    return np.array([colorsys.hsv_to_rgb(hue % 1, saturation, value) for hue, saturation, value in parts])
