"""Encoding `predict` cubes: fit a model, turn each voxel into a code, count the codes, write them backward."""

import numpy as np

from voxkit.codecs.binned import for_any_dtype
from voxkit.codecs.interface import Coded, Grid, Options
from voxkit.codecs.predict.fit import Fitter
from voxkit.codecs.predict.layout import Layout, exchange, finish_row, group_extents, place_of, repeat_left, row_start
from voxkit.codecs.predict.voxel import (
    CONTEXTS,
    PLAIN,
    TOKENS,
    Tables,
    activity_at,
    begin_channel,
    class_of,
    context_at,
    error_of,
    kind_at,
    predict,
    raw_bit_count,
    settle,
    to_token,
)
from voxkit.codecs.symbols import Symbols, to_symbols
from voxkit.entropy import rans
from voxkit.entropy.fields import FieldWriter
from voxkit.kernels.jit import kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import any_lane, gather, load, select, shift_right_unsigned, store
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
    layout, sizes = Layout.of(symbols.cubes.shape[2:]), group_extents(symbols.extents)
    groups, channels, cube_size = len(sizes), symbols.cubes.shape[1], symbols.cubes[0, 0].size
    work = scratch("lanes", groups * 2 * channels * layout.layer, np.uint16).reshape(groups, -1)
    codes = scratch("codes", groups * channels * cube_size * WIDTH, np.int32).reshape(groups, channels, -1)
    for group in range(groups):
        exchange(symbols.cubes[group * WIDTH : (group + 1) * WIDTH], work[group], layout, True)
    ranges = np.zeros((channels, CONTEXTS + 1, 256), np.int32)
    for channel in range(channels):
        fitter = Fitter(work, layout, sizes, channel, symbols.counts[channel], options.effort)
        tables = fitter.fit_prediction().tables(layout)
        for group in range(groups):
            _predict_all(work[group], layout, channel, sizes[group], tables, codes[group, channel])
        model = fitter.fit_spread()
        counts = np.zeros((CONTEXTS + 1, 256), np.int32)
        for group in range(groups):
            _code_all(work[group], layout, channel, sizes[group], model.tables(layout), codes[group, channel])
            _count_codes(codes[group, channel], counts.ravel())
        roots = rans.count_roots(counts[:CONTEXTS, :TOKENS])
        model.write(fields)
        rans.write_roots(fields, roots)
        ranges[channel, :CONTEXTS, :TOKENS] = rans.pack_ranges(rans.frequencies_from(roots))
    ranges[:, CONTEXTS, 0] = rans.SLOTS
    payloads = []
    for group in range(groups):
        payloads += _write_group(codes[group], ranges, min(WIDTH, len(symbols.cubes) - group * WIDTH))
    return Coded("predict", bytes(fields.data), symbols.spread(payloads))


def _write_group(codes: np.ndarray, ranges: np.ndarray, count: int) -> list[bytes]:
    room = 2 * codes.size // WIDTH + 34  # two words a voxel, the state, and an offset that spreads lanes over the cache
    words = scratch("words", WIDTH * room, np.uint16)
    ends = np.arange(1, WIDTH + 1, dtype=np.int32) * room
    streams = np.stack([np.full(WIDTH, rans.START_STATE, np.int32), ends])
    for channel in reversed(range(len(codes))):
        _write_codes(codes[channel], ranges[channel], words, streams)
    states = streams[0].astype("<i4")
    return [states[i].tobytes() + words[streams[1, i] : ends[i]].astype("<u2").tobytes() for i in range(count)]


@kernel
def _predict_all(
    work: np.ndarray, layout: Layout, channel: int, sizes: np.ndarray, tables: Tables, predictions: np.ndarray
) -> None:
    """Fill `predictions` and the layer of errors."""
    origin, index = row_start(layout, channel, 0, 0), 0
    begin_channel(work, origin, tables)
    for z in range(layout.depth):
        for y in range(layout.height):
            start = row_start(layout, channel, z, y)
            in_row = (load(sizes, 0) > z) & (load(sizes, WIDTH) > y)
            for x in range(layout.width):
                at, place = start + x * WIDTH, place_of(z, y, x, layout)
                in_width = load(sizes, 2 * WIDTH) > x
                classes = class_of(activity_at(work, at, place, tables), tables)
                prediction = predict(work, at, place, classes, tables)
                store(predictions, index, prediction)
                error = error_of(load(work, at), prediction)
                settle(work, at + layout.layer, error, in_row & in_width, in_width, layout)
                if at == origin:
                    repeat_left(work, at)
                index += WIDTH
            finish_row(work, start + layout.layer, z, y, layout.height, layout.width, layout)


@kernel
def _code_all(
    work: np.ndarray, layout: Layout, channel: int, sizes: np.ndarray, tables: Tables, codes: np.ndarray
) -> None:
    """Replace each prediction in `codes` by the voxel's code."""
    origin, index = row_start(layout, channel, 0, 0), 0
    begin_channel(work, origin, tables)
    for z in range(layout.depth):
        for y in range(layout.height):
            start = row_start(layout, channel, z, y)
            in_row = (load(sizes, 0) > z) & (load(sizes, WIDTH) > y)
            for x in range(layout.width):
                at, place = start + x * WIDTH, place_of(z, y, x, layout)
                value, prediction = load(work, at), load(codes, index)
                activity = activity_at(work, at, place, tables)
                kind, expected = kind_at(work, at, place, tables)
                context = context_at(work, at, place, activity, class_of(activity, tables), prediction, kind, tables)
                token, bits = to_token(value - ((prediction + 8) >> 4))
                code = (context << 8) + select((kind != PLAIN) & (value == expected), 0, token + (bits << 16))
                store(codes, index, select(in_row & (load(sizes, 2 * WIDTH) > x), code, _IDLE))
                if at == origin:
                    repeat_left(work, at)
                index += WIDTH


@kernel
def _count_codes(codes: np.ndarray, counts: np.ndarray) -> None:
    for code in codes:
        counts[np.uint16(code)] += 1


@kernel
def _write_codes(codes: np.ndarray, ranges: np.ndarray, words: np.ndarray, streams: np.ndarray) -> None:
    state, position = load(streams, 0), load(streams, WIDTH)
    for index in range(codes.size - WIDTH, -1, -WIDTH):
        code = load(codes, index)
        count = raw_bit_count(code & 255)
        if any_lane(count > 0):
            state, position = rans.put_bits(state, shift_right_unsigned(code, 16), count, words, position)
        state, position = rans.put_token(state, gather(ranges, code & 0xFFFF), words, position)
    store(streams, 0, state)
    store(streams, WIDTH, position)
