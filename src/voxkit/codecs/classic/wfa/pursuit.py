"""Approximating one node: rate-distortion matching pursuit over the pool, then cosines for what is left.

All works on spectra in scan order and in steps, where mirroring a state only changes signs. Cost is bits plus
squared error times `ERROR_WEIGHT`.
"""

from typing import NamedTuple

import numpy as np

from voxkit.codecs.classic.wfa.automaton import (
    BESIDE,
    DC,
    FIELDS,
    LENGTH,
    LEVEL,
    MEANS,
    MIRROR,
    MOST_TERMS,
    POOL_TOP,
    RANK,
    SCAN,
    TERM,
    TERMS,
    TOP,
    WEIGHT,
    WEIGHT_UNIT,
    ac_context,
    around,
    code_dc,
    code_term_count,
    code_terms,
    dc_step,
    length_context,
    new_sizes,
    note_size,
    place_beside,
    wide_shape,
)
from voxkit.codecs.classic.wfa.images import POOL, RING, StateImages, fetch, multiply
from voxkit.entropy.binary_coder import COUNT, NUMBER_BITS, SIGNED, Stream, bits_so_far, code_number, price_bit
from voxkit.entropy.fields import bit_length
from voxkit.kernels.calls import stay_a_call
from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.kernels.lanes import WIDTH, any_lane, load, splat, store
from voxkit.kernels.scratch import scratch

ERROR_WEIGHT = 17.0
_LEAST_TO_GAIN = 10.0  # a leaf cheaper than this cannot repay a term
_TARGET, _REST = range(2)


class Pursuit(NamedTuple):
    spectra: np.ndarray  # of the pools' states: from RING << level, as (group, frequency, lane)
    energies: np.ndarray  # by level, then by number % RING
    lines: np.ndarray  # (_TARGET or _REST, frequency)
    strong: np.ndarray  # (mirror parity, entry): the frequencies that a search looks at; entry 0 is their number
    trial: np.ndarray  # a node
    trial_ac: np.ndarray
    sizes: np.ndarray
    gains: np.ndarray  # a lane each


def new_pursuit() -> Pursuit:
    return Pursuit(
        scratch("wfa pools", RING << (POOL_TOP + 1), np.float32),
        np.zeros((POOL_TOP + 1) * RING, np.float32),
        np.zeros((2, 1 << TOP), np.float32),
        np.zeros((4, (1 << POOL_TOP) + 1), np.int32),
        np.zeros(FIELDS, np.int32),
        np.zeros(1 << TOP, np.int32),
        new_sizes(),
        np.zeros(WIDTH, np.float32),
    )


@kernel
def analyse(
    images: StateImages, plane: np.ndarray, node: np.ndarray, level: int, rank: int, step: float, out: np.ndarray
) -> float:
    """The spectrum of a node's part of `plane` at the size of `level`. Returns the mean."""
    stay_a_call()
    (height, width), block, other = wide_shape(level), images.blocks[0], images.blocks[1]
    mean, scale = fetch(plane, node, level, rank, int64(1), block), np.float32(1 / step)
    multiply(images.cosines[level >> 1], block, other, height, height, width)
    multiply(other, images.transposed[(level + 1) >> 1], block, height, width, width)
    for index in range(1, 1 << level):
        at = uint64((1 << level) + index)
        out[uint64(index)] = block[SCAN[at, 0], SCAN[at, 1]] * scale
    return mean


@inline
def _entry(level: int, count: int, rank: int) -> tuple[int, int]:
    """Where a state's spectrum starts and where its energy is. The blocks beside take the room of unused levels."""
    if rank < BESIDE:
        return rank, rank
    slot = (count - 1 - rank + BESIDE) % RING
    return ((RING + slot // WIDTH * WIDTH) << level) + slot % WIDTH, level * RING + slot


@kernel
def cache_spectrum(images: StateImages, work: Pursuit, node: np.ndarray, level: int, rank: int, step: float) -> None:
    """Keep the spectrum of the state that has this rank now."""
    stay_a_call()
    spectrum, (first, slot), energy = work.lines[_REST], _entry(level, int64(images.counts[level]), rank), 0.0
    analyse(images, images.canvas, node, level, rank, step, spectrum)
    for index in range(1, 1 << level):
        work.spectra[uint64(first + index * WIDTH)] = spectrum[index]
        energy += spectrum[index] * spectrum[index]
    work.energies[slot] = energy


@inline
def _parity(level: int, index: int) -> int:
    at = uint64((1 << level) + index)
    return (int64(SCAN[at, 0]) & 1) << 1 | (int64(SCAN[at, 1]) & 1)


@inline
def _mirror_sign(mirror: int, parity: int) -> np.float32:
    return np.float32(-1 if 0 < mirror & parity < 3 else 1)


@kernel
def _quantise(stream: Stream, work: Pursuit, maps: np.ndarray) -> float:
    """Give the trial the AC part that suits the rest best, and return the cost of all but its DC part.

    Each weight takes the nearest step or the next one toward zero, and the part ends where that is cheapest.
    """
    stay_a_call()
    node, rest, sizes = work.trial, work.lines[_REST], work.sizes
    level, last, energy = int64(node[LEVEL]), 0, 0.0
    for index in range(1, 1 << level):
        energy += rest[index] * rest[index]
        last = index if abs(rest[index]) > 0.6 else last
    lengths, before = length_context(node, maps), bits_so_far(stream)
    code_term_count(stream, node)
    code_terms(stream, node)
    running = bits_so_far(stream) - before + ERROR_WEIGHT * energy
    best, node[LENGTH] = running + price_bit(stream, lengths * NUMBER_BITS, 0), 0
    for index in range(1, last + 1):
        context, size, steps = ac_context(sizes, level, index), abs(rest[index]), 0
        change = price_bit(stream, context * NUMBER_BITS, 0)
        for candidate in range(max(int64(size - 0.5), 1), int64(size + 0.5) + 1):
            before = bits_so_far(stream)
            code_number(stream, context, candidate, SIGNED)
            cost = bits_so_far(stream) - before + ERROR_WEIGHT * candidate * (candidate - 2 * size)
            if cost < change:
                change, steps = cost, candidate
        running += change
        work.trial_ac[index - 1] = -steps if rest[index] < 0 else steps
        if steps:
            note_size(sizes, level, index, steps)
            ending, before = running - price_bit(stream, context * NUMBER_BITS, 1), bits_so_far(stream)
            if ending < best:
                code_number(stream, lengths, index, COUNT)
                if ending + bits_so_far(stream) - before < best:
                    best, node[LENGTH] = ending + bits_so_far(stream) - before, index
    for index in range(1, last + 1):
        note_size(sizes, level, index, 0)
    return best


@inline
def _products(work: Pursuit, first: int, parity: int) -> np.ndarray:
    total = splat(np.float32(0))
    for entry in range(1, work.strong[parity, 0] + 1):
        index = uint64(work.strong[parity, entry])
        total += load(work.spectra, first + int64(index) * WIDTH) * work.lines[_REST, index]
    return total


@kernel
def _best_state(work: Pursuit, level: int, count: int, barred: int) -> int:
    """The rank of the state that promises the most, or -1."""
    stay_a_call()
    rest, best, best_rank = work.lines[_REST], np.float32(0), -1
    for parity in range(4):
        work.strong[parity, 0] = 0
    for index in range(1, 1 << level):
        if abs(rest[index]) > 0.125:
            strong = work.strong[_parity(level, index)]
            strong[0] += 1
            strong[strong[0]] = index
    for group in range(count // WIDTH * WIDTH + WIDTH, max(count - POOL, 0) - WIDTH, -WIDTH):
        beside = group > count  # the first group is the blocks beside the leaf
        rank = 0 if beside else count - 1 - group + BESIDE
        first, slot = _entry(level, count, rank)
        energy = load(work.energies, slot)
        a, b = _products(work, first, 0), _products(work, first, 1)
        c, d = _products(work, first, 2), _products(work, first, 3)
        product = max(max(abs(a + b + c + d), abs(a - b + c - d)), max(abs(a + b - c - d), abs(a - b - c + d)))
        gain = product * product / (energy + np.float32(0.125)) * np.float32(ERROR_WEIGHT)
        gain -= np.float32(2 if beside else bit_length(rank + WIDTH))  # farther ranks cost more bits
        if any_lane(gain > best):
            store(work.gains, 0, gain)
            for lane in range(WIDTH):
                if beside:
                    own, exists = lane, lane < BESIDE and work.energies[lane] > 0
                else:
                    own, exists = rank - lane, BESIDE <= rank - lane < min(count, POOL) + BESIDE
                if work.gains[lane] > best and exists and own != barred:
                    best, best_rank = work.gains[lane], own
    return best_rank


@kernel
def _add_term(work: Pursuit, count: int, rank: int) -> bool:
    """Add a state to the trial with its best mirroring and weight, and take it from the rest."""
    stay_a_call()
    node, rest, level = work.trial, work.lines[_REST], int64(work.trial[LEVEL])
    (first, slot), term = _entry(level, count, rank), node[TERM + 3 * node[TERMS] :]
    state, largest, energy = work.spectra[first:], 0.0, work.energies[slot] + 0.01
    for mirror in range(4):
        product = 0.0
        for parity in range(4):
            for index in work.strong[parity, 1 : work.strong[parity, 0] + 1]:
                product += _mirror_sign(mirror, parity) * state[index * WIDTH] * rest[index]
        if abs(product) > 1.001 * abs(largest):
            largest, term[MIRROR] = product, mirror
    term[RANK], term[WEIGHT] = rank, np.rint(min(max(largest / energy, -4), 4) * WEIGHT_UNIT)
    if term[WEIGHT] == 0:
        return False
    weight = np.float32(term[WEIGHT] / WEIGHT_UNIT)
    for index in range(1, 1 << level):
        rest[index] -= weight * _mirror_sign(term[MIRROR], _parity(level, index)) * state[uint64(index * WIDTH)]
    node[TERMS] += 1
    return True


@inline
def _start_trial(work: Pursuit) -> None:
    work.trial[TERMS] = 0
    for index in range(1, 1 << work.trial[LEVEL]):
        work.lines[_REST, index] = work.lines[_TARGET, index]


@kernel
def copy(source: np.ndarray, target: np.ndarray) -> None:
    stay_a_call()
    for index in range(source.size):
        target[uint64(index)] = source[uint64(index)]


@kernel
def approximate(
    stream: Stream,
    images: StateImages,
    work: Pursuit,
    plane: np.ndarray,
    maps: np.ndarray,
    step: float,
    pooled: bool,
    node: np.ndarray,
    ac: np.ndarray,
) -> float:
    """Make `node` and `ac` the cheapest leaf, and return its cost. The stream must only price."""
    stay_a_call()
    level, before = int64(node[LEVEL]), bits_so_far(stream)
    mean = analyse(images, plane, node, level, int64(BESIDE), step, work.lines[_TARGET])
    offset = (mean - around(maps[MEANS], node)) / dc_step(node, step)
    node[DC] = int64(np.rint(offset))
    code_dc(stream, node, maps)
    dc_badness = bits_so_far(stream) - before + ERROR_WEIGHT * (offset - node[DC]) * (offset - node[DC])
    copy(node, work.trial)
    _start_trial(work)
    best = plain = _quantise(stream, work, maps)
    copy(work.trial, node)
    copy(work.trial_ac[: node[LENGTH]], ac)
    if not pooled or level > POOL_TOP or plain < _LEAST_TO_GAIN:
        return dc_badness + best
    for rank in range(BESIDE):
        work.energies[rank] = 0
        if place_beside(node, rank, images.beside):
            cache_spectrum(images, work, images.beside, level, rank, step)
    barred = int64(-1)  # the second chance runs without the state that the first began with
    for _ in range(2):
        _start_trial(work)
        reached = plain
        for _ in range(MOST_TERMS):
            rank = _best_state(work, level, images.counts[level], barred)
            if rank < 0 or not _add_term(work, images.counts[level], rank):
                break
            cost = _quantise(stream, work, maps)
            if cost < best:
                best = cost
                copy(work.trial, node)
                copy(work.trial_ac[: node[LENGTH]], ac)
            if cost >= reached:
                break
            reached = cost
        if work.trial[TERMS] == 0:
            break
        barred = int64(work.trial[TERM + RANK])
    return dc_badness + best
