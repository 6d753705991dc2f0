"""The images of an automaton's states, at any power-of-two zoom.

A finished state's image is the part of the canvas that it covers. Blocks are float32 arrays with rows at least a
tile long, so that lanes may run past a narrow block.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from voxkit.codecs.classic.wfa.automaton import (
    BESIDE,
    BOTTOM,
    CELL,
    LEAF,
    LENGTH,
    LEVEL,
    MIRROR,
    POOL_TOP,
    RANK,
    SCAN,
    SPLIT,
    START,
    TALL,
    TERM,
    TERMS,
    TILE,
    TOP,
    WEIGHT,
    WEIGHT_UNIT,
    Automaton,
    X,
    Y,
    extent,
    mark,
    place_beside,
    wide_shape,
)
from voxkit.kernels.calls import stay_a_call
from voxkit.kernels.jit import int64, kernel, uint64
from voxkit.kernels.lanes import WIDTH, load, splat, store
from voxkit.transforms.dct import dct_matrix

POOL = 512  # the latest states of a level, which a term may name
RING = 1024  # also holds those that come back into the pool when a tile's states are rolled back
SMOOTHINGS = 4
_BRIGHTEST = np.float32(1 << 24)


class StateImages(NamedTuple):
    canvas: np.ndarray
    cosines: np.ndarray  # (log2 of the edge, frequency, pixel)
    transposed: np.ndarray  # (log2 of the edge, pixel, frequency)
    blocks: np.ndarray  # three to work in
    members: np.ndarray  # (level, number % RING): the node that is each state of a level's pool
    counts: np.ndarray  # of the states that have entered each level's pool
    beside: np.ndarray  # where a neighbouring block lies


@functools.lru_cache(2)
def _initial_basis(zoom: int) -> tuple[np.ndarray, np.ndarray]:
    """Zoomed cosines are scaled so that averaging them gives the unzoomed ones."""
    cosines = np.zeros((7, TILE, TILE * zoom), np.float32)
    for power in range(2, 7):
        fine = dct_matrix(zoom << power)[: 1 << power]
        gains = dct_matrix(1 << power)[:, 0] * zoom / np.cumsum(fine, axis=1)[:, zoom - 1]
        cosines[power, : 1 << power, : zoom << power] = fine * gains[:, None]
    return cosines, np.ascontiguousarray(cosines.swapaxes(1, 2))


def new_images(height: int, width: int, zoom: int = 1) -> StateImages:
    canvas, blocks = np.zeros((height * zoom, width * zoom), "f4"), np.zeros((3, TILE * zoom, TILE * zoom), "f4")
    pools = (np.zeros(shape, np.int32) for shape in ((TOP + 1, RING), TOP + 1, SPLIT))
    return StateImages(canvas, *_initial_basis(zoom), blocks, *pools)


def render(automaton: Automaton, height: int, width: int, step: float, zoom: int = 1) -> np.ndarray:
    images = new_images(height, width, zoom)
    _render(images, automaton, step, zoom, np.empty(TOP + 1, np.int64))
    return images.canvas


@kernel
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray, rows: int, inner: int, columns: int) -> None:
    stay_a_call()
    for row in range(rows):
        weights = left[row]
        for column in range(0, columns, WIDTH):
            total = splat(np.float32(0))
            for k in range(inner):
                total += load(right, k * right.shape[1] + column) * weights[k]
            store(out, row * out.shape[1] + column, total)


@kernel
def fetch(plane: np.ndarray, node: np.ndarray, level: int, rank: int, zoom: int, out: np.ndarray) -> float:
    """A node's part of `plane`, wide; halved if `level` is below its own, or stretched by `rank`. Returns the mean."""
    stay_a_call()
    (height, width), top, left, total = wide_shape(level), node[Y] * zoom, node[X] * zoom, 0.0
    halved, tall = node[LEVEL] > level, node[TALL]
    for y in range(height * zoom):
        for x in range(width * zoom):
            row = (height - 1) * zoom + (y & (zoom - 1)) if rank == 1 else y
            column = (width - 1) * zoom + (x & (zoom - 1)) if rank == 0 else x
            down, across = (column, row) if tall else (row, column)
            if halved:
                upper, lower = plane[uint64(top + 2 * down)], plane[uint64(top + 2 * down + 1)]
                first, second = uint64(left + 2 * across), uint64(left + 2 * across + 1)
                value = ((upper[first] + upper[second]) + (lower[first] + lower[second])) * np.float32(0.25)
            else:
                value = plane[uint64(top + down), uint64(left + across)]
            out[uint64(y), uint64(x)] = value
            total += value
    return total / (height * width * zoom * zoom)


@kernel
def draw_leaf(images: StateImages, automaton: Automaton, number: int, step: float, zoom: int) -> None:
    stay_a_call()
    node, block, spectrum, other = automaton.nodes[number], images.blocks[0], images.blocks[1], images.blocks[2]
    level, rows, columns = int64(node[LEVEL]), int64(0), int64(0)
    height, width = wide_shape(level)[0] * zoom, wide_shape(level)[1] * zoom
    scan = SCAN[(1 << level) + 1 : (1 << level) + 1 + node[LENGTH]]
    for index in range(len(scan)):
        rows, columns = max(rows, int64(scan[index, 0]) + 1), max(columns, int64(scan[index, 1]) + 1)
    for v in range(rows):
        for u in range(columns):
            spectrum[v, u] = 0
    for index in range(len(scan)):
        spectrum[scan[index, 0], scan[index, 1]] = automaton.ac[node[START] + index] * step
    multiply(spectrum, images.cosines[(level + 1) >> 1], other, rows, columns, width)
    multiply(images.transposed[level >> 1], other, block, height, rows, width)
    for term in range(TERM, TERM + 3 * node[TERMS], 3):
        state, back = images.beside, int64(node[term + RANK] - BESIDE)
        if back >= 0:
            state = automaton.nodes[images.members[level, (images.counts[level] - 1 - back) % RING]]
        if back < min(images.counts[level], POOL) if back >= 0 else place_beside(node, back + BESIDE, state):
            mean, weight = (
                fetch(images.canvas, state, level, back + BESIDE, zoom, other),
                node[term + WEIGHT] / WEIGHT_UNIT,
            )
            for y in range(height):
                row = other[height - 1 - y if node[term + MIRROR] & 2 else y]
                for x in range(width):
                    block[y, x] += weight * (row[uint64(width - 1 - x if node[term + MIRROR] & 1 else x)] - mean)
    top, left, tall, mean = node[Y] * zoom, node[X] * zoom, node[TALL], automaton.means[number]
    for y in range(height):
        for x in range(width):
            value = min(max(block[uint64(y), uint64(x)] + mean, -_BRIGHTEST), _BRIGHTEST)
            images.canvas[uint64(top + (x if tall else y)), uint64(left + (y if tall else x))] = value


@kernel
def add_to_pool(images: StateImages, nodes: np.ndarray, number: int, level: int, zoom: int) -> bool:
    """Let a finished state into the pool of `level`, unless it is nearly flat or juts out."""
    stay_a_call()
    node = nodes[number]
    height, width = extent(node)
    if (node[Y] + height) * zoom > images.canvas.shape[0] or (node[X] + width) * zoom > images.canvas.shape[1]:
        return False
    if not BOTTOM <= level <= POOL_TOP or (node[SPLIT] == LEAF and node[LENGTH] < 3 and node[TERMS] == 0):
        return False
    images.members[level, images.counts[level] % RING] = number
    images.counts[level] += 1
    return True


@kernel
def _render(images: StateImages, automaton: Automaton, step: float, zoom: int, unfinished: np.ndarray) -> None:
    nodes, depth = automaton.nodes, 0
    for number in range(len(nodes)):
        while depth and nodes[unfinished[depth - 1], LEVEL] <= nodes[number, LEVEL]:
            depth -= 1
            for drop in (0, 2):
                add_to_pool(images, nodes, unfinished[depth], nodes[unfinished[depth], LEVEL] - drop, zoom)
        if nodes[number, SPLIT] == LEAF:
            draw_leaf(images, automaton, number, step, zoom)
        unfinished[depth], depth = number, depth + 1


def smooth(canvas: np.ndarray, nodes: np.ndarray, step: float, strength: int, zoom: int = 1) -> np.ndarray:
    """Spread the jumps at the edges of leaves, first across columns and then across rows."""
    if not strength:
        return canvas
    extents = np.empty((2, canvas.shape[0] // zoom // CELL, canvas.shape[1] // zoom // CELL), np.float32)
    _mark_extents(nodes, extents)
    for spans in (extents[1], extents[0].T):
        canvas = np.array(canvas, order="C")
        _smooth_rows(canvas, np.ascontiguousarray(spans), math.ldexp(step, strength - 3), zoom)
        canvas = canvas.T
    return canvas


@kernel
def _mark_extents(nodes: np.ndarray, extents: np.ndarray) -> None:
    for number in range(len(nodes)):
        node = nodes[number]
        if node[SPLIT] == LEAF:
            height, width = extent(node)
            mark(extents[0], node, float(height))
            mark(extents[1], node, float(width))


@kernel
def _smooth_rows(canvas: np.ndarray, widths: np.ndarray, limit: float, zoom: int) -> None:
    """A jump is what the slopes on both sides do not explain. One far above `limit` is the picture's own."""
    for y in range(len(canvas)):
        row, spans = canvas[y], widths[y // (CELL * zoom)]
        cell = int64(spans[0]) // CELL
        while cell < len(spans):
            x = cell * CELL * zoom
            jump = (row[x] - row[x - 1]) - 0.25 * (row[x + 1] - row[x] + row[x - 1] - row[x - 2])
            jump *= 0.4 * limit * limit / (limit * limit + jump * jump)
            for away in range(zoom):
                share = jump * (zoom - away) * (zoom - away) / (zoom * zoom)
                row[x - 1 - away] += share
                row[x + away] -= share
            cell += int64(spans[cell]) // CELL
