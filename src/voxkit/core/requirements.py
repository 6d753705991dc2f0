"""Refusing a source that a job cannot work on."""

import math
import numbers

import numpy as np

from voxkit.core.checks import refuse
from voxkit.core.errors import VoxkitError
from voxkit.core.source import Source


def require_image(source: Source, verb: str) -> None:
    if not source.axes.endswith("yx") or 0 in source.shape:
        raise VoxkitError(f"{source.name} holds no image to {verb}; it needs a y and an x axis, and at least one voxel")


def require_real_image(source: Source, verb: str) -> None:
    require_image(source, verb)
    if source.dtype.kind not in "biuf" or source.dtype.itemsize > 8:
        raise VoxkitError(f"{source.name} holds {source.dtype} values; convert them to integers or floats")


def require_storable(source: Source, name: str, value: float | None) -> None:
    if value is None:
        return
    with np.errstate(invalid="ignore", over="ignore"):
        stored = np.array(float(value)).astype(source.dtype).item() if isinstance(value, numbers.Real) else None
    if stored is None or not (stored == value or (source.dtype.kind == "f" and not math.isinf(stored))):
        refuse(name, value, f"give a value that the {source.dtype} of {source.name} can hold")
