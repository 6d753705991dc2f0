"""The small integer network that the effort `max` adds. It corrects a voxel's prediction and its expected error.

Its inputs are the voxel's neighbours in units of the expected error, so one network serves calm and busy places.
Inputs, hidden values and outputs have 8 bits after the point.
"""

import itertools
from typing import NamedTuple

import numpy as np

from voxkit.codecs.predict.layout import BIAS, PLACES, Tap, WorkLayout, paired, usable
from voxkit.codecs.predict.voxel import LARGEST_SHORT, STEPS, clamp_prediction, setting_of
from voxkit.entropy.fields import FieldReader
from voxkit.kernels.gather import gather, gather_word
from voxkit.kernels.jit import inline, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, float_bits, load, select, splat, store, to_float
from voxkit.kernels.pairs import dot_pairs, pair_up

UNITS = (48, 32, 16, 2)  # inputs, two hidden layers, outputs
WEIGHT_BITS = 6
ONE = 256
BUFFER_SIZE = WIDTH * sum(UNITS) // 2  # int32 for `refine` to work in

_OWN: tuple[Tap, ...] = (
    *((0, 0, -1, -1), (0, 0, -1, 1), (0, 0, -2, 0), (0, -1, 0, 0), (0, -1, 0, -2), (0, -1, -1, -1), (0, -1, 1, -1)),
    *((0, -1, 1, 1), (0, -1, -1, 1), (0, 0, -2, -2), (0, -2, 0, -1)),
)
_FURTHER: tuple[Tap, ...] = ((0, 0, -1, -3), (0, -1, 0, 2), (0, -1, 2, 0), (0, 0, -3, -1))
_EARLIER: tuple[Tap, ...] = ((-1, 0, 0, -1), (-1, 0, 0, 1), (-1, 0, -1, 0), (-1, 0, 1, 0))
_ERRORS: tuple[Tap, ...] = ((0, 0, -1, -1), (0, 0, -1, 1), (0, -1, 0, 0))
_VALUE_PAIRS, _ERROR_PAIRS = len(_OWN) + len(_FURTHER), len(_ERRORS) + 1
SCALES = np.array([((4 + step % 4) << step // 4) + 3 for step in range(STEPS)], np.int32)  # expected errors, in 32nds


class Network(NamedTuple):
    weights: np.ndarray  # for each unit of each layer: its bias, then its weights in pairs
    pairs: np.ndarray  # (place, pair): offsets of the values, then of the errors; 0 where the place lacks one
    earlier: int  # the offset of this voxel in the channel before, or 0
    scales: np.ndarray  # (2, step): `SCALES`, and 2²⁴ over them


class VoxelLanes(NamedTuple):
    """What is known of sixteen voxels when the network runs."""

    positions: Lanes  # in the work array
    edges: Lanes  # 1 for the first of a row, -1 for the last
    begun: Lanes  # from `begin_context`
    west: Lanes
    west_errors: Lanes
    prediction: Lanes
    step: Lanes


def layer_shapes() -> list[tuple[int, int]]:
    """For each layer its units, and their weights with the bias last."""
    return [(units, inputs + 1) for inputs, units in itertools.pairwise(UNITS)]


def read_layers(fields: FieldReader) -> list[np.ndarray]:
    return [fields.signed(units * size, LARGEST_SHORT).reshape(units, size) for units, size in layer_shapes()]


def make_network(layers: list[np.ndarray], layout: WorkLayout, channel: int) -> Network:
    weights = [np.column_stack([layer[:, -1] * ONE, paired(layer[:, :-1], 1)]).ravel() for layer in layers]
    values, errors = (*_OWN, *(_EARLIER if channel else _FURTHER)), (*_ERRORS, _EARLIER[0] if channel else _OWN[6])
    offsets = np.concatenate([layout.offsets(values), layout.offsets(errors) + layout.layer])
    present = np.array([[usable(pair, place) for pair in values + errors] for place in range(PLACES)])
    scales = np.stack([SCALES, (1 << 24) // SCALES])
    return Network(
        np.concatenate(weights).astype(np.int32), offsets * present, -2 * layout.layer * (channel > 0), scales
    )


@inline
def edges_of(x: Lanes, width: Lanes) -> Lanes:
    return select(x == 0, 1, select(x == width - 1, -1, 0))


@inline
def _difference(value: Lanes, level: Lanes, scale: Lanes, inverse: Lanes) -> Lanes:
    """Half of the difference in expected errors, growing more slowly past 3."""
    share = min(max((value << 4) - level, -16 * scale), 16 * scale) * inverse >> 16
    return min(max(share, -3 * ONE), 3 * ONE) + (share >> 2)


@inline
def _differences(pairs: Lanes, level: Lanes, scale: Lanes, inverse: Lanes) -> Lanes:
    return pair_up(
        _difference(pairs << 16 >> 16, level, scale, inverse), _difference(pairs >> 16, level, scale, inverse)
    )


@inline
def _errors(pairs: Lanes, scale: Lanes, inverse: Lanes) -> Lanes:
    """In expected errors up to 4, less 1."""
    return pair_up((min(pairs & 0xFFFF, scale) * inverse >> 14) - ONE, (min(pairs >> 16, scale) * inverse >> 14) - ONE)


@inline
def _sixteenth_octaves(value: Lanes) -> Lanes:
    return float_bits(to_float(value)) >> 19


@inline
def gather_inputs(
    work: np.ndarray, voxels: VoxelLanes, place: int, top: int, network: Network, buffer: np.ndarray
) -> None:
    """Fill the start of `buffer` with the inputs, in pairs."""
    scale, inverse = gather(network.scales[0], voxels.step), gather(network.scales[1], voxels.step)
    level = voxels.prediction
    for pair in range(_VALUE_PAIRS + _ERROR_PAIRS):
        offset, found = network.pairs[uint64(place), pair], splat(0)
        if pair == len(_OWN) and network.earlier:
            level = gather_word(work, voxels.positions + network.earlier) << 16 >> 12
        if offset:
            found = gather_word(work, voxels.positions + offset)
            found = (
                _differences(found, level, scale, inverse) if pair < _VALUE_PAIRS else _errors(found, scale, inverse)
            )
        store(buffer, pair * WIDTH, found)
    brightness = _sixteenth_octaves((voxels.prediction >> 4) + BIAS + 1) - _sixteenth_octaves(splat(top + 1))
    last = (
        _differences(voxels.west, voxels.prediction, scale, inverse),
        _errors(voxels.west_errors, scale, inverse),
        pair_up((voxels.step << 5) - 2 * ONE, (max(brightness, -128) << 3) + ONE),
        pair_up(voxels.edges * ONE, setting_of(voxels.begun) << 7),
        pair_up(ONE * (place < 2), ONE * (place % 2 == 0)),
    )
    for pair in range(len(last)):
        store(buffer, (_VALUE_PAIRS + _ERROR_PAIRS + pair) * WIDTH, last[pair])


@inline
def _two_units(weights: np.ndarray, first: int, buffer: np.ndarray, start: int, pairs: int) -> tuple[Lanes, Lanes]:
    one, other = splat(weights[uint64(first)]), splat(weights[uint64(first + 1 + pairs)])
    for pair in range(pairs):
        inputs = load(buffer, start + pair * WIDTH)
        one += dot_pairs(inputs, weights[uint64(first + 1 + pair)])
        other += dot_pairs(inputs, weights[uint64(first + 2 + pairs + pair)])
    return one >> WEIGHT_BITS, other >> WEIGHT_BITS


@kernel
def _run_hidden(weights: np.ndarray, buffer: np.ndarray) -> tuple[int, int]:
    """Return where the last layer's weights and inputs start."""
    first = start = 0
    for layer in range(len(UNITS) - 2):
        pairs = UNITS[layer] // 2
        for unit in range(UNITS[layer + 1] // 2):
            one, other = _two_units(weights, first, buffer, start, pairs)
            one, other = min(max(one, 0), LARGEST_SHORT), min(max(other, 0), LARGEST_SHORT)
            store(buffer, start + (pairs + unit) * WIDTH, pair_up(one, other))
            first += 2 + 2 * pairs
        start += pairs * WIDTH
    return first, start


@inline
def refine(
    work: np.ndarray, voxels: VoxelLanes, place: int, top: int, network: Network | None, buffer: np.ndarray
) -> tuple[Lanes, Lanes]:
    """The corrected prediction and step. The outputs are a shift in expected errors, and a change in octaves."""
    if network is None:
        return voxels.prediction, voxels.step
    gather_inputs(work, voxels, place, top, network, buffer)
    first, start = _run_hidden(network.weights, buffer)
    shift, octaves = _two_units(network.weights, first, buffer, start, UNITS[-2] // 2)
    shift = min(max(shift, -16 * ONE), 16 * ONE) * gather(network.scales[0], voxels.step)
    step = min(max(voxels.step + ((octaves + 32) >> 6), 0), STEPS - 1)
    return clamp_prediction(voxels.prediction + ((shift + 256) >> 9), top), step
