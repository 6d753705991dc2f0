"""Decoding `predict` cubes, sixteen at a time."""

import numpy as np

from voxkit.codecs.interface import Decoder, Grid, Payloads
from voxkit.codecs.predict.layout import Layout, exchange, finish_row, group_extents, place_of, repeat_left, row_start
from voxkit.codecs.predict.model import Model
from voxkit.codecs.predict.voxel import (
    CONTEXTS,
    TOKENS,
    Tables,
    activity_at,
    begin_channel,
    class_of,
    context_at,
    error_of,
    from_token,
    kind_at,
    predict,
    raw_bit_count,
    settle,
)
from voxkit.codecs.symbols import SymbolDecoder, read_symbols
from voxkit.entropy import rans
from voxkit.entropy.fields import FieldReader
from voxkit.errors import DamageError
from voxkit.kernels.jit import kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import any_lane, gather, gather_word, load, select, store
from voxkit.kernels.scratch import scratch


def decoder(model: memoryview, grid: Grid) -> Decoder:
    return read_symbols(model, grid, open_coder)


def open_coder(fields: FieldReader, grid: Grid, alphabet_sizes: list[int]) -> SymbolDecoder:
    layout, channels = Layout.of(grid.cube), []
    for channel, size in enumerate(alphabet_sizes):
        tables = Model.read(fields, channel, size - 1).tables(layout)
        channels.append((tables, rans.frequencies_from(rans.read_roots(fields, CONTEXTS, TOKENS))))

    def decode(payloads: Payloads, extents: np.ndarray, cubes: np.ndarray) -> None:
        if payloads.data.size >= 1 << 31 or (payloads.ends - payloads.starts).min() < 4:
            raise DamageError("a cube has an impossible length")
        work = scratch("lanes", 2 * len(channels) * layout.layer, np.uint16)
        slots = [scratch(f"slots {c}", CONTEXTS * rans.SLOTS + WIDTH, np.int32) for c in range(len(channels))]
        for table, (_, frequencies) in zip(slots, channels, strict=True):
            rans.fill_slots(frequencies, table)
        for first, sizes in zip(range(0, len(cubes), WIDTH), group_extents(extents), strict=True):
            group = slice(first, first + WIDTH)
            starts, ends = payloads.starts[group], payloads.ends[group]
            streams = np.zeros((3, WIDTH), np.int32)  # each lane's state, position and end
            streams[0] = rans.START_STATE
            streams[0, : starts.size] = payloads.data[starts[:, None] + np.arange(4)].view("<i4")[:, 0]
            streams[1:, : starts.size] = starts + 4, ends
            reach = tuple(sizes.max(axis=1).tolist())
            for channel, (tables, _) in enumerate(channels):
                _decode_channel(work, layout, channel, sizes, reach, tables, slots[channel], payloads.data, streams)
            if (streams[0] != rans.START_STATE).any() or (streams[1] != streams[2]).any():
                raise DamageError("a cube does not decode to its own length")
            exchange(cubes[group], work, layout, False)

    return decode


@kernel
def _decode_channel(
    work: np.ndarray,
    layout: Layout,
    channel: int,
    sizes: np.ndarray,
    reach: tuple[int, ...],
    tables: Tables,
    slots: np.ndarray,
    data: np.ndarray,
    streams: np.ndarray,
) -> None:
    state, position, end = load(streams, 0), load(streams, WIDTH), load(streams, 2 * WIDTH)
    begin_channel(work, row_start(layout, channel, 0, 0), tables)
    for z in range(reach[0]):
        for y in range(reach[1]):
            start = row_start(layout, channel, z, y)
            in_row = (load(sizes, 0) > z) & (load(sizes, WIDTH) > y)
            for x in range(reach[2]):
                at, place = start + x * WIDTH, place_of(z, y, x, layout)
                in_width = load(sizes, 2 * WIDTH) > x
                inside = in_row & in_width
                upcoming = gather_word(data, min(position, end))
                activity = activity_at(work, at, place, tables)
                classes = class_of(activity, tables)
                prediction = predict(work, at, place, classes, tables)
                kind, expected = kind_at(work, at, place, tables)
                context = context_at(work, at, place, activity, classes, prediction, kind, tables)
                entry = gather(slots, (context << rans.PRECISION) + (state & (rans.SLOTS - 1)))
                token, taken = rans.take_token(state, entry)
                state, upcoming, position = rans.refill(select(inside, taken, state), upcoming, position)
                count = select(inside, raw_bit_count(token), 0)
                bits = count
                if any_lane(count > 0):
                    bits, state = rans.take_bits(state, count)
                    state, upcoming, position = rans.refill(state, upcoming, position)
                value = select(token == 0, expected, ((prediction + 8) >> 4) + from_token(token, count, bits))
                settle(work, at, value, inside, in_width, layout)
                settle(work, at + layout.layer, error_of(value, prediction), inside, in_width, layout)
                if x == 0:
                    repeat_left(work, at)
                    repeat_left(work, at + layout.layer)
            finish_row(work, start, z, y, reach[1], reach[2], layout)
            finish_row(work, start + layout.layer, z, y, reach[1], reach[2], layout)
    store(streams, 0, state)
    store(streams, WIDTH, position)
