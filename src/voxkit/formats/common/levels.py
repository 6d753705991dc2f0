"""The metadata of a coarser level that voxkit wrote, which is kept only with the finest."""

import dataclasses
from typing import Any

import numpy as np

from voxkit.core.metadata import Metadata
from voxkit.core.ngff import TRANSLATION


def value_marks(meta: Metadata) -> dict[str, Any]:
    """Of `extra`, what speaks of the values, and so holds for any part or level of the volume."""
    return {key: value for key, value in meta.extra.items() if key in ("lossy", "inverted", "padding")}


def level_metadata(finest: Metadata, spacing: dict[str, float]) -> Metadata:
    """For the level that has these steps. A voxel lies at the centre of those that it stands for."""
    factors = {axis: abs(spacing.get(axis, 1.0) / finest.spacing.get(axis, 1.0)) for axis in "xyz"}
    steps = finest.spacing | {axis: spacing[axis] for axis, factor in factors.items() if factor != 1}
    to_finest = np.diag([*factors.values(), 1.0])
    to_finest[:3, 3] = [(factor - 1) / 2 for factor in factors.values()]
    affine = finest.affine and (np.array(finest.affine) @ to_finest).tolist()
    extra = value_marks(finest)
    start = finest.extra.get(TRANSLATION, {})
    if moved := start | {a: (start.get(a, 0) + (n - 1) / 2) / n for a, n in factors.items() if n != 1}:
        extra[TRANSLATION] = moved
    return dataclasses.replace(finest, spacing=steps, affine=affine, positions=None, extra=extra)
