"""What writers share: saying what a format cannot hold, and embedding metadata that it has no field for."""

import dataclasses
import json
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

from voxkit.core.errors import VoxkitError, warn
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source

KEY = "voxkit_metadata"


def require_dtype(source: Source, kind: str, names: str) -> None:
    if source.dtype.name not in names.split():
        raise VoxkitError(
            f"{kind} cannot hold the {source.dtype} values of {source.name}, and voxkit never casts; "
            "write a .tif, .npy, .h5 or .zarr instead"
        )


def warn_of_lost_scaling(source: Source, kind: str, *, uniform_fits: bool = False) -> None:
    """Stored values without their scaling look like measured ones."""
    scaled = not uniform_fits and (source.meta.slope, source.meta.intercept) != (1, 0)
    if scaled or source.meta.slice_scaling:
        warn(f"{kind} cannot hold the slope and intercept of {source.name}, so it gets bare stored values; .tif can")


def warn_of_lost_positions(source: Source, kind: str) -> None:
    if source.meta.positions:
        steps = np.diff(source.meta.positions, axis=0)
        if not np.allclose(steps, steps.mean(axis=0), 0, 0.02 * np.linalg.norm(steps.mean(axis=0))):
            warn(f"{kind} cannot hold the uneven slice steps of {source.name}, so it gets their mean; .tif can")


def write_planes(file: BinaryIO, planes: Iterable[np.ndarray], byte_order: str = "<") -> None:
    for plane in planes:
        file.write(np.ascontiguousarray(plane, plane.dtype.newbyteorder(byte_order)).data)  # type: ignore[arg-type]


def pack(source: Source) -> str:
    """All metadata, as one line of ASCII."""
    return json.dumps({"axes": source.axes, **source.meta.to_json()}, separators=(",", ":"))


def unpack(text: str | bytes | None, native: Metadata) -> tuple[Metadata, str]:
    """The metadata and axes that `pack` wrote. The format's own fields win: other tools may have edited those."""
    if not text:
        return native, ""
    fields = json.loads(text, parse_constant=int)  # refuses NaN, which no store can hold
    axes, embedded = str(fields.pop("axes")), Metadata.from_json(fields)
    # Formats fill in steps of 1 and round the others.
    steps = {a: s for a, s in native.spacing.items() if not np.isclose(s, embedded.spacing.get(a, 1.0), 1e-7, 0)}
    units = embedded.units | {axis: unit for axis, unit in native.units.items() if axis in steps}
    names = [channel.name for channel in native.channels]
    renamed = any(names) and names != [channel.name for channel in embedded.channels]
    channels = native.channels if renamed else embedded.channels
    affine = native.affine or embedded.affine
    return dataclasses.replace(
        embedded, spacing=embedded.spacing | steps, units=units, channels=channels, affine=affine
    ), axes
