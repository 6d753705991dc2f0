"""Sixteen cubes side by side, one to a lane."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from voxkit.kernels.jit import inline, kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, load, select
from voxkit.kernels.pairs import PAIRED
from voxkit.kernels.transpose import transpose


class LaneGroup(NamedTuple):
    cubes: np.ndarray  # each lane's place in the stack of cubes
    sizes: np.ndarray  # (axis, lane): its extent, 0 for an empty lane
    depth: int  # the largest of each
    height: int
    width: int


def groups_of(extents: np.ndarray) -> Iterator[LaneGroup]:
    """Cubes of like size share a group, so that few lanes idle. A cube's bytes do not depend on its group."""
    order = np.argsort(-extents.prod(axis=1), kind="stable")
    for first in range(0, order.size, WIDTH):
        cubes, sizes = order[first : first + WIDTH], np.zeros((3, WIDTH), np.int32)
        sizes[:, : cubes.size] = extents[cubes].T
        yield LaneGroup(cubes, sizes, *sizes.max(axis=1).tolist())


@inline
def widths_at(group: LaneGroup, z: int, y: int) -> Lanes:
    """How long this row is in each lane."""
    return select((load(group.sizes, 0) > z) & (load(group.sizes, WIDTH) > y), load(group.sizes, 2 * WIDTH), 0)


@kernel
def transpose_rows(source: np.ndarray, target: np.ndarray) -> None:
    """Copy one row of each cube from [lane][even, odd][16] to [x][lane], or back."""
    for odd in range(2):
        transpose(source, odd * WIDTH, PAIRED, target, odd * WIDTH, PAIRED)
