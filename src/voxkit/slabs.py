"""How many whole slices a source that computes them should hand out at once."""

import math

from voxkit.volume import Shape, Source

_COPIES = 6  # a slab of the input and two of the result take half the memory; the threads have the other half


def slab_shape(source: Source, shape: Shape, planes: int, memory: int) -> Shape:
    """The grain for a result of `shape`: at least `planes` slices and as thick as the source's, if memory allows."""
    pixels = max(math.prod(shape[3:]), math.prod(source.shape[3:]))
    fitting = max(1, memory // (_COPIES * pixels * shape[1] * source.dtype.itemsize))
    depth = min(max(source.grain[2], planes), fitting, shape[2])
    times = min(max(source.grain[0], planes // depth), fitting // depth, shape[0]) if depth == shape[2] else 1
    return times, shape[1], depth, *shape[3:]
