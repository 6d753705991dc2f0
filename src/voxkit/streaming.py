"""Walking through a whole source a slab at a time, so that each of its slices or bricks is read once."""

import math
from collections.abc import Iterator

import numpy as np

from voxkit.tasks import tracked
from voxkit.volume import AXES, Shape, Source, tiles, within

_SLAB_BYTES, _LEAST_DEPTH = 1 << 28, 32


def read_tiles(source: Source, tile: Shape) -> Iterator[tuple[Shape, np.ndarray]]:
    """The index and voxels of each `tile` of the source."""
    slab = tuple(step * max(1, -(-grain // step)) for step, grain in zip(tile, source.grain, strict=True))
    for _, box in tiles(source.shape, slab):
        voxels = source.read(box)
        for index, part in tiles(source.shape, tile, box):
            yield index, voxels[within(part, box)]


def read_planes(source: Source, order: str, label: str = "Writing") -> Iterator[np.ndarray]:
    """Every slice as (c, y, x), counted over the axes in `order`, the last fastest.

    `order` is made of t, c and z. Without c in it, each slice has all channels; with it, one.
    """
    count = int(np.prod([source.shape[AXES.index(axis)] for axis in order]))
    return tracked(_planes(source, order), label, count)


def _planes(source: Source, order: str) -> Iterator[np.ndarray]:
    axes = [AXES.index(axis) for axis in order + "".join(axis for axis in AXES if axis not in order)]
    slab, run = [1, 1 if "c" in order else source.shape[1], 1, *source.shape[3:]], False
    # A slab must be a run of slices in this order: thick along one axis, and whole along the faster ones.
    for axis in axes[: len(order)]:
        if run:
            slab[axis] = source.shape[axis]
        elif source.grain[axis] > 1:
            faster = [source.shape[other] for other in axes[axes.index(axis) + 1 : len(order)]]
            fitting = _SLAB_BYTES // (math.prod([*slab, *faster]) * source.dtype.itemsize)
            # Thinner slabs decode the same chunks again; along z that is worth more memory.
            slab[axis] = min(source.grain[axis], max(fitting, _LEAST_DEPTH if AXES[axis] == "z" else 1))
            run = slab[axis] > 1
    for _, moved in tiles([source.shape[axis] for axis in axes], [slab[axis] for axis in axes]):
        voxels = source.read(tuple(moved[axes.index(axis)] for axis in range(len(AXES)))).transpose(axes)
        for index in np.ndindex(voxels.shape[: len(order)]):
            yield voxels[index].reshape(-1, *source.shape[3:])
