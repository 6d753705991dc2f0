"""Values and gradients between voxels, sixteen at a time.

`at` is the index in `Pages.levels` of the voxel below each point, and `fractions` the (z, y, x) way to the next one.
Gathers cost most, so each fetches as many neighbours as 32 or 64 bits hold.
"""

from typing import TypeAlias

import numpy as np

from voxkit.kernels.jit import inline
from voxkit.kernels.lanes import (
    Lanes,
    gather_two_words,
    gather_word,
    multiply_add,
    select,
    shift_right_unsigned,
    splat,
    to_float,
)
from voxkit.raycast.records import COSINE, NEAREST

Triple: TypeAlias = tuple[Lanes, Lanes, Lanes]
Four: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def halves(word: Lanes) -> tuple[Lanes, Lanes]:
    return to_float(word & 0xFFFF), to_float(shift_right_unsigned(word, 16))


@inline
def _bytes(word: Lanes) -> Four:
    return to_float(word & 255), to_float((word >> 8) & 255), to_float((word >> 16) & 255), to_float((word >> 24) & 255)


@inline
def _blend(first: Lanes, second: Lanes, fraction: Lanes) -> Lanes:
    return multiply_add(second - first, fraction, first)


@inline
def _dot(a: Four, b: Four) -> Lanes:
    return multiply_add(a[0], b[0], a[1] * b[1]) + multiply_add(a[2], b[2], a[3] * b[3])


@inline
def eased(fraction: Lanes, interpolation: int) -> Lanes:
    """The weight of the upper voxel: nearest and cosine interpolation are linear with another weight."""
    if interpolation == NEAREST:
        return select(fraction >= 0.5, 1.0, splat(0.0))
    if interpolation == COSINE:
        # (1 - cos πf) / 2 = (1 + sin π(f - ½)) / 2, by a series that is good to 2e-6.
        u = fraction - 0.5
        square = u * u
        series = (((square * 0.04107294 - 0.29963226) * square + 1.27508202) * square - 2.58385639) * square
        return min(max(multiply_add(series + 1.57079633, u, 0.5), 0.0), 1.0)
    return fraction


@inline
def _bilinear(levels: np.ndarray, at: Lanes, side: int, paired: bool, fy: Lanes, fx: Lanes) -> Lanes:
    word = gather_word(levels, at)
    if paired:
        left, lower_left, right, lower_right = _bytes(word)
    else:
        left, right = halves(word)
        lower_left, lower_right = halves(gather_word(levels, at + side))
    return _blend(_blend(left, right, fx), _blend(lower_left, lower_right, fx), fy)


@inline
def trilinear(levels: np.ndarray, at: Lanes, side: int, paired: bool, fractions: Triple) -> Lanes:
    fz, fy, fx = fractions
    near = _bilinear(levels, at, side, paired, fy, fx)
    return _blend(near, _bilinear(levels, at + side * side, side, paired, fy, fx), fz)


@inline
def _two_rows(levels: np.ndarray, at: Lanes, side: int, paired: bool) -> tuple[Four, Four]:
    """Four voxels along x from `at`, and the four in the next row."""
    low, high = gather_two_words(levels, at)
    if paired:
        a, b = _bytes(low), _bytes(high)
        return (a[0], a[2], b[0], b[2]), (a[1], a[3], b[1], b[3])
    next_low, next_high = gather_two_words(levels, at + side)
    return halves(low) + halves(high), halves(next_low) + halves(next_high)


@inline
def _catmull_rom(f: Lanes) -> Four:
    g = 1.0 - f
    bend = f * g * -0.5
    return bend * g, g + bend * (f * 3.0 - 2.0), f + bend * (1.0 - f * 3.0), bend * f


@inline
def tricubic(levels: np.ndarray, at: Lanes, side: int, paired: bool, fractions: Triple) -> Lanes:
    wz, wy, wx = _catmull_rom(fractions[0]), _catmull_rom(fractions[1]), _catmull_rom(fractions[2])
    total, at = splat(0.0), at - (side * side + side + 1)
    for _ in range(4):
        a, b = _two_rows(levels, at, side, paired)
        c, d = _two_rows(levels, at + 2 * side, side, paired)
        total = multiply_add(_dot((_dot(a, wx), _dot(b, wx), _dot(c, wx), _dot(d, wx)), wy), wz[0], total)
        wz, at = (wz[1], wz[2], wz[3], wz[0]), at + side * side
    return total


@inline
def _slope(row: Four, fraction: Lanes) -> Lanes:
    return _blend(row[2] - row[0], row[3] - row[1], fraction)


@inline
def _in_plane(levels: np.ndarray, at: Lanes, side: int, paired: bool, fy: Lanes, fx: Lanes) -> Triple:
    """The bilinear value, and its central differences along y and x."""
    a, b = _two_rows(levels, at - side - 1, side, paired)
    c, d = _two_rows(levels, at + side - 1, side, paired)
    column = _blend(a[1], a[2], fx), _blend(b[1], b[2], fx), _blend(c[1], c[2], fx), _blend(d[1], d[2], fx)
    return _blend(column[1], column[2], fy), _slope(column, fy), _blend(_slope(b, fx), _slope(c, fx), fy)


@inline
def gradient(levels: np.ndarray, at: Lanes, side: int, paired: bool, fractions: Triple) -> Triple:
    """Along each axis, the trilinear value one voxel ahead less that one voxel behind."""
    fz, fy, fx = fractions
    plane = side * side
    near, far = _in_plane(levels, at, side, paired, fy, fx), _in_plane(levels, at + plane, side, paired, fy, fx)
    before = _bilinear(levels, at - plane, side, paired, fy, fx)
    after = _bilinear(levels, at + 2 * plane, side, paired, fy, fx)
    return _slope((before, near[0], far[0], after), fz), _blend(near[1], far[1], fz), _blend(near[2], far[2], fz)
