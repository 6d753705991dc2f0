"""The memory of a source that computes whole slices: whether one fits, and how many to hand out at once."""

import math

from voxkit.core.geometry import Shape
from voxkit.core.source import Source
from voxkit.runtime.resources import current

_COPIES = 6  # a slab of the input and two of the result take half the memory; the threads have the other half
_WRITER_COPIES = 5  # of a slice, that its writer and the reading for that hold


def require_slice_memory(source: Source, pixels: int, need: int, verb: str) -> None:
    """Refuse, before any work, slices of `pixels` that a thread holding `need` bytes and a writer have no room for."""
    writing = _WRITER_COPIES * pixels * source.shape[1] * source.dtype.itemsize
    current().require(max(need, writing) + writing, source.name, f"to {verb} even one slice")


def slab_shape(source: Source, shape: Shape, planes: int, memory: int) -> Shape:
    """The chunk shape for a result of `shape`: at least `planes` slices and the source's, if memory allows."""
    pixels = max(math.prod(shape[3:]), math.prod(source.shape[3:]))
    fitting = max(1, memory // (_COPIES * pixels * shape[1] * source.dtype.itemsize))
    depth = min(max(source.chunk_shape[2], planes), fitting, shape[2])
    times = min(max(source.chunk_shape[0], planes // depth), fitting // depth, shape[0]) if depth == shape[2] else 1
    return times, shape[1], depth, *shape[3:]
