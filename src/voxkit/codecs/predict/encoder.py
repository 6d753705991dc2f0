"""Encoding `predict` cubes: fit a model, turn each voxel into a code, count the codes, write them backward."""

from collections.abc import Iterator

import numpy as np

from voxkit.codecs.binned import for_any_dtype
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Grid
from voxkit.codecs.predict import fast
from voxkit.codecs.predict.fit import EFFORTS, Fitter, find_background
from voxkit.codecs.predict.groups import LaneGroup, groups_of, transpose_rows, widths_at
from voxkit.codecs.predict.layout import WorkLayout, lay_out
from voxkit.codecs.predict.network import BUFFER_SIZE, layer_shapes, make_network
from voxkit.codecs.predict.optimizer import EXAMPLE_ROWS, train
from voxkit.codecs.predict.residuals import code_all, collect_examples, index_of, predict_all
from voxkit.codecs.predict.sample import random_halves
from voxkit.codecs.predict.voxel import CONTEXTS, TOKENS, PredictorTables, raw_bit_count
from voxkit.codecs.symbols import Symbols, to_symbols
from voxkit.entropy import rans
from voxkit.entropy.fields import FieldWriter
from voxkit.kernels.gather import gather
from voxkit.kernels.jit import kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import load, prefetch, select, store
from voxkit.kernels.pairs import PAIRED
from voxkit.kernels.scratch import scratch

_VOXELS_TO_LEARN = 400_000  # of a channel, before a network repays its bytes
_BATCH_ROWS = 2048  # half rows
_IDLE = CONTEXTS << 8  # the code of a lane whose cube has ended; it owns every slot, so writing it changes nothing


@for_any_dtype
def encode(cubes: np.ndarray, grid: Grid, options: CodingOptions) -> Coded:
    return encode_symbols(to_symbols(cubes, grid), options)


def encode_symbols(symbols: Symbols, options: CodingOptions) -> Coded:
    fields = FieldWriter()
    fields.raw(symbols.header)
    if not len(symbols.cubes):
        return Coded("predict", symbols.header, symbols.spread([]))
    if options.effort == "fast":
        return fast.encode_symbols(symbols)
    (count, channels), extents = symbols.cubes.shape[:2], symbols.extents
    layout = WorkLayout.of(channels, symbols.cubes.shape[2:])
    work = scratch("cubes with margins", count * layout.cube, np.int16)
    size = index_of(layout, layout.depth, 0, 0) + PAIRED
    predictions = scratch("predictions", count * size, np.int32).reshape(count, size)
    codes = scratch("codes", channels * count * size, np.int32).reshape(channels, count, size)
    ranges = np.zeros((channels, CONTEXTS + 1, 256), np.int32)
    for channel, histogram in enumerate(symbols.counts):
        background = find_background(histogram)
        lay_out(symbols.cubes, extents, channel, max(background, 0), work, layout)
        fitter = Fitter(work, layout, extents, channel, histogram.size - 1, background, EFFORTS[options.effort])
        predict_all(work, layout, channel, extents, fitter.fit_prediction().tables(layout), predictions)
        model, network = fitter.fit_spread(), None
        subject = work, layout, channel, extents, model.tables(layout)
        learns = options.effort == "max" and histogram.sum() - histogram.max() >= _VOXELS_TO_LEARN
        model.write(fields)
        fields.varint(learns)
        if learns:
            layers = train(_training_examples(*subject, predictions))
            network = make_network(layers, layout, channel)
            for layer in layers:
                fields.signed(layer)
        counts = np.zeros((2, CONTEXTS + 1, 256), np.int32)
        code_all(
            *subject,
            network,
            scratch("network", BUFFER_SIZE, np.int32),
            predictions,
            codes[channel],
            counts.reshape(2, -1),
        )
        roots = rans.count_roots(counts[0, :CONTEXTS, :TOKENS] + counts[1, :CONTEXTS, :TOKENS])
        rans.write_roots(fields, roots)
        ranges[channel, :CONTEXTS, :TOKENS] = rans.pack_ranges(rans.frequencies_from(roots))
    ranges[:, CONTEXTS, 0] = rans.SLOTS
    payloads = [b""] * count
    for group in groups_of(extents):
        for number, payload in zip(group.cubes, _write_group(codes, layout, group, ranges), strict=True):
            payloads[number] = payload
    return Coded("predict", bytes(fields.data), symbols.spread(payloads))


def _training_examples(
    work: np.ndarray,
    layout: WorkLayout,
    channel: int,
    extents: np.ndarray,
    tables: PredictorTables,
    predictions: np.ndarray,
) -> Iterator[tuple[float, float, np.ndarray]]:
    """Examples for `train`: a third as many voxels as the channel has, drawn at random."""
    blank = make_network([np.zeros(shape, np.int64) for shape in layer_shapes()], layout, channel)
    examples = scratch("examples", _BATCH_ROWS * EXAMPLE_ROWS * WIDTH, np.int32).reshape(_BATCH_ROWS, -1)
    lessons = -(-int(extents.prod(axis=1).sum()) // (3 * WIDTH * _BATCH_ROWS))
    for lesson in range(lessons):
        halves = random_halves(extents, _BATCH_ROWS, lesson)
        count = collect_examples(work, layout, channel, extents, tables, blank, predictions, halves, examples)
        yield lesson / lessons, (lesson + 1) / lessons, examples[:count]


def _write_group(codes: np.ndarray, layout: WorkLayout, group: LaneGroup, ranges: np.ndarray) -> list[bytes]:
    buffer = 4 * codes[:, 0].size + 68  # 24 bits a voxel at most; the rest spreads the lanes over the cache
    data, rows = scratch("streams", WIDTH * buffer, np.uint8), scratch("rows", 2 * WIDTH * PAIRED, np.int32)
    ends = np.arange(1, WIDTH + 1) * buffer
    streams = np.array([[rans.START_STATE] * WIDTH, 8 * ends, [0] * WIDTH], np.int32)  # state, position, recent bits
    for channel in reversed(range(len(codes))):
        _write_codes(codes[channel], layout, group, ranges[channel], rows.reshape(2, -1), data, streams)
    return [
        (state << 3 | position & 7).to_bytes(4, "little") + data[position >> 3 : end].tobytes()
        for _, state, position, end in zip(group.cubes, *streams[:2].tolist(), ends.tolist(), strict=False)
    ]


@kernel
def _write_codes(
    codes: np.ndarray,
    layout: WorkLayout,
    group: LaneGroup,
    ranges: np.ndarray,
    rows: np.ndarray,
    data: np.ndarray,
    streams: np.ndarray,
) -> None:
    state, position, recent = load(streams, 0), load(streams, WIDTH), load(streams, 2 * WIDTH)
    for z in range(group.depth - 1, -1, -1):
        for y in range(group.height - 1, -1, -1):
            for lane in range(group.cubes.size):
                own = codes[group.cubes[lane]]
                for odd in range(2):
                    prefetch(own, index_of(layout, z, y - 2, odd))
                    store(rows[0], lane * PAIRED + odd * WIDTH, load(own, index_of(layout, z, y, odd)))
                prefetch(data, (streams[1, lane] >> 3) - 96)
            transpose_rows(rows[0], rows[1])
            widths = widths_at(group, z, y)
            for x in range(group.width - 1, -1, -1):
                code = select(widths > x, load(rows[1], x * WIDTH), _IDLE)
                state, shed, count = rans.put_token(state, gather(ranges, code & 0xFFFF))
                raw_count = raw_bit_count(code & 255)
                bits = shed << raw_count | code >> 16
                position, recent = rans.put_bits(data, position, recent, bits, count + raw_count)
            store(streams, WIDTH, position)
    store(streams, 0, state)
    store(streams, 2 * WIDTH, recent)
