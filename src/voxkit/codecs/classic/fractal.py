"""The `fractal` codec: for each range, a search of the domains around it under all eight isometries.

A domain starts at a multiple of its range's edge. The means of cells of one size then depend only on those of cells
twice as large, so decoding reaches the same picture from any start, exactly, in one round for each halving.
"""

import numpy as np

from voxkit.codecs.classic.range_maps import (
    DOMAIN_COLUMN,
    DOMAIN_ROW,
    FLAT_ERROR,
    MEAN,
    TURN,
    QuadtreeLayout,
    encode_maps,
    halve_domain,
    maps_decoder,
    set_scale,
    turned,
    window_span,
)
from voxkit.codecs.classic.slice_model import SliceDecoder, SliceModel
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Grid
from voxkit.kernels.jit import inline, kernel
from voxkit.kernels.lanes import WIDTH, any_lane, lane_numbers, load, splat, store

_WINDOWS = {"fast": 16, "default": 64, "max": 128}


def layout(window: int) -> QuadtreeLayout:
    return QuadtreeLayout(smallest=4, window=window, rounds=6)


def encode(cubes: np.ndarray, grid: Grid, options: CodingOptions) -> Coded:
    frame = SliceModel.fit(cubes, grid, options, _WINDOWS[options.effort] - 1)
    return encode_maps(cubes, grid, options, frame, layout(frame.flags + 1), search_domains)


def make_decoder(model: bytes, grid: Grid) -> SliceDecoder:
    frame = SliceModel.read(model, grid, 127)
    return maps_decoder(frame, grid, layout(frame.flags + 1))


def search_domains(plane: np.ndarray, size: int, window: int, fits: np.ndarray) -> None:
    rows, columns = fits.shape[0] - 1, fits.shape[1] - 1 + WIDTH
    pool, energies = np.zeros((rows, size * size, columns), np.float32), np.zeros((rows, columns), np.float32)
    _fill_pool(plane, size, pool, energies, np.empty((size, size), np.float32))
    _search(plane, size, window, pool, energies, fits, np.empty((size * size, 8), np.float32), np.empty(WIDTH, "f4"))


@kernel
def _fill_pool(plane: np.ndarray, size: int, pool: np.ndarray, energies: np.ndarray, halved: np.ndarray) -> None:
    """`pool` is (row, pixel, column): every domain, halved and less its mean, with neighbours side by side."""
    for row in range(len(pool)):
        for column in range(pool.shape[2] - WIDTH):
            mean = halve_domain(plane, row * size, column * size, size, halved)
            for pixel in range(size * size):
                value = halved[pixel // size, pixel % size] - mean
                pool[row, pixel, column] = value
                energies[row, column] += value * value


@inline
def _best_products(pool: np.ndarray, row: int, column: int, turns: np.ndarray) -> np.ndarray:
    """For sixteen domains, the largest product with any turn of the range. Four sums at a time fit the registers."""
    best = splat(np.float32(0))
    for first in (0, 4):
        a = b = c = d = splat(np.float32(0))
        for pixel in range(len(turns)):
            values, weights = load(pool, (row * len(turns) + pixel) * pool.shape[2] + column), turns[pixel]
            a, b = a + values * weights[first], b + values * weights[first + 1]
            c, d = c + values * weights[first + 2], d + values * weights[first + 3]
        best = max(best, max(max(abs(a), abs(b)), max(abs(c), abs(d))))
    return best


@kernel
def _search(
    plane: np.ndarray,
    size: int,
    window: int,
    pool: np.ndarray,
    energies: np.ndarray,
    fits: np.ndarray,
    turns: np.ndarray,
    gains: np.ndarray,
) -> None:
    for row in range(fits.shape[0]):
        for column in range(fits.shape[1]):
            fit = fits[row, column]
            if fit[FLAT_ERROR] <= 0:
                continue
            for pixel in range(size * size):
                value = plane[row * size + pixel // size, column * size + pixel % size] - fit[MEAN]
                for turn in range(8):
                    y, x = turned(turn, pixel // size, pixel % size, size)
                    turns[y * size + x, turn] = value
            top, height = window_span(row, fits.shape[0], window)
            left, width = window_span(column, fits.shape[1], window)
            best, best_y, best_x = np.float32(0), top, left
            for y in range(top, top + height):
                for x in range(left, left + width, WIDTH):
                    product, energy = _best_products(pool, y, x, turns), load(energies, y * energies.shape[1] + x)
                    scale = min(product / (energy + np.float32(1e-6)), np.float32(1))
                    gain = scale * (product + product - scale * energy)
                    if any_lane((gain > best) & (lane_numbers() < left + width - x)):
                        store(gains, 0, gain)
                        for lane in range(min(WIDTH, left + width - x)):
                            if gains[lane] > best:
                                best, best_y, best_x = gains[lane], y, x + lane
            fit[DOMAIN_ROW], fit[DOMAIN_COLUMN], largest = best_y, best_x, 0.0
            for turn in range(8):
                total = 0.0
                for pixel in range(size * size):
                    total += turns[pixel, turn] * pool[best_y, pixel, best_x]
                if abs(total) > abs(largest):
                    fit[TURN], largest = turn, total
            set_scale(fits, row, column, largest, energies[best_y, best_x])
