"""Carrying light through a coarse volume, one layer of cells after the other."""

import numpy as np

from voxkit.kernels.jit import inline, kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, load, multiply_add, store, to_int

BORDER = 2


@inline
def _taps(shift: float) -> tuple[int, tuple[float, float, float]]:
    """Where light comes from in the layer before: the middle of three cells, and their weights.

    Their variance is a quarter for any shift, so shadows are equally soft from every direction, and do not pulse.
    """
    middle = -1 if shift > 0.5 else 1 if shift < -0.5 else 0
    off = -shift - middle
    return middle, ((0.5 - off) ** 2 / 2, 0.75 - off * off, (0.5 + off) ** 2 / 2)


@inline
def _row(work: np.ndarray, at: int, weights: tuple[float, float, float]) -> Lanes:
    outer = multiply_add(load(work, at - 1), weights[0], load(work, at + 1) * weights[2])
    return multiply_add(load(work, at), weights[1], outer)


@kernel
def sweep(depths: np.ndarray, way: np.ndarray, work: np.ndarray, sums: np.ndarray, cells: np.ndarray) -> None:
    """Add the light that reaches each cell to `sums`; or, if that is empty, put it into the low bytes of `cells`.

    `depths` is optical depth by length, with rows of whole lanes. `way` is the (z, y, x) in cells that light goes from
    one layer to the next, with z ±1 and the others no larger, and then its length. `work` is two layers of ones, with a
    `BORDER`.
    """
    layers, rows, columns = depths.shape
    pitch, (up, down), (left, across) = columns + 2 * BORDER, _taps(way[1]), _taps(way[2])
    size = (rows + 2 * BORDER) * pitch
    for count in range(layers):
        z = count if way[0] > 0 else layers - 1 - count
        old, new = (count & 1) * size + up * pitch + left, (1 - (count & 1)) * size
        for y in range(rows):
            for x in range(0, columns, WIDTH):
                at, place = (y + BORDER) * pitch + x + BORDER, (z * rows + y) * columns + x
                light = _row(work, old + at - pitch, across) * down[0] + _row(work, old + at, across) * down[1]
                light, depth = (
                    multiply_add(_row(work, old + at + pitch, across), down[2], light),
                    load(depths, place) * way[3],
                )
                if sums.size:
                    store(sums, place, load(sums, place) + light)
                else:
                    store(cells, place, (load(cells, place) & 0xFF00) | to_int(multiply_add(light, 255.0, 0.5)))
                rest = light / multiply_add(multiply_add(depth, 0.5, 1.0), depth, 1.0)
                store(work, new + at, max(rest, 1e-6))  # smaller numbers would end as slow denormal ones
