"""The BIDS sidecars that travel with a volume: `extra["sidecars"]` has the text of each, by suffix."""

import json
from typing import Any

from voxkit.core.metadata import Metadata

SUFFIXES = (".json", ".bval", ".bvec")
_OF_SLICES = ("SliceTiming", "SliceEncodingDirection", "SliceThickness", "SpacingBetweenSlices")
_OF_PIXELS = ("EffectiveEchoSpacing", "ReconMatrixPE")
_OF_ANY_GRID = ("lossy", "inverted", "padding", "dicom", "nrrd", "sidecars")


def sidecars_of(meta: Metadata) -> dict[str, str]:
    """A store may claim anything, so nothing else is ever written."""
    texts = meta.extra.get("sidecars")
    return {s: texts[s] for s in SUFFIXES if isinstance(texts.get(s), str)} if isinstance(texts, dict) else {}


def json_text(fields: dict[str, Any]) -> str:
    return json.dumps(fields, indent=2) + "\n"


def table_text(rows: Any) -> str:
    return "".join(" ".join(f"{round(float(number), 6) + 0.0:.8g}" for number in row) + "\n" for row in rows)


def table_of(text: str) -> list[list[float]]:
    """Empty if it is not rows of numbers."""
    try:
        rows = [[float(word) for word in line.replace(",", " ").split()] for line in text.splitlines() if line.strip()]
    except ValueError:
        return []
    return rows if len(set(map(len, rows))) == 1 else []


def extra_for_new_grid(meta: Metadata, *, same_slices: bool, same_pixels: bool) -> dict[str, Any]:
    """What stays true of voxels that are averaged or interpolated. A format's own header describes the old grid."""
    extra = {key: value for key, value in meta.extra.items() if key in _OF_ANY_GRID}
    stale = (() if same_slices else _OF_SLICES) + (() if same_pixels else _OF_PIXELS)
    texts = sidecars_of(meta)
    try:
        fields = dict(json.loads(texts.get(".json", "{}")))
    except (ValueError, TypeError):
        fields = {}
    if fields.keys() & stale:
        extra["sidecars"] = texts | {".json": json_text({k: v for k, v in fields.items() if k not in stale})}
    return extra
