"""Embedded coding of one cube's coefficients, bit plane by bit plane. One kernel both encodes and decodes.

A plane has three passes, so that a cut anywhere keeps the bits that lower the error most: coefficients likely to
reach the plane's threshold; less likely ones, and a further bit of those found earlier; all others. The chances of a
row's sixteen coefficients are worked out at once, and the coder spends one symbol on each that is found.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from voxkit.codecs.lossy import scan as s
from voxkit.codecs.lossy.scan import LAYER, LAYER_PLANE, LAYER_ROW, SEGMENTS, Scan
from voxkit.entropy import embedded
from voxkit.entropy.embedded import BIT_SCALE, code_bit, narrow
from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import (
    Lanes,
    lane_numbers,
    lane_sum,
    load,
    lookup8,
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
_LARGEST = np.float32(2**PLANES - 64)
f32 = np.float32
_FEATURES = 10
_CELLS = 512
_TOTAL = 1 << 28
_BATCH = 16

TUNE = np.zeros(64, np.float32)
TUNE[:10] = 0.3, 0.06, 0.06, 0.05, 0.02, 0.008, 0.015, 0.2, 0.1, 0.05
TUNE[16:32] = 0.14, 0.035, 6, 4, 0.7, 0.5, 1.5, 0.15, 0.42, 0.03, 3, 0.6, 8, 0.5, 6, 0


class _Work(NamedTuple):
    layers: np.ndarray
    known: np.ndarray
    masks: np.ndarray  # (row, 4): not yet found; to be tried in this plane; to be refined in it
    heat: np.ndarray
    maps: np.ndarray
    weights: np.ndarray  # (segment, 2, 16)
    tiles: np.ndarray  # (tile, 16)
    signs: np.ndarray
    lanes: np.ndarray
    bounds: np.ndarray
    states: np.ndarray
    tune: np.ndarray


_UNFOUND, _UNTRIED, _UNREFINED = range(3)
_AWAKE, _SUM, _PEAK, _GAIN, _SEEN = 0, 1, 2, 4, 8
_SLOPES, _CHANCES = _FEATURES * WIDTH, 2 * _FEATURES * WIDTH


def work_arrays() -> _Work:
    return _Work(
        scratch("plane layers", SEGMENTS * LAYER, f32),
        scratch("plane known", SIZE, np.int32),
        np.zeros((s.MOST_ROWS, 4), np.uint16),
        np.zeros(s.MOST_ROWS, f32),
        np.zeros((2 * SEGMENTS + 1) * _CELLS, f32),
        np.zeros((SEGMENTS, 3, WIDTH), f32),
        np.zeros((s.MOST_TILES, WIDTH), f32),
        np.zeros((s.MOST_TILES, WIDTH), f32),
        scratch("plane lanes", _CHANCES + 2 * WIDTH, f32),
        scratch("plane bounds", WIDTH, np.int32),
        np.zeros((PASSES + 1, SEGMENTS, embedded.STATE_SIZE), np.int64),
        TUNE,
    )


@inline
def _pair(layers: np.ndarray, at: int, step: int) -> Lanes:
    return abs(load(layers, at - step)) + abs(load(layers, at + step))


@inline
def _lanes_in(bits: int) -> Lanes:
    return ((1 << lane_numbers()) & bits) != 0


@inline
def _features(
    work: _Work, scan: Scan, row: np.ndarray, segment: int, x: int, mean: float, ratios: tuple[float, float]
) -> None:
    layers, at, out = work.layers, segment * LAYER + row[s.IN_LAYER], work.lanes
    store(out, 0, splat(mean))
    store(out, 16, _pair(layers, at, 1))
    store(out, 32, _pair(layers, at, LAYER_ROW))
    store(out, 48, _pair(layers, at, LAYER_PLANE))
    store(out, 64, _pair(layers, at, LAYER_ROW + 1) + _pair(layers, at, LAYER_ROW - 1))
    store(
        out,
        80,
        _pair(layers, at, LAYER_PLANE + 1)
        + _pair(layers, at, LAYER_PLANE - 1)
        + _pair(layers, at, LAYER_PLANE + LAYER_ROW)
        + _pair(layers, at, LAYER_PLANE - LAYER_ROW),
    )
    store(out, 96, _pair(layers, at, scan.far[0]) + _pair(layers, at, scan.far[1]) + _pair(layers, at, scan.far[2]))
    blocks = lookup8(work.maps, (SEGMENTS + 1 + segment) * _CELLS + row[s.IN_BLOCKS], (lane_numbers() + x) >> 2)
    store(out, 112, blocks * (1 / 64))
    own = lookup8(work.maps, (segment + 1) * _CELLS + row[s.IN_OWN], load(scan.columns, segment * 64 + x))
    store(out, 128, own * ratios[0])
    parent = lookup8(work.maps, segment * _CELLS + row[s.IN_PARENT], load(scan.columns, segment * 64 + 32 + x))
    store(out, 144, parent * ratios[1])


@kernel
def _learn(work: _Work, segment: int, tile: np.ndarray, step: int) -> None:
    weights, total = work.weights[segment], f32(0)
    for k in range(_FEATURES):
        slope = lane_sum(load(work.lanes, _SLOPES + k * WIDTH)) * weights[0, k]
        store(work.lanes, _SLOPES + k * WIDTH, splat(0.0))
        total += slope
        weights[1, k] += slope * slope
        weights[0, k] *= f32(1) + max(f32(-0.5), min(f32(0.5), slope / weights[1, k]))
    tile[_SEEN + step] += total * total
    tile[_GAIN + step] *= f32(1) + max(f32(-0.5), min(f32(0.5), total / tile[_SEEN + step]))


@inline
def _settle(
    work: _Work,
    scan: Scan,
    row: np.ndarray,
    tile: np.ndarray,
    segment: int,
    x: int,
    lane: int,
    value: float,
    change: float,
) -> None:
    for layer in range(segment, SEGMENTS):
        work.layers[uint64(layer * LAYER + row[s.IN_LAYER] + lane)] = value
    tile[_SUM] += change
    work.weights[uint64(segment), 2, 15] += change
    work.maps[uint64((SEGMENTS + 1 + segment) * _CELLS + row[s.IN_BLOCKS] + ((x + lane) >> 2))] += change
    work.maps[uint64((segment + 1) * _CELLS + row[s.IN_OWN] + scan.columns[uint64(segment), 0, uint64(x + lane)])] += (
        change
    )


@kernel
def _code_tile(
    work: _Work,
    scan: Scan,
    number: int,
    plane: int,
    step: int,
    values: np.ndarray,
    data: np.ndarray,
    state: np.ndarray,
    encoding: bool,
) -> float:
    """One pass over one tile. Return how far the squared error fell, or -inf where the stream ends."""
    tune, lanes, layers, tile, signs = work.tune, work.lanes, work.layers, work.tiles[number], work.signs[number]
    segment, x = scan.tiles[number, s.SEGMENT], scan.tiles[number, s.HALF] * WIDTH
    threshold = f32(1 << plane)
    inverse, least = f32(1) / threshold, tune[16 + step] if step < 2 else f32(0)
    weights, visits, fall = work.weights[segment], 0, 0.0
    mean, ratios = f32(0), (f32(0), f32(0))
    for index in range(scan.tiles[number, s.FIRST], scan.tiles[number, s.STOP]):
        row, masks = scan.rows[uint64(index)], work.masks[uint64(index)]
        at = segment * LAYER + row[s.IN_LAYER]
        waiting = int64(masks[_UNREFINED]) if step == 1 else 0
        while waiting:
            lane = trailing_zeros(waiting)
            waiting &= waiting - 1
            place, old = uint64(row[s.PLACE] + lane), layers[uint64(at + lane)]
            low = work.known[place]
            share = max(f32(0), min(f32(0.5), (abs(old) - f32(low)) * inverse * f32(0.5)))
            true = min(abs(values[place]), _LARGEST)
            chance = int64((f32(0.5) - (f32(0.5) - share) * tune[27]) * f32(BIT_SCALE))
            bit = code_bit(state, data, chance, int64(true) >> plane & 1, encoding)
            if bit < 0:
                return -np.inf
            low += bit << plane
            work.known[place] = low
            new = f32(low) + (f32(0.25) + f32(0.5) * share) * threshold
            _settle(work, scan, row, tile, segment, x, lane, np.copysign(new, old), new - abs(old))
            fall += (new - abs(old)) * (true - new + (true - abs(old)))
        untried = int64(masks[_UNTRIED])
        if not untried or work.heat[uint64(index)] < least * tune[29]:
            continue
        if visits % _BATCH == 0:
            if visits:
                _learn(work, segment, tile, step)
            mean = (tile[_SUM] + threshold * tune[26]) / f32(scan.tiles[number, s.COUNT])
            own = (weights[2, 15] + threshold * tune[26]) * weights[2, 14]
            above = work.weights[max(segment - 1, 0), 2]
            parent = (above[15] + threshold * tune[26]) * above[14]
            ratios = (mean / own * scan.shares[segment, 0], mean / parent * scan.shares[segment, 1])
        visits += 1
        _features(work, scan, row, segment, x, mean, ratios)
        total = splat(0.0)
        for k in range(_FEATURES):
            total += load(lanes, k * WIDTH) * weights[0, k]
        scale = tile[_GAIN + step] * inverse
        damping = 1.0 / (total * (scale * tune[22]) + 1.0)
        chances = min(max(total * scale * damping, 2.0**-15), 0.75)
        tried = mask_bits(chances >= least) & untried
        untried ^= tried
        masks[_UNTRIED] = untried
        work.heat[uint64(index)] = f32(1) if mask_bits(chances >= tune[17] * tune[29]) & untried else f32(0)
        if step == 2:
            work.heat[uint64(index)] = (
                f32(1) if mask_bits(chances >= tune[17] * tune[29] / tune[28]) & tried else f32(0)
            )
        if not tried:
            continue
        active = _lanes_in(tried)
        bounds = to_int(running_product(select(active, 1.0 - chances, 1.0)) * f32(_TOTAL - 32)) + (
            WIDTH - lane_numbers()
        )
        store(work.bounds, 0, bounds)
        store(lanes, _CHANCES, chances)
        wanted = mask_bits(abs(load(values, row[s.PLACE])) >= threshold) if encoding else 0
        last = int64(work.bounds[uint64(63 - leading_zeros(tried))])
        rest, top, unit, found = tried, _TOTAL, state[embedded.RANGE] >> 28, 0
        while rest:
            if (wanted & rest) == 0 if encoding else embedded.code_of(state) < unit * last:
                if not narrow(state, data, 0, unit * last, encoding):
                    return -np.inf
                break
            if not encoding:
                wanted = mask_bits(bounds <= int64(uint64(embedded.code_of(state)) // uint64(unit)))
            lane = trailing_zeros(wanted & rest)
            before = rest & ((1 << lane) - 1)
            upper = int64(work.bounds[uint64(63 - leading_zeros(before))]) if before else top
            top = int64(work.bounds[uint64(lane)])
            if not narrow(state, data, unit * top, unit * (upper - top), encoding):
                return -np.inf
            here, place = at + lane, uint64(row[s.PLACE] + lane)
            steps = (1, LAYER_ROW, LAYER_PLANE, int64(scan.far[2]), int64(scan.far[1]), int64(scan.far[0]))
            lean = f32(0)
            for k in range(6):
                near = (layers[uint64(here - steps[k])] + layers[uint64(here + steps[k])]) * inverse
                near = max(f32(-2), min(f32(2), near))
                lanes[_CHANCES + WIDTH + k] = near
                lean += near * signs[k]
            lean = lean / (f32(1) + abs(lean)) * f32(0.49)
            bit = code_bit(state, data, int64((f32(0.5) + lean) * f32(BIT_SCALE)), int64(values[place] > 0), encoding)
            if bit < 0:
                return -np.inf
            signs[8] += f32(1)
            miss = (f32(bit) - f32(0.5) - lean) * (tune[25] * f32(0.1) + tune[32] / (signs[8] + tune[33]))
            for k in range(6):
                signs[k] += miss * lanes[_CHANCES + WIDTH + k]
            new = threshold * (f32(1) + tune[23] + tune[24] * np.sqrt(lanes[uint64(_CHANCES + lane)]))
            work.known[place] = 1 << plane
            _settle(work, scan, row, tile, segment, x, lane, new if bit else -new, new)
            fall += new * (f32(2) * abs(values[place]) - new)
            found |= 1 << lane
            rest &= -2 << lane
            unit = int64(uint64(state[embedded.RANGE]) // uint64(top))
        if found:
            masks[_UNFOUND] ^= found
            work.heat[uint64(index)] = 1
        miss = (
            select(_lanes_in(found), 1.0 - chances, select(active, -chances, 0.0)) * damping / (total * (1.0 - chances))
        )
        for k in range(_FEATURES):
            store(lanes, _SLOPES + k * WIDTH, load(lanes, _SLOPES + k * WIDTH) + miss * load(lanes, k * WIDTH))
    if visits:
        _learn(work, segment, tile, step)
    return fall


@kernel
def code_planes(
    work: _Work,
    scan: Scan,
    values: np.ndarray,
    floors: np.ndarray,
    data: np.ndarray,
    spans: np.ndarray,
    planes: int,
    passes: int,
    encoding: bool,
    lengths: np.ndarray,
    falls: np.ndarray,
) -> int:
    tune, segments = work.tune, len(spans)
    live = work.states[PASSES]
    work.maps[:] = 0
    work.lanes[:] = 0
    work.signs[:] = 0
    work.weights[:] = 0
    for segment in range(segments):
        embedded.begin(live[segment], data, spans[segment, 0], spans[segment, 1], encoding)
        for k in range(_FEATURES):
            work.weights[segment, 0, k], work.weights[segment, 1, k] = tune[k], tune[18]
    tiles = 0
    while tiles < len(scan.tiles) and scan.tiles[tiles, s.SEGMENT] < segments:
        tile = work.tiles[tiles]
        tile[:] = 0
        peak = splat(0.0)
        for index in range(scan.tiles[tiles, s.FIRST], scan.tiles[tiles, s.STOP]):
            row = scan.rows[index]
            work.masks[index, _UNFOUND], work.heat[index] = row[s.MEMBERS], 1
            if encoding:
                peak = max(select(_lanes_in(row[s.MEMBERS]), abs(load(values, row[s.PLACE])), 0.0), peak)
        store(work.lanes, 0, peak)
        for lane in range(WIDTH):
            tile[_PEAK] = max(tile[_PEAK], work.lanes[lane])
        for step in range(3):
            tile[_GAIN + step], tile[_SEEN + step] = tune[34 + step], tune[19]
        work.weights[scan.tiles[tiles, s.SEGMENT], 2, 13] += f32(scan.tiles[tiles, s.COUNT])
        tiles += 1
    for segment in range(segments):
        work.weights[segment, 2, 14] = f32(1) / max(f32(1), work.weights[segment, 2, 13])
    for number in range(tiles if encoding else 0):
        planes = max(planes, 64 - leading_zeros(int64(min(work.tiles[number, _PEAK], _LARGEST))))
    top = 3 * (PLANES - planes)
    done, going, awake = top, True, 0
    while going and done < passes:
        plane, step = PLANES - 1 - done // 3, done % 3
        for segment in range(segments if step == 0 else 0):
            for k in range(_FEATURES):
                work.weights[segment, 1, k] = tune[18] + (work.weights[segment, 1, k] - tune[18]) * tune[20]
        for number in range(tiles):
            tile, segment = work.tiles[number], scan.tiles[number, s.SEGMENT]
            if not tile[_AWAKE]:
                if step < 2:
                    continue
                chance = 0.45 if awake >> segment & 1 else 0.25 if (awake << 1 | 1) >> segment & 1 else 0.02
                bit = code_bit(
                    live[segment], data, int64(chance * BIT_SCALE), int64(tile[_PEAK] >= (1 << plane)), encoding
                )
                going = bit >= 0
                if not going:
                    break
                if not bit:
                    continue
                awake |= 1 << segment
            if step == 0 or not tile[_AWAKE]:
                tile[_AWAKE] = 1
                for k in range(3):
                    tile[_SEEN + k] = tune[19] + (tile[_SEEN + k] - tune[19]) * tune[21]
                for index in range(scan.tiles[number, s.FIRST], scan.tiles[number, s.STOP]):
                    row, masks = scan.rows[uint64(index)], work.masks[uint64(index)]
                    allowed = mask_bits(load(floors, row[s.PLACE]) <= f32(1 << plane)) if floors.size else 0xFFFF
                    masks[_UNTRIED] = masks[_UNFOUND] & allowed
                    masks[_UNREFINED] = (row[s.MEMBERS] ^ masks[_UNFOUND]) & allowed
            fall = _code_tile(work, scan, number, plane, step, values, data, live[segment], encoding)
            going = fall > -np.inf
            if not going:
                break
            falls[done] += fall
        if going:
            for segment in range(segments):
                for k in range(embedded.STATE_SIZE):
                    work.states[done, segment, k] = live[segment, k]
            done += 1
    for segment in range(segments):
        if encoding:
            embedded.finish(live[segment], data)
        for at in range(top, done if lengths.size else 0):
            lengths[at + 1, segment] = max(
                lengths[at, segment], embedded.settling_length(work.states[at, segment], data, encoding)
            )
        for at in range(done, passes if lengths.size else 0):
            lengths[at + 1, segment] = lengths[at, segment] if encoding else spans[segment, 1] - spans[segment, 0]
    for number in range(tiles):
        segment = scan.tiles[number, s.SEGMENT]
        for index in range(scan.tiles[number, s.FIRST], scan.tiles[number, s.STOP]):
            row = scan.rows[uint64(index)]
            members = _lanes_in(row[s.MEMBERS])
            found = load(work.layers, segment * LAYER + row[s.IN_LAYER])
            if encoding:
                left = select(members, load(values, row[s.PLACE]) - found, 0.0)
                falls[passes] += lane_sum(left * left)
            else:
                store(values, row[s.PLACE], select(members, found, load(values, row[s.PLACE])))
    for number in range(tiles):
        for index in range(scan.tiles[number, s.FIRST], scan.tiles[number, s.STOP]):
            for layer in range(scan.tiles[number, s.SEGMENT], SEGMENTS):
                store(work.layers, layer * LAYER + scan.rows[uint64(index), s.IN_LAYER], splat(0.0))
    return planes


class CodedPlanes(NamedTuple):
    planes: int  # the bit length of the largest coefficient
    streams: list[bytes]  # by segment
    lengths: np.ndarray  # (passes done, segment): the bytes that they need
    errors: np.ndarray  # (passes done): the summed squared error that they leave


_NO_FLOORS = np.zeros(0, np.float32)
_ROOM = 12 * SIZE


def encode_planes(scan: Scan, values: np.ndarray, floors: np.ndarray | None, passes: int) -> CodedPlanes:
    data = scratch("plane bytes", SEGMENTS * _ROOM, np.uint8)
    spans = np.array([[0, _ROOM], [_ROOM, 2 * _ROOM], [2 * _ROOM, 3 * _ROOM]])
    lengths, falls = np.zeros((PASSES + 1, SEGMENTS), np.int64), np.zeros(PASSES + 1)
    planes = code_planes(
        work_arrays(),
        scan,
        values,
        _NO_FLOORS if floors is None else floors,
        data,
        spans,
        0,
        passes,
        True,
        lengths,
        falls,
    )
    streams = [data[at * _ROOM : at * _ROOM + length].tobytes() for at, length in enumerate(lengths[passes].tolist())]
    return CodedPlanes(planes, streams, lengths, np.cumsum(falls[::-1])[::-1].clip(0))


def decode_planes(
    scan: Scan,
    values: np.ndarray,
    floors: np.ndarray | None,
    passes: int,
    planes: int,
    data: np.ndarray,
    spans: np.ndarray,
) -> None:
    values.fill(0)
    code_planes(
        work_arrays(),
        scan,
        values,
        _NO_FLOORS if floors is None else floors,
        data,
        spans,
        planes,
        passes,
        False,
        np.zeros((0, SEGMENTS), np.int64),
        np.zeros(PASSES + 1),
    )


def trace_planes(
    scan: Scan, floors: np.ndarray | None, passes: int, planes: int, data: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    lengths = np.zeros((PASSES + 1, SEGMENTS), np.int64)
    code_planes(
        work_arrays(),
        scan,
        scratch("coefficients", SIZE, f32),
        _NO_FLOORS if floors is None else floors,
        data,
        spans,
        planes,
        passes,
        False,
        lengths,
        np.zeros(PASSES + 1),
    )
    return lengths


TUNE[32:37] = 2, 30, 1, 1, 1
