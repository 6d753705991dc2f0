"""What writers share: saying what a format cannot hold, and embedding metadata that it has no field for."""

import contextlib
import dataclasses
import json
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO

import numpy as np

from voxkit.core.errors import VoxkitError, option, warn
from voxkit.core.metadata import Metadata
from voxkit.core.sidecars import sidecars_of
from voxkit.core.source import Source

KEY = "voxkit_metadata"
_MARKS = ("lossy", "inverted", "padding")


def require_dtype(source: Source, kind: str, names: str) -> None:
    if source.dtype.name not in names.split():
        raise VoxkitError(
            f"{kind} cannot hold the {source.dtype} values of {source.name}, and voxkit never casts; "
            "write a .tif, .npy, .h5 or .zarr instead"
        )


def is_scaled(meta: Metadata) -> bool:
    return (meta.slope, meta.intercept) != (1, 0) or bool(meta.slice_scaling)


def is_uneven(meta: Metadata) -> bool:
    if len(meta.positions or ()) < 3:
        return False
    steps = np.diff(np.array(meta.positions), axis=0)
    return not np.allclose(steps, steps.mean(axis=0), 0, 0.02 * np.linalg.norm(steps.mean(axis=0)))


def is_sheared(meta: Metadata) -> bool:
    if meta.affine is None:
        return False
    columns = np.array(meta.affine)[:3, :3] / np.linalg.norm(np.array(meta.affine)[:3, :3], axis=0)
    return not np.allclose(columns.T @ columns, np.eye(3), atol=1e-3)


def warn_of_losses(source: Source, kind: str, holds: str, also: Sequence[str] = ()) -> None:
    """One warning of all that other programs will not find in the file.

    `holds` has those of "scaling", "gradients" and "time" for which the format has a field.
    """
    meta, fields = source.meta, holds.split()
    tilted = bool(meta.positions) and is_sheared(meta)
    irregular = " and ".join(["uneven slice steps"] * is_uneven(meta) + ["tilt"] * tilted)
    losses = {
        "the slope and intercept (they see stored values; .nii has both)": is_scaled(meta) and "scaling" not in fields,
        f"the {irregular} (they misplace slices; {option('resample', 'even')} prevents that)": irregular,
        "that low values are white (they show a negative)": meta.extra.get("inverted"),
        "the b-values and gradients (.nii has them)": ".bval" in sidecars_of(meta) and "gradients" not in fields,
        "the time step": "t" in meta.spacing and source.shape[0] > 1 and "time" not in fields,
    }
    if named := [*(text for text, lost in losses.items() if lost), *also]:
        warn(f"{kind} cannot tell other programs this of {source.name}: {'; '.join(named)}")


def pack_marks(meta: Metadata) -> bytes:
    """For a format with little room: what says how to take the values. Empty if nothing does."""
    marks = {name: meta.extra[name] for name in _MARKS if name in meta.extra}
    return json.dumps({KEY: marks}, separators=(",", ":")).encode() if marks else b""


def unpack_marks(data: bytes) -> dict[str, Any]:
    """From bytes that begin with those of `pack_marks`."""
    with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
        marks = json.JSONDecoder(parse_constant=int).raw_decode(data.decode("latin-1"))[0][KEY]
        return {name: marks[name] for name in _MARKS if name in marks}
    return {}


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
