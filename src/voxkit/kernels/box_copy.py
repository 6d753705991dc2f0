"""Copying many small boxes between a large array and a stack of cubes, several times as fast as numpy's slicing."""

import numpy as np

from voxkit.kernels.jit import inline, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import load, store


def copy_boxes(
    source: np.ndarray, starts: np.ndarray, target: np.ndarray, places: np.ndarray, sizes: np.ndarray
) -> None:
    """Copy boxes of (c, z, y, x) `sizes` between two 5D arrays of one dtype, from `starts` to `places`."""
    if len(sizes) < 3 or not (_has_plain_rows(source) and _has_plain_rows(target)):
        for start, place, size in zip(starts.tolist(), places.tolist(), sizes.tolist(), strict=True):
            target[_box(place, size)] = source[_box(start, size)]
        return
    strides = np.array([source.strides, target.strides], np.int64)
    plan = np.column_stack([starts @ strides[0], places @ strides[1], sizes * np.array([1, 1, 1, source.itemsize])])
    _copy(_bytes_under(source, False), _bytes_under(target, True), strides, np.ascontiguousarray(plan, np.int64))


def _box(corner: list[int], size: list[int]) -> tuple[slice, ...]:
    return tuple(slice(first, first + count) for first, count in zip(corner, (1, *size), strict=True))


def _has_plain_rows(array: np.ndarray) -> bool:
    return (array.strides[-1] == array.itemsize or array.shape[-1] == 1) and min(array.strides) >= 0


def _bytes_under(array: np.ndarray, writeable: bool) -> np.ndarray:
    span = sum((size - 1) * stride for size, stride in zip(array.shape, array.strides, strict=True)) + array.itemsize
    return np.lib.stride_tricks.as_strided(array[0, 0, 0, 0, :1].view(np.uint8), (span,), (1,), writeable=writeable)


@inline
def _copy_row(source: np.ndarray, start: int, target: np.ndarray, place: int, count: int) -> None:
    if count < WIDTH:
        for offset in range(count):
            target[uint64(place + offset)] = source[uint64(start + offset)]
        return
    for offset in range(0, count, WIDTH):
        store(target, place + min(offset, count - WIDTH), load(source, start + min(offset, count - WIDTH)))


@kernel
def _copy(source: np.ndarray, target: np.ndarray, strides: np.ndarray, plan: np.ndarray) -> None:
    """Neighbouring boxes of one depth and height go row by row together, which walks the large array in order."""
    first = 0
    while first < len(plan):
        stop = first + 1
        while stop < min(len(plan), first + 12) and plan[stop, 3] == plan[first, 3] and plan[stop, 4] == plan[first, 4]:
            stop += 1
        for c in range(plan[first, 2]):
            for z in range(plan[first, 3]):
                for y in range(plan[first, 4]):
                    start = c * strides[0, 1] + z * strides[0, 2] + y * strides[0, 3]
                    place = c * strides[1, 1] + z * strides[1, 2] + y * strides[1, 3]
                    for box in range(first, stop):
                        row = plan[uint64(box)]
                        _copy_row(source, start + row[0], target, place + row[1], row[5])
        first = stop
