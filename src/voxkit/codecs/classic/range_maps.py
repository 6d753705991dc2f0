"""What the two fractal codecs share: a quadtree of ranges, each a mean plus a scaled and halved domain.

    range = mean + scale / 8 × (domain, averaged 2×2 and turned, less its own mean)

A codec fits a map to every square of every size once. Each quality then only prunes the tree and writes it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from voxkit.codecs.classic.blocks import fill_block, pad_to, predict_mean
from voxkit.codecs.classic.budget import first_guess, most_bytes, search_quality
from voxkit.codecs.classic.slice_model import SliceDecoder, SliceModel, require_whole
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Grid
from voxkit.core.geometry import Shape
from voxkit.entropy.binary_coder import (
    NUMBER_BITS,
    SIGNED,
    Stream,
    code_bit,
    code_number,
    code_raw,
    finish,
    reader,
    writer,
)
from voxkit.entropy.fields import bit_length
from voxkit.kernels.jit import inline, int64, kernel, uint64

DEPTH = 4  # sizes of range
UNIT = 8  # of the scale, which is at most 1

# A fit: the range's mean, its error as that mean alone and as mapped, and the map.
MEAN, FLAT_ERROR, MAPPED_ERROR, SCALE, DOMAIN_ROW, DOMAIN_COLUMN, TURN = range(7)
_FIT = 7
# A decoded range, in pixels.
_Y, _X, _SIZE, _MEAN, _SCALE, _DOMAIN_Y, _DOMAIN_X, _TURN = range(8)

_FLAT, _MAPPED, _SPLIT = range(3)
_BIT_ERROR = 0.18  # the squared error, in steps, that is worth one bit
_MEAN_CONTEXTS, _SCALE_CONTEXTS, _SPLIT_CONTEXT = 0, 2 * DEPTH, 3 * DEPTH
_ADAPTIVE_BITS = (_SPLIT_CONTEXT + 1) * NUMBER_BITS


class QuadtreeLayout(NamedTuple):
    smallest: int  # the edge of the smallest range
    window: int  # domains are searched among this many rows and columns; 0 for the centred domain
    rounds: int  # of decoding


# From a plane, the edge of a range and the window: fill in the (row, column, field) fits of all such ranges.
FitMaps: TypeAlias = Callable[[np.ndarray, int, int, np.ndarray], None]


def encode_maps(
    cubes: np.ndarray, grid: Grid, options: CodingOptions, frame: SliceModel, layout: QuadtreeLayout, fit: FitMaps
) -> Coded:
    fitted = [[fit_plane(plane, layout, fit) for plane in frame.planes(cube)[0]] for cube in cubes]

    def write_slice(planes: list[tuple[np.ndarray, ...]], step: float) -> bytes:
        stream = writer(most_bytes(cubes[0].size), _ADAPTIVE_BITS)
        for fits in planes:
            code_ranges(stream, fits, layout, step)
        return finish(stream)

    budget = frame.budget(grid, options) or 0
    frame, payloads = search_quality(
        lambda trial: [write_slice(planes, trial.step) for planes in fitted],
        first_guess(frame, cubes, 2 * budget),  # their steps are about half those of a transform coder
        budget,
        close=0.985,
    )
    return frame.coded(options.codec.name, grid, payloads)


def maps_decoder(frame: SliceModel, grid: Grid, layout: QuadtreeLayout) -> SliceDecoder:
    return SliceDecoder(frame, grid, functools.partial(_read_planes, layout))


def _read_planes(
    layout: QuadtreeLayout, payload: np.ndarray, shape: Shape, frame: SliceModel, zoom: int = 1
) -> np.ndarray:
    stream, (channels, height, width) = reader(payload, _ADAPTIVE_BITS), shape[1:]
    rows, columns = -(-height // layout.smallest), -(-width // layout.smallest)
    planes = np.zeros((1, channels, rows * layout.smallest * zoom, columns * layout.smallest * zoom), np.float32)
    for plane in planes[0]:
        ranges = code_ranges(stream, _blank_fits(rows, columns), layout, frame.step, prune=False)
        require_whole(stream)
        iterate(ranges, plane, layout.rounds + zoom.bit_length() - 1, zoom)
    return planes[..., : height * zoom, : width * zoom]


def _blank_fits(rows: int, columns: int) -> tuple[np.ndarray, ...]:
    return tuple(np.zeros((rows >> level, columns >> level, _FIT), np.float32) for level in range(DEPTH))


def fit_plane(plane: np.ndarray, layout: QuadtreeLayout, fit: FitMaps) -> tuple[np.ndarray, ...]:
    """For each size from the smallest, the fits of the ranges that lie wholly inside."""
    plane = pad_to(plane, layout.smallest)
    fits = _blank_fits(*(size // layout.smallest for size in plane.shape))
    for level, found in enumerate(fits):
        _measure(plane, layout.smallest << level, found)
        if min(plane.shape) >= 2 * layout.smallest << level:
            fit(plane, layout.smallest << level, layout.window, found)
    return fits


def code_ranges(
    stream: Stream, fits: tuple[np.ndarray, ...], layout: QuadtreeLayout, step: float, prune: bool = True
) -> np.ndarray:
    """Write the best tree of these fits, or read a tree. Returns its ranges."""
    choices = tuple(np.zeros(found.shape[:2], np.uint8) for found in fits)
    if prune:
        costs = tuple(np.zeros(found.shape[:2], np.float32) for found in fits)
        _prune(fits, choices, costs, layout.smallest, layout.window, step)
    means, ranges = np.zeros(choices[0].shape, np.float32), np.empty((choices[0].size, 8), np.float32)
    return ranges[: _code_tree(stream, fits, choices, layout.smallest, layout.window, step, means, ranges)]


def iterate(ranges: np.ndarray, plane: np.ndarray, rounds: int, zoom: int = 1) -> None:
    """Apply all maps to `plane`, in place, `rounds` times."""
    edge = int(ranges[:, _SIZE].max()) * zoom
    _iterate(ranges, plane, rounds, zoom, np.empty((edge, edge), np.float32))


@kernel
def _measure(plane: np.ndarray, size: int, fits: np.ndarray) -> None:
    for row in range(fits.shape[0]):
        for column in range(fits.shape[1]):
            total = squares = 0.0
            for y in range(row * size, (row + 1) * size):
                for x in range(column * size, (column + 1) * size):
                    value = np.float64(plane[uint64(y), uint64(x)])
                    total, squares = total + value, squares + value * value
            fits[row, column, MEAN] = total / (size * size)
            fits[row, column, FLAT_ERROR] = fits[row, column, MAPPED_ERROR] = squares - total * total / (size * size)


@inline
def set_scale(fits: np.ndarray, row: int, column: int, product: float, energy: float) -> None:
    """Complete a fit from the product of range and domain and the domain's energy, both about their means."""
    steps = np.rint(min(max(UNIT * product / energy, -UNIT), UNIT)) if energy > 0 else 0.0
    fits[row, column, SCALE] = steps
    fits[row, column, MAPPED_ERROR] -= steps / UNIT * (2 * product - steps / UNIT * energy)


@inline
def window_span(place: int, ranges: int, window: int) -> tuple[int, int]:
    """Along an axis of so many `ranges`, the first domain that the range at `place` may use, and how many."""
    count = max(min(window, ranges - 1), 1)
    return max(min(place - window // 2, ranges - 1 - count), 0), count


@inline
def centred_corner(start: int, size: int, extent: int) -> int:
    """Where the domain around a range starts, moved inside where it would jut out."""
    return max(min(start - size // 2, extent - 2 * size), 0)


@inline
def turned(turn: int, y: int, x: int, size: int) -> tuple[int, int]:
    """The pixel of the halved domain that one of the eight isometries takes to (y, x)."""
    y, x = (size - 1 - y if turn & 2 else y), (size - 1 - x if turn & 1 else x)
    return (x, y) if turn & 4 else (y, x)


@kernel
def _prune(
    fits: tuple[np.ndarray, ...],
    choices: tuple[np.ndarray, ...],
    costs: tuple[np.ndarray, ...],
    smallest: int,
    window: int,
    step: float,
) -> None:
    """From the smallest ranges up, the choice that costs least in estimated bits, counting error as bits."""
    for level in range(DEPTH):
        found, cost, choice, finer = fits[level], costs[level], choices[level], costs[max(level - 1, 0)]
        rows, columns, worth = found.shape[0], found.shape[1], 1 / (_BIT_ERROR * step * step)
        map_bits = 4
        if window:
            map_bits += bit_length(window_span(0, rows, window)[1] - 1)
            map_bits += bit_length(window_span(0, columns, window)[1] - 1)
        for y in range(rows):
            for x in range(columns):
                near = (found[max(y - 1, 0), x, MEAN] + found[y, max(x - 1, 0), MEAN]) / 2
                bits = 1 + 1.4 * math.sqrt(abs(found[y, x, MEAN] - near) * (smallest << level) / step)
                flat, mapped = found[y, x, FLAT_ERROR] * worth, found[y, x, MAPPED_ERROR] * worth + map_bits
                cost[y, x], choice[y, x] = bits + min(flat, mapped), _MAPPED if mapped < flat else _FLAT
                if level:
                    split = finer[2 * y, 2 * x] + finer[2 * y, 2 * x + 1]
                    split += finer[2 * y + 1, 2 * x] + finer[2 * y + 1, 2 * x + 1]
                    if split < cost[y, x]:
                        cost[y, x], choice[y, x] = split, _SPLIT


@inline
def _code_domain(stream: Stream, place: int, ranges: int, window: int, domain: float) -> int:
    first, count = window_span(place, ranges, window)
    return first + min(code_raw(stream, bit_length(count - 1), int64(domain) - first), count - 1)


@kernel
def _code_tree(
    stream: Stream,
    fits: tuple[np.ndarray, ...],
    choices: tuple[np.ndarray, ...],
    smallest: int,
    window: int,
    step: float,
    means: np.ndarray,
    ranges: np.ndarray,
) -> int:
    """The largest squares in raster order, each in Z order. One that juts out is split without a word."""
    (rows, columns), count, top = means.shape, 0, DEPTH - 1
    across = (columns + (1 << top) - 1) >> top
    place, end = 0, (((rows + (1 << top) - 1) >> top) * across) << 2 * top
    while place < end:
        y, x, level = (place >> 2 * top) // across << top, (place >> 2 * top) % across << top, top
        for bit in range(top):
            y, x = y | (place >> (2 * bit + 1) & 1) << bit, x | (place >> 2 * bit & 1) << bit
        while (y | x) & ((1 << level) - 1):
            level -= 1
        while level and y < rows and x < columns:
            inside = y + (1 << level) <= rows and x + (1 << level) <= columns
            index = _SPLIT_CONTEXT * NUMBER_BITS + level
            if inside and not code_bit(stream, index, int64(choices[level][y >> level, x >> level] == _SPLIT)):
                break
            level -= 1
        place += 1 << 2 * level
        if y >= rows or x >= columns:
            continue
        found, row, column, size, cells = fits[level], y >> level, x >> level, smallest << level, 1 << level
        fit, scale = found[row, column], 0
        if min(found.shape[0], found.shape[1]) > 1:
            wanted = int64(fit[SCALE]) * (choices[level][row, column] == _MAPPED)
            scale = min(max(code_number(stream, _SCALE_CONTEXTS + level, wanted, SIGNED), -UNIT), UNIT)
        mean = predict_mean(means, y, x, cells, cells)
        wanted = int64(np.rint((fit[MEAN] - mean) * size / step))
        mean += code_number(stream, _MEAN_CONTEXTS + 2 * level + (scale != 0), wanted, SIGNED) * step / size
        fill_block(means, y, x, cells, cells, mean)
        out = ranges[count]
        out[_Y], out[_X], out[_SIZE], out[_MEAN], out[_SCALE] = y * smallest, x * smallest, size, mean, scale
        if scale and window:
            out[_DOMAIN_Y] = size * _code_domain(stream, row, found.shape[0], window, fit[DOMAIN_ROW])
            out[_DOMAIN_X] = size * _code_domain(stream, column, found.shape[1], window, fit[DOMAIN_COLUMN])
            out[_TURN] = code_raw(stream, int64(3), int64(fit[TURN]))
        else:
            out[_DOMAIN_Y] = centred_corner(y * smallest, size, rows * smallest)
            out[_DOMAIN_X], out[_TURN] = centred_corner(x * smallest, size, columns * smallest), 0
        count += 1
    return count


@inline
def halve_domain(plane: np.ndarray, top: int, left: int, size: int, out: np.ndarray) -> float:
    """Average a domain 2×2 into `out`, and return its mean."""
    total = 0.0
    for y in range(size):
        upper, lower = plane[top + 2 * y, left:], plane[top + 2 * y + 1, left:]
        for x in range(size):
            first, second = uint64(2 * x), uint64(2 * x + 1)
            value = ((upper[first] + upper[second]) + (lower[first] + lower[second])) * np.float32(0.25)
            out[uint64(y), uint64(x)] = value
            total += value
    return total / (size * size)


@kernel
def _iterate(ranges: np.ndarray, plane: np.ndarray, rounds: int, zoom: int, halved: np.ndarray) -> None:
    for done in range(rounds):
        for found in ranges:
            top, left, size = int64(found[_Y]) * zoom, int64(found[_X]) * zoom, int64(found[_SIZE]) * zoom
            if not found[_SCALE]:
                if not done:
                    fill_block(plane, top, left, size, size, found[_MEAN])
                continue
            mean = halve_domain(plane, int64(found[_DOMAIN_Y]) * zoom, int64(found[_DOMAIN_X]) * zoom, size, halved)
            scale, turn = np.float32(found[_SCALE] / UNIT), int64(found[_TURN])
            offset = np.float32(found[_MEAN] - scale * mean)
            for y in range(size):
                for x in range(size):
                    row, column = turned(turn, y, x, size)
                    plane[uint64(top + y), uint64(left + x)] = offset + scale * halved[uint64(row), uint64(column)]
