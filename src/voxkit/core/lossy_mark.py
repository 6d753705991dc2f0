"""The mark on voxels that went through lossy coding. A store has it in its record; from there on it is metadata."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from voxkit.core.metadata import Metadata


def marked(meta: Metadata, coding: Mapping[str, Any]) -> Metadata:
    """For voxels that leave a store of this `coding`. After two separate losses the error is not known."""
    if "lossy" not in coding:
        return meta
    known = "lossy" not in meta.extra or (meta.extra["lossy"] and coding["lossy"].get("estimated"))
    return dataclasses.replace(meta, extra=meta.extra | {"lossy": coding["lossy"] if known else {}})


def with_mark_of(origin: Metadata, meta: Metadata) -> Metadata:
    """For voxels that are made from others."""
    if "lossy" not in origin.extra:
        return meta
    return dataclasses.replace(meta, extra=meta.extra | {"lossy": origin.extra["lossy"]})
