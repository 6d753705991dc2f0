"""Training the network by Adam, in float32 sums of a fixed order, so that every CPU finds the same weights."""

from collections.abc import Iterable

import numpy as np

from voxkit.codecs.predict.network import ONE, UNITS, WEIGHT_BITS, layer_shapes
from voxkit.codecs.predict.voxel import LARGEST_SHORT
from voxkit.kernels.jit import inline, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, float_from_bits, floor, lane_sum, load, select, splat, store, to_float, to_int

# An example is sixteen voxels: the pairs of inputs, then these.
RESIDUAL, SCALE = UNITS[0] // 2, UNITS[0] // 2 + 1  # both in 32nds; a scale of 0 marks a lane that does not count
EXAMPLE_ROWS = SCALE + 1

_BATCH = 8  # examples
_ROW = (_BATCH + 1) * WIDTH  # an odd number of cache lines
_RATE = 0.005
_LAYERS = len(UNITS) - 1
_STRIDE = max(UNITS) + 4


def train(parts: Iterable[tuple[float, float, np.ndarray]]) -> list[np.ndarray]:
    """The layers' integer weights. Each part has the share of all the work done before and after it, and examples."""
    state = np.zeros((3, _LAYERS, _STRIDE, _STRIDE), np.float32)  # weights, and the running means of Adam
    for layer, (units, size) in enumerate(layer_shapes()[:-1]):
        uniform = np.random.PCG64(layer).random_raw((units, size - 1)) % 2049 / 1024 - 1
        state[0, layer, :units, : size - 1] = uniform * np.sqrt(3 / size)
    state[2] = 1
    values, slopes = np.zeros((2, len(UNITS), _STRIDE, _ROW), np.float32)
    values[np.arange(len(UNITS)), UNITS] = 1
    for before, after, examples in parts:
        _learn(
            examples, _RATE * (1 - before), _RATE * (1 - after), state[0].reshape(_LAYERS, -1), state, values, slopes
        )
    weights = np.rint(np.nan_to_num(state[0]) * (1 << WEIGHT_BITS)).clip(-LARGEST_SHORT, LARGEST_SHORT)
    return [weights[layer, :units, :size].astype(np.int64) for layer, (units, size) in enumerate(layer_shapes())]


@kernel
def _multiply(
    weights: np.ndarray, across: int, along: int, given: np.ndarray, count: int, found: np.ndarray, units: int
) -> None:
    """`found[unit] = Σ weights[unit × across + i × along] × given[i]`, four units at a time."""
    for unit in range(0, units, 4):
        for at in range(0, _BATCH * WIDTH, WIDTH):
            a = b = c = d = splat(0.0)
            for i in range(count):
                value, first = load(given, i * _ROW + at), unit * across + i * along
                a += value * weights[uint64(first)]
                b += value * weights[uint64(first + across)]
                c += value * weights[uint64(first + 2 * across)]
                d += value * weights[uint64(first + 3 * across)]
            sums = a, b, c, d
            for index in range(min(4, units - unit)):
                store(found, (unit + index) * _ROW + at, sums[index])


@kernel
def _step(
    state: np.ndarray, layer: int, values: np.ndarray, slopes: np.ndarray, rate: float, found: np.ndarray
) -> None:
    """Move one layer's weights against their gradient."""
    for unit in range(UNITS[layer + 1]):
        for i in range(0, UNITS[layer] + 1, 4):
            a = b = c = d = splat(0.0)
            for at in range(0, _BATCH * WIDTH, WIDTH):
                slope = load(slopes, unit * _ROW + at)
                a += slope * load(values, i * _ROW + at)
                b += slope * load(values, (i + 1) * _ROW + at)
                c += slope * load(values, (i + 2) * _ROW + at)
                d += slope * load(values, (i + 3) * _ROW + at)
            found[i], found[i + 1], found[i + 2], found[i + 3] = lane_sum(a), lane_sum(b), lane_sum(c), lane_sum(d)
        weights, means, squares = state[0, layer, unit], state[1, layer, unit], state[2, layer, unit]
        for i in range(UNITS[layer] + 1):
            slope = found[i] + np.float32(1e-6)  # keeps the means of an idle unit from turning denormal, and slow
            means[i] += np.float32(0.1) * (slope - means[i])
            squares[i] += np.float32(0.01) * (slope * slope - squares[i])
            weights[i] -= np.float32(rate) * means[i] / (np.sqrt(squares[i]) + np.float32(1e-2))


@inline
def _power_of_two(exponent: Lanes) -> Lanes:
    """To 0.02%."""
    exponent = min(max(exponent, -24.0), 24.0)
    whole = floor(exponent)
    rest = exponent - whole
    return float_from_bits((to_int(whole) + 127) << 23) * (1.0 + rest * (0.6951 + rest * (0.2276 + rest * 0.0773)))


@inline
def _loss_slopes(residual: Lanes, scale: Lanes, shift: Lanes, octaves: Lanes) -> tuple[Lanes, Lanes]:
    """How a voxel's cost in bits changes with each output, if its error is logistic and rounded to whole values."""
    sharpness, miss, half = 1.8 * _power_of_two(-octaves), residual / scale - shift, 16.0 / scale
    near, far = (abs(miss) - half) * sharpness, (abs(miss) + half) * sharpness
    near_tail, far_tail = 1.0 / (1.0 + _power_of_two(near)), 1.0 / (1.0 + _power_of_two(far))
    # The derivative of the log of their difference, in a form that holds up where they are nearly equal.
    pull, width = 1.0 - near_tail - far_tail, far - near
    narrow = select(width < 0.25, 1.4427 - 0.5 * width, width / (_power_of_two(width) - 1.0))
    stretch = narrow + width * far_tail - pull * near
    return select(miss < 0.0, pull, -pull) * sharpness, 0.6931 * max(stretch, -8.0)


@kernel
def _learn(
    examples: np.ndarray,
    first_rate: float,
    last_rate: float,
    flat: np.ndarray,
    state: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
) -> None:
    for first in range(0, len(examples) - _BATCH + 1, _BATCH):
        for index in range(_BATCH):
            for pair in range(UNITS[0] // 2):
                inputs, at = load(examples[first + index], pair * WIDTH), 2 * pair * _ROW + index * WIDTH
                store(values[0], at, to_float(inputs << 16 >> 16) * (1 / ONE))
                store(values[0], at + _ROW, to_float(inputs >> 16) * (1 / ONE))
        for layer in range(_LAYERS):
            weights, found = flat[layer], values[layer + 1]
            _multiply(weights, _STRIDE, 1, values[layer], UNITS[layer] + 1, found, UNITS[layer + 1])
            for at in range(0, UNITS[layer + 1] * _ROW if layer < _LAYERS - 1 else 0, WIDTH):
                store(found, at, max(load(found, at), 0.0))
        for index in range(_BATCH):
            example, at = examples[first + index], index * WIDTH
            residual, scale = to_float(load(example, RESIDUAL * WIDTH)), to_float(load(example, SCALE * WIDTH))
            shift, octaves = _loss_slopes(residual, scale, load(values[-1], at), load(values[-1], _ROW + at))
            store(slopes[-1], at, select(scale > 0.0, shift, 0.0))
            store(slopes[-1], _ROW + at, select(scale > 0.0, octaves, 0.0))
        rate = first_rate + (last_rate - first_rate) * first / len(examples)
        for layer in range(_LAYERS - 1, -1, -1):
            weights, found = flat[layer], slopes[layer]
            _multiply(weights, 1, _STRIDE, slopes[layer + 1], UNITS[layer + 1], found, UNITS[layer] if layer else 0)
            for at in range(0, UNITS[layer] * _ROW if layer else 0, WIDTH):
                store(found, at, select(load(values[layer], at) > 0.0, load(found, at), 0.0))
            _step(state, layer, values[layer], slopes[layer + 1], rate, slopes[0, 0])
