"""The work array of sixteen cubes, and the neighbours that a voxel has in it.

The array is uint16 [channel][values, errors][z][y][x][lane], with a margin around each layer. The margin repeats
the nearest voxel, so a neighbour outside the cube is the one at clamped coordinates.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from voxkit.kernels.jit import inline, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import load, store, transpose
from voxkit.volume import Shape

Tap: TypeAlias = tuple[int, int, int, int]  # steps along c, z, y and x

MARGIN, DEPTH_MARGIN = 3, 2
WEST, NORTH, PREVIOUS = (0, 0, 0, -1), (0, 0, -1, 0), (0, -1, 0, 0)

# A voxel's place says which neighbours it has: z is 0 or more; y is 0, 1 or more; x is 0, 1, more, or the last.
PLACES = 24


class Layout(NamedTuple):
    """A cube's size, and strides in elements."""

    depth: int
    height: int
    width: int
    row: int
    plane: int
    layer: int
    first: int  # of the voxel (0, 0, 0) in its layer

    @classmethod
    def of(cls, cube: Shape) -> "Layout":
        row = (cube[2] + 2 * MARGIN) * WIDTH
        plane = (cube[1] + 2 * MARGIN) * row
        first = DEPTH_MARGIN * plane + MARGIN * (row + WIDTH)
        return cls(cube[0], cube[1], cube[2], row, plane, (cube[0] + DEPTH_MARGIN) * plane, first)

    def offsets(self, taps: Sequence[Tap] | np.ndarray) -> np.ndarray:
        return np.asarray(taps, np.int64) @ np.array([2 * self.layer, self.plane, self.row, WIDTH])


def _candidates() -> list[Tap]:
    def reach(tap: Tap) -> int:
        return 4 * tap[0] ** 2 + 2 * tap[1] ** 2 + tap[2] ** 2 + tap[3] ** 2

    around = list(itertools.product(range(-MARGIN, MARGIN + 1), repeat=2))
    own = [(0, 0, y, x) for y, x in around if (y, x) < (0, 0) and y * y + x * x <= 13]
    own += [(0, z, y, x) for z, most in ((-1, 8), (-2, 2)) for y, x in around if y * y + x * x <= most]
    earlier = [(c, 0, y, x) for c in (-1, -2) for y, x in around if y * y + x * x <= (5 if c == -1 else 2)]
    earlier += [(-1, -1, 0, 0), (-2, -1, 0, 0), (-3, 0, 0, 0), (-3, 0, 0, -1), (-3, 0, -1, 0)]
    return sorted(own + earlier, key=lambda tap: (reach(tap), [-step for step in tap]))


CANDIDATES = _candidates()  # part of the format: a model names its taps by their position here


def usable(taps: Sequence[Tap] | np.ndarray) -> np.ndarray:
    """(place, tap): whether the tap is read there. It is not where its first step leaves the cube at once."""
    c, z, y, x = np.asarray(taps).reshape(-1, 4).T
    place = np.arange(PLACES)[:, None]
    return np.where(z < 0, place >= 12, (c < 0) | np.where(y < 0, place % 12 >= 4, (place % 4 > 0) & (x < 0)))


@functools.cache
def with_stand_ins(taps: tuple[Tap, ...]) -> np.ndarray:
    """(place, tap, 4): the taps, with the first usable of north, previous and west for each that is not."""
    spare = np.array([NORTH, PREVIOUS, WEST])[np.where(usable([NORTH, PREVIOUS, WEST]), [0, 1, 2], 2).min(axis=1)]
    return np.where(usable(taps)[..., None], np.array(taps), spare[:, None])


@inline
def place_of(z: int, y: int, x: int, layout: Layout) -> int:
    return 12 * min(z, 1) + 4 * min(y, 2) + (3 if x > 1 and x == layout.width - 1 else min(x, 2))


@inline
def row_start(layout: Layout, channel: int, z: Any, y: Any) -> Any:
    return 2 * channel * layout.layer + layout.first + z * layout.plane + y * layout.row


@inline
def repeat_left(work: np.ndarray, at: int) -> None:
    for step in range(1, MARGIN + 1):
        store(work, at - step * WIDTH, load(work, at))


@inline
def _copy(work: np.ndarray, source: int, target: int, count: int) -> None:
    for offset in range(0, count, WIDTH):
        store(work, target + offset, load(work, source + offset))


@kernel
def finish_row(work: np.ndarray, start: int, z: int, y: int, height: int, width: int, layout: Layout) -> None:
    """Fill the margins that the row at `start` completes, in cubes of at most `height` and `width`."""
    last, whole_row = start + (width - 1) * WIDTH, start - MARGIN * WIDTH
    repeat_left(work, start)
    for step in range(1, MARGIN + 1):
        store(work, last + step * WIDTH, load(work, last))
    for step in range(1, MARGIN + 1):
        if y == 0:
            _copy(work, whole_row, whole_row - step * layout.row, layout.row)
        if y == height - 1:
            _copy(work, whole_row, whole_row + step * layout.row, layout.row)
    if z == 0 and y == height - 1:
        whole_plane = whole_row - (y + MARGIN) * layout.row
        _copy(work, whole_plane, whole_plane - layout.plane, layout.plane)


def group_extents(extents: np.ndarray) -> np.ndarray:
    """(group, axis, lane): each lane's extent, 0 for the lanes that the last group leaves empty."""
    padded = np.zeros((-(-len(extents) // WIDTH) * WIDTH, 3), np.int32)
    padded[: len(extents)] = extents
    return np.ascontiguousarray(padded.reshape(-1, WIDTH, 3).transpose(0, 2, 1))


@kernel
def exchange(cubes: np.ndarray, work: np.ndarray, layout: Layout, to_lanes: bool) -> None:
    """Copy up to sixteen cubes into the lanes of `work`, margins included, or back out of them."""
    count, channels = cubes.shape[:2]
    cube_size = channels * layout.depth * layout.height * layout.width
    blocked = layout.width // WIDTH * WIDTH if count == WIDTH else 0
    for channel in range(channels):
        for z in range(layout.depth):
            for y in range(layout.height):
                start = row_start(layout, channel, z, y)
                flat = ((channel * layout.depth + z) * layout.height + y) * layout.width
                for x in range(0, blocked, WIDTH):
                    if to_lanes:
                        transpose(cubes, flat + x, cube_size, work, start + x * WIDTH, WIDTH)
                    else:
                        transpose(work, start + x * WIDTH, WIDTH, cubes, flat + x, cube_size)
                for lane in range(count if blocked < layout.width else 0):
                    row = cubes[lane, channel, z, y]
                    for x in range(blocked, layout.width):
                        if to_lanes:
                            work[uint64(start + x * WIDTH + lane)] = row[uint64(x)]
                        else:
                            row[uint64(x)] = work[uint64(start + x * WIDTH + lane)]
                if to_lanes:
                    finish_row(work, start, z, y, layout.height, layout.width, layout)
