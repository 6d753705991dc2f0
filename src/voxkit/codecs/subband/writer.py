"""Quantizing and coding one unit's coefficients, and tallying what the brick's model is fitted to."""

import numpy as np

from voxkit.codecs.subband.neighbours import (
    BANDS,
    CONTEXT,
    FAR_WEST,
    FEATURES,
    HIGH,
    INDEX,
    LEAST_EXPECTED,
    LEVEL,
    LEVELS,
    NORTH,
    PLAIN_TOKENS,
    ROWS,
    SIBLINGS,
    SIGN_BITS,
    SPARSE,
    START,
    STATE,
    STOP,
    WEST,
    Features,
    chance_of_later,
    chance_of_plus,
    class_of,
    classes_of,
    clear,
    expected_from,
    f32,
    features_of,
    has_slice_flags,
    leans_of,
    next_states,
    north_weights,
    plan_slice,
    put_value,
    signs_before,
    signs_of,
    skip_slice,
    slice_context,
    start_row,
    stretch_parents,
)
from voxkit.entropy.range_coder import (
    CHANCE_BITS,
    CoderState,
    finish_writing,
    flush,
    start_writing,
    write_bit,
    write_raw,
)
from voxkit.kernels.calls import stay_a_call
from voxkit.kernels.gather import gather
from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import (
    Lanes,
    any_lane,
    lane_numbers,
    lane_sum,
    load,
    mask_bits,
    select,
    splat,
    store,
    to_float,
    to_int,
)
from voxkit.transforms.separable import ROW

LARGEST_INDEX = 2.0**30 - 64
_LEAST_ALIVE = 3.5  # bits, about what it costs to wake a slice for one value
_ROWS_SKIPPED = (1, 1, 3, 11)  # by level, for each that is kept as an example


@inline
def sizes_at(coefficients: np.ndarray, at: int, scale: float) -> Lanes:
    """Magnitudes in steps."""
    return min(abs(load(coefficients, at)) * scale, LARGEST_INDEX)


@inline
def source_of(corners: np.ndarray, band: np.ndarray, z: int, y: int) -> int:
    """Where a row lies among a unit's coefficients, which are packed without gaps."""
    return (z * corners[-1, 1] + y) * corners[-1, 2] + band[START + 2]


@inline
def _rounded(sizes: Lanes, expected: Lanes, others: Lanes, slopes: np.ndarray, worth: float) -> Lanes:
    """Round up only where the error saved is `worth` the bits. `slopes` has those that it adds, by class and index.

    A value also helps to predict the `others` beside it. Without that, a band that starts with zeros would stay so.
    """
    below, classes = to_int(sizes - 0.25), max(classes_of(expected + max(others - 1.0, 0.0) * 0.125), 0)
    bits = gather(slopes, classes * PLAIN_TOKENS + min(below, PLAIN_TOKENS - 1))
    return below + select((sizes - to_float(below)) * 2.0 - 1.0 > bits * worth, 1, 0)


@inline
def _write_index(
    state: CoderState, starts: np.ndarray, plus: int, index: int, minus: int, data: np.ndarray
) -> tuple[CoderState, int]:
    token, count = index, 0
    if index >= PLAIN_TOKENS:
        while index >> count > 3:
            count += 1
        token = 2 * count + 2 + (index >> count)
    span = state[0] >> CHANCE_BITS
    low = state[1] + span * starts[uint64(token - 1)]
    span *= starts[uint64(token)] - starts[uint64(token - 1)]
    bound = (span >> SIGN_BITS) * plus
    state = flush((bound + (span - 2 * bound & -minus), low + (bound & -minus), state[2]), data)
    return write_raw(state, count, index, data), token


@inline
def _count_signs(
    work: np.ndarray, band: np.ndarray, at: int, members: Lanes, signs: tuple[Lanes, Lanes], counts: np.ndarray
) -> None:
    """By axis and half: the neighbours with the same sign less those with the other, and both."""
    own, west = (
        select(members, signs_of(load(work, at)), 0),
        select(lane_numbers() > 0, signs_of(load(work, at - 1)), 0),
    )
    for axis in range(3):
        products = own * (west if axis == 2 else signs[axis])
        counts[axis, band[HIGH + axis], 0] += lane_sum(products)
        counts[axis, band[HIGH + axis], 1] += lane_sum(abs(products))


@inline
def _keep_example(work: np.ndarray, at: int, members: Lanes, features: Features, far: int, example: np.ndarray) -> None:
    west = select(lane_numbers() < 1, features[NORTH], abs(load(work, at - 1)))
    far_west = select(lane_numbers() < far, features[NORTH], abs(load(work, at - far)))
    columns = (*features, splat(1 / 16), west, far_west, abs(load(work, at)))
    for column in range(FEATURES + 1):
        store(example, column * WIDTH, select(members, columns[column], 0.0))


@kernel
def _living_slices(
    coefficients: np.ndarray, chosen: np.ndarray, scale: float, corners: np.ndarray, band: np.ndarray, least: float
) -> int:
    """A bit for each z at which enough of a band lies beyond the dead zone."""
    living, members = 0, lane_numbers() < band[STOP + 2] - band[START + 2]
    for z in range(band[START], band[STOP]):
        total = splat(0.0)
        for y in range(band[START + 1], band[STOP + 1]):
            at = source_of(corners, band, z, y)
            total += to_float(load(chosen, at)) if chosen.size else max(sizes_at(coefficients, at, scale) - 0.625, 0.0)
        living |= int64(lane_sum(select(members, total, 0.0)) > (0 if chosen.size else least)) << z
    return living


@kernel
def write_unit(
    table: np.ndarray,
    corners: np.ndarray,
    parents: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    leans: np.ndarray,
    chances: np.ndarray,
    starts: np.ndarray,
    slopes: np.ndarray,
    coefficients: np.ndarray,
    scale: float,
    worth: float,
    chosen: np.ndarray,
    bit_counts: np.ndarray,
    token_counts: np.ndarray,
    sign_counts: np.ndarray,
    misses: np.ndarray,
    examples: np.ndarray,
    example_counts: np.ndarray,
    expectations: np.ndarray,
    data: np.ndarray,
    work: np.ndarray,
    line: np.ndarray,
    slots: np.ndarray,
) -> int:
    """Return the length of the stream in `data`.

    The trellis's indices are `chosen`. If that is empty they are rounded here, a bit being `worth` so much error.
    `examples` gets the features and magnitudes of some rows while it has room, and `expectations` all expected
    magnitudes, unless it is empty.
    """
    stay_a_call()
    clear(work, corners, int64(LEVELS))
    state, alive, stretched = start_writing(), True, -1
    for number in range(len(table)):
        band = table[number]
        level, width = band[LEVEL], band[STOP + 2] - band[START + 2]
        living = _living_slices(coefficients, chosen, scale, corners, band, _LEAST_ALIVE * worth)
        flag, alive = BANDS + 2 * level + alive, living > 0
        state = write_bit(state, chances[flag], alive, data)
        bit_counts[flag, int64(alive)] += 1
        if not alive:
            continue
        if level != stretched:
            stretch_parents(work, corners, parents, steps, level)
        stretched, own, members, lean = level, weights[level], lane_numbers() < width, leans_of(band, leans)
        north, onward = north_weights(own, steps[1, 2]), (own[WEST], own[FAR_WEST], steps[1, 2], lean[2])
        store(slots, STATE, splat(0))
        if expectations.size:
            expectations[source_of(corners, band, band[START], band[START + 1])] = LEAST_EXPECTED  # it is alive
        used_rows, planned, side, siblings = 0, -1, steps[0, 2], (band[SIBLINGS], band[SIBLINGS + 1])
        for z in range(band[START], band[STOP]):
            found = living >> z & 1 if has_slice_flags(band) else 1
            if has_slice_flags(band):
                flag = int64(slice_context(band, z, used_rows))
                state = write_bit(state, chances[flag], found > 0, data)
                bit_counts[flag, found] += 1
            used_rows = 0
            if not found:
                if chosen.size:
                    skip_slice(slots, band)
                continue
            planned, first, parent = plan_slice(slots, band, parents, steps, z, planned)
            for y in range(band[START + 1], band[STOP + 1]):
                at = first + y * ROW
                features = features_of(work, slots, at, parent, y, side, siblings)
                expected = select(members, expected_from(features, north, own), 0.0)
                source, rest = source_of(corners, band, z, y), lane_sum(expected)
                row = load(chosen, source) if chosen.size else splat(0)
                if not chosen.size and any_lane(members & (sizes_at(coefficients, source, scale) > 0.5)):
                    others = sizes_at(coefficients, source + corners[-1, 2] * (y + 1 < band[STOP + 1]), scale)
                    others += sizes_at(coefficients, source + 1, scale)
                    others += sizes_at(coefficients, max(source - 1, 0), scale)
                    row = _rounded(sizes_at(coefficients, source, scale), expected, others, slopes, worth)
                row = select(members, row, 0)
                nonzero, lane, signs = mask_bits(row > 0), 0, signs_before(work, band, z, y)
                used_rows += nonzero > 0
                if rest < SPARSE:
                    flag = ROWS + class_of(rest)
                    state = write_bit(state, chances[uint64(flag)], nonzero > 0, data)
                    bit_counts[uint64(flag), uint64(nonzero > 0)] += 1
                start_row(line, slots, expected, signs, lean)
                if nonzero or rest >= SPARSE:
                    store(slots, INDEX, row)
                    while rest < SPARSE and lane < width - 1:
                        rest, found = max(rest - line[uint64(lane)], f32(0)), nonzero >> lane & 1
                        state = write_bit(state, chance_of_later(line[uint64(lane)], rest), found > 0, data)
                        if found:
                            break
                        lane += 1
                    known = rest < SPARSE
                    while lane < width:
                        context, found = uint64(slots[uint64(CONTEXT + lane)]), nonzero >> lane & 1
                        if not known:
                            state = write_bit(state, chances[context], found > 0, data)
                            bit_counts[context, uint64(found)] += 1
                        if found:
                            index, value = int64(slots[uint64(INDEX + lane)]), coefficients[uint64(source + lane)]
                            plus, minus = chance_of_plus(slots, lane), int64(value < 0)
                            state, token = _write_index(state, starts[context], plus, index, minus, data)
                            size = put_value(work, line, slots, at, lane, index, 1 - 2 * minus, onward)
                            token_counts[context, uint64(token)] += 1
                            halves = uint64(min(size + size, 7))
                            misses[0, halves] += 1
                            misses[1, halves] += abs(value) * scale - size
                        lane, known = lane + 1, False
                if chosen.size:
                    store(slots, STATE, next_states(load(slots, STATE), row & 1))
                if expectations.size:
                    store(expectations, source, select(members, load(line, 0), load(expectations, source)))
                if examples.size:
                    _count_signs(work, band, at, members, signs, sign_counts)
                    kept = example_counts[level]
                    if kept < examples.shape[1] and (5 * z + y + number) % _ROWS_SKIPPED[level] == 0:
                        _keep_example(work, at, members, features, steps[1, 2], examples[level, kept])
                        example_counts[level] += 1
    return finish_writing(state, data)
