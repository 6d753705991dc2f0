"""OME-Zarr: the names of chunks, and the attributes that tell other tools a volume's axes, scale and channels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from voxkit.core.colors import channel_colors, hex_digits
from voxkit.core.geometry import Shape, on_axes
from voxkit.core.metadata import Metadata

_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_RGB = ("FF0000", "00FF00", "0000FF")
# A key of `Metadata.extra`: by axis, where the first voxel lies. It counts in steps, and so holds in any unit.
# An affine would not do, because that also says which way a patient faces.
TRANSLATION = "translation"
# A key of `Metadata.extra` and of the attributes. It marks a label image, and has its colours and properties.
IMAGE_LABEL = "image-label"
PARTS = "voxkit_parts"  # an attribute of a group that voxkit wrote: the folders in it that were written with it
CHUNK_CHECKSUMS = "chunks.crc32"  # a file in each array of OME-Zarr 0.4, whose chunks have none of their own


def is_label_image(meta: Metadata) -> bool:
    return isinstance(meta.extra.get(IMAGE_LABEL), dict)


def translation(meta: Metadata) -> dict[str, float]:
    """By axis, where the first voxel lies, in the axis's unit."""
    steps = meta.extra.get(TRANSLATION, {})
    places = {axis: count * abs(meta.spacing.get(axis, 1.0)) for axis, count in steps.items()}
    return {axis: float(f"{at:.15g}") for axis, at in places.items() if math.isfinite(at)}


def ome_attributes(
    axes: str, dtype: np.dtype, meta: Metadata, factors: Sequence[Shape], version: str = "0.5"
) -> dict[str, Any]:
    """`factors` has each level's five reduction factors. Levels are the arrays "0", "1" and so on.

    In 0.5 the result belongs under the attribute "ome". In 0.4 it is the attributes.
    """
    datasets, steps = [], [meta.spacing.get(axis, 1.0) for axis in axes]
    start = translation(meta)
    for number, level in enumerate(factors):
        pairs = list(zip(steps, on_axes(level, axes), strict=True))
        scale = {"type": "scale", "scale": [step * factor for step, factor in pairs]}
        centres = zip(axes, (step * (factor - 1) / 2 for step, factor in pairs), strict=True)
        shift = {"type": "translation", "translation": [at + start[a] if a in start else at for a, at in centres]}
        datasets.append({"path": str(number), "coordinateTransformations": [scale, shift]})
    named = [{"name": a, "type": _TYPES[a]} | ({"unit": meta.units[a]} if a in meta.units else {}) for a in axes]
    scales = versioned({"axes": named, "datasets": datasets}, version)
    attributes: dict[str, Any] = {"multiscales": [scales]}
    if is_label_image(meta):
        attributes[IMAGE_LABEL] = versioned(meta.extra[IMAGE_LABEL], version)
    elif meta.windows:
        attributes["omero"] = {"channels": _shown_channels(dtype, meta, meta.windows), "rdefs": {"model": "color"}}
    elif meta.channels:
        attributes["omero"] = {"channels": _plain_channels(dtype, meta)}
    return attributes if version == "0.4" else {"version": version, **attributes}


def versioned(part: dict[str, Any], version: str) -> dict[str, Any]:
    """In 0.4 each part of the attributes tells the version. Later they tell it once."""
    return part | {"version": version} if version == "0.4" else part


def value_limits(dtype: np.dtype) -> tuple[int, int]:
    """The window that tools write when they know nothing of the data."""
    return (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (0, 1)


def _shown_channels(dtype: np.dtype, meta: Metadata, windows: list[list[float]]) -> list[dict[str, Any]]:
    if len(meta.channels) not in (0, len(windows)):
        return _plain_channels(dtype, meta)
    shown, (low, high) = [], value_limits(dtype)
    for number, ((start, end), color) in enumerate(zip(windows, channel_colors(meta, len(windows)), strict=True)):
        channel = {
            "color": hex_digits(color),
            "active": not (meta.rgb and number == 3),  # alpha is no light
            "window": {"min": min(low, start), "max": max(high, end), "start": start, "end": end},
        }
        channel |= {"label": meta.channels[number].name} if meta.channels and meta.channels[number].name else {}
        shown.append(channel | ({"inverted": True} if meta.extra.get("inverted") else {}))
    return shown


def _plain_channels(dtype: np.dtype, meta: Metadata) -> list[dict[str, Any]]:
    """Never change these: the checksums of stores without windows cover them."""
    low, high = value_limits(dtype)
    window = {"min": low, "max": high, "start": low, "end": high}
    return [
        {"label": channel.name, "color": _hex(channel.color, meta.rgb, number), "window": window}
        for number, channel in enumerate(meta.channels)
    ]


def _hex(color: tuple[float, ...] | None, rgb: bool, number: int) -> str:
    if color is None:
        return _RGB[number] if rgb and number < len(_RGB) else "FFFFFF"
    return hex_digits(color)


def chunk_name(level: int, index: Shape, axes: str, version: str = "0.5") -> str:
    return "/".join([str(level), *["c"] * (version != "0.4"), *map(str, on_axes(index, axes))])
