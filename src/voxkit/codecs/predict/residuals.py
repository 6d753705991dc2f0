"""The encoder's passes over a channel. Predictions and codes lie row by row: the even voxels, then the odd ones."""

import numpy as np

from voxkit.codecs.predict.layout import WorkLayout, begin_row, finish_row, place_of, row_start
from voxkit.codecs.predict.network import Network, VoxelLanes, edges_of, gather_inputs, refine
from voxkit.codecs.predict.optimizer import RESIDUAL, SCALE
from voxkit.codecs.predict.voxel import (
    PLAIN_CONTEXTS,
    PredictorTables,
    activity_of,
    begin_context,
    begin_prediction,
    classes_of,
    context_of,
    error_of,
    finish_prediction,
    north_of,
    step_of,
    to_token,
)
from voxkit.kernels.gather import gather
from voxkit.kernels.jit import inline, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, lane_numbers, lane_sum, load, select, store
from voxkit.kernels.pairs import load_pairs, pair_up, store_pairs


@inline
def index_of(layout: WorkLayout, z: int, y: int, odd: int) -> int:
    """A short half spills into the next, which is written later."""
    return ((z * layout.height + y) * 2 + odd) * ((layout.width + 1) >> 1)


@kernel
def predict_all(
    work: np.ndarray,
    layout: WorkLayout,
    channel: int,
    extents: np.ndarray,
    tables: PredictorTables,
    predictions: np.ndarray,
) -> None:
    """Fill `predictions` and the layer of errors."""
    for cube in range(len(extents)):
        for z in range(extents[cube, 0]):
            for y in range(extents[cube, 1]):
                at, place = row_start(layout, cube, channel, z, y), place_of(z, y)
                classes = classes_of(activity_of(work, at, place, tables), tables)
                even, odd = begin_prediction(work, at, place, classes, tables)
                even = finish_prediction(even, load_pairs(work, at - 2), place, classes[0], tables)
                odd = finish_prediction(odd, load_pairs(work, at - 1), place, classes[1], tables)
                store(predictions[cube], index_of(layout, z, y, 0), even)
                store(predictions[cube], index_of(layout, z, y, 1), odd)
                values, errors = load_pairs(work, at), at + layout.layer
                begin_row(work, errors, z, y, layout, 0)
                store_pairs(work, errors, pair_up(error_of(values << 16 >> 16, even), error_of(values >> 16, odd)))
                finish_row(work, errors, z, y, extents[cube, 1], extents[cube, 2], layout)


@inline
def _begin(work: np.ndarray, at: int, place: int, tables: PredictorTables) -> tuple[Lanes, Lanes]:
    activity = activity_of(work, at, place, tables)
    return begin_context(work, at, place, activity, classes_of(activity, tables), tables)


@inline
def _half_row(
    work: np.ndarray,
    at: int,
    odd: int,
    width: int,
    layer: int,
    place: int,
    begun: Lanes,
    prediction: Lanes,
    t: PredictorTables,
) -> tuple[VoxelLanes, Lanes, Lanes]:
    """The even or the odd voxels of the row at `at`, their values, and those to their north."""
    x, west, west_errors = (
        2 * lane_numbers() + odd,
        load_pairs(work, at + odd - 2),
        load_pairs(work, at + odd + layer - 2),
    )
    voxels = VoxelLanes(
        x + at, edges_of(x, width), begun, west, west_errors, prediction, step_of(begun, west_errors, place, t)
    )
    return voxels, load_pairs(work, at + odd - 1) >> 16, north_of(work, at, place, t) << (16 - 16 * odd) >> 16


@kernel
def code_all(
    work: np.ndarray,
    layout: WorkLayout,
    channel: int,
    extents: np.ndarray,
    tables: PredictorTables,
    network: Network | None,
    buffer: np.ndarray,
    predictions: np.ndarray,
    codes: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Fill `codes` and count them. A code is the context and the token, a byte each, with the raw bits above them."""
    for cube in range(len(extents)):
        width = extents[cube, 2]
        for z in range(extents[cube, 0]):
            for y in range(extents[cube, 1]):
                at, place = row_start(layout, cube, channel, z, y), place_of(z, y)
                both = _begin(work, at, place, tables)
                for odd in range(2):
                    begun, prediction = (
                        both[1] if odd else both[0],
                        load(predictions[cube], index_of(layout, z, y, odd)),
                    )
                    voxels, value, north = _half_row(
                        work, at, odd, width, layout.layer, place, begun, prediction, tables
                    )
                    prediction, step = refine(work, voxels, place, tables.top, network, buffer)
                    context, expected = context_of(begun, voxels.west, north, prediction, step, tables)
                    token, bits = to_token(value - ((prediction + 8) >> 4))
                    code = select((context >= PLAIN_CONTEXTS) & (value == expected), 0, token + (bits << 16))
                    store(codes[cube], index_of(layout, z, y, odd), code + (context << 8))
            for y in range(extents[cube, 1]):  # two tallies take turns, so that a run does not wait on one counter
                even_codes, odd_codes = (
                    codes[cube, index_of(layout, z, y, 0) :],
                    codes[cube, index_of(layout, z, y, 1) :],
                )
                for index in range(width >> 1):
                    counts[0, np.uint16(even_codes[uint64(index)])] += 1
                    counts[1, np.uint16(odd_codes[uint64(index)])] += 1
                if width & 1:
                    counts[0, np.uint16(even_codes[width >> 1])] += 1


@kernel
def collect_examples(
    work: np.ndarray,
    layout: WorkLayout,
    channel: int,
    extents: np.ndarray,
    tables: PredictorTables,
    network: Network,
    predictions: np.ndarray,
    halves: np.ndarray,
    examples: np.ndarray,
) -> int:
    """Make an example of each (cube, z, y, odd) in `halves` that has something to teach. Return their count."""
    count = 0
    for half in halves:
        cube, z, y, odd, width = half[0], half[1], half[2], half[3], extents[half[0], 2]
        at, place = row_start(layout, cube, channel, z, y), place_of(z, y)
        both, prediction = _begin(work, at, place, tables), load(predictions[cube], index_of(layout, z, y, odd))
        begun = both[1] if odd else both[0]
        voxels, value, north = _half_row(work, at, odd, width, layout.layer, place, begun, prediction, tables)
        context, expected = context_of(begun, voxels.west, north, prediction, voxels.step, tables)
        wanted = (voxels.positions < at + width) & ((context < PLAIN_CONTEXTS) | (value != expected))
        if lane_sum(select(wanted, 1, 0)) > 1:
            gather_inputs(work, voxels, place, tables.top, network, examples[count])
            store(examples[count], RESIDUAL * WIDTH, ((value << 4) - prediction) << 1)
            store(examples[count], SCALE * WIDTH, select(wanted, gather(network.scales[0], voxels.step), 0))
            count += 1
    return count
