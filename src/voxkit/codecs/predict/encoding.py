"""Encoding `predict` cubes: fit a model, turn each voxel into a code, count the codes, write them backward."""

import numpy as np

from voxkit.codecs.binned import for_any_dtype
from voxkit.codecs.interface import Coded, Grid, Options
from voxkit.codecs.predict import fast
from voxkit.codecs.predict.fit import EFFORTS, Fitter, find_background
from voxkit.codecs.predict.groups import Group, groups_of, turn, widths_at
from voxkit.codecs.predict.layout import Layout, begin_row, finish_row, lay_out, place_of, row_start
from voxkit.codecs.predict.voxel import (
    CONTEXTS,
    PLAIN_CONTEXTS,
    TOKENS,
    Tables,
    activity_of,
    begin_context,
    begin_prediction,
    classes_of,
    error_of,
    finish_context,
    finish_prediction,
    north_of,
    raw_bit_count,
    to_token,
)
from voxkit.codecs.symbols import Symbols, to_symbols
from voxkit.entropy import rans
from voxkit.entropy.fields import FieldWriter
from voxkit.kernels.jit import inline, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, gather, load, select, store
from voxkit.kernels.pairs import PAIRED, load_pairs, pair_up, store_pairs
from voxkit.kernels.scratch import scratch

# A code is the context and the token, a byte each, with the raw bits above them.
_IDLE = CONTEXTS << 8  # the code of a lane whose cube has ended; it owns every slot, so writing it changes nothing


@for_any_dtype
def encode(cubes: np.ndarray, grid: Grid, options: Options) -> Coded:
    return encode_symbols(to_symbols(cubes, grid), options)


def encode_symbols(symbols: Symbols, options: Options) -> Coded:
    fields = FieldWriter()
    fields.raw(symbols.header)
    if not len(symbols.cubes):
        return Coded("predict", symbols.header, symbols.spread([]))
    if options.effort == "fast":
        return fast.encode_symbols(symbols)
    (count, channels), extents = symbols.cubes.shape[:2], symbols.extents
    layout = Layout.of(channels, symbols.cubes.shape[2:])
    work = scratch("cubes with margins", count * layout.cube, np.int16)
    # Each row holds its even voxels, then its odd ones. A short row spills into the next, which is written later.
    size = layout.depth * layout.height * 2 * _half(layout.width) + PAIRED
    predictions = scratch("predictions", count * size, np.int32).reshape(count, size)
    codes = scratch("codes", channels * count * size, np.int32).reshape(channels, count, size)
    ranges = np.zeros((channels, CONTEXTS + 1, 256), np.int32)
    for channel, histogram in enumerate(symbols.counts):
        background = find_background(histogram)
        lay_out(symbols.cubes, extents, channel, max(background, 0), work, layout)
        fitter = Fitter(work, layout, extents, channel, histogram.size - 1, background, EFFORTS[options.effort])
        _predict_all(work, layout, channel, extents, fitter.fit_prediction().tables(layout), predictions)
        model, counts = fitter.fit_spread(), np.zeros((2, CONTEXTS + 1, 256), np.int32)
        _code_all(
            work, layout, channel, extents, model.tables(layout), predictions, codes[channel], counts.reshape(2, -1)
        )
        roots = rans.count_roots(counts[0, :CONTEXTS, :TOKENS] + counts[1, :CONTEXTS, :TOKENS])
        model.write(fields)
        rans.write_roots(fields, roots)
        ranges[channel, :CONTEXTS, :TOKENS] = rans.pack_ranges(rans.frequencies_from(roots))
    ranges[:, CONTEXTS, 0] = rans.SLOTS
    payloads = [b""] * count
    for group in groups_of(extents):
        for number, payload in zip(group.cubes, _write_group(codes, layout, group, ranges), strict=True):
            payloads[number] = payload
    return Coded("predict", bytes(fields.data), symbols.spread(payloads))


def _write_group(codes: np.ndarray, layout: Layout, group: Group, ranges: np.ndarray) -> list[bytes]:
    room = (
        4 * codes[:, 0].size + 68
    )  # 25 bits a voxel at most, the state, and an offset that spreads lanes over the cache
    data, rows = scratch("streams", WIDTH * room, np.uint8), scratch("rows", 2 * WIDTH * PAIRED, np.int32)
    ends = np.arange(1, WIDTH + 1) * room
    streams = np.array([[rans.START_STATE] * WIDTH, 8 * ends, [0] * WIDTH], np.int32)  # state, position, recent bits
    for channel in reversed(range(len(codes))):
        _write_codes(codes[channel], layout, group, ranges[channel], rows.reshape(2, -1), data, streams)
    return [
        (state << 3 | position & 7).to_bytes(4, "little") + data[position >> 3 : end].tobytes()
        for _, state, position, end in zip(group.cubes, *streams[:2].tolist(), ends.tolist(), strict=False)
    ]


@inline
def _half(width: int) -> int:
    return (width + 1) >> 1


@kernel
def _predict_all(
    work: np.ndarray, layout: Layout, channel: int, extents: np.ndarray, tables: Tables, predictions: np.ndarray
) -> None:
    """Fill `predictions` and the layer of errors."""
    half = _half(layout.width)
    for cube in range(len(extents)):
        for z in range(extents[cube, 0]):
            for y in range(extents[cube, 1]):
                at, place = row_start(layout, cube, channel, z, y), place_of(z, y)
                classes = classes_of(activity_of(work, at, place, tables), tables)
                even, odd = begin_prediction(work, at, place, classes, tables)
                even = finish_prediction(even, load_pairs(work, at - 2), place, classes[0], tables)
                odd = finish_prediction(odd, load_pairs(work, at - 1), place, classes[1], tables)
                store(predictions[cube], (z * layout.height + y) * 2 * half, even)
                store(predictions[cube], (z * layout.height + y) * 2 * half + half, odd)
                values, errors = load_pairs(work, at), at + layout.layer
                begin_row(work, errors, z, y, layout, 0)
                store_pairs(work, errors, pair_up(error_of(values << 16 >> 16, even), error_of(values >> 16, odd)))
                finish_row(work, errors, z, y, extents[cube, 1], extents[cube, 2], layout)


@inline
def _code(
    work: np.ndarray, at: int, begun: Lanes, north: Lanes, prediction: Lanes, place: int, layer: int, t: Tables
) -> Lanes:
    west, west_errors, value = (
        load_pairs(work, at - 2),
        load_pairs(work, at + layer - 2),
        load_pairs(work, at - 1) >> 16,
    )
    context, expected = finish_context(begun, west, west_errors, north, prediction, place, t)
    token, bits = to_token(value - ((prediction + 8) >> 4))
    return (context << 8) + select((context >= PLAIN_CONTEXTS) & (value == expected), 0, token + (bits << 16))


@kernel
def _code_all(
    work: np.ndarray,
    layout: Layout,
    channel: int,
    extents: np.ndarray,
    tables: Tables,
    predictions: np.ndarray,
    codes: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Fill `codes`, and count them: the even and the odd voxels apart, so that a run does not wait on one counter."""
    half = _half(layout.width)
    for cube in range(len(extents)):
        for z in range(extents[cube, 0]):
            for y in range(extents[cube, 1]):
                at, place = row_start(layout, cube, channel, z, y), place_of(z, y)
                activity, north = activity_of(work, at, place, tables), north_of(work, at, place, tables)
                begun = begin_context(work, at, place, activity, classes_of(activity, tables), tables)
                for odd in range(2):
                    index = ((z * layout.height + y) * 2 + odd) * half
                    prediction, above = load(predictions[cube], index), north << (16 - 16 * odd) >> 16
                    own = begun[1] if odd else begun[0]
                    store(
                        codes[cube], index, _code(work, at + odd, own, above, prediction, place, layout.layer, tables)
                    )
            for y in range(extents[cube, 1]):
                row = codes[cube, (z * layout.height + y) * 2 * half :]
                for index in range(extents[cube, 2] >> 1):
                    counts[0, np.uint16(row[uint64(index)])] += 1
                    counts[1, np.uint16(row[uint64(half + index)])] += 1
                if extents[cube, 2] & 1:
                    counts[0, np.uint16(row[extents[cube, 2] >> 1])] += 1


@kernel
def _write_codes(
    codes: np.ndarray,
    layout: Layout,
    group: Group,
    ranges: np.ndarray,
    rows: np.ndarray,
    data: np.ndarray,
    streams: np.ndarray,
) -> None:
    state, position, recent = load(streams, 0), load(streams, WIDTH), load(streams, 2 * WIDTH)
    half = _half(layout.width)
    for z in range(group.depth - 1, -1, -1):
        for y in range(group.height - 1, -1, -1):
            for lane in range(group.cubes.size):
                for odd in range(2):
                    index = ((z * layout.height + y) * 2 + odd) * half
                    store(rows[0], lane * PAIRED + odd * WIDTH, load(codes[group.cubes[lane]], index))
            turn(rows[0], rows[1])
            widths = widths_at(group, z, y)
            for x in range(group.width - 1, -1, -1):
                code = select(widths > x, load(rows[1], x * WIDTH), _IDLE)
                state, shed, count = rans.put_token(state, gather(ranges, code & 0xFFFF))
                raw_count = raw_bit_count(code & 255)
                bits = shed << raw_count | code >> 16
                position, recent = rans.put_bits(data, position, recent, bits, count + raw_count)
    store(streams, 0, state)
    store(streams, WIDTH, position)
    store(streams, 2 * WIDTH, recent)
