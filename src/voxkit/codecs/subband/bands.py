"""The bands of a cube's coefficients, in the order in which they are coded.

Four corners are nested. The least is one band, and each other adds up to seven: low or high along each axis.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from voxkit.codecs.progressive.bases import BLOCKS, DYADIC, Axis, Mode
from voxkit.codecs.subband.neighbours import LEVELS, SLOTS, WORK
from voxkit.core.errors import DamageError
from voxkit.core.geometry import Shape
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.scratch import scratch
from voxkit.transforms.separable import EDGE, PLANE, ROW


class Bands(NamedTuple):
    table: np.ndarray  # (band, column), with the columns that `neighbours` names
    corners: np.ndarray  # (level, axis)
    parents: np.ndarray  # (level, axis, position): the position in the corner before
    steps: np.ndarray  # (near or far, axis): to the next frequency of a block, and to the second neighbour


def _block_count(size: int, axis: Axis) -> int:
    return -(-size >> axis.depth) if axis.kind == BLOCKS else 1


@functools.lru_cache(512)
def _line(size: int, axis: Axis) -> tuple[list[int], np.ndarray]:
    """Along one axis, what each corner reaches, and the parents."""
    count, positions = _block_count(size, axis), np.arange(EDGE)
    most = LEVELS if axis.kind == BLOCKS else axis.depth
    reach = [min(size, count * -(-size // count >> min(most, times))) for times in reversed(range(LEVELS + 1))]
    parents = np.tile(positions, (LEVELS, 1))
    for level in range(1, LEVELS):
        before, inner, outer = reach[level - 1 : level + 2]
        if axis.kind == BLOCKS:
            parents[level] = (positions // count >> 1) * count + positions % count
        elif before == inner:
            parents[level, inner:] -= inner
        elif inner < outer:
            parents[level, 0 if axis.kind == DYADIC else inner :] >>= 1
        parents[level] = parents[level].clip(0, inner - 1)
    return reach[1:], parents


@functools.lru_cache(512)
def bands_of(extent: Shape, mode: Mode) -> Bands:
    reaches, parents = zip(*map(_line, extent, mode), strict=True)
    corners, table = np.array(reaches).T, []
    for level, outer in enumerate(corners.tolist()):
        inner = corners[level - 1].tolist() if level else outer
        places: list[int] = []
        for highs in list(itertools.product((0, 1), repeat=3))[bool(level) :]:
            starts = [size * high for size, high in zip(inner, highs, strict=True)]
            stops = [both[high] for *both, high in zip(inner, outer, highs, strict=True)]
            if any(start == stop for start, stop in zip(starts, stops, strict=True)):
                continue
            if stops[2] - starts[2] > WIDTH:
                raise DamageError("its brick claims a transform that its codec does not have")
            floors = [start * (axis.kind != BLOCKS) for start, axis in zip(starts, mode, strict=True)]
            place = starts[0] * PLANE + starts[1] * ROW + starts[2]
            siblings = [place - other for other in (places[-1:] + places[-2:])[:2]] or [0, 0]
            table.append([*starts, *stops, *floors, *highs, *siblings, level])
            places.append(place)
    counts = np.array(list(map(_block_count, extent, mode)))
    return Bands(
        np.array(table),
        corners.copy(),
        np.stack(parents, 1).astype(np.int32),
        np.stack([counts.clip(1, 4), counts.clip(2, 4)]),
    )


def work_arrays() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The three cubes that `neighbours` describes; a row's expected magnitudes; and its slots."""
    work = scratch("subband work", WORK + 2 * WIDTH + SLOTS, np.float32)
    return work, work[WORK : WORK + 2 * WIDTH], work[WORK + 2 * WIDTH :].view(np.int32)
