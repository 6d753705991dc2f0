"""Embedded coding of one unit's coefficients, bit plane by bit plane. The same kernels encode and decode.

A plane has three passes, so that a cut anywhere keeps the bits that lower the error most: coefficients likely to
reach the plane's threshold; less likely ones, and a further bit of those found earlier; all others. The probabilities
of a row's sixteen coefficients are worked out at once, and only each that is found costs a symbol.
"""

import threading
from typing import NamedTuple

import numpy as np

from voxkit.codecs.progressive import context_model as c
from voxkit.codecs.progressive import scan as s
from voxkit.codecs.progressive.bases import Basis
from voxkit.codecs.progressive.context_model import VALUES, ContextModel, f32, layer_of
from voxkit.codecs.progressive.scan import SEGMENTS, Scan
from voxkit.entropy import embedded
from voxkit.entropy.embedded import BIT_SCALE, code_bit, narrow
from voxkit.kernels.bits import leading_zeros, trailing_zeros
from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import (
    Lanes,
    any_lane,
    lane_numbers,
    lane_sum,
    load,
    mask_bits,
    running_product,
    select,
    splat,
    store,
    to_int,
)
from voxkit.kernels.scratch import scratch
from voxkit.transforms.separable import SIZE

PLANES = 30
PASSES = 3 * PLANES  # pass k is in the plane whose threshold is 2 ** (PLANES - 1 - k // 3)

_LARGEST = f32(2**PLANES - 64)
_FINEST = f32(2**21)  # a value this many thresholds large has no more bits in a float32
_TOTAL_BITS = 28
_LEAST_ODDS = np.array([0.177, 0.037, 0], f32)  # by pass, for a coefficient to be tried in it
_HOT, _LEAST_HEAT = 256, np.array([64, 15, 0])  # a row's heat is its summed odds; a cool one waits for the last pass
_QUIET = f32(0.9)  # summed odds below which a row first gets a bit for whether it has a find
_BATCH = 16  # rows between updates of the weights
_STREAM_BYTES = 12 * SIZE  # bytes for a stream; one that fills them ends there
_UNFOUND, _UNTRIED, _UNREFINED, _HEAT = range(4)  # of a row: lanes ever, in this plane, in this plane; its heat
_ENDED = -np.inf
_UNMEASURED = np.zeros((0, SEGMENTS), np.int64), np.zeros(0)
_local = threading.local()


class _Work(NamedTuple):
    model: ContextModel
    masks: np.ndarray  # (row, 4)
    bounds: np.ndarray  # of the parts of the range that mean "this lane is the first found"
    probabilities: np.ndarray
    states: np.ndarray  # (pass, segment): the streams' states after it; last, the live ones


class CodedPlanes(NamedTuple):
    planes: int  # the bit length of the largest coefficient
    streams: list[bytes]  # by segment
    lengths: np.ndarray  # (passes done, segment): the bytes that they need
    errors: np.ndarray  # (passes done): the summed squared error that they leave


def _work() -> _Work:
    """This thread's. Between calls its layers of values are all zero."""
    if not hasattr(_local, "work"):
        layers, lanes = scratch("plane layers", c.LAYERS_SIZE, f32), scratch("plane lanes", c.LANES_SIZE, f32)
        segments, tiles = np.zeros((SEGMENTS, c.SEGMENT_SIZE), f32), np.zeros((s.MOST_TILES, c.TILE_SIZE), f32)
        model = ContextModel(layers, np.zeros(c.MAPS_SIZE, f32), segments, tiles, lanes)
        masks, states = (
            np.zeros((s.MOST_ROWS, 4), np.uint16),
            np.zeros((PASSES + 1, SEGMENTS, embedded.STATE_SIZE), np.int64),
        )
        _local.work = _Work(
            model, masks, scratch("plane bounds", WIDTH, np.int32), scratch("plane chances", WIDTH, f32), states
        )
    return _local.work


def encode_planes(basis: Basis, values: np.ndarray, passes: int) -> CodedPlanes:
    """`values` are the coefficients times the basis's weights."""
    data, starts = (
        scratch("plane bytes", SEGMENTS * _STREAM_BYTES, np.uint8),
        range(0, SEGMENTS * _STREAM_BYTES, _STREAM_BYTES),
    )
    lengths, falls = np.zeros((PASSES + 1, SEGMENTS), np.int64), np.zeros(PASSES + 1)
    spans = np.array([(start, start + _STREAM_BYTES) for start in starts])
    planes = _code(
        _work(), basis.scan, values, basis.weights, basis.whole, data, spans, 0, passes, True, lengths, falls
    )
    streams = [
        data[start : start + size].tobytes() for start, size in zip(starts, lengths[passes].tolist(), strict=True)
    ]
    return CodedPlanes(planes, streams, lengths, np.cumsum(falls[::-1])[::-1].clip(0))


def decode_planes(
    basis: Basis, values: np.ndarray, passes: int, planes: int, data: np.ndarray, spans: np.ndarray
) -> None:
    """Fill `values` with the coefficients, from the streams at these `spans` of `data`: one for each segment wanted."""
    _code(_work(), basis.scan, values, basis.weights, basis.whole, data, spans, planes, passes, False, *_UNMEASURED)


def trace_planes(basis: Basis, passes: int, planes: int, data: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The `CodedPlanes.lengths` of stored streams."""
    values, lengths = scratch("coefficients", SIZE, f32), np.zeros((PASSES + 1, SEGMENTS), np.int64)
    _code(
        _work(),
        basis.scan,
        values,
        basis.weights,
        basis.whole,
        data,
        spans,
        planes,
        passes,
        False,
        lengths,
        np.zeros(0),
    )
    return lengths


@inline
def _lanes_in(bits: int) -> Lanes:
    return ((1 << lane_numbers()) & bits) != 0


@inline
def _set_value(layers: np.ndarray, segment: int, place: int, value: float) -> None:
    for reader in range(segment, SEGMENTS):
        layers[uint64(layer_of(reader, VALUES) + place)] = value


@inline
def _refine(
    model: ContextModel,
    segment: int,
    place: int,
    plane: int,
    true: float,
    state: np.ndarray,
    data: np.ndarray,
    encoding: bool,
) -> float:
    """One more bit of a coefficient. Where in its interval the value lies says how likely the upper half is."""
    threshold, old = f32(1 << plane), model.layers[uint64(layer_of(segment, VALUES) + place)]
    if abs(old) >= threshold * _FINEST:
        return 0.0
    steps = abs(old) / (threshold + threshold)
    low = f32(int64(steps))
    share = min(steps - low, f32(0.5))
    probability = f32(0.5) - (f32(0.5) - share) * f32(0.9)
    bit = code_bit(state, data, int64(probability * f32(BIT_SCALE)), int64(true) >> plane & 1, encoding)
    if bit < 0:
        return _ENDED
    new = (low + low + f32(bit) + (f32(0.25) + f32(0.5) * share)) * threshold
    _set_value(model.layers, segment, place, np.copysign(new, old))
    return (new - abs(old)) * (true - new + (true - abs(old)))


@inline
def _next_found(
    bounds: Lanes,
    table: np.ndarray,
    rest: int,
    top: int,
    bottom: int,
    unit: int,
    wanted: int,
    state: np.ndarray,
    data: np.ndarray,
    encoding: bool,
) -> int:
    """Code the first of the lanes `rest` that is found. Return it, `WIDTH` for none, or -1 where the stream ends.

    The range stands for the bounds from `bottom` to `top`, in steps of `unit`.
    """
    none = unit * (table[uint64(63 - leading_zeros(rest))] - bottom)
    if (wanted & rest) == 0 if encoding else embedded.code_of(state) < none:
        return WIDTH if narrow(state, data, 0, none, encoding) else -1
    if not encoding:
        wanted = mask_bits(bounds <= bottom + int64(uint64(embedded.code_of(state)) // uint64(unit)))
    lane = trailing_zeros(wanted & rest)
    before, lower = rest & ((1 << lane) - 1), int64(table[uint64(lane)])
    upper = int64(table[uint64(63 - leading_zeros(before | 1))])
    return (
        lane
        if narrow(state, data, unit * (lower - bottom), unit * ((upper if before else top) - lower), encoding)
        else -1
    )


@kernel
def _code_tile(
    work: _Work, scan: Scan, number: int, plane: int, step: int, values: np.ndarray, data: np.ndarray, encoding: bool
) -> float:
    """One pass over one tile. Return how far the encoder's squared error fell, or `_ENDED`."""
    model, segment, x = work.model, int64(scan.tiles[number, s.SEGMENT]), int64(scan.tiles[number, s.HALF]) * WIDTH
    state, threshold, least, coolest = (
        work.states[PASSES, segment],
        f32(1 << plane),
        _LEAST_ODDS[step],
        _LEAST_HEAT[step],
    )
    amount = np.sqrt(threshold)
    index, stop, fall, misses, blanks = scan.tiles[number, s.FIRST], scan.tiles[number, s.STOP], 0.0, 0, 0
    while True:
        means, left = c.learn(model, scan, number, step, amount), _BATCH
        scale = c.gain(model, number, step) / amount
        weights, wide, cells = c.near_weights(model, segment, scale), splat(0.0), -1
        if index == stop:
            return fall
        while index < stop and left:
            row, masks = scan.rows[uint64(index)], work.masks[uint64(index)]
            index += 1
            waiting = int64(masks[_UNREFINED]) if step == 1 else 0
            while waiting:
                place, waiting = row[s.PLACE] + trailing_zeros(waiting), waiting & (waiting - 1)
                true = min(abs(values[uint64(place)]), _LARGEST) if encoding else f32(0)
                fall += _refine(model, segment, place, plane, true, state, data, encoding)
                if fall == _ENDED:
                    return _ENDED
            if not masks[_UNTRIED] or masks[_HEAT] < coolest:
                continue
            if cells != row[s.CELLS]:
                wide, cells = c.wide_odds(model, scan, row, segment, x, means, scale), int64(row[s.CELLS])
            near = c.near_sums(model, segment, row[s.PLACE])
            odds, tried = c.row_odds(wide, near, weights), int64(masks[_UNTRIED])
            if step < 2:
                tried &= mask_bits(odds >= least)
            if not tried:
                continue
            masks[_UNTRIED] ^= tried
            wanted = mask_bits(abs(load(values, row[s.PLACE])) >= threshold) & tried if encoding else 0
            active, sure = _lanes_in(tried), False
            if step == 2:
                total = lane_sum(select(active, odds, 0.0))
                masks[_HEAT] = int64(min(total, f32(1)) * f32(_HOT)) if tried == row[s.MEMBERS] else _HOT
                if total < _QUIET:  # most rows have nothing, and one bit says so at a third of the work
                    probability = total / (f32(1) + total * f32(0.75))
                    bit = code_bit(state, data, int64(probability * f32(BIT_SCALE)) + 4, int64(wanted != 0), encoding)
                    if bit < 0:
                        return _ENDED
                    if bit == 0:
                        misses += 1
                        if misses % 8 == 3:
                            c.observe(model, near, select(active, scale * f32(-8), 0.0))
                            left -= 1
                        continue
                    sure = True
            probabilities = c.probabilities_of(odds)
            survival = running_product(select(active, 1.0 - probabilities, 1.0))
            bounds = to_int(survival * f32((1 << _TOTAL_BITS) - 32)) + (WIDTH - lane_numbers())
            store(work.bounds, 0, bounds)
            store(work.probabilities, 0, probabilities)
            rest, top, bottom, unit, found = tried, 1 << _TOTAL_BITS, 0, state[embedded.RANGE] >> _TOTAL_BITS, 0
            if sure:
                bottom = int64(work.bounds[uint64(63 - leading_zeros(tried))])
                unit = int64(uint64(state[embedded.RANGE]) // uint64(top - bottom))
            while rest:
                lane = _next_found(bounds, work.bounds, rest, top, bottom, unit, wanted, state, data, encoding)
                if lane == WIDTH:
                    break
                if lane < 0:
                    return _ENDED
                place = row[s.PLACE] + lane
                true = values[uint64(place)] if encoding else f32(0)
                lean = c.sign_bias(model, number, layer_of(segment, VALUES) + place, f32(0.5) / threshold)
                plus = code_bit(state, data, int64((f32(0.5) + lean) * f32(BIT_SCALE)), int64(true > 0), encoding)
                if plus < 0:
                    return _ENDED
                c.learn_sign(model, number, f32(plus) - f32(0.5) - lean)
                new = threshold * (f32(1.18) + f32(0.4) * np.sqrt(work.probabilities[uint64(lane)]))
                _set_value(model.layers, segment, place, new * f32(2 * plus - 1))
                c.spread(model, scan, row, number, segment, x + lane, amount)
                fall += new * (abs(true) + abs(true) - new)
                found, rest, top = found | 1 << lane, rest & -2 << lane, int64(work.bounds[uint64(lane)])
                unit, bottom = int64(uint64(state[embedded.RANGE]) // uint64(top)), 0
            masks[_UNFOUND] ^= found
            masks[_HEAT] = _HOT if found or step < 2 else masks[_HEAT]
            blanks += found == 0
            if found or blanks % 3 == 1:  # rows without a find are alike enough for one in three to stand for them
                outcome = select(_lanes_in(found), 1.0 - probabilities, select(active, -probabilities, 0.0))
                c.observe(model, near, c.slopes_of(odds, probabilities, outcome) * (scale if found else scale * f32(3)))
                left -= 1


@inline
def _peak(work: _Work, scan: Scan, number: int, values: np.ndarray) -> float:
    peaks, peak = splat(0.0), f32(0)
    for row in scan.rows[scan.tiles[number, s.FIRST] : scan.tiles[number, s.STOP]]:
        peaks = max(select(_lanes_in(row[s.MEMBERS]), abs(load(values, row[s.PLACE])), 0.0), peaks)
    store(work.probabilities, 0, peaks)
    for lane in work.probabilities:
        peak = max(peak, lane)
    return min(peak, _LARGEST)


@inline
def _open_plane(work: _Work, scan: Scan, number: int, plane: int, floors: np.ndarray, first: bool) -> None:
    for index in range(scan.tiles[number, s.FIRST], scan.tiles[number, s.STOP]):
        row, masks = scan.rows[uint64(index)], work.masks[uint64(index)]
        allowed = mask_bits(load(floors, row[s.PLACE]) <= f32(1 << plane)) if floors.size else 0xFFFF
        unfound = int64(row[s.MEMBERS]) if first else int64(masks[_UNFOUND])
        masks[_UNFOUND], masks[_UNTRIED] = unfound, unfound & allowed
        masks[_HEAT] = _HOT if first else masks[_HEAT]
        masks[_UNREFINED] = (row[s.MEMBERS] ^ unfound) & allowed


@inline
def _code_pass(
    work: _Work,
    scan: Scan,
    tiles: int,
    at: int,
    values: np.ndarray,
    floors: np.ndarray,
    data: np.ndarray,
    encoding: bool,
) -> float:
    """A tile sleeps until a bit, in the last pass of each plane, says that one of its coefficients is found there."""
    plane, step, fall, awake = PLANES - 1 - at // 3, at % 3, 0.0, 0
    if step == 0:
        c.forget(work.model)
    for number in range(tiles):
        awake |= int64(work.model.tiles[number, c.AWAKE]) << scan.tiles[number, s.SEGMENT]
    for number in range(tiles):
        tile, segment = work.model.tiles[number], scan.tiles[number, s.SEGMENT]
        asleep = tile[c.AWAKE] == 0
        if asleep:
            if step < 2:
                continue
            probability = 29491 if awake >> segment & 1 else 16384 if (awake << 1 | 1) >> segment & 1 else 1311
            bit = code_bit(work.states[PASSES, segment], data, probability, int64(tile[c.PEAK] >= 1 << plane), encoding)
            if bit < 0:
                return _ENDED
            if bit == 0:
                continue
            awake |= 1 << segment
            c.wake(work.model, number, segment)
        if asleep or step == 0:
            _open_plane(work, scan, number, plane, floors, asleep)
        fall += _code_tile(work, scan, number, plane, step, values, data, encoding)
        if fall == _ENDED:
            break
    return fall


@inline
def _collect(work: _Work, scan: Scan, number: int, values: np.ndarray, weights: np.ndarray, encoding: bool) -> float:
    """Clear a tile's values from the layers. The decoder keeps them; the encoder gets the squared error left."""
    segment, layers, left = scan.tiles[number, s.SEGMENT], work.model.layers, 0.0
    awake = work.model.tiles[number, c.AWAKE] > 0
    for row in scan.rows[scan.tiles[number, s.FIRST] : scan.tiles[number, s.STOP] if awake or encoding else 0]:
        members, given = _lanes_in(row[s.MEMBERS]), load(values, row[s.PLACE])
        found = load(layers, layer_of(segment, VALUES) + row[s.PLACE])
        if not encoding and not any_lane(found != 0):
            continue
        kept = select(members, 0.0, 1.0)  # a product, since masked stores are slow on some CPUs
        if encoding:
            left += lane_sum(select(members, (given - found) * (given - found), 0.0))
        else:
            store(values, row[s.PLACE], given + select(members, found / load(weights, row[s.PLACE]), 0.0))
        for reader in range(segment, SEGMENTS):
            at = layer_of(reader, VALUES) + row[s.PLACE]
            store(layers, at, load(layers, at) * kept)
    return left


@kernel
def _code(
    work: _Work,
    scan: Scan,
    values: np.ndarray,
    weights: np.ndarray,
    whole: bool,
    data: np.ndarray,
    spans: np.ndarray,
    planes: int,
    passes: int,
    encoding: bool,
    lengths: np.ndarray,
    falls: np.ndarray,
) -> int:
    """All segments stop where one stream ends, since finer ones depend on it. Return the number of planes."""
    segments, live, tiles = len(spans), work.states[PASSES], 0
    while tiles < len(scan.tiles) and scan.tiles[tiles, s.SEGMENT] < segments:
        tiles += 1
    c.reset(work.model, scan, tiles)
    for at in range(0, 0 if encoding else SIZE, WIDTH):
        store(values, at, splat(0.0))
    for segment in range(segments):
        embedded.begin(live[segment], data, spans[segment, 0], spans[segment, 1], encoding)
    for number in range(tiles if encoding else 0):
        work.model.tiles[number, c.PEAK] = peak = _peak(work, scan, number, values)
        planes = max(planes, 64 - leading_zeros(int64(peak)))
    first = done = 3 * (PLANES - planes)
    while done < passes:
        fall = _code_pass(work, scan, tiles, done, values, weights[: SIZE * whole], data, encoding)
        if fall == _ENDED:
            break
        for segment in range(segments if len(lengths) else 0):
            for k in range(embedded.STATE_SIZE):
                work.states[done, segment, k] = live[segment, k]
        if encoding:
            falls[done] = fall
        done += 1
    for segment in range(segments):
        if encoding:
            embedded.finish(live[segment], data)
        for at in range(first, passes if len(lengths) else 0):
            if at < done:
                length = embedded.settling_length(work.states[at, segment], data, encoding)
            else:
                length = 0 if encoding else spans[segment, 1] - spans[segment, 0]
            lengths[at + 1, segment] = max(lengths[at, segment], length)
    for number in range(tiles):
        left = _collect(work, scan, number, values, weights, encoding)
        if encoding:
            falls[passes] += left
    return planes
