"""Axes, shapes, boxes and the tiles that cover them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from voxkit.core.errors import UsageError

AXES = "tczyx"
Shape: TypeAlias = tuple[int, ...]
Box: TypeAlias = tuple[slice, ...]  # one slice for each axis, with start and stop given and no step


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def box_shape(box: Box) -> Shape:
    return tuple(part.stop - part.start for part in box)


def overlap(first: Box, second: Box) -> Box:
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))


def within(box: Box, outer: Box) -> Box:
    """`box`, counted from the corner of `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True))


def tiles(shape: Sequence[int], tile: Sequence[int], box: Box | None = None) -> Iterator[tuple[Shape, Box]]:
    """The index and box of each `tile` of an array of `shape` that touches `box`, in C order."""
    spans = [
        [(i, slice(i * step, min(size, (i + 1) * step))) for i in range(part.start // step, -(-part.stop // step))]
        for size, step, part in zip(shape, tile, box or whole(shape), strict=True)
    ]
    for combination in itertools.product(*spans):
        yield tuple(index for index, _ in combination), tuple(part for _, part in combination)


def tile_counts(shape: Sequence[int], tile: Sequence[int]) -> Shape:
    return tuple(-(-size // step) for size, step in zip(shape, tile, strict=True))


def tile_box(shape: Sequence[int], tile: Sequence[int], index: Sequence[int]) -> Box:
    return tuple(slice(i * step, min(size, (i + 1) * step)) for i, step, size in zip(index, tile, shape, strict=True))


def describe_box(box: Box, axes: str) -> str:
    return ", ".join(f"{axis} {part.start}:{part.stop}" for axis, part in zip(AXES, box, strict=True) if axis in axes)


def on_axes(values: Sequence[Any], axes: str) -> tuple[Any, ...]:
    """Of five values, those that belong to `axes`."""
    return tuple(values[AXES.index(axis)] for axis in axes)


def default_axes(name: str, dimensions: int) -> str:
    if not 1 <= dimensions <= len(AXES):
        raise UsageError(f"{name} has {dimensions} dimensions; reshape it to between 1 and 5, in the order tczyx")
    return AXES[-dimensions:]
