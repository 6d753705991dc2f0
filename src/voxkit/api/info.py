"""The facts of a volume, from its headers alone."""

import dataclasses
import math
from typing import Any

from voxkit.api.open import opened
from voxkit.core.geometry import on_axes
from voxkit.core.location import size_on_disk
from voxkit.core.volume import Volume
from voxkit.store.coding_record import recorded_error
from voxkit.store.source import StoreSource


def describe(path: Any) -> dict[str, Any]:
    """The facts that `voxkit info` shows, ready for JSON."""
    with opened(path) as source:
        volume, meta, size = Volume(source), source.meta, size_on_disk(source.locations)
        facts: dict[str, Any] = {"path": source.name}
        facts |= {"axes": volume.axes, "shape": volume.shape, "dtype": volume.dtype.name}
        facts |= {"spacing": volume.spacing, "units": volume.units, "rgb": meta.rgb}
        facts |= {"channels": [dataclasses.asdict(channel) for channel in meta.channels], "affine": meta.affine}
        facts |= {"slope": meta.slope, "intercept": meta.intercept, "raw_bytes": source.nbytes, "stored_bytes": size}
        facts |= {"slice_scaling": meta.slice_scaling, "positions": meta.positions}
        facts["bits_per_voxel"] = 8 * size / max(1, math.prod(source.shape))
        if isinstance(source, StoreSource):
            description = source.container.description
            facts |= {"coding": description.coding, "brick": on_axes(source.level.brick, source.axes)}
            facts |= recorded_error(description.coding)
            facts["levels"] = [on_axes(level.shape, source.axes) for level in description.levels]
        return facts
