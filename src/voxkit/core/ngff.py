"""OME-Zarr 0.5: the names of chunks, and the attributes that tell other tools a volume's axes, scale and channels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from voxkit.core.geometry import Shape, on_axes
from voxkit.core.metadata import Metadata

_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_RGB = ("FF0000", "00FF00", "0000FF")
# A key of `Metadata.extra`: by axis, where the first voxel lies. It counts in steps, and so holds in any unit.
# An affine would not do, because that also says which way a patient faces.
TRANSLATION = "translation"


def translation(meta: Metadata) -> dict[str, float]:
    """By axis, where the first voxel lies, in the axis's unit."""
    steps = meta.extra.get(TRANSLATION, {})
    places = {axis: count * abs(meta.spacing.get(axis, 1.0)) for axis, count in steps.items()}
    return {axis: float(f"{at:.15g}") for axis, at in places.items() if math.isfinite(at)}


def ome_attributes(axes: str, dtype: np.dtype, meta: Metadata, factors: Sequence[Shape]) -> dict[str, Any]:
    """`factors` has each level's five reduction factors. Levels are the arrays "0", "1" and so on."""
    datasets, steps = [], [meta.spacing.get(axis, 1.0) for axis in axes]
    start = translation(meta)
    for number, level in enumerate(factors):
        pairs = list(zip(steps, on_axes(level, axes), strict=True))
        scale = {"type": "scale", "scale": [step * factor for step, factor in pairs]}
        centres = zip(axes, (step * (factor - 1) / 2 for step, factor in pairs), strict=True)
        shift = {"type": "translation", "translation": [at + start[a] if a in start else at for a, at in centres]}
        datasets.append({"path": str(number), "coordinateTransformations": [scale, shift]})
    named = [{"name": a, "type": _TYPES[a]} | ({"unit": meta.units[a]} if a in meta.units else {}) for a in axes]
    attributes: dict[str, Any] = {"version": "0.5", "multiscales": [{"axes": named, "datasets": datasets}]}
    if meta.channels:
        low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (0, 1)
        window = {"min": low, "max": high, "start": low, "end": high}
        attributes["omero"] = {
            "channels": [
                {"label": channel.name, "color": _hex(channel.color, meta.rgb, number), "window": window}
                for number, channel in enumerate(meta.channels)
            ]
        }
    return attributes


def _hex(color: tuple[float, ...] | None, rgb: bool, number: int) -> str:
    if color is None:
        return _RGB[number] if rgb and number < len(_RGB) else "FFFFFF"
    return "".join(f"{round(255 * part):02X}" for part in color)


def chunk_name(level: int, index: Shape, axes: str) -> str:
    return "/".join([str(level), "c", *map(str, on_axes(index, axes))])
