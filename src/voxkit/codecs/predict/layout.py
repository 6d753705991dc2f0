"""The work array of a cube, and the neighbours that a voxel has in it.

The array is int16 [channel][values, errors][z][y][x], with a margin around each layer; values are symbols less `BIAS`.
The margin repeats the nearest voxel, but the left one repeats the first voxel of the row before, which is known sooner.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from voxkit.core.geometry import Shape
from voxkit.kernels.jit import inline, kernel, uint64
from voxkit.kernels.pairs import PAIRED, load_pairs, store_pairs

Tap: TypeAlias = tuple[int, int, int, int]  # steps along c, z, y and x; a pair is a tap and the one after it along x

BIAS = 1 << 15
WEIGHT_BITS = 12  # after the point
BOTH_BIASES = -0x7FFF8000  # the top bit of each half of a pair
NORTH, PREVIOUS = (0, 0, -1, 0), (0, -1, 0, 0)
WEST_PAIR = (0, 0, 0, -2)
PLACES = 4  # a row's place says which neighbours it has: 1 for rows above it, plus 2 for planes before it

_MARGIN_X, _MARGIN_Y, _MARGIN_Z = 4, 3, 2

# Part of the format: a model names its pairs by their position here. In each channel the nearest comes first.
CANDIDATES: list[Tap] = [
    (c, z, y, x)
    for c, z, y, starts in (
        *((0, 0, -1, (-1, 1, -3, 3)), (0, 0, -2, (0, -2, 2)), (0, 0, -3, (-1, 1))),
        *((0, -1, 0, (0, -2, 2)), (0, -1, -1, (-1, 1, -3)), (0, -1, 1, (-1, 1, -3))),
        *((0, -1, -2, (0, -2)), (0, -1, 2, (0, -2)), (0, -2, 0, (-1, 1)), (0, -2, -1, (-1, 1)), (0, -2, 1, (-1, 1))),
        *((-1, 0, 0, (-1, 1, -3)), (-1, 0, -1, (-1, 1)), (-1, 0, 1, (-1, 1)), (-1, 0, -2, (0,)), (-1, 0, 2, (0,))),
        *((-1, -1, 0, (0,)), (-2, 0, 0, (-1, 1)), (-2, 0, -1, (-1, 1)), (-2, 0, 1, (-1,)), (-2, -1, 0, (0,))),
        *((-3, 0, 0, (-1,)), (-3, 0, -1, (-1,))),
    )
    for x in starts
]


class WorkLayout(NamedTuple):
    """A cube's size, and strides in elements."""

    depth: int
    height: int
    width: int
    row: int
    plane: int
    layer: int
    cube: int
    first: int  # of the voxel (0, 0, 0) in its layer

    @classmethod
    def of(cls, channels: int, cube: Shape) -> "WorkLayout":
        """Along an axis of one voxel the stride is 0, which repeats it with no margin."""
        row_size = cube[2] + 2 * _MARGIN_X
        row = row_size * (cube[1] > 1)
        plane_size = row_size + (cube[1] - 1 + 2 * _MARGIN_Y) * row
        plane = plane_size * (cube[0] > 1)
        layer = plane_size + (cube[0] - 1 + _MARGIN_Z) * plane + 2 * PAIRED  # rows are read 32 wide, however short
        size = -(-2 * channels * layer // 64) * 64 + 32  # an odd number of cache lines spreads cubes over the cache
        first = _MARGIN_Z * plane + _MARGIN_Y * row + _MARGIN_X
        return cls(cube[0], cube[1], cube[2], row, plane, layer, size, first)

    def offsets(self, taps: Sequence[Tap] | np.ndarray) -> np.ndarray:
        return np.asarray(taps, np.int64).reshape(-1, 4) @ np.array([2 * self.layer, self.plane, self.row, 1])


def taps_of(pairs: Sequence[Tap]) -> list[Tap]:
    return [(c, z, y, x + step) for c, z, y, x in pairs for step in (0, 1)]


def paired(weights: np.ndarray, axis: int) -> np.ndarray:
    """Each two weights along `axis` as one pair."""
    low, high = (weights.take(range(half, weights.shape[axis], 2), axis) for half in (0, 1))
    return low & 0xFFFF | high << 16


def usable(tap: Tap, place: int) -> bool:
    """A tap is not read where its first step leaves the cube at once."""
    c, z, y, _ = tap
    return place >= 2 if z < 0 else c < 0 or y == 0 or place % 2 == 1


@inline
def place_of(z: int, y: int) -> int:
    return 2 * min(z, 1) + min(y, 1)


@inline
def row_start(layout: WorkLayout, cube: Any, channel: int, z: Any, y: Any) -> Any:
    return cube * layout.cube + 2 * channel * layout.layer + layout.first + z * layout.plane + y * layout.row


@inline
def _fill(work: np.ndarray, start: int, value: int) -> None:
    for step in range(_MARGIN_X):
        work[uint64(start + step)] = value


@inline
def begin_row(work: np.ndarray, start: int, z: int, y: int, layout: WorkLayout, at_origin: int) -> int:
    """Fill the left margin of the row at `start`, and return its value."""
    lead = work[uint64(start - (layout.row if y else layout.plane))] if y or z else at_origin
    _fill(work, start - _MARGIN_X, lead)
    return lead


@inline
def finish_row(work: np.ndarray, start: int, z: int, y: int, height: int, width: int, layout: WorkLayout) -> None:
    """Fill the other margins that the row at `start` completes, in a cube of this height and width."""
    _fill(work, start + width, work[uint64(start + width - 1)])
    if y == 0 or y == height - 1:
        _repeat_row(work, start - _MARGIN_X, z, y, height, layout.row, layout.plane)


@kernel
def _repeat_row(work: np.ndarray, start: int, z: int, y: int, height: int, row: int, plane: int) -> None:
    for step in range(1, _MARGIN_Y + 1):
        if y == 0:
            _copy(work, start, start - step * row, row)
        if y == height - 1:
            _copy(work, start, start + step * row, row)
    if z == 0 and y == height - 1:
        whole_plane = start - (y + _MARGIN_Y) * row
        _copy(work, whole_plane, whole_plane - plane, plane)


@inline
def _copy(work: np.ndarray, source: int, target: int, count: int) -> None:
    if count < PAIRED:
        for offset in range(count):
            work[uint64(target + offset)] = work[uint64(source + offset)]
        return
    for offset in range(0, count, PAIRED):
        store_pairs(work, target + min(offset, count - PAIRED), load_pairs(work, source + min(offset, count - PAIRED)))


@kernel
def lay_out(
    cubes: np.ndarray, extents: np.ndarray, channel: int, lead: int, work: np.ndarray, layout: WorkLayout
) -> None:
    """Copy one channel of a stack of symbols into its layer of values, margins included."""
    for cube in range(len(cubes)):
        depth, height, width = extents[cube, 0], extents[cube, 1], extents[cube, 2]
        for z in range(depth):
            for y in range(height):
                start, row = row_start(layout, cube, channel, z, y), cubes[cube, channel, z, y]
                begin_row(work, start, z, y, layout, lead - BIAS)
                if row.size == PAIRED:
                    store_pairs(work, start, load_pairs(row, 0) ^ BOTH_BIASES)
                else:
                    for x in range(width):
                        work[uint64(start + x)] = row[x] - BIAS
                finish_row(work, start, z, y, height, width, layout)


@inline
def copy_row_out(work: np.ndarray, start: int, row: np.ndarray) -> None:
    if row.size == PAIRED:
        store_pairs(row, 0, load_pairs(work, start) ^ BOTH_BIASES)
    else:
        for x in range(row.size):
            row[x] = work[uint64(start + x)] + BIAS
