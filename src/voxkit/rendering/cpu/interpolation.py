"""Values and lighting between voxels, sixteen at a time.

`at` is the index in `Pages.levels` of the voxel below each point, and `fractions` the (z, y, x) way to the next one.
Gathers cost most, so each fetches as many neighbours as 32 or 64 bits hold.
"""

from typing import TypeAlias

import numpy as np

from voxkit.kernels.cubics import catmull_rom
from voxkit.kernels.gather import two_words_at, words_at
from voxkit.kernels.jit import inline
from voxkit.kernels.lanes import (
    Lanes,
    multiply_add,
    select,
    shift_right_unsigned,
    splat,
    sqrt,
    to_float,
)
from voxkit.rendering.prepare.records import COSINE, NEAREST

Triple: TypeAlias = tuple[Lanes, Lanes, Lanes]
Four: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]
Rows: TypeAlias = tuple[Four, Four, Four, Four]

TRUSTED = 32.0  # times a faint gradient: from here on, a voxel's direction counts in full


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
def squares(levels: np.ndarray, at: Lanes, side: int, paired: bool, first: int, second: int) -> tuple[Four, Four]:
    """At each of two offsets from `at`: two voxels along x, then the two in the next row."""
    if paired:
        one, other = words_at(levels, at, (first, second))
        a, b = _bytes(one), _bytes(other)
        return (a[0], a[2], a[1], a[3]), (b[0], b[2], b[1], b[3])
    words = words_at(levels, at, (first, first + side, second, second + side))
    return halves(words[0]) + halves(words[1]), halves(words[2]) + halves(words[3])


@inline
def _bilinear(square: Four, fy: Lanes, fx: Lanes) -> Lanes:
    return _blend(_blend(square[0], square[1], fx), _blend(square[2], square[3], fx), fy)


@inline
def trilinear(levels: np.ndarray, at: Lanes, side: int, paired: bool, fractions: Triple) -> Lanes:
    fz, fy, fx = fractions
    near, far = squares(levels, at, side, paired, 0, side * side)
    return _blend(_bilinear(near, fy, fx), _bilinear(far, fy, fx), fz)


@inline
def _paired_rows(low: Lanes, high: Lanes) -> tuple[Four, Four]:
    a, b = _bytes(low), _bytes(high)
    return (a[0], a[2], b[0], b[2]), (a[1], a[3], b[1], b[3])


@inline
def _row(low: Lanes, high: Lanes) -> Four:
    return halves(low) + halves(high)


@inline
def _four_rows(levels: np.ndarray, at: Lanes, side: int, paired: bool) -> Rows:
    """The 4×4 voxels of a layer that have `at` as the second of their second row."""
    if paired:
        w = two_words_at(levels, at, (-side - 1, side - 1))
        return _paired_rows(w[0], w[1]) + _paired_rows(w[2], w[3])
    v = two_words_at(levels, at, (-side - 1, -1, side - 1, 2 * side - 1))
    return _row(v[0], v[1]), _row(v[2], v[3]), _row(v[4], v[5]), _row(v[6], v[7])


@inline
def tricubic(levels: np.ndarray, at: Lanes, side: int, paired: bool, fractions: Triple) -> Lanes:
    wz, wy, wx = catmull_rom(fractions[0]), catmull_rom(fractions[1]), catmull_rom(fractions[2])
    total, at = splat(0.0), at - side * side
    for _ in range(4):
        a, b, c, d = _four_rows(levels, at, side, paired)
        total = multiply_add(_dot((_dot(a, wx), _dot(b, wx), _dot(c, wx), _dot(d, wx)), wy), wz[0], total)
        wz, at = (wz[1], wz[2], wz[3], wz[0]), at + side * side
    return total


@inline
def along(matrix: np.ndarray, row: int, vector: Triple) -> Lanes:
    return multiply_add(vector[0], matrix[row, 0], multiply_add(vector[1], matrix[row, 1], vector[2] * matrix[row, 2]))


@inline
def _cosine(to_view: np.ndarray, faint: float, gradient: Triple) -> tuple[Lanes, Lanes]:
    """The cosine times its weight, and the weight."""
    forward, right, down = along(to_view, 0, gradient), along(to_view, 1, gradient), along(to_view, 2, gradient)
    square = multiply_add(forward, forward, faint)
    total = multiply_add(right, right, multiply_add(down, down, square))
    weight = min(total, faint * TRUSTED**2)
    return sqrt(square / total) * weight, weight


@inline
def _middle(rows: Rows) -> Four:
    return rows[1][1], rows[1][2], rows[2][1], rows[2][2]


@inline
def _layer_facing(
    before: Four, rows: Rows, after: Four, fy: Lanes, fx: Lanes, to_view: np.ndarray, faint: float
) -> tuple[Lanes, Lanes]:
    """`_cosine` between the middle four voxels of `rows`. `before` and `after` are those in the layers beside it."""
    a, b, c, d = rows
    first = _cosine(to_view, faint, (after[0] - before[0], c[1] - a[1], b[2] - b[0]))
    second = _cosine(to_view, faint, (after[1] - before[1], c[2] - a[2], b[3] - b[1]))
    third = _cosine(to_view, faint, (after[2] - before[2], d[1] - b[1], c[2] - c[0]))
    fourth = _cosine(to_view, faint, (after[3] - before[3], d[2] - b[2], c[3] - c[1]))
    weights = _bilinear((first[1], second[1], third[1], fourth[1]), fy, fx)
    return _bilinear((first[0], second[0], third[0], fourth[0]), fy, fx), weights


@inline
def facing(
    levels: np.ndarray, at: Lanes, side: int, paired: bool, fractions: Triple, to_view: np.ndarray, faint: float
) -> Lanes:
    """The cosine between the view and each voxel's central differences, interpolated trilinearly.

    Interpolating the gradient instead would draw rings where it passes through zero, as along a thin bright layer.
    Weak gradients count less, or they would speckle such a layer. `faint` is the square of one that has no direction.
    """
    fz, fy, fx = fractions
    plane = side * side
    before, after = squares(levels, at, side, paired, -plane, 2 * plane)
    near, far = _four_rows(levels, at, side, paired), _four_rows(levels, at + plane, side, paired)
    total, weights = _layer_facing(before, near, _middle(far), fy, fx, to_view, faint)
    far_total, far_weights = _layer_facing(_middle(near), far, after, fy, fx, to_view, faint)
    return _blend(total, far_total, fz) / _blend(weights, far_weights, fz)


@inline
def _layer_slopes(rows: Rows, fy: Lanes, fx: Lanes) -> tuple[Lanes, Lanes]:
    a, b, c, d = rows
    down = _bilinear((c[1] - a[1], c[2] - a[2], d[1] - b[1], d[2] - b[2]), fy, fx)
    return down, _bilinear((b[2] - b[0], b[3] - b[1], c[2] - c[0], c[3] - c[1]), fy, fx)


@inline
def gradient_at(levels: np.ndarray, at: Lanes, side: int, paired: bool, fractions: Triple) -> Triple:
    """The voxels' central differences, interpolated trilinearly."""
    fz, fy, fx = fractions
    plane = side * side
    before, after = squares(levels, at, side, paired, -plane, 2 * plane)
    near, far = _four_rows(levels, at, side, paired), _four_rows(levels, at + plane, side, paired)
    low = _bilinear(_middle(far), fy, fx) - _bilinear(before, fy, fx)
    high = _bilinear(after, fy, fx) - _bilinear(_middle(near), fy, fx)
    (near_y, near_x), (far_y, far_x) = _layer_slopes(near, fy, fx), _layer_slopes(far, fy, fx)
    return _blend(low, high, fz), _blend(near_y, far_y, fz), _blend(near_x, far_x, fz)
