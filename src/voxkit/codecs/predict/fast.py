"""`predict` at the effort `fast`: a row's even voxels come from earlier rows, and its odd ones also from the even.

No voxel waits for its western neighbour, so one cube fills the lanes. Residuals are Rice-coded, half a row to a block.
"""

import functools
import struct
from typing import NamedTuple

import numpy as np

from voxkit.codecs.interface import Coded, Decoder, Grid, Payloads
from voxkit.codecs.predict import regression
from voxkit.codecs.predict.layout import (
    BIAS,
    NORTH,
    PLACES,
    PREVIOUS,
    WEIGHT_BITS,
    Tap,
    WorkLayout,
    begin_row,
    copy_row_out,
    finish_row,
    lay_out,
    paired,
    place_of,
    row_start,
    taps_of,
    usable,
)
from voxkit.codecs.predict.sample import sample_rows
from voxkit.codecs.symbols import SymbolDecoder, Symbols, read_symbols
from voxkit.core.errors import DamageError
from voxkit.entropy import rice
from voxkit.entropy.fields import FieldReader, FieldWriter
from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, lane_numbers, load, next_lanes, select, splat, sqrt, store, to_float
from voxkit.kernels.pairs import PAIRED, dot_pairs, load_pairs, pair_up, store_pairs
from voxkit.kernels.scratch import scratch

_OWN_PAIRS = ((0, 0, -1, -1), (0, 0, -1, 1), (0, 0, -2, 0), (0, -1, 0, -1), (0, -1, -1, 0), (0, -1, 1, 0))
_EARLIER_PAIRS = ((-1, 0, 0, -1), (-1, 0, -1, 0))
_EARLIER_HERE = (-1, 0, 0, 0)
_STREAMS = (("unary bits", rice.MOST_UNARY_BITS), ("low bits", WIDTH * rice.LARGEST_ORDER))
_SIZES = struct.Struct("<HH")  # of the two streams of a cube's channel
_SAMPLE = 12288
_LARGEST_WEIGHT = 0x7FFF


class _FastModel(NamedTuple):
    pairs: np.ndarray  # offsets into the work array
    weights: np.ndarray  # (place, even or odd, 1 + pair), in pairs; the first is for west and east
    top: int  # the largest symbol


def _pairs(channel: int) -> tuple[Tap, ...]:
    return _OWN_PAIRS + (_EARLIER_PAIRS if channel else ())


@functools.cache
def _anchors(channel: int) -> np.ndarray:
    """(place, even or odd, term): the term that each is taken relative to, so that a flat area is predicted exactly.

    The terms are west, east and the taps. One that is its own anchor, or has -1, has no weight of its own.
    """
    taps, anchors = taps_of(_pairs(channel)), np.full((PLACES, 2, 2 + 2 * len(_pairs(channel))), -1)
    for place in range(1, PLACES):
        own = 2 + taps.index(NORTH if place % 2 else PREVIOUS)
        anchors[place, 1, :2] = own
        for term, tap in enumerate(taps, 2):
            if usable(tap, place):
                anchors[place, :, term] = 2 + taps.index(_EARLIER_HERE) if tap[0] else own
    return anchors


def _stored(channel: int) -> np.ndarray:
    return (_anchors(channel) >= 0) & (_anchors(channel) != np.arange(_anchors(channel).shape[2]))


def _make_model(layout: WorkLayout, channel: int, top: int, stored: np.ndarray) -> _FastModel:
    anchors, weights = _anchors(channel), np.zeros(_anchors(channel).shape, np.int64)
    weights[_stored(channel)] = stored
    weights -= np.einsum("pot,pota->poa", weights, anchors[..., None] == np.arange(anchors.shape[2]))
    weights[np.arange(1, PLACES), :, anchors[1:, 1, 0]] += 1 << WEIGHT_BITS
    weights[0, 1, :2] = 1 << WEIGHT_BITS - 1
    return _FastModel(layout.offsets(_pairs(channel)), paired(weights, 2).astype(np.int32), top)


def encode_symbols(symbols: Symbols) -> Coded:
    fields, (count, channels), extents = FieldWriter(), symbols.cubes.shape[:2], symbols.extents
    layout = WorkLayout.of(channels, symbols.cubes.shape[2:])
    work, rows = scratch("cubes with margins", count * layout.cube, np.int16), sample_rows(extents, _SAMPLE)
    blocks = 2 * layout.depth * layout.height
    unary, low = (
        scratch(name, count * (blocks * bits // 32 + 1), np.uint32).reshape(count, -1) for name, bits in _STREAMS
    )
    buffer, sizes = scratch("rows", (2 * layout.height + 3) * WIDTH, np.int32), np.zeros((count, 2), np.int64)
    parts: list[list[bytes]] = [[] for _ in range(count)]
    for channel, histogram in enumerate(symbols.counts):
        lay_out(symbols.cubes, extents, channel, 0, work, layout)
        starts = row_start(layout, rows.cubes, channel, rows.z, rows.y)
        stored = _fit(work, layout, channel, starts, rows.places, extents[rows.cubes, 2])
        fields.signed(stored)
        model = _make_model(layout, channel, histogram.size - 1, stored)
        _encode(work, layout, channel, extents, model, unary, low, buffer, sizes)
        for own, highs, lows, size in zip(parts, unary.view(np.uint8), low.view(np.uint8), sizes.tolist(), strict=True):
            own.append(b"".join([_SIZES.pack(*size), highs[: size[0]].data, lows[: size[1]].data]))
    return Coded("rice", symbols.header + fields.data, symbols.spread([b"".join(own) for own in parts]))


def _fit(
    work: np.ndarray, layout: WorkLayout, channel: int, starts: np.ndarray, places: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    anchors, offsets = _anchors(channel), layout.offsets([(0, 0, 0, -1), (0, 0, 0, 1), *taps_of(_pairs(channel))])
    found, gram = np.zeros(anchors.shape), np.zeros((offsets.size + 1, offsets.size + 5))
    for place, odd in np.ndindex(PLACES, 2):
        terms, rows = np.flatnonzero(_stored(channel)[place, odd]), np.flatnonzero(places == place)
        if terms.size and rows.size:
            ends = np.array([[*offsets[terms], 0], offsets[[*anchors[place, odd, terms], anchors[place, 1, 0]]]])
            stride = rows.size * WIDTH | WIDTH
            features = scratch("features", (terms.size + 2) * stride, np.float32).reshape(-1, stride)
            _gather_differences(work, starts[rows] + odd, widths[rows] - odd, ends, features)
            regression.gram_matrix(features, np.arange(terms.size + 1), 0, rows.size * WIDTH, features[-1], gram)
            coefficients = np.zeros(terms.size)
            regression.solve(gram, terms.size + 1, 1e-5 + 1 / (rows.size * WIDTH), False, coefficients)
            found[place, odd, terms] = coefficients * (abs(coefficients).sum() < 6)  # the anchor's weight must fit too
    return np.rint(np.nan_to_num(found[_stored(channel)]) * (1 << WEIGHT_BITS)).astype(np.int64)


@kernel
def _gather_differences(
    work: np.ndarray, starts: np.ndarray, widths: np.ndarray, ends: np.ndarray, features: np.ndarray
) -> None:
    """A feature for each column of `ends`, and last a weight that keeps edges from outweighing the rest."""
    for row in range(starts.size):
        total = splat(0)
        for term in range(ends.shape[1]):
            value, anchor = load_pairs(work, starts[row] + ends[0, term]), load_pairs(work, starts[row] + ends[1, term])
            difference = (value << 16 >> 16) - (anchor << 16 >> 16)
            store(features[term], row * WIDTH, to_float(difference))
            total += abs(difference)
        size = to_float(total + 4 * ends.shape[1])
        store(features[-1], row * WIDTH, select(2 * lane_numbers() < widths[row], 1.0 / (size * sqrt(size)), 0.0))


@inline
def _sum_rows(work: np.ndarray, at: int, place: int, model: _FastModel) -> tuple[Lanes, Lanes]:
    """What earlier rows give the even and the odd voxels. The first row of all starts from symbol 0."""
    even = odd = splat(1 << WEIGHT_BITS - 1)
    for pair in range(model.pairs.size):
        even += dot_pairs(load_pairs(work, at + model.pairs[pair]), model.weights[uint64(place), 0, uint64(pair + 1)])
        odd += dot_pairs(
            load_pairs(work, at + model.pairs[pair] + 1), model.weights[uint64(place), 1, uint64(pair + 1)]
        )
    return even if place else splat(-BIAS << WEIGHT_BITS), odd


@inline
def _between(even: Lanes, place: int, width: int, model: _FastModel) -> Lanes:
    east = select(2 * lane_numbers() + 2 < width, next_lanes(even), even)
    return dot_pairs(pair_up(even, east), model.weights[uint64(place), 1, 0])


@inline
def _rounded(total: Lanes, model: _FastModel) -> Lanes:
    return min(max(total >> WEIGHT_BITS, -BIAS), model.top - BIAS)


@kernel
def _encode(
    work: np.ndarray,
    layout: WorkLayout,
    channel: int,
    extents: np.ndarray,
    model: _FastModel,
    unary: np.ndarray,
    low: np.ndarray,
    buffer: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Fill each cube's two streams, and `sizes` with their lengths. A plane's residuals are all found first."""
    for cube in range(len(extents)):
        highs, lows, even_order, odd_order = (unary[cube], 0, 0), (low[cube], 0, 0), 0, 0
        height, width, numbers = int64(extents[cube, 1]), int64(extents[cube, 2]), buffer[PAIRED:]
        for z in range(extents[cube, 0]):
            for y in range(height):
                at, place = row_start(layout, cube, channel, z, y), place_of(z, y)
                values, (even, odd) = load_pairs(work, at), _sum_rows(work, at, place, model)
                odd = _rounded(odd + _between(values, place, width, model), model)
                store(numbers, y * PAIRED, rice.zigzag((values - _rounded(even, model)) << 16 >> 16))
                store(numbers, y * PAIRED + WIDTH, rice.zigzag(((values >> 16) - odd) << 16 >> 16))
            for y in range(height):
                even, odd = load(numbers, y * PAIRED), load(numbers, y * PAIRED + WIDTH)
                new_even, new_odd = rice.order_for(even, (width + 1) >> 1), rice.order_for(odd, width >> 1)
                highs, lows = rice.put_block(highs, lows, even, (width + 1) >> 1, new_even, even_order, buffer)
                if width > 1:
                    highs, lows = rice.put_block(highs, lows, odd, width >> 1, new_odd, odd_order, buffer)
                even_order, odd_order = new_even, new_odd
        sizes[cube, 0], sizes[cube, 1] = rice.close(highs), rice.close(lows)


def make_decoder(model: memoryview, grid: Grid) -> Decoder:
    return read_symbols(model, grid, _open_coder)


def _open_coder(fields: FieldReader, grid: Grid, alphabet_sizes: list[int]) -> SymbolDecoder:
    layout = WorkLayout.of(grid.channels, grid.cube)
    models = [
        _make_model(layout, channel, size - 1, fields.signed(int(_stored(channel).sum()), _LARGEST_WEIGHT))
        for channel, size in enumerate(alphabet_sizes)
    ]

    def decode(payloads: Payloads, extents: np.ndarray, cubes: np.ndarray) -> None:
        step = WIDTH if len(models) > 1 else len(cubes)  # a later channel needs the earlier ones of its cube
        data, work = payloads.data, scratch("cubes with margins", WIDTH * layout.cube, np.int16)
        words = data[: data.size // 4 * 4].view("<i4")
        ones = scratch("ones", 2 * layout.depth * layout.height * (WIDTH + 1) + 5 * WIDTH, np.uint16)
        spans = np.stack([payloads.starts, payloads.ends], axis=1)
        for first in range(0, len(cubes), step):
            part = slice(first, first + step)
            for channel, model in enumerate(models):
                subject = layout, channel, extents[part], model, work, cubes[part]
                if not _decode_cubes(data, words, spans[part], rice.ONES_IN_BYTE, ones, *subject):
                    raise DamageError("a cube does not decode to its own length")

    return decode


@kernel
def _decode_cubes(
    data: np.ndarray,
    words: np.ndarray,
    spans: np.ndarray,
    table: np.ndarray,
    ones: np.ndarray,
    layout: WorkLayout,
    channel: int,
    extents: np.ndarray,
    model: _FastModel,
    work: np.ndarray,
    cubes: np.ndarray,
) -> bool:
    """Decode one channel from each of `spans`, and move their starts past it."""
    for cube in range(len(cubes)):
        start = spans[cube, 0] + 4
        middle = start + int64(data[start - 4]) + 256 * int64(data[start - 3])
        spans[cube, 0] = stop = middle + int64(data[start - 2]) + 256 * int64(data[start - 1])
        own = work[cube * layout.cube * (cubes.shape[1] > 1) :]
        unary, low, extent = (start, middle), (middle, stop), extents[cube]
        if stop > spans[cube, 1] or not _decode(
            data, words, unary, low, layout, channel, extent, model, table, ones, own, cubes[cube]
        ):
            return False
    return True


@inline
def _decode(
    data: np.ndarray,
    words: np.ndarray,
    unary: tuple[int, int],
    low: tuple[int, int],
    layout: WorkLayout,
    channel: int,
    extent: np.ndarray,
    model: _FastModel,
    table: np.ndarray,
    ones: np.ndarray,
    work: np.ndarray,
    cube: np.ndarray,
) -> bool:
    codes, index, position = rice.find_ones(data, unary[0], unary[1], table, ones), 0, 8 * low[0]
    height, width, even_order, odd_order = int64(extent[1]), int64(extent[2]), 0, 0
    for z in range(extent[0]):
        for y in range(height):
            even_order = rice.take_order(ones, index, even_order)
            even_steps = rice.unzigzag(rice.take_block(ones, index + 1, words, position, even_order))
            count = (width + 1) >> 1 if even_order >= 0 else 0
            index, position = index + 1 + count, position + count * even_order
            odd_order = rice.take_order(ones, index, odd_order) if width > 1 else -1
            odd_steps = rice.unzigzag(rice.take_block(ones, index + 1, words, position, odd_order))
            count = width >> 1 if odd_order >= 0 else 0
            index, position = index + (width > 1) + count, position + count * odd_order
            at, place = row_start(layout, 0, channel, z, y), place_of(z, y)
            even, odd = _sum_rows(work, at, place, model)
            even = _rounded(even, model) + even_steps
            odd = _rounded(odd + _between(even, place, width, model), model) + odd_steps
            begin_row(work, at, z, y, layout, -BIAS)
            store_pairs(work, at, pair_up(even, odd))
            copy_row_out(work, at, cube[channel, z, y])
            finish_row(work, at, z, y, height, width, layout)
    return index == codes and (position + 7) >> 3 == low[1]
