"""Decoding `predict` cubes, sixteen at a time."""

import functools
from typing import NamedTuple

import numpy as np

from voxkit.codecs.interface import Decoder, Grid, Payloads
from voxkit.codecs.predict.groups import LaneGroup, groups_of, transpose_rows, widths_at
from voxkit.codecs.predict.layout import WorkLayout, place_of, row_start
from voxkit.codecs.predict.model import PredictorModel
from voxkit.codecs.predict.network import BUFFER_SIZE, Network, VoxelLanes, edges_of, make_network, read_layers, refine
from voxkit.codecs.predict.rows import keep_row, origin_of, sum_row
from voxkit.codecs.predict.scalar_decoder import decode_scalar
from voxkit.codecs.predict.voxel import (
    CONTEXTS,
    MEANINGS,
    TOKENS,
    PredictorTables,
    context_of,
    error_of,
    finish_prediction,
    step_of,
    value_of,
)
from voxkit.codecs.symbols import SymbolDecoder, read_symbols
from voxkit.core.errors import DamageError
from voxkit.entropy import rans
from voxkit.entropy.fields import FieldReader
from voxkit.kernels.gather import gather
from voxkit.kernels.jit import kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import lane_numbers, load, prefetch, select, splat, store
from voxkit.kernels.pairs import PAIRED, pair_up
from voxkit.kernels.scratch import scratch

_FEW = 4  # cubes, which decode sooner one by one
# The arrays that hold one row of each lane: by lane or by x, as `groups.transpose_rows` has them.
_PREDICTIONS, _CONTEXTS, _BY_X_PREDICTIONS, _BY_X_CONTEXTS, _BY_X_VOXELS, _BY_X_FIRST_ROW, _VOXELS, _ROWS = range(8)


def make_decoder(model: memoryview, grid: Grid) -> Decoder:
    return read_symbols(model, grid, _open_coder)


class _ChannelModel(NamedTuple):
    tables: PredictorTables
    network: Network | None
    frequencies: np.ndarray


def _open_coder(fields: FieldReader, grid: Grid, alphabet_sizes: list[int]) -> SymbolDecoder:
    layout, channels = WorkLayout.of(grid.channels, grid.cube), []
    for number, size in enumerate(alphabet_sizes):
        tables = PredictorModel.read(fields, number, size - 1).tables(layout)
        network = make_network(read_layers(fields), layout, number) if fields.varint(1) else None
        channels.append(
            _ChannelModel(tables, network, rans.frequencies_from(rans.read_roots(fields, CONTEXTS, TOKENS)))
        )
    return functools.partial(_decode, layout, channels)


def _decode(
    layout: WorkLayout, channels: list[_ChannelModel], payloads: Payloads, extents: np.ndarray, cubes: np.ndarray
) -> None:
    data = payloads.data
    if data.size >= 1 << 31 or (payloads.ends - payloads.starts).min() < 4:
        raise DamageError("a cube has an impossible length")
    work = scratch("cubes with margins", WIDTH * layout.cube, np.int16)
    rows = scratch("rows", _ROWS * WIDTH * PAIRED, np.int32).reshape(_ROWS, -1)
    buffer = scratch("network", BUFFER_SIZE, np.int32)
    all_slots = [scratch(f"slots {c}", CONTEXTS * rans.SLOTS + WIDTH, np.int32) for c in range(len(channels))]
    for slots, channel in zip(all_slots, channels, strict=True):
        rans.fill_slots(channel.frequencies, MEANINGS, slots)
    singly = not any(channel.network for channel in channels)
    for group in groups_of(extents):
        starts, ends = payloads.starts[group.cubes], payloads.ends[group.cubes]
        heads, lengths = data[starts[:, None] + np.arange(4)].view("<u4")[:, 0], ends - starts - 4
        streams = np.zeros((4, WIDTH), np.int32)  # each lane's state, position in bits, first byte and length
        streams[:, : starts.size] = heads >> 3, heads & 7, starts + 4, lengths
        for number, ((tables, network, _), slots) in enumerate(zip(channels, all_slots, strict=True)):
            if singly and starts.size <= _FEW:
                for lane, cube in enumerate(group.cubes.tolist()):
                    own = work[lane * layout.cube :]
                    decode_scalar(
                        own, layout, number, extents[cube], tables, slots, data, streams[:, lane], rows, cubes[cube]
                    )
            else:
                _decode_group(work, layout, number, group, tables, network, buffer, slots, data, streams, rows, cubes)
        states, positions = streams[:2, : starts.size]
        if (states != rans.START_STATE).any() or (positions != 8 * lengths).any():
            raise DamageError("a cube does not decode to its own length")


@kernel
def _decode_group(
    work: np.ndarray,
    layout: WorkLayout,
    channel: int,
    group: LaneGroup,
    tables: PredictorTables,
    network: Network | None,
    buffer: np.ndarray,
    slots: np.ndarray,
    data: np.ndarray,
    streams: np.ndarray,
    rows: np.ndarray,
    cubes: np.ndarray,
) -> None:
    state, position = load(streams, 0), load(streams, WIDTH)
    sizes, ahead = group.sizes, 2 * layout.row - layout.plane
    for x in range(PAIRED):
        store(rows[_BY_X_FIRST_ROW], x * WIDTH, splat(origin_of(tables) & 0xFFFF))
    for z in range(group.depth):
        for y in range(group.height):
            place = place_of(z, y)
            # One cube at a time: sum what earlier rows give.
            for lane in range(group.cubes.size):
                if z < sizes[0, lane] and y < sizes[1, lane]:
                    at = row_start(layout, lane, channel, z, y)
                    for back in range(3):  # the next row here, and those that it will read in the planes before
                        prefetch(work, at + PAIRED + back * ahead)
                        prefetch(work, at + PAIRED + back * ahead + layout.layer)
                    prefetch(cubes[uint64(group.cubes[lane]), uint64(channel), z, y], PAIRED - 1)
                    prefetch(data, streams[2, lane] + (streams[1, lane] >> 3) + 64)
                    sum_row(work, at, place, tables, rows[_PREDICTIONS], rows[_CONTEXTS], lane * PAIRED)
            transpose_rows(rows[_PREDICTIONS], rows[_BY_X_PREDICTIONS])
            transpose_rows(rows[_CONTEXTS], rows[_BY_X_CONTEXTS])
            # One cube to a lane: decode the row, each voxel as a pair of its value and its error.
            # A plane's first row has the first row of the plane before as north.
            above, here = rows[uint64(_BY_X_VOXELS + (y < 2))], rows[uint64(_BY_X_VOXELS + (y < 1))]
            lead, widths = load(above, 0), widths_at(group, z, y)
            starts = lane_numbers() * layout.cube + row_start(layout, 0, channel, z, y)
            west, west_errors = pair_up(lead, lead), pair_up(lead >> 16, lead >> 16)
            fetched = lead, lead, lead
            for x in range(group.width):
                if x & 1 == 0:
                    fetched = rans.fetch(data, load(streams, 2 * WIDTH), position, load(streams, 3 * WIDTH))
                upcoming = rans.peek(fetched, position)
                begun, north = load(rows[_BY_X_CONTEXTS], x * WIDTH), load(above, x * WIDTH) << 16 >> 16
                prediction = finish_prediction(load(rows[_BY_X_PREDICTIONS], x * WIDTH), west, place, begun, tables)
                step, edges = step_of(begun, west_errors, place, tables), edges_of(splat(x), widths)
                voxels = VoxelLanes(starts + x, edges, begun, west, west_errors, prediction, step)
                refined, step = refine(work, voxels, place, tables.top, network, buffer)
                context, expected = context_of(begun, west, north, refined, step, tables)
                entry = gather(slots, (context << rans.PRECISION) + (state & (rans.SLOTS - 1)))
                value, raw_count = value_of(entry, upcoming, refined, expected)
                refilled, count = rans.refill(rans.take_token(state, entry), upcoming >> raw_count)
                state = select(widths > x, refilled, state)
                position += select(widths > x, count + raw_count, 0)
                error = error_of(value, prediction)
                west, west_errors = pair_up(west >> 16, value), pair_up(west_errors >> 16, error)
                store(here, x * WIDTH, pair_up(value, error))
            store(streams, WIDTH, position)
            # One cube at a time again: keep the row.
            transpose_rows(here, rows[_VOXELS])
            for lane in range(group.cubes.size):
                if z < sizes[0, lane] and y < sizes[1, lane]:
                    at = row_start(layout, lane, channel, z, y)
                    where, row = (z, y, sizes[1, lane], sizes[2, lane]), cubes[group.cubes[lane], channel, z, y]
                    keep_row(rows[_VOXELS], lane * PAIRED, work, at, where, layout, tables, row)
    store(streams, 0, state)
