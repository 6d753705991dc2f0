"""Decoding `predict` cubes, sixteen at a time."""

import numpy as np

from voxkit.codecs.interface import Decoder, Grid, Payloads
from voxkit.codecs.predict.alone import decode_alone
from voxkit.codecs.predict.groups import Group, groups_of, turn, widths_at
from voxkit.codecs.predict.layout import Layout, place_of, row_start
from voxkit.codecs.predict.model import Model
from voxkit.codecs.predict.rows import keep_row, origin_of, sum_row
from voxkit.codecs.predict.voxel import (
    CONTEXTS,
    MEANINGS,
    TOKENS,
    Tables,
    error_of,
    finish_context,
    finish_prediction,
    value_of,
)
from voxkit.codecs.symbols import SymbolDecoder, read_symbols
from voxkit.entropy import rans
from voxkit.entropy.fields import FieldReader
from voxkit.errors import DamageError
from voxkit.kernels.jit import kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import gather, load, prefetch, select, splat, store
from voxkit.kernels.pairs import PAIRED, pair_up
from voxkit.kernels.scratch import scratch

_FEW = 3  # cubes, which decode sooner one by one
# The arrays that hold one row of each lane: by lane or by x, as `groups.turn` has them.
_PREDICTIONS, _CONTEXTS, _BY_X_PREDICTIONS, _BY_X_CONTEXTS, _BY_X_VOXELS, _BY_X_FIRST_ROW, _VOXELS = _ROWS = range(7)


def decoder(model: memoryview, grid: Grid) -> Decoder:
    return read_symbols(model, grid, open_coder)


def open_coder(fields: FieldReader, grid: Grid, alphabet_sizes: list[int]) -> SymbolDecoder:
    layout, channels = Layout.of(grid.channels, grid.cube), []
    for channel, size in enumerate(alphabet_sizes):
        tables = Model.read(fields, channel, size - 1).tables(layout)
        channels.append((tables, rans.frequencies_from(rans.read_roots(fields, CONTEXTS, TOKENS))))

    def decode(payloads: Payloads, extents: np.ndarray, cubes: np.ndarray) -> None:
        if payloads.data.size >= 1 << 31 or (payloads.ends - payloads.starts).min() < 4:
            raise DamageError("a cube has an impossible length")
        work = scratch("cubes with margins", WIDTH * layout.cube, np.int16)
        rows = scratch("rows", len(_ROWS) * WIDTH * PAIRED, np.int32).reshape(len(_ROWS), -1)
        slots = [scratch(f"slots {c}", CONTEXTS * rans.SLOTS + WIDTH, np.int32) for c in range(len(channels))]
        for table, (_, frequencies) in zip(slots, channels, strict=True):
            rans.fill_slots(frequencies, MEANINGS, table)
        for group in groups_of(extents):
            starts, ends = payloads.starts[group.cubes], payloads.ends[group.cubes]
            heads = payloads.data[starts[:, None] + np.arange(4)].view("<u4")[:, 0]
            streams = np.zeros((4, WIDTH), np.int32)  # each lane's state, position in bits, first byte and length
            streams[:, : starts.size] = heads >> 3, heads & 7, starts + 4, ends - starts - 4
            for channel, (tables, _) in enumerate(channels):
                table, data = slots[channel], payloads.data
                if starts.size > _FEW:
                    _decode_group(work, layout, channel, group, tables, table, data, streams, rows, cubes)
                    continue
                for lane, cube in enumerate(group.cubes):
                    own = work[lane * layout.cube :]
                    decode_alone(
                        own, layout, channel, extents[cube], tables, table, data, streams[:, lane], rows, cubes[cube]
                    )
            if (streams[0, : starts.size] != rans.START_STATE).any() or (
                streams[1] != 8 * streams[3].astype(int)
            ).any():
                raise DamageError("a cube does not decode to its own length")

    return decode


@kernel
def _decode_group(
    work: np.ndarray,
    layout: Layout,
    channel: int,
    group: Group,
    tables: Tables,
    slots: np.ndarray,
    data: np.ndarray,
    streams: np.ndarray,
    rows: np.ndarray,
    cubes: np.ndarray,
) -> None:
    state, position = load(streams, 0), load(streams, WIDTH)
    sizes = group.sizes
    for x in range(PAIRED):
        store(rows[_BY_X_FIRST_ROW], x * WIDTH, splat(origin_of(tables) & 0xFFFF))
    for z in range(group.depth):
        for y in range(group.height):
            place = place_of(z, y)
            for lane in range(group.cubes.size):
                if z < sizes[0, lane] and y < sizes[1, lane]:
                    at = row_start(layout, lane, channel, z, y)
                    prefetch(work, at + PAIRED)
                    prefetch(work, at + PAIRED + layout.layer)
                    prefetch(cubes[group.cubes[lane], channel, z, y], PAIRED - 1)
                    prefetch(data, streams[2, lane] + (streams[1, lane] >> 3) + 64)
                    sum_row(work, at, place, tables, rows[_PREDICTIONS], rows[_CONTEXTS], lane * PAIRED)
            turn(rows[_PREDICTIONS], rows[_BY_X_PREDICTIONS])
            turn(rows[_CONTEXTS], rows[_BY_X_CONTEXTS])
            # A decoded voxel is a pair of its value and its error. The first row has the first row before it as north.
            above, here = rows[uint64(_BY_X_VOXELS + (y < 2))], rows[uint64(_BY_X_VOXELS + (y < 1))]
            lead, widths = load(above, 0), widths_at(group, z, y)
            west, west_errors = pair_up(lead, lead), pair_up(lead >> 16, lead >> 16)
            for x in range(group.width):
                upcoming = rans.peek(data, load(streams, 2 * WIDTH), position, load(streams, 3 * WIDTH))
                begun, north = load(rows[_BY_X_CONTEXTS], x * WIDTH), load(above, x * WIDTH) << 16 >> 16
                prediction = finish_prediction(load(rows[_BY_X_PREDICTIONS], x * WIDTH), west, place, begun, tables)
                context, expected = finish_context(begun, west, west_errors, north, prediction, place, tables)
                entry = gather(slots, (context << rans.PRECISION) + (state & (rans.SLOTS - 1)))
                value, raw_count = value_of(entry, upcoming, prediction, expected)
                refilled, count = rans.refill(rans.take_token(state, entry), upcoming >> raw_count)
                state, position = (
                    select(widths > x, refilled, state),
                    position + select(widths > x, count + raw_count, 0),
                )
                error = error_of(value, prediction)
                west, west_errors = pair_up(west >> 16, value), pair_up(west_errors >> 16, error)
                store(here, x * WIDTH, pair_up(value, error))
            store(streams, WIDTH, position)
            turn(here, rows[_VOXELS])
            for lane in range(group.cubes.size):
                if z < sizes[0, lane] and y < sizes[1, lane]:
                    at = row_start(layout, lane, channel, z, y)
                    where, row = (z, y, sizes[1, lane], sizes[2, lane]), cubes[group.cubes[lane], channel, z, y]
                    keep_row(rows[_VOXELS], lane * PAIRED, work, at, where, layout, tables, row)
    store(streams, 0, state)
