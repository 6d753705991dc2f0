"""Decoding one `predict` cube by itself, in scalars: a lone lane would take five times as long."""

import numpy as np

from voxkit.codecs.predict.layout import BIAS, WEIGHT_BITS, WorkLayout, place_of, row_start
from voxkit.codecs.predict.rows import keep_row, origin_of, sum_row
from voxkit.codecs.predict.voxel import FINE_STEPS, LARGEST_SHORT, LEVEL, SPREAD_BITS, PredictorTables, setting_of
from voxkit.entropy import rans
from voxkit.kernels.bits import leading_zeros
from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.kernels.lane_type import WIDTH


@inline
def _low(pair: int) -> int:
    return int64(np.int16(pair))


@inline
def _dot(weights: int, far: int, near: int) -> int:
    return _low(weights) * far + (int64(weights) >> 16) * near


@kernel
def decode_scalar(
    work: np.ndarray,
    layout: WorkLayout,
    channel: int,
    extent: np.ndarray,
    tables: PredictorTables,
    slots: np.ndarray,
    data: np.ndarray,
    stream: np.ndarray,
    rows: np.ndarray,
    cube: np.ndarray,
) -> None:
    """Follows `voxel.finish_prediction`, `step_of`, `context_of` and `value_of`. `stream` is as for one lane."""
    state, position, start, length = int64(stream[0]), int64(stream[1]), int64(stream[2]), int64(stream[3])
    height, width, predictions, contexts = int64(extent[1]), int64(extent[2]), rows[0], rows[1]
    rows[3, : 2 * WIDTH] = origin_of(tables) & 0xFFFF
    for z in range(extent[0]):
        for y in range(height):
            at, place = row_start(layout, 0, channel, z, y), place_of(z, y)
            sum_row(work, at, place, tables, predictions, contexts, 0)
            weights, spread_weights = tables.weights[place, 1], tables.spread_weights[place, 2]
            above, here = rows[2 + (y < 2)], rows[2 + (y < 1)]
            far = west = _low(above[0])
            far_error = error = int64(above[0]) >> 16
            for x in range(width):
                index, byte = uint64((x >> 1) + (x & 1) * WIDTH), start + min(position >> 3, length)
                upcoming = 0
                for step in range(4):
                    upcoming |= int64(data[uint64(byte + step)]) << 8 * step
                upcoming >>= position & 7
                begun = int64(contexts[index])
                total = int64(np.int32(predictions[index] + _dot(weights[begun & 3], far, west)))
                prediction = min(max(total >> (WEIGHT_BITS - 4), -BIAS << 4), (tables.top - BIAS) << 4)
                total = int64(np.int32((begun >> 5) + _dot(spread_weights[begun & 3], far_error, error)))
                spread = min(max(total >> (SPREAD_BITS - 2), 4), (1 << 18) - 1)
                octave = 61 - leading_zeros(spread)
                step = 4 * octave + (spread >> octave) - 4
                context = min(
                    (step << 2) + (((prediction + 8) >> 2) & 3), max(step + 3 * FINE_STEPS, 4 * FINE_STEPS - 1)
                )
                setting = setting_of(begun)
                expected = _low(above[index]) if setting == LEVEL else tables.background - BIAS
                kind_start = int64(tables.kind_starts[uint64(setting + (west == expected))])
                context = kind_start + (step >> 1) if kind_start else context
                entry = int64(slots[uint64((context << rans.PRECISION) + (state & (rans.SLOTS - 1)))])
                count = (entry >> 23) & 15
                value = ((prediction + 8) >> 4) + ((entry >> 27) << count) + (upcoming & ((1 << count) - 1))
                far, west = west, expected if entry >> 22 & 1 else value
                far_error, error = error, min(abs((west << 4) - prediction) >> 1, LARGEST_SHORT)
                here[index] = west & 0xFFFF | error << 16
                state = rans.take_token(state, entry)
                taken = rans.PRECISION * (state < rans.START_STATE)
                state, position = state << taken | (upcoming >> count) & ((1 << taken) - 1), position + count + taken
            keep_row(here, 0, work, at, (z, y, height, width), layout, tables, cube[channel, z, y])
    stream[0], stream[1] = state, position
