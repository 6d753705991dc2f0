"""Kernels on one pair of 16×16 patches, held in a scratch array: sampling, moments and normal equations."""

import math

import numpy as np

from voxkit.kernels.gather import gather
from voxkit.kernels.jit import inline, int64, kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import (
    Lanes,
    floor,
    lane_numbers,
    lane_sum,
    load,
    multiply_add,
    select,
    splat,
    store,
    to_float,
    to_int,
)

PATCH = WIDTH - 2  # a patch is sampled one vector wide, and its rim serves only the gradient
MARGIN = 2 * WIDTH  # of NaN around an image, so that a patch that touches it can be read at any angle
# A patch's row of sums: three slopes and six curvatures for (dy, dx, angle), then the moments of both patches.
CURVATURES, COUNT, MEAN_A, MEAN_B, VARIANCE_A, VARIANCE_B, COVARIANCE, COLUMNS = 3, 9, 10, 11, 12, 13, 14, 15
SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # where each entry of a 3×3 matrix is among its six
SCRATCH = WIDTH * (3 * WIDTH + 6)

_FIXED, _MOVING, _ROWS = WIDTH, WIDTH * (WIDTH + 2), WIDTH * (2 * WIDTH + 3)
_HALF = (WIDTH - 1) / 2
_FEWEST_PIXELS = 24


@inline
def _spline(f: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Cubic B-spline weights. They smooth a little, but nearly alike at every fraction, so none is favoured."""
    g, sixth, middle, half = np.float32(1) - f, np.float32(1 / 6), np.float32(2 / 3), np.float32(0.5)
    return g * g * g * sixth, middle + f * f * (f * half - 1), middle + g * g * (g * half - 1), f * f * f * sixth


@inline
def _blend(weights: tuple[Lanes, Lanes, Lanes, Lanes], a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Lanes:
    return multiply_add(weights[0], a, weights[1] * b) + multiply_add(weights[2], c, weights[3] * d)


@kernel
def _sample(image: np.ndarray, centre: complex, turn: complex, scratch: np.ndarray, start: int) -> None:
    """Put the 16×16 points `centre + turn × offset` of an image into `scratch`, from `start`."""
    stride = image.shape[1]
    corner = centre + complex(MARGIN - 1, MARGIN - 1) - turn * complex(_HALF, _HALF)
    if turn == 1:
        top, left = math.floor(corner.real), math.floor(corner.imag)
        down, across = _spline(splat(np.float32(corner.real - top))), _spline(splat(np.float32(corner.imag - left)))
        for row in range(WIDTH + 3):
            at = (top + row) * stride + left
            line = _blend(across, load(image, at), load(image, at + 1), load(image, at + 2), load(image, at + 3))
            store(scratch, _ROWS + row * WIDTH, line)
        for row in range(WIDTH):
            at = _ROWS + row * WIDTH
            above, below = load(scratch, at), load(scratch, at + 3 * WIDTH)
            line = _blend(down, above, load(scratch, at + WIDTH), load(scratch, at + 2 * WIDTH), below)
            store(scratch, start + row * WIDTH, line)
        return
    columns = to_float(lane_numbers())
    for row in range(WIDTH):
        first = corner + turn * row
        y = np.float32(first.real) - columns * np.float32(turn.imag)
        x = np.float32(first.imag) + columns * np.float32(turn.real)
        down, across = _spline(y - floor(y)), _spline(x - floor(x))
        places, line = to_int(y) * stride + to_int(x), splat(np.float32(0))
        for weight in down:
            a, b = gather(image, places), gather(image, places + 1)
            c, d = gather(image, places + 2), gather(image, places + 3)
            line = multiply_add(weight, _blend(across, a, b, c, d), line)
            places += stride
        store(scratch, start + row * WIDTH, line)


@inline
def _counted(values: Lanes) -> Lanes:
    """The lanes that lie within the rim and are not NaN."""
    return (lane_numbers() > 0) & (lane_numbers() <= PATCH) & (values == values)


@kernel
def load_patches(
    fixed: np.ndarray,
    moving: np.ndarray,
    here: complex,
    turn: complex,
    offset: complex,
    scratch: np.ndarray,
    sums: np.ndarray,
) -> bool:
    """Sample `fixed` around `here` and `moving` around `turn × here + offset`, and put their moments in `sums`.

    False if too little of the two is known.
    """
    there, slack = turn * here + offset, 4
    height, width = moving.shape[0] - 2 * MARGIN, moving.shape[1] - 2 * MARGIN
    if not (-slack < there.real < height + slack and -slack < there.imag < width + slack):
        return False
    _sample(fixed, here, 1 + 0j, scratch, int64(_FIXED))
    _sample(moving, there, turn, scratch, int64(_MOVING))
    zero = np.float32(0)
    n = sa = sb = saa = sbb = sab = splat(zero)
    for at in range(WIDTH, WIDTH * (PATCH + 1), WIDTH):
        a, b = load(scratch, _FIXED + at), load(scratch, _MOVING + at)
        counted = _counted(a + b)
        a, b = select(counted, a, zero), select(counted, b, zero)
        n, sa, sb = n + select(counted, np.float32(1), zero), sa + a, sb + b
        saa, sbb, sab = multiply_add(a, a, saa), multiply_add(b, b, sbb), multiply_add(a, b, sab)
    count = float(lane_sum(n))
    mean_a, mean_b = lane_sum(sa) / count, lane_sum(sb) / count
    sums[COUNT], sums[MEAN_A], sums[MEAN_B] = count, mean_a, mean_b
    sums[VARIANCE_A] = max(lane_sum(saa) / count - mean_a * mean_a, 0.0)
    sums[VARIANCE_B] = max(lane_sum(sbb) / count - mean_b * mean_b, 0.0)
    sums[COVARIANCE] = lane_sum(sab) / count - mean_a * mean_b
    return count >= _FEWEST_PIXELS


@kernel
def normal_equations(
    scratch: np.ndarray, means: tuple[float, float], gains: tuple[float, float], place: complex, sums: np.ndarray
) -> None:
    """Put into `sums` the least squares for the small transform that makes the loaded patches equal, once levelled.

    `place` is where they lie from the centre of turning. The patches are used up.
    """
    zero = np.float32(0)
    for at in range(0, WIDTH * WIDTH, WIDTH):
        a = (load(scratch, _FIXED + at) - np.float32(means[0])) * np.float32(gains[0])
        b = (load(scratch, _MOVING + at) - np.float32(means[1])) * np.float32(gains[1])
        store(scratch, _FIXED + at, (a + b) * np.float32(0.25))  # its differences are the mean gradient
        store(scratch, _MOVING + at, b - a)
    x = to_float(lane_numbers()) + np.float32(place.imag - _HALF)
    ry = rx = rt = yy = yx = yt = xx = xt = tt = splat(zero)
    for row in range(1, PATCH + 1):
        at = _FIXED + row * WIDTH
        gy, gx = load(scratch, at + WIDTH) - load(scratch, at - WIDTH), load(scratch, at + 1) - load(scratch, at - 1)
        r = load(scratch, _MOVING + row * WIDTH)
        counted = _counted(gy + gx + r)
        gy, gx, r = select(counted, gy, zero), select(counted, gx, zero), select(counted, r, zero)
        gt = gx * np.float32(place.real - _HALF + row) - gy * x
        ry, rx, rt = multiply_add(r, gy, ry), multiply_add(r, gx, rx), multiply_add(r, gt, rt)
        yy, yx, yt = multiply_add(gy, gy, yy), multiply_add(gy, gx, yx), multiply_add(gy, gt, yt)
        xx, xt, tt = multiply_add(gx, gx, xx), multiply_add(gx, gt, xt), multiply_add(gt, gt, tt)
    for column, lanes in enumerate((ry, rx, rt, yy, yx, yt, xx, xt, tt)):
        sums[column] = lane_sum(lanes)
