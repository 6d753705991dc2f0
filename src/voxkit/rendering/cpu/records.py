"""What the raycasting kernels are given, and the numbers that they share with Python."""

from typing import NamedTuple

import numpy as np

PAGE, CELL, CELLS = 32, 4, 8  # a page is 32³ voxels, or 8³ cells of 4³
PAGE_BITS, CELL_BITS, CELLS_BITS = 5, 2, 3  # their logarithms

# In the page table. An entry from 0 up is a slot, and `UNSEEN - slot` is one that no ray of this frame has met yet.
EMPTY, MISSING, UNSEEN = -1, -2, -3
FINISHED = 2**31 - 1  # in `Rays.waits_for`

CLEAR_ENOUGH = 1 / 512  # a ray ends once less than this shows through
MOST_STEPS = 4e6  # float32 counts them exactly
ENDED = 1e30  # as a ray's steps

# The rows of `Rays.state`. MARK is whether the ray began inside matter, or when tracing opacity, where it last met any.
STEPS, RED, GREEN, BLUE, ALPHA, MARK, COMMON_ROWS = range(7)
# Then for each channel: its maximum or sum; when tracing opacity, also its first step to count and its last samples.
RESULT, FIRST, HISTORY = range(3)


class Pages(NamedTuple):
    """The cache, as kernels see it."""

    size: tuple[int, ...]  # (z, y, x) in voxels
    table: np.ndarray  # flat, with a spare entry at the end
    rows: int  # of pages
    columns: int
    order: np.ndarray  # each page's place in an order that every ray keeps
    wanted: np.ndarray  # set for each page that a ray waits at
    levels: np.ndarray  # flat (slot, channel, side, side, side)
    cells: np.ndarray  # flat (slot, 8, 8, 8): the leap in the low byte, a bound on table entry / 16 in the high byte
    reach: int  # 1 where samples need 4³ voxels, else 0
    paired: bool  # levels have 8 bits, and each one's high byte repeats the next row's


class Rays(NamedTuple):
    """The pixels (left + stride × i, top + stride × j), in packets of 4×4. Vectors are (z, y, x) in voxels."""

    origins: np.ndarray  # (3, 3): at the picture's centre, and its change with each pixel to the right and down
    directions: np.ndarray  # the same for one step, before it is shortened by the slant
    slant: float  # the tangent of one pixel's angle; 0 for parallel rays
    planes: np.ndarray  # (plane, 4): a point is inside where (z, y, x, 1) · plane ≥ 0
    to_view: np.ndarray  # (3, 3): from a gradient by index to one by length, forward first
    jitter: bool
    width: int
    height: int
    left: int
    top: int
    stride: int
    columns: int  # of packets
    image: np.ndarray  # flat, with a spare entry at the end: red, green, blue and alpha bytes, colour scaled by alpha
    state: np.ndarray  # (packet, row, lane)
    stops: np.ndarray  # (packet, lane): the page that each ray waits at, or -1
    waits_for: np.ndarray  # the least place in `Pages.order` that a packet waits for, FINISHED, or -1 before its start


def slot_side(reach: int) -> int:
    """A page and the layers after it that its samples need. A wide slot also starts one layer early."""
    return PAGE + 1 + 3 * reach
