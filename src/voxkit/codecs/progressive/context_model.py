"""The adaptive model of each coefficient's probability of reaching a plane's threshold, and of being positive.

A coefficient that is found adds an amount to sums at its neighbours and in a few coarse maps. The probability is a
saturating function of a weighted total of those sums, and the weights are learnt within the cube as it is coded.
Pushing amounts out from the few that are found costs far less than collecting them for the many that are tried.

A segment's sums take nothing from finer segments, so that it decodes without them.
"""

from typing import Any, NamedTuple

import numpy as np

from voxkit.codecs.progressive import scan as s
from voxkit.codecs.progressive.scan import SEGMENTS, Scan
from voxkit.kernels.jit import inline, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, lane_numbers, lane_sum, load, lookup8, splat, store
from voxkit.transforms.separable import PLANE, ROW, SIZE

f32: Any = np.float32  # kernels annotate every float as `float`

# Each segment has four layers, laid out like a cube, with room before and after for steps to neighbours.
VALUES, _IN_SLICE, _ACROSS, _FAR = range(4)
MARGIN = 5 * PLANE
LAYER = SIZE + MARGIN + 7 * WIDTH
LAYERS_SIZE = 4 * SEGMENTS * LAYER + MARGIN

_CELLS = 512
_BLOCK_MAPS = (SEGMENTS + 1) * _CELLS  # before them: an empty map, then each segment's map of space
MAPS_SIZE = _BLOCK_MAPS + SEGMENTS * _CELLS + 8

FEATURES, _WIDE = 7, 4  # the tile's mean and three maps, then the three layers of sums
SEGMENT_SIZE, TILE_SIZE = 32, 16
_WEIGHTS, _CERTAINTY, _SEGMENT_SUM, _SEGMENT_COUNT = 0, 8, 16, 17
_GAIN, _GAIN_CERTAINTY, _TILE_SUM, _SIGNS, _SIGNS_SEEN, PEAK, AWAKE = 0, 3, 6, 7, 13, 14, 15
_SLOPES, _NEAR_SIGNS = FEATURES * WIDTH, 2 * FEATURES * WIDTH
LANES_SIZE = _NEAR_SIGNS + WIDTH

# Stored bytes depend on every number here.
_USUAL_WEIGHTS = np.array([0.03, 0.3, 0.12, 0.08, 0.1, 0.05, 0.035], f32)
_USUAL_GAINS = np.array([1.5, 1, 1], f32)  # by pass
_FIRST_CERTAINTY, _FIRST_GAIN_CERTAINTY, _KEPT_CERTAINTY = f32(3), f32(5), f32(0.4)
_PRIOR_FINDS = f32(4)  # that a tile's and a segment's sums start from
_SATURATION = f32(1.35)  # no probability exceeds one over this
_CORNER = f32(0.4)  # of an amount, for the diagonal neighbours


class ContextModel(NamedTuple):
    layers: np.ndarray
    maps: np.ndarray
    segments: np.ndarray  # (segment, SEGMENT_SIZE)
    tiles: np.ndarray  # (tile, TILE_SIZE)
    lanes: np.ndarray  # the features of the last row, and the summed slopes of the likelihood


@inline
def layer_of(segment: int, kind: int) -> int:
    return MARGIN + (4 * segment + kind) * LAYER


@inline
def reset(model: ContextModel, scan: Scan, tiles: int) -> None:
    model.maps[:] = 0
    model.segments[:] = 0
    model.tiles[:] = 0
    model.lanes[:] = 0
    for number in range(tiles):
        segment = scan.tiles[number, s.SEGMENT]
        model.segments[segment, _SEGMENT_COUNT] += f32(scan.tiles[number, s.COUNT])
        for index in range(scan.tiles[number, s.FIRST], scan.tiles[number, s.STOP]):
            for kind in (_IN_SLICE, _ACROSS, _FAR):
                store(model.layers, layer_of(segment, kind) + scan.rows[uint64(index), s.PLACE], splat(0.0))


@inline
def wake(model: ContextModel, number: int, segment: int) -> None:
    """A segment's first weights lie between the usual ones and those that the segment before it has learnt."""
    tile, own, before = model.tiles[number], model.segments[segment], model.segments[max(segment - 1, 0)]
    tile[AWAKE] = 1
    for step in range(3):
        tile[_GAIN + step], tile[_GAIN_CERTAINTY + step] = _USUAL_GAINS[step], _FIRST_GAIN_CERTAINTY
    for k in range(FEATURES if own[_CERTAINTY] == 0 else 0):
        learnt = before[_WEIGHTS + k] if before[_CERTAINTY + k] > 0 else _USUAL_WEIGHTS[k]
        own[_WEIGHTS + k] = (_USUAL_WEIGHTS[k] + learnt) * f32(0.5)
        own[_CERTAINTY + k] = _FIRST_CERTAINTY


@inline
def forget(model: ContextModel) -> None:
    """Before each plane, which has other odds than the last."""
    for own in model.segments:
        for k in range(_CERTAINTY, _CERTAINTY + FEATURES if own[_CERTAINTY] > 0 else 0):
            own[k] = _FIRST_CERTAINTY + (own[k] - _FIRST_CERTAINTY) * _KEPT_CERTAINTY
    for tile in model.tiles:
        for k in range(_GAIN_CERTAINTY, _GAIN_CERTAINTY + 3):
            tile[k] = _FIRST_GAIN_CERTAINTY + (tile[k] - _FIRST_GAIN_CERTAINTY) * _KEPT_CERTAINTY


@inline
def _update_weight(values: np.ndarray, at: int, certainty_at: int, slope: float) -> None:
    values[certainty_at] += slope * slope
    values[at] *= f32(1) + max(f32(-0.5), min(f32(0.5), slope / values[certainty_at]))
    values[at] = max(f32(2.0**-12), min(f32(2.0**8), values[at]))


@inline
def learn(model: ContextModel, scan: Scan, number: int, step: int, amount: float) -> tuple[float, float, float]:
    """Follow the slopes summed since the last call. Return the tile's mean amount, and the scales of its maps."""
    segment, tile, total = scan.tiles[number, s.SEGMENT], model.tiles[number], f32(0)
    own, before = model.segments[segment], model.segments[max(segment - 1, 0)]
    for k in range(FEATURES):
        slope = lane_sum(load(model.lanes, _SLOPES + k * WIDTH)) * own[_WEIGHTS + k]
        store(model.lanes, _SLOPES + k * WIDTH, splat(0.0))
        _update_weight(own, _WEIGHTS + k, _CERTAINTY + k, slope)
        total += slope
    _update_weight(tile, _GAIN + step, _GAIN_CERTAINTY + step, total)
    prior = amount * _PRIOR_FINDS
    mean = (tile[_TILE_SUM] + prior) / f32(scan.tiles[number, s.COUNT])
    own_scale = mean * own[_SEGMENT_COUNT] / (own[_SEGMENT_SUM] + prior) * scan.shares[segment, 0]
    return mean, own_scale, mean * before[_SEGMENT_COUNT] / (before[_SEGMENT_SUM] + prior) * scan.shares[segment, 1]


@inline
def wide_odds(
    model: ContextModel,
    scan: Scan,
    row: np.ndarray,
    segment: int,
    x: int,
    means: tuple[float, float, float],
    scale: float,
) -> Lanes:
    """The part of a row's odds that comes from the maps. It also serves the next rows of the same cells."""
    out, weights = model.lanes, model.segments[uint64(segment)]
    blocks = lookup8(model.maps, _BLOCK_MAPS + segment * _CELLS + row[s.IN_BLOCKS] + (x >> 2), lane_numbers() >> 2)
    own = lookup8(model.maps, (segment + 1) * _CELLS + row[s.IN_OWN], load(scan.columns, segment * 2 * ROW + x))
    parent = lookup8(model.maps, segment * _CELLS + row[s.IN_PARENT], load(scan.columns, (segment * 2 + 1) * ROW + x))
    for k, feature in enumerate((splat(means[0]), blocks * (1 / 64), own * means[1], parent * means[2])):
        store(out, k * WIDTH, feature)
    first = load(out, 0) * weights[0] + load(out, WIDTH) * weights[1]
    return (first + (load(out, 2 * WIDTH) * weights[2] + load(out, 3 * WIDTH) * weights[3])) * scale


@inline
def near_weights(model: ContextModel, segment: int, scale: float) -> tuple[float, float, float]:
    weights = model.segments[uint64(segment)]
    return weights[_WIDE] * scale, weights[_WIDE + 1] * scale, weights[_WIDE + 2] * scale


@inline
def near_sums(model: ContextModel, segment: int, place: int) -> tuple[Lanes, Lanes, Lanes]:
    layers, at = model.layers, layer_of(segment, _IN_SLICE) + place
    return load(layers, at), load(layers, at + LAYER), load(layers, at + 2 * LAYER)


@inline
def row_odds(wide: Lanes, near: tuple[Lanes, Lanes, Lanes], weights: tuple[float, float, float]) -> Lanes:
    return (wide + near[0] * weights[0]) + (near[1] * weights[1] + near[2] * weights[2])


@inline
def probabilities_of(odds: Lanes) -> Lanes:
    return max(odds / (odds * _SATURATION + 1.0), 2.0**-15)


@inline
def slopes_of(odds: Lanes, probabilities: Lanes, misses: Lanes) -> Lanes:
    """Of the log-likelihood, along the odds. `misses` is the outcome less the probability."""
    return misses * (1.0 - probabilities * _SATURATION) / (odds * (1.0 - probabilities))


@inline
def gain(model: ContextModel, number: int, step: int) -> float:
    return model.tiles[uint64(number), uint64(_GAIN + step)]


@inline
def observe(model: ContextModel, near: tuple[Lanes, Lanes, Lanes], slopes: Lanes) -> None:
    lanes = model.lanes
    for k in range(_WIDE):
        store(lanes, _SLOPES + k * WIDTH, load(lanes, _SLOPES + k * WIDTH) + slopes * load(lanes, k * WIDTH))
    for k, sums in enumerate(near):
        store(lanes, _SLOPES + (_WIDE + k) * WIDTH, load(lanes, _SLOPES + (_WIDE + k) * WIDTH) + slopes * sums)


@inline
def _add(layers: np.ndarray, at: int, step: int, amount: float) -> None:
    layers[uint64(at - step)] += amount
    layers[uint64(at + step)] += amount


@inline
def spread(model: ContextModel, scan: Scan, row: np.ndarray, number: int, segment: int, x: int, amount: float) -> None:
    """Tell the neighbours and the maps of a coefficient found at `x` along the cube."""
    layers, place = model.layers, row[s.PLACE] + (x & (WIDTH - 1))
    corner = amount * _CORNER
    for reader in range(segment, segment + 1 + (x >= row[s.BORDER])):
        at = layer_of(reader, _IN_SLICE) + place
        _add(layers, at, 1, amount)
        _add(layers, at, ROW, amount)
        _add(layers, at, ROW - 1, corner)
        _add(layers, at, ROW + 1, corner)
        _add(layers, layer_of(reader, _ACROSS) + place, PLANE, amount)
        for axis in range(3):
            _add(layers, layer_of(reader, _FAR) + place, scan.far[axis], amount)
    model.tiles[uint64(number), _TILE_SUM] += amount
    model.segments[uint64(segment), _SEGMENT_SUM] += amount
    model.maps[uint64(_BLOCK_MAPS + segment * _CELLS + row[s.IN_BLOCKS] + (x >> 2))] += amount
    model.maps[uint64((segment + 1) * _CELLS + row[s.IN_OWN] + scan.columns[uint64(segment), 0, uint64(x)])] += amount


@inline
def sign_bias(model: ContextModel, number: int, at: int, inverse: float) -> float:
    """How far above a half the probability of a plus is, from the values on both sides along each axis."""
    tile, total = model.tiles[uint64(number)], f32(0)
    for k, step in enumerate((PLANE, ROW, 1)):
        near = (model.layers[uint64(at - step)] + model.layers[uint64(at + step)]) * inverse
        model.lanes[_NEAR_SIGNS + k] = near = abs(near + f32(1)) - abs(near - f32(1))  # held to ±2, without a branch
        total += near * tile[_SIGNS + k]
    return total / (f32(1) + abs(total)) * f32(0.49)


@inline
def learn_sign(model: ContextModel, number: int, miss: float) -> None:
    tile = model.tiles[uint64(number)]
    tile[_SIGNS_SEEN] += f32(1)
    change = miss * (f32(0.005) + f32(3.5) / (tile[_SIGNS_SEEN] + f32(30)))
    for k in range(3):
        tile[_SIGNS + k] += change * model.lanes[_NEAR_SIGNS + k]
