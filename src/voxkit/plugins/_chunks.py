"""A brick as the chunk of a library that pads chunks at an array's edge, where voxkit does not."""

import numpy as np

from voxkit.codecs.brick import Brick
from voxkit.core.errors import DamageError
from voxkit.core.geometry import Box, Shape, box_shape, overlap, whole


def decode_chunk(brick: Brick, shape: Shape, wanted: Box | None = None) -> np.ndarray:
    """A chunk of this (t, c, z, y, x) shape, in which at least the box `wanted` is filled."""
    if any(have > room for have, room in zip(brick.grid.shape, shape, strict=True)):
        raise DamageError("its brick belongs to another array")
    chunk, box = np.zeros(shape, brick.grid.dtype), overlap(wanted or whole(shape), whole(brick.grid.shape))
    if min(box_shape(box)) > 0:
        brick.read([(box, chunk[box])])
    return chunk
