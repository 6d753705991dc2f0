"""Fast separable transforms of one cube: a sparse matrix along each axis, on ever smaller corners.

A cube of up to 32³ lies in a flat float32 array of `SIZE`, at `z * PLANE + y * ROW + x`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voxkit.kernels.jit import int64, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import load, splat, store
from voxkit.kernels.scratch import scratch
from voxkit.kernels.transpose import transpose

EDGE = ROW = 32
PLANE = EDGE * ROW + 5 * WIDTH  # the spare cache lines keep a column along z out of one cache set
SIZE = EDGE * PLANE
_AT_ONCE = 4  # lines that `_multiply` takes


class Stages(NamedTuple):
    """For each stage and axis, a matrix as the places and values of each row's entries that are not 0."""

    shapes: np.ndarray  # (stage, axis, 2): rows and columns
    counts: np.ndarray  # (stage, axis, row)
    places: np.ndarray  # (stage, axis, row, entry)
    values: np.ndarray
    whole: int  # the stage whose corner is the whole cube

    @classmethod
    def of(cls, stages: Sequence[Sequence[np.ndarray]], whole: int) -> "Stages":
        shapes, dense = np.zeros((len(stages), 3, 2), np.int64), np.zeros((len(stages), 3, EDGE, EDGE), np.float32)
        for stage, matrices in enumerate(stages):
            for axis, matrix in enumerate(matrices):
                shapes[stage, axis] = rows, columns = matrix.shape
                dense[stage, axis, :rows, :columns] = matrix
        absent = ~(abs(dense) > 1e-9)
        places = np.argsort(absent, axis=-1, kind="stable")
        return cls(
            shapes, EDGE - absent.sum(axis=-1), places.astype(np.uint8), np.take_along_axis(dense, places, -1), whole
        )


def as_cube(flat: np.ndarray, extent: Sequence[int]) -> np.ndarray:
    """A view of the first (z, y, x) values."""
    return flat.reshape(EDGE, PLANE)[: extent[0], : extent[1] * ROW].reshape(*extent[:2], ROW)[:, :, : extent[2]]


def apply_stages(stages: Stages, source: np.ndarray, target: np.ndarray, spare: np.ndarray | None = None) -> None:
    """The first stage reads `source`, which may be `target`. Each writes a corner of `target`, which the next reads.

    `spare` is (2, `SIZE`), for a caller that has such room in the cache already.
    """
    _apply(
        *stages, source, target, scratch("separable", 2 * SIZE, np.float32).reshape(2, SIZE) if spare is None else spare
    )


@kernel
def _swap(source: np.ndarray, target: np.ndarray, depth: int, height: int, width: int) -> None:
    """Exchange y and x."""
    for z in range(0, depth * PLANE, PLANE):
        for y in range(0, height, WIDTH):
            for x in range(0, width, WIDTH):
                transpose(source, z + y * ROW + x, ROW, target, z + x * ROW + y, ROW)


@kernel
def _multiply(
    counts: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    sizes: tuple[int, int, int],
    along: int,
    across: int,
) -> None:
    """Along the axis with the stride `along`, four vectors at once. `sizes` are the output's: along, across, lanes."""
    for line in range(0, sizes[1] * across, _AT_ONCE * across):
        for start in range(line, line + sizes[2], WIDTH):
            for row in range(sizes[0]):
                a = b = c = d = splat(0.0)
                for entry in range(counts[uint64(row)]):
                    at = start + places[uint64(row), uint64(entry)] * along
                    weight = splat(values[uint64(row), uint64(entry)])
                    a += weight * load(source, at)
                    b += weight * load(source, at + across)
                    c += weight * load(source, at + 2 * across)
                    d += weight * load(source, at + 3 * across)
                at = start + row * along
                store(target, at, a)
                store(target, at + across, b)
                store(target, at + 2 * across, c)
                store(target, at + 3 * across, d)


@kernel
def _apply(
    shapes: np.ndarray,
    counts: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    whole: int,
    source: np.ndarray,
    target: np.ndarray,
    spare: np.ndarray,
) -> None:
    one, two, turned = spare[0], spare[1], spare[0, _AT_ONCE * PLANE :]
    for stage in range(len(shapes)):
        shape, count, place, value = shapes[stage], counts[stage], places[stage], values[stage]
        depth, height, width = shape[0, 0], shape[1, 0], shape[2, 0]
        for z in range(0, shape[0, 1], _AT_ONCE):  # so few planes stay in the nearest cache
            planes, given = min(_AT_ONCE, shape[0, 1] - z), (target if stage else source)[z * PLANE :]
            _swap(given, one, planes, shape[1, 1], shape[2, 1])
            _multiply(count[2], place[2], value[2], one, turned, (width, planes, shape[1, 1]), int64(ROW), int64(PLANE))
            _swap(turned, one, planes, width, shape[1, 1])
            done = two[z * PLANE :]
            _multiply(count[1], place[1], value[1], one, done, (height, planes, width), int64(ROW), int64(PLANE))
        direct = stage == whole or (
            width % WIDTH == 0 and height % _AT_ONCE == 0
        )  # else it would write beyond the corner
        out = target if direct else one
        _multiply(count[0], place[0], value[0], two, out, (depth, height, width), int64(PLANE), int64(ROW))
        for z in range(0, 0 if direct else depth * PLANE, PLANE):
            for y in range(z, z + height * ROW, ROW):
                for x in range(y, y + width):
                    target[uint64(x)] = one[uint64(x)]
