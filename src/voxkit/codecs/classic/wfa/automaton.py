"""The automaton of one plane, and how it is written and read.

Its states are the nodes of a bintree over each 64×64 tile, listed parents first. A node of level n has 2ⁿ pixels: a
square, or half of one, wide or tall. A leaf is a DC part, its mean; an AC part, the first cosines in order of
frequency; and an MP part, weighted images of earlier states. A tall node is handled as its transpose.
"""

import math
from typing import NamedTuple

import numpy as np

from voxkit.codecs.classic.blocks import fill_block, predict_mean
from voxkit.entropy.binary_coder import COUNT, NONZERO, NUMBER_BITS, SIGNED, Stream, code_bit, code_number, spent
from voxkit.entropy.fields import bit_length
from voxkit.kernels.calls import stay_a_call
from voxkit.kernels.jit import inline, int64, kernel, uint64

TILE, CELL = 64, 4
TOP, BOTTOM = 12, 4  # their levels
POOL_TOP = 10  # larger leaves have no MP part
MOST_TERMS = 2
WEIGHT_UNIT = 4
# The first ranks name what lies before a wide leaf along x (even ranks) and y (odd): below STRETCHED its last column
# or row, stretched over the leaf, and then the whole block. Later ranks count back through the pool.
STRETCHED, BESIDE = 2, 4

# A row of `nodes`. Each term of the MP part takes three columns from TERM on.
Y, X, LEVEL, TALL, SPLIT, DC, LENGTH, START, TERMS, TERM = range(10)
RANK, MIRROR, WEIGHT = range(3)  # MIRROR: 1 flips x and 2 flips y
FIELDS = TERM + 3 * MOST_TERMS
LEAF, WIDE_HALVES, TALL_HALVES = range(3)  # values of SPLIT; a half is always cut into squares
MEANS, LEVELS, DENSITIES = range(3)  # the maps of cells, from which contexts are drawn

_LEVELS = TOP + 1
_SPLITS, _DIRECTION, _DCS, _TERM_COUNTS, _RANKS, _TURNS, _WEIGHTS, _LENGTHS, _ACS, _CONTEXTS = np.cumsum(
    [0, _LEVELS, 1, 2 * _LEVELS, _LEVELS, 4, BESIDE + 1, 3, 24, 90]
).tolist()
ADAPTIVE_BITS = _CONTEXTS * NUMBER_BITS
_NEAR_CLASSES = np.searchsorted([1, 2, 3, 5, 7, 10, 15, 25, 50], np.arange(51), "right")


def _scan_order() -> np.ndarray:
    """The (v, u) of the cosines of level n, by rising frequency, from row 2ⁿ."""
    order = np.zeros((2 << TOP, 2), np.uint8)
    for level in range(BOTTOM, TOP + 1):
        v, u = np.indices((1 << level // 2, 1 << (level + 1) // 2)).reshape(2, -1)
        frequency = (v << level % 2) + u
        order[1 << level : 2 << level] = np.column_stack([v, u])[np.lexsort((v, frequency))]
    return order


SCAN = _scan_order()


class Automaton(NamedTuple):
    nodes: np.ndarray
    means: np.ndarray  # of each leaf
    ac: np.ndarray  # in steps; a leaf's are `ac[START:START + LENGTH]`


def new_automaton(height: int, width: int) -> Automaton:
    """With room for any tree. Both sizes are multiples of CELL."""
    count = 2 * (height // CELL + 4) * (width // CELL + 4)
    return Automaton(np.zeros((count, FIELDS), np.int32), np.zeros(count, np.float32), np.zeros(height * width, "i4"))


def new_maps(height: int, width: int) -> np.ndarray:
    return np.zeros((3, height // CELL, width // CELL), np.float32)


def new_sizes() -> np.ndarray:
    """For `ac_context`: the magnitudes coded so far in one leaf, at (v + 2, u + 2). All zero between leaves."""
    return np.zeros((TILE + 4, TILE + 4), np.int32)


@inline
def wide_shape(level: int) -> tuple[int, int]:
    """The height and width of a node that is not tall."""
    return 1 << (level >> 1), 1 << ((level + 1) >> 1)


@inline
def extent(node: np.ndarray) -> tuple[int, int]:
    short, long = wide_shape(node[LEVEL])
    return (long, short) if node[TALL] else (short, long)


@inline
def place_half(node: np.ndarray, split: int, which: int, half: np.ndarray) -> None:
    """Put into `half` where the first or second half of `node` lies. They may be the same row."""
    height, width = extent(node)
    sideways = width > height or (width == height and split == TALL_HALVES)
    half[Y], half[X] = node[Y] + (0 if sideways else which * height // 2), node[X] + sideways * which * width // 2
    half[LEVEL], half[TALL] = node[LEVEL] - 1, sideways and width == height


@inline
def place_beside(node: np.ndarray, rank: int, out: np.ndarray) -> bool:
    """Put into `out` where the block of a rank below BESIDE lies, and say whether the plane has it."""
    height, width = extent(node)
    above = rank & 1 != node[TALL]
    out[Y], out[X] = node[Y] - (height if above else 0), node[X] - (0 if above else width)
    out[LEVEL], out[TALL] = node[LEVEL], node[TALL]
    return min(out[Y], out[X]) >= 0


@inline
def forced_split(node: np.ndarray, maps: np.ndarray) -> int:
    """A node that juts out of the plane is split without a word."""
    height, width = extent(node)
    if node[X] + width > maps.shape[2] * CELL:
        return TALL_HALVES
    return WIDE_HALVES if node[Y] + height > maps.shape[1] * CELL else LEAF


@inline
def outside(node: np.ndarray, maps: np.ndarray) -> bool:
    return node[Y] >= maps.shape[1] * CELL or node[X] >= maps.shape[2] * CELL


@kernel
def around(cells: np.ndarray, node: np.ndarray) -> float:
    stay_a_call()
    height, width = extent(node)
    return predict_mean(cells, node[Y] // CELL, node[X] // CELL, height // CELL, width // CELL)


@kernel
def mark(cells: np.ndarray, node: np.ndarray, value: float) -> None:
    stay_a_call()
    height, width = extent(node)
    fill_block(cells, node[Y] // CELL, node[X] // CELL, height // CELL, width // CELL, value)


@kernel
def code_split(stream: Stream, node: np.ndarray, split: int, maps: np.ndarray) -> int:
    stay_a_call()
    level = int64(node[LEVEL])
    if level == BOTTOM:
        return LEAF
    finer = min(max(int64(level + 1.5 - around(maps[LEVELS], node)), 0), 3)
    if not code_bit(stream, (_SPLITS + level) * NUMBER_BITS + finer, int64(split != LEAF)):
        return LEAF
    return WIDE_HALVES + (
        0 if level & 1 else code_bit(stream, _DIRECTION * NUMBER_BITS + level, int64(split == TALL_HALVES))
    )


@inline
def dc_step(node: np.ndarray, step: float) -> float:
    return step / math.sqrt(1 << node[LEVEL])


@kernel
def code_dc(stream: Stream, node: np.ndarray, maps: np.ndarray) -> None:
    stay_a_call()
    busy = around(maps[LEVELS], node) < node[LEVEL] + 0.75
    node[DC] = code_number(stream, _DCS + 2 * node[LEVEL] + busy, int64(node[DC]), SIGNED)


@kernel
def code_term_count(stream: Stream, node: np.ndarray) -> None:
    stay_a_call()
    count, first = int64(0), (_TERM_COUNTS + node[LEVEL]) * NUMBER_BITS
    while (
        node[LEVEL] <= POOL_TOP and count < MOST_TERMS and code_bit(stream, first + count, int64(count < node[TERMS]))
    ):
        count += 1
    node[TERMS] = count


@inline
def reconstruct_mean(node: np.ndarray, maps: np.ndarray, step: float) -> float:
    mean = around(maps[MEANS], node) + node[DC] * dc_step(node, step)
    mark(maps[MEANS], node, mean)
    mark(maps[LEVELS], node, float(int64(node[LEVEL])))
    return mean


@inline
def length_context(node: np.ndarray, maps: np.ndarray) -> int:
    density = around(maps[DENSITIES], node)
    expected = int64(density * density * (2 << node[LEVEL]))
    return _LENGTHS + 2 * min(bit_length(expected), 11) + (node[TERMS] > 0)


@inline
def ac_context(sizes: np.ndarray, level: int, index: int) -> int:
    v, u = int64(SCAN[uint64((1 << level) + index), 0]), int64(SCAN[uint64((1 << level) + index), 1])
    above, here, below = sizes[uint64(v + 1)], sizes[uint64(v + 2)], sizes[uint64(v + 3)]
    near = 2 * (above[uint64(u + 2)] + here[uint64(u + 1)]) + above[uint64(u + 1)] + above[uint64(u + 3)]
    near += here[uint64(u)] + sizes[uint64(v), uint64(u + 2)] + below[uint64(u + 1)]
    kind = 3 * ((level > 6) + (level > 8)) + (0 if index < 3 else 1 if v == 0 or u == 0 else 2)
    return _ACS + 10 * kind + _NEAR_CLASSES[uint64(min(near, 50))]


@inline
def note_size(sizes: np.ndarray, level: int, index: int, size: int) -> None:
    at = uint64((1 << level) + index)
    sizes[uint64(SCAN[at, 0] + 2), uint64(SCAN[at, 1] + 2)] = min(size, 50)


@kernel
def code_ac(stream: Stream, node: np.ndarray, ac: np.ndarray, maps: np.ndarray, sizes: np.ndarray) -> None:
    """The length, then the weights. The last is not 0."""
    stay_a_call()
    level, first = int64(node[LEVEL]), node[START] - 1
    length = node[LENGTH] = min(
        code_number(stream, length_context(node, maps), int64(node[LENGTH]), COUNT), (1 << level) - 1
    )
    for index in range(1, length + 1):
        kind = SIGNED if index < length else NONZERO
        value = code_number(stream, ac_context(sizes, level, index), int64(ac[first + index]), kind)
        ac[first + index] = value
        note_size(sizes, level, index, abs(value))
    for index in range(1, length + 1):
        note_size(sizes, level, index, 0)
    mark(maps[DENSITIES], node, math.sqrt(length / (1 << level)))


@kernel
def code_terms(stream: Stream, node: np.ndarray) -> None:
    stay_a_call()
    for number in range(node[TERMS]):
        term = node[TERM + 3 * number :]
        term[RANK] = code_number(stream, _RANKS + 2 * number + (node[LEVEL] > 7), int64(term[RANK]), COUNT)
        kind, wanted, turn = min(term[RANK], BESIDE), int64(term[MIRROR] << 1 | (term[WEIGHT] < 0)), int64(1)
        for place in range(2, -1, -1):
            turn = turn << 1 | code_bit(stream, (_TURNS + kind) * NUMBER_BITS + turn, wanted >> place & 1)
        size = 1 + code_number(stream, _WEIGHTS + kind // 2, int64(abs(term[WEIGHT]) - 1), COUNT)
        term[MIRROR], term[WEIGHT] = turn >> 1 & 3, 0 if spent(stream) else -size if turn & 1 else size


@kernel
def code_dc_part(stream: Stream, automaton: Automaton, maps: np.ndarray, step: float, waiting: np.ndarray) -> int:
    """The tree, with each leaf's mean and its number of terms. `waiting` is a stack of nodes. Returns their number."""
    count = 0
    for y in range(0, maps.shape[1] * CELL, TILE):
        for x in range(0, maps.shape[2] * CELL, TILE):
            waiting[0, Y], waiting[0, X], waiting[0, LEVEL], waiting[0, TALL], top = y, x, TOP, 0, 0
            while top >= 0:
                if outside(waiting[top], maps):
                    top -= 1
                    continue
                node = automaton.nodes[count]
                for field in range(SPLIT):
                    node[field] = waiting[top, field]
                node[SPLIT] = forced_split(node, maps) or code_split(stream, node, int64(node[SPLIT]), maps)
                if node[SPLIT]:
                    place_half(node, node[SPLIT], 1, waiting[top])
                    place_half(node, node[SPLIT], 0, waiting[top + 1])
                else:
                    code_dc(stream, node, maps)
                    code_term_count(stream, node)
                    automaton.means[count] = reconstruct_mean(node, maps, step)
                count, top = count + 1, top + (1 if node[SPLIT] else -1)
    return count


@kernel
def code_ac_part(stream: Stream, automaton: Automaton, maps: np.ndarray, sizes: np.ndarray) -> None:
    start = 0
    for number in range(len(automaton.nodes)):
        node = automaton.nodes[number]
        if node[SPLIT] == LEAF:
            node[START] = start
            code_ac(stream, node, automaton.ac, maps, sizes)
            start += node[LENGTH]


@kernel
def code_mp_part(stream: Stream, nodes: np.ndarray) -> None:
    for number in range(len(nodes)):
        if nodes[number, SPLIT] == LEAF:
            code_terms(stream, nodes[number])
