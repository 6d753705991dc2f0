"""The files of an OME-Zarr store besides its bricks."""

import contextlib
import json
from typing import Any

import numpy as np

from voxkit.core.geometry import on_axes
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import ome_attributes
from voxkit.store.container import Description, Level, json_checksum

DOCUMENT, HEADS, JOURNAL = "zarr.json", "heads.crc32", "journal"
MALFORMED = (ValueError, LookupError, TypeError, AttributeError, RecursionError)


def journal_name(name: str, checksum: int) -> str:
    """Where a file of an unfinished store lies until it is moved to its own `name`."""
    return f"{JOURNAL}/{name.replace('/', '.')}-{checksum:08x}"


def documents(description: Description) -> dict[str, bytes]:
    """The group's comes last: without it, the folder does not open."""
    files: dict[str, bytes] = {}
    arrays = [array_document(description, level) for level in description.levels]
    for number, (level, array) in enumerate(zip(description.levels, arrays, strict=True)):
        files |= {f"{number}/{HEADS}": level.head_bytes, f"{number}/{DOCUMENT}": json_bytes(array)}
    factors = [level.factors for level in description.levels]
    ome, own = ome_attributes(description.axes, description.dtype, description.meta, factors), description.to_json()
    own["checksum"] = checksum_of(ome, own, [] if description.unfinished else arrays)
    group = {"zarr_format": 3, "node_type": "group", "attributes": {"ome": ome, "voxkit": own}}
    return files | {DOCUMENT: json_bytes(group)}


def json_bytes(document: dict[str, Any]) -> bytes:
    return json.dumps(document, separators=(",", ":"), allow_nan=False).encode("ascii")


def array_document(description: Description, level: Level) -> dict[str, Any]:
    axes = description.axes
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": on_axes(level.shape, axes),
        "data_type": description.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": on_axes(level.brick, axes)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": description.dtype.type(0).item(),
        "codecs": [{"name": "voxkit", "configuration": {"axes": axes, "sealed": True}}],
        "dimension_names": list(axes),
    }


def layout_of(array: dict[str, Any]) -> dict[str, Any]:
    """An array's document without what zarr adds when it saves attributes."""
    added = ("attributes", *["storage_transformers"] * (array.get("storage_transformers") == []))
    return {key: value for key, value in array.items() if key not in added}


def checksum_of(ome: Any, own: dict[str, Any], arrays: list[dict[str, Any]]) -> int:
    """Covers all that decides what a reader sees. Attributes that other tools add stay free."""
    unsigned = {key: value for key, value in own.items() if key != "checksum"}
    return json_checksum([ome, unsigned, list(map(layout_of, arrays))])


def is_intact(group: dict[str, Any], own: dict[str, Any], arrays: list[dict[str, Any]]) -> bool:
    with contextlib.suppress(*MALFORMED):
        ome = group["attributes"]["ome"]
        return (group["zarr_format"], group["node_type"]) == (3, "group") and (
            own["checksum"] == checksum_of(ome, own, arrays)
            or own["checksum"] == checksum_of(_with_own_display(ome, own), own, arrays)
        )
    return False


def _with_own_display(ome: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """The OME attributes as they were written, if a viewer has changed only the image's name or how it is shown."""
    written = ome_attributes(own["axes"], np.dtype(own["dtype"]), Metadata.from_json(own["metadata"]), [])
    scales = [{k: v for k, v in one.items() if k not in ("name", "type", "metadata")} for one in ome["multiscales"]]
    return written | {"version": ome["version"], "multiscales": scales}
