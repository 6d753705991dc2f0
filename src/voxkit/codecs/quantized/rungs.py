"""From a rung and an offset to a value: what the encoder and the decoder must agree on."""

import numpy as np

from voxkit.kernels.jit import inline, int64, uint64

BITS = 16
ONE = 1 << BITS  # the offset that is a whole rung
BLOCK = 8  # voxels along each edge of the smallest block with an offset
NODES = 8 + 64  # blocks of 16³, then blocks of 8³, in a cube of 32³


@inline
def dither(seed: int, z: int, y: int, x: int) -> int:
    """Below `ONE`, evenly, and like white noise."""
    mixed = (((seed & 0xFFFF) << 15 | z << 10 | y << 5 | x) * 0x2C1B3C6D) & 0xFFFFFFFF
    mixed = ((mixed ^ mixed >> 15) * 0x297A2D39) & 0xFFFFFFFF
    return ((mixed ^ mixed >> 15) * 0x2C1B3C6D) >> 16 & 0xFFFF


@inline
def height(ladder: np.ndarray, position: int, noise: int) -> int:
    """The ladder between its rungs, rounded at random."""
    held = min(max(position, 0), (ladder.size - 1) * ONE - 1)
    below, above = int64(ladder[uint64(held >> BITS)]), int64(ladder[uint64((held >> BITS) + 1)])
    return below + (((above - below) * (held & (ONE - 1)) + noise) >> BITS)


@inline
def node_of(level: int, z: int, y: int, x: int) -> int:
    """The number of the block of 16³ (level 0) or of 8³ (level 1) that holds a voxel."""
    if level == 0:
        return (z >> 4) * 4 + (y >> 4) * 2 + (x >> 4)
    return 8 + (z >> 3) * 16 + (y >> 3) * 4 + (x >> 3)
