"""The `rohr` codec, after Zhang: the surprises of an overlapping hierarchy, largest first, in buckets."""

import math

import numpy as np

from voxkit.codecs.classic.budget import cut_to_budget
from voxkit.codecs.classic.slice_model import SliceDecoder, SliceModel
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Grid
from voxkit.core.geometry import Shape
from voxkit.entropy.fields import bit_length
from voxkit.entropy.multirange import code_bits, code_gamma, code_powers_of_two, code_quadrangle, new_cursor
from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.transforms.overlap_hierarchy import decompose, layers, recompose

_KEPT_BITS = 4  # the paper's w
_LABELS = 48 << (_KEPT_BITS + 1)
_WINDOW = 32


def encode(cubes: np.ndarray, grid: Grid, options: CodingOptions) -> Coded:
    frame = SliceModel.fit(cubes, grid, options, whole=True)
    lifts = _lifts((grid.channels, *grid.cube[1:]), frame)

    def embed(number: int, limit: int) -> tuple[bytes, np.ndarray]:
        nodes = decompose(frame.planes(cubes[number], whole=True)[0])
        starts, order = np.zeros(_LABELS + 1, np.int64), np.empty(nodes.size, np.int32)
        _fill_buckets(nodes, lifts, np.empty(nodes.size, np.uint16), starts, order)
        data, cursor, ends = np.zeros(limit, np.uint8), new_cursor(writing=True), np.zeros(_LABELS, np.int64)
        _code_buckets(cursor, data, nodes, lifts, starts, order, ends, np.empty(_WINDOW, np.int64))
        if cursor[0] > 8 * limit:
            ends[: np.argmax(ends > 0) or _LABELS] = limit
        return data[: -(-cursor[0] // 8)].tobytes(), np.maximum.accumulate(ends[::-1])

    payloads = cut_to_budget(embed, grid.count, cubes[0].size, frame.budget(grid, options))
    return frame.coded("rohr", grid, payloads)


def make_decoder(model: bytes, grid: Grid) -> SliceDecoder:
    return SliceDecoder(SliceModel.read(model, grid), grid, _read_planes)


def _read_planes(payload: np.ndarray, shape: Shape, frame: SliceModel) -> np.ndarray:
    nodes, lifts = np.zeros(math.prod(shape), np.int64), _lifts(shape[1:], frame)
    starts, ends, recent = (np.zeros(size, np.int64) for size in (_LABELS + 1, _LABELS, _WINDOW))
    cursor, order = new_cursor(writing=False), np.empty(0, np.int32)
    label = _code_buckets(cursor, payload.copy(), nodes, lifts, starts, order, ends, recent)
    return recompose(nodes, shape[1:], _least_size(label) >> (lifts + np.int64(1)) if label else None)[None]


def _lifts(shape: Shape, frame: SliceModel) -> np.ndarray:
    """For each node, the bits by which its surprise is shifted up to choose its bucket.

    Values double from layer to layer, but an error in one does a quarter less to the picture than an error one
    layer down. Unshifted, as in the paper, coarse nodes are sent too early.
    """
    halved = layers(shape)
    counts = [1, *(before * (along - along // 2) * after // shape[0] for before, along, after in reversed(halved))]
    by_layer = 2 * len(halved) // 5 - 2 * np.arange(len(halved), -1, -1) // 5
    return np.repeat(np.add.outer(by_layer, frame.boosts).astype(np.uint8), np.repeat(counts, shape[0]))


@inline
def bucket_label(surprise: int, kept_bits: int) -> int:
    """Logarithmic coalescing: the number of bits dropped, the bits kept, the sign."""
    dropped = bit_length(abs(surprise) >> kept_bits)
    return (dropped << kept_bits | abs(surprise) >> dropped) << 1 | (surprise < 0)


@inline
def _least_size(label: int) -> int:
    return (label >> 1 & ((1 << _KEPT_BITS) - 1)) << (label >> (_KEPT_BITS + 1))


@kernel
def _fill_buckets(
    nodes: np.ndarray, lifts: np.ndarray, labels: np.ndarray, starts: np.ndarray, order: np.ndarray
) -> None:
    """A counting sort: bucket n is `order[starts[n]:starts[n + 1]]`."""
    for node in range(nodes.size):
        labels[node] = bucket_label(nodes[node] << lifts[node], _KEPT_BITS)
        starts[labels[node]] += 1
    for label in range(_LABELS):
        starts[label + 1] += starts[label]
    for node in range(nodes.size - 1, -1, -1):
        starts[labels[node]] -= 1
        order[uint64(starts[labels[node]])] = node


@kernel
def _code_buckets(
    cursor: np.ndarray,
    data: np.ndarray,
    nodes: np.ndarray,
    lifts: np.ndarray,
    starts: np.ndarray,
    order: np.ndarray,
    ends: np.ndarray,
    recent: np.ndarray,
) -> int:
    """Write the buckets, noting in `ends` the bytes so far after each; or, with none in `starts`, read `nodes`.

    Returns the label of the last bucket begun, or 0 if all were coded.
    """
    label, last_bit, writing = _LABELS, 8 * data.size, cursor[1]
    while True:
        following, widest, node = label - 1, int64(0), -1
        while writing and following > 0 and starts[following] == starts[following + 1]:
            following -= 1
        drop = code_gamma(cursor, data, label - following)
        if cursor[0] > last_bit:
            return label
        label -= drop
        if label < 2:
            return 0
        members = order[starts[label] : starts[label + 1]]
        for member in members:
            widest, node = max(widest, member - node), member
        count, widest = code_gamma(cursor, data, members.size), code_gamma(cursor, data, widest)
        dropped, node, total = label >> (_KEPT_BITS + 1), -1, 0
        for slot in range(_WINDOW):
            recent[slot] = 0
        for position in range(count):
            gap, mean = members[position] - node if writing else 0, total // _WINDOW
            if code_bits(cursor, data, 1, gap > mean) or mean == 0:
                gap = mean + 1 + code_quadrangle(cursor, data, gap - mean - 1, max(widest - mean, 0))
            else:
                gap = mean - code_powers_of_two(cursor, data, mean - gap, mean)
            node += gap
            if node >= nodes.size:
                return label
            amendment = code_bits(cursor, data, max(dropped - lifts[node], 0), abs(nodes[node]))
            if cursor[0] > last_bit:
                return label
            size = _least_size(label) >> lifts[node] | amendment
            nodes[node] = -size if label & 1 else size
            total, recent[position % _WINDOW] = total + gap - recent[position % _WINDOW], gap
        ends[label] = (cursor[0] + 7) // 8
