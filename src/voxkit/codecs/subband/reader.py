"""Decoding one unit's coefficients."""

import numpy as np

from voxkit.codecs.subband.neighbours import (
    BANDS,
    CONTEXT,
    FAR_WEST,
    INDEX,
    LEVEL,
    PLAIN_TOKENS,
    PLANS,
    ROWS,
    SIBLINGS,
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
    has_slice_flags,
    leans_of,
    next_states,
    north_weights,
    place_of,
    plan_slice,
    put_value,
    signs_before,
    skip_slice,
    slice_context,
    start_row,
    stretch_parents,
)
from voxkit.entropy.range_coder import CHANCE_BITS, CoderState, read_bit, read_raw, refill, start_reading
from voxkit.kernels.calls import stay_a_call
from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import lane_numbers, lane_sum, load, lookup8, select, splat, store, to_int
from voxkit.transforms.separable import ROW


@inline
def _read_index(
    state: CoderState, starts: np.ndarray, plus: int, data: np.ndarray, end: int
) -> tuple[CoderState, int, int]:
    """A magnitude above 0, and 1 if its sign is minus."""
    span, code, at = state
    unit, token, start = span >> CHANCE_BITS, 1, 0
    stop = unit * starts[1]
    while code >= stop and token < starts.size - 1:
        token += 1
        start, stop = stop, unit * starts[uint64(token)]
    span, code = stop - start, code - start
    bound = (span >> SIGN_BITS) * plus
    minus = int64(code >= bound)  # no branch, since it could not be predicted
    state = refill((bound + (span - 2 * bound & -minus), code - (bound & -minus), at), data, end)
    if token < PLAIN_TOKENS:
        return state, token, minus
    count = (token >> 1) - 2
    state, rest = read_raw(state, count, data, end)
    return state, (2 + (token & 1) << count) + rest, minus


@inline
def _dequantize(
    work: np.ndarray, band: np.ndarray, living: int, centres: np.ndarray, step: float, lengths: np.ndarray
) -> None:
    members = lane_numbers() < band[STOP + 2] - band[START + 2]
    for z in range(band[START], band[STOP]):
        first = place_of(band, z, band[START + 1])
        for at in range(first, place_of(band, z, band[STOP + 1]) if living >> z & 1 else first, ROW):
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
    stay_a_call()
    clear(work, corners, levels)
    state, alive, stretched, living = start_reading(data, position, end), True, -1, slots[INDEX:PLANS]
    living[:] = 0  # for each band, a bit for each slice
    for number in range(len(table)):
        band = table[number]
        level, width = band[LEVEL], band[STOP + 2] - band[START + 2]
        if level >= levels:
            break
        state, alive = read_bit(state, chances[BANDS + 2 * level + alive], data, end)
        if not alive:
            continue
        if level != stretched:
            stretch_parents(work, corners, parents, steps, level)
        stretched, own, members, lean = level, weights[level], lane_numbers() < width, leans_of(band, leans)
        north, onward = north_weights(own, steps[1, 2]), (own[WEST], own[FAR_WEST], steps[1, 2], lean[2])
        store(slots, STATE, splat(0))
        used_rows, planned, side, siblings = 0, -1, steps[0, 2], (band[SIBLINGS], band[SIBLINGS + 1])
        for z in range(band[START], band[STOP]):
            found = True
            if has_slice_flags(band):
                state, found = read_bit(state, chances[slice_context(band, z, used_rows)], data, end)
            used_rows = 0
            if not found:
                if trellis:
                    skip_slice(slots, band)
                continue
            living[number] |= 1 << z
            planned, first, parent = plan_slice(slots, band, parents, steps, z, planned)
            for y in range(band[START + 1], band[STOP + 1]):
                at = first + y * ROW
                features = features_of(work, slots, at, parent, y, side, siblings)
                expected = select(members, expected_from(features, north, own), 0.0)
                rest, lane, parities = lane_sum(expected), 0, 0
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
                            parities |= (index & 1) << lane | 1 << WIDTH
                        lane, found = lane + 1, False
                used_rows += parities >> WIDTH
                if trellis:
                    store(slots, STATE, next_states(load(slots, STATE), splat(parities) >> lane_numbers() & 1))
    for number in range(len(table)):
        _dequantize(work, table[number], living[number], centres, step, lengths)
