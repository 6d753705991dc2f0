"""Building a plane's automaton bottom up, depth first, with backtracking.

Each node is tried as a leaf and as two halves. What is tried is painted, enters the pools and teaches the models, as
it will in the decoder; if the leaf wins after all, those are rolled back.
"""

import math
from typing import NamedTuple

import numpy as np

from voxkit.codecs.classic.wfa.automaton import (
    ADAPTIVE_BITS,
    BESIDE,
    BOTTOM,
    FIELDS,
    LEAF,
    LENGTH,
    LEVEL,
    SPLIT,
    START,
    TALL_HALVES,
    TILE,
    TOP,
    WIDE_HALVES,
    Automaton,
    code_ac,
    code_dc,
    code_split,
    code_term_count,
    code_terms,
    forced_split,
    new_automaton,
    new_maps,
    outside,
    place_half,
    reconstruct_mean,
)
from voxkit.codecs.classic.wfa.images import StateImages, add_to_pool, draw_leaf, new_images
from voxkit.codecs.classic.wfa.pursuit import (
    ERROR_WEIGHT,
    Pursuit,
    analyse,
    approximate,
    cache_spectrum,
    copy,
    new_pursuit,
)
from voxkit.entropy.binary_coder import LEARN, MODE, PRICE, Stream, bits_so_far
from voxkit.kernels.jit import inline, int64, kernel

_NEVER = 1e30
_LEAST_SPLIT = 14.0  # a leaf cheaper than this is not worth trying to split
_NODES, _ACS, _HALVES_DONE = range(3)
_AS_LEAF, _AS_HALVES = range(2)


class _Path(NamedTuple):
    """For each level, the node that is being tried and what a rollback to it needs."""

    nodes: np.ndarray
    ac: np.ndarray
    cost: np.ndarray  # _AS_LEAF, and _AS_HALVES so far
    marks: np.ndarray  # the _NODES and _ACS used before it, and _HALVES_DONE
    models: np.ndarray
    pools: np.ndarray
    used: np.ndarray  # the _NODES and _ACS used now


def infer(stream: Stream, plane: np.ndarray, step: float, pooled: bool) -> tuple[Automaton, np.ndarray]:
    """The automaton and its image. `stream` is an estimator that has learnt the planes before this one."""
    automaton, images, maps = new_automaton(*plane.shape), new_images(*plane.shape), new_maps(*plane.shape)
    widths = ((FIELDS, "i4"), (1 << TOP, "i4"), (2, "f8"), (3, "i8"), (ADAPTIVE_BITS, "i4"), (TOP + 1, "i4"))
    path = _Path._make([*(np.zeros((TOP + 1, width), dtype) for width, dtype in widths), np.zeros(2, np.int64)])
    work = new_pursuit()
    for y, x in np.ndindex(*(-(-size // TILE) for size in plane.shape)):
        path.nodes[TOP, :SPLIT] = y * TILE, x * TILE, TOP, 0
        _infer_tile(stream, images, work, automaton, path, plane, maps, step, pooled)
    nodes, ac = path.used
    return Automaton(*(array[:n].copy() for array, n in zip(automaton, (nodes, nodes, ac), strict=True))), images.canvas


@inline
def _direction(images: StateImages, work: Pursuit, plane: np.ndarray, node: np.ndarray, step: float) -> int:
    """The cut of a square whose halves have the sparser spectra."""
    spectrum, lean = work.lines[0], 0.0
    for choice in range(4):
        place_half(node, WIDE_HALVES + choice // 2, choice % 2, work.trial)
        analyse(images, plane, work.trial, int64(work.trial[LEVEL]), int64(BESIDE), step, spectrum)
        cost = 0.0
        for value in spectrum[1 : 1 << work.trial[LEVEL]]:
            cost += min(ERROR_WEIGHT * value * value, 1.5 + 3.5 * math.sqrt(abs(value)))
        lean += cost if choice < 2 else -cost
    return TALL_HALVES if lean > 0 else WIDE_HALVES


@inline
def _open(
    stream: Stream,
    images: StateImages,
    work: Pursuit,
    automaton: Automaton,
    path: _Path,
    plane: np.ndarray,
    maps: np.ndarray,
    step: float,
    pooled: bool,
    level: int,
) -> None:
    """Price the node as a leaf and, if halves might do better, begin on them."""
    node, cost, marks = path.nodes[level], path.cost[level], path.marks[level]
    split = forced_split(node, maps)
    cost[_AS_LEAF], cost[_AS_HALVES], stream[0][MODE] = _NEVER, 0.0 if split else _NEVER, PRICE
    marks[_NODES], marks[_ACS], marks[_HALVES_DONE] = path.used[_NODES], path.used[_ACS], 0
    if not split:
        cost[_AS_LEAF] = approximate(stream, images, work, plane, maps, step, pooled, node, path.ac[level])
        before = bits_so_far(stream)
        code_split(stream, node, split, maps)
        cost[_AS_LEAF] += bits_so_far(stream) - before
    stream[0][MODE] = LEARN
    if not split and level > BOTTOM and cost[_AS_LEAF] > _LEAST_SPLIT:
        copy(stream[2], path.models[level])
        copy(images.counts, path.pools[level])
        split, before = WIDE_HALVES if level & 1 else _direction(images, work, plane, node, step), bits_so_far(stream)
        code_split(stream, node, split, maps)
        cost[_AS_HALVES] = bits_so_far(stream) - before
    node[SPLIT] = split
    copy(node, automaton.nodes[path.used[_NODES]])
    path.used[_NODES] += 1


@inline
def _keep_leaf(
    stream: Stream,
    images: StateImages,
    work: Pursuit,
    automaton: Automaton,
    path: _Path,
    maps: np.ndarray,
    step: float,
    level: int,
) -> None:
    number, start = path.marks[level, _NODES], path.marks[level, _ACS]
    node = automaton.nodes[number]
    if node[SPLIT]:
        copy(path.models[level], stream[2])
        copy(path.pools[level], images.counts)
    node[SPLIT], node[START], path.used[_NODES], path.used[_ACS] = LEAF, start, number + 1, start + node[LENGTH]
    copy(path.ac[level][: node[LENGTH]], automaton.ac[start:])
    code_split(stream, node, int64(node[SPLIT]), maps)
    code_dc(stream, node, maps)
    code_term_count(stream, node)
    automaton.means[number] = reconstruct_mean(node, maps, step)
    code_ac(stream, node, automaton.ac, maps, work.sizes)
    code_terms(stream, node)
    draw_leaf(images, automaton, number, step, int64(1))


@kernel
def _infer_tile(
    stream: Stream,
    images: StateImages,
    work: Pursuit,
    automaton: Automaton,
    path: _Path,
    plane: np.ndarray,
    maps: np.ndarray,
    step: float,
    pooled: bool,
) -> None:
    level, fresh = int64(TOP), True
    while level <= TOP:
        node, cost, marks = path.nodes[level], path.cost[level], path.marks[level]
        if fresh:
            _open(stream, images, work, automaton, path, plane, maps, step, pooled, level)
        if marks[_HALVES_DONE] < 2 and cost[_AS_HALVES] < cost[_AS_LEAF]:
            place_half(node, node[SPLIT], marks[_HALVES_DONE], path.nodes[level - 1])
            marks[_HALVES_DONE] += 1
            fresh = not outside(path.nodes[level - 1], maps)
            level -= fresh
            continue
        if cost[_AS_LEAF] <= cost[_AS_HALVES]:
            _keep_leaf(stream, images, work, automaton, path, maps, step, level)
        for drop in range(0, 4 * pooled, 2):
            if add_to_pool(images, automaton.nodes, marks[_NODES], level - drop, int64(1)):
                cache_spectrum(images, work, node, level - drop, int64(BESIDE), step)
        level, fresh = level + 1, False
        if level <= TOP:
            path.cost[level, _AS_HALVES] += min(cost[_AS_LEAF], cost[_AS_HALVES])
