"""Decoding one unit's coefficients."""

import numpy as np

from voxkit.codecs.subband.neighbours import (
    BANDS,
    CONTEXT,
    FAR_WEST,
    LEVEL,
    PLAIN_TOKENS,
    ROWS,
    SIGN_BITS,
    SPARSE,
    START,
    STATE,
    STOP,
    VALUES,
    WEST,
    chance_of_later,
    chance_of_plus,
    class_of,
    clear,
    expected_from,
    f32,
    features_of,
    leans_of,
    next_states,
    north_weights,
    place_of,
    put_value,
    signs_before,
    start_row,
    stretch_parents,
)
from voxkit.entropy.range_coder import CHANCE_BITS, CoderState, read_bit, read_raw, refill, start_reading
from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.kernels.lanes import lane_numbers, lane_sum, load, lookup8, select, splat, store, to_int
from voxkit.transforms.separable import ROW


@inline
def _read_index(
    state: CoderState, starts: np.ndarray, plus: int, data: np.ndarray, end: int
) -> tuple[CoderState, int, int]:
    """A magnitude above 0, and 1 if its sign is minus."""
    span, code, at = state
    span, token = span >> CHANCE_BITS, 1
    while token < starts.size - 1 and code >= span * starts[uint64(token)]:
        token += 1
    code -= span * starts[uint64(token - 1)]
    span *= starts[uint64(token)] - starts[uint64(token - 1)]
    bound = (span >> SIGN_BITS) * plus
    minus = int64(code >= bound)  # no branch, since it could not be predicted
    state = refill((bound + (span - 2 * bound & -minus), code - (bound & -minus), at), data, end)
    if token < PLAIN_TOKENS:
        return state, token, minus
    count = (token >> 1) - 2
    state, rest = read_raw(state, count, data, end)
    return state, (2 + (token & 1) << count) + rest, minus


@inline
def _dequantize(work: np.ndarray, band: np.ndarray, centres: np.ndarray, step: float, lengths: np.ndarray) -> None:
    members = lane_numbers() < band[STOP + 2] - band[START + 2]
    for z in range(band[START], band[STOP]):
        for at in range(place_of(band, z, band[START + 1]), place_of(band, z, band[STOP + 1]), ROW):
            value = load(work, at)
            moved = lookup8(centres, 0, to_int(min(abs(value) * 2.0, 7.0)))
            coefficient = (value + select(value < 0.0, -moved, moved)) * step / load(lengths, at - VALUES)
            store(work, at, select(members, coefficient, value))


@kernel
def read_unit(
    table: np.ndarray,
    corners: np.ndarray,
    parents: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    leans: np.ndarray,
    chances: np.ndarray,
    starts: np.ndarray,
    trellis: bool,
    lengths: np.ndarray,
    levels: int,
    data: np.ndarray,
    work: np.ndarray,
    line: np.ndarray,
    slots: np.ndarray,
    centres: np.ndarray,
    step: float,
    position: int,
    end: int,
) -> None:
    """Leave the coefficients of the first `levels` corners in `work`, each over the length of its basis vector.

    `centres` move the magnitudes of 0 to 3.5 steps, by halves, to the means of what they stand for.
    """
    clear(work, corners, levels)
    state, alive, stretched, living = start_reading(data, position, end), True, -1, 0
    for number in range(len(table)):
        band = table[number]
        level, width = band[LEVEL], band[STOP + 2] - band[START + 2]
        if level >= levels:
            break
        state, alive = read_bit(state, chances[BANDS + 2 * level + alive], data, end)
        if not alive:
            continue
        living |= 1 << number
        if level != stretched:
            stretch_parents(work, corners, parents, steps, level)
        stretched, own, members, lean = level, weights[level], lane_numbers() < width, leans_of(band, leans)
        north, onward = north_weights(own, steps[1, 2]), (own[WEST], own[FAR_WEST], steps[1, 2], lean[2])
        store(slots, STATE, splat(0))
        for z in range(band[START], band[STOP]):
            for y in range(band[START + 1], band[STOP + 1]):
                features = features_of(work, band, parents, steps, z, y)
                expected = select(members, expected_from(features, north, own), 0.0)
                at, rest, lane, parities = place_of(band, z, y), lane_sum(expected), 0, 0
                found = True
                if rest < SPARSE:
                    state, found = read_bit(state, chances[uint64(ROWS + class_of(rest))], data, end)
                if found:
                    start_row(line, slots, expected, signs_before(work, band, z, y), lean)
                    found = False
                    while rest < SPARSE and lane < width - 1:
                        rest = max(rest - line[uint64(lane)], f32(0))
                        state, found = read_bit(state, chance_of_later(line[uint64(lane)], rest), data, end)
                        if found:
                            break
                        lane += 1
                    found = rest < SPARSE
                    while lane < width:
                        context = uint64(slots[uint64(CONTEXT + lane)])
                        if not found:
                            state, found = read_bit(state, chances[context], data, end)
                        if found:
                            state, index, minus = _read_index(
                                state, starts[context], chance_of_plus(slots, lane), data, end
                            )
                            put_value(work, line, slots, at, lane, index, 1 - 2 * minus, onward)
                            parities |= (index & 1) << lane
                        lane, found = lane + 1, False
                if trellis:
                    store(slots, STATE, next_states(load(slots, STATE), splat(parities) >> lane_numbers() & 1))
    for number in range(len(table)):
        if living >> number & 1:
            _dequantize(work, table[number], centres, step, lengths)
