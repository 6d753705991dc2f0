"""The kernels that turn samples, sorted by weight set, into a model's weights.

`features` is as in `regression`. The samples of set `n` run from `bounds[n]` to `bounds[n + 1]`, and sets count by
place, then class. `layers` says how many channels back each term lies. A set with no sample copies the class before.
"""

import numpy as np

from voxkit.codecs.predict import regression
from voxkit.codecs.predict.layout import CANDIDATES, WEIGHT_BITS
from voxkit.codecs.predict.model import LARGEST_CONSTANT
from voxkit.codecs.predict.voxel import CLASSES, LARGEST_SHORT
from voxkit.kernels.jit import kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import lane_sum, load, select, splat, store

_LAYERS = 1 - min(tap[0] for tap in CANDIDATES)


@kernel
def _list_rows(mask: np.ndarray, rows: np.ndarray) -> int:
    count = 0
    for row in range(mask.size + 1):
        if row == mask.size or mask[row]:
            rows[count] = row
            count += 1
    return count


@kernel
def _anchor(layers: np.ndarray, rows: np.ndarray, count: int, layer: int) -> int:
    """Of the rows in use, the last (and so the nearest) tap in this layer, or -1."""
    for index in range(count - 2, 0, -1):
        if layers[rows[index]] == layer:
            return index
    return -1


@kernel
def centre(
    features: np.ndarray,
    mask: np.ndarray,
    layers: np.ndarray,
    first: int,
    stop: int,
    rows: np.ndarray,
    means: np.ndarray,
) -> int:
    """Take each layer's anchor from its other taps, and its mean from the anchor: float32 needs small numbers."""
    count, stride = _list_rows(mask, rows), features.shape[1]
    for layer in range(_LAYERS):
        anchor = _anchor(layers, rows, count, layer)
        if anchor < 0:
            continue
        base, total = rows[anchor] * stride, 0.0
        for index in range(1, count):
            if index != anchor and (layers[rows[index]] if index < count - 1 else 0) == layer:
                for at in range(rows[index] * stride + first, rows[index] * stride + stop, WIDTH):
                    store(features, at, load(features, at) - load(features, at - rows[index] * stride + base))
        for at in range(base + first, base + stop, WIDTH):
            total += lane_sum(load(features, at))
        means[anchor] = total // (stop - first)
        for at in range(base + first, base + stop, WIDTH):
            store(features, at, load(features, at) - means[anchor])
    return count


@kernel
def fit_sets(
    features: np.ndarray,
    masks: np.ndarray,
    layers: np.ndarray,
    bounds: np.ndarray,
    rounds: int,
    weights: np.ndarray,
    sizes: np.ndarray,
    found: np.ndarray,
    rows: np.ndarray,
    gram: np.ndarray,
    means: np.ndarray,
    coefficients: np.ndarray,
    fitted: np.ndarray,
) -> None:
    """Fit each set's weights, reweighting toward the absolute error in units of the sample's likely error."""
    target = (features.shape[0] - 1) * features.shape[1]
    for number in range(bounds.size - 1):
        first, stop, result = bounds[number], bounds[number + 1], found[number // CLASSES, :, number % CLASSES]
        if first == stop:
            for term in range(result.size if number % CLASSES else 0):
                result[term] = found[number // CLASSES, term, number % CLASSES - 1]
            continue
        count = centre(features, masks[number // CLASSES], layers, first, stop, rows, means)
        for remaining in range(rounds - 1, -1, -1):
            regression.gram_matrix(features, rows[:count], first, stop, weights, gram)
            regression.solve(gram, count, 2e-6 + 0.2 / (stop - first) ** 1.5, False, coefficients)
            if not remaining:
                break
            regression.evaluate(features, rows[:count], first, stop, coefficients, fitted)
            total = splat(0.0)
            for at in range(first, stop, WIDTH):
                error = abs(load(features, target + at) - load(fitted, at)) / load(sizes, at)
                store(fitted, at, error)
                total += select(load(weights, at) > 0.0, error, 0.0)
            typical = 0.5 * lane_sum(total) / (stop - first) + 1e-6
            for at in range(first, stop, WIDTH):
                weight = 1.0 / ((load(fitted, at) + typical) * load(sizes, at) * load(sizes, at))
                store(weights, at, select(load(weights, at) > 0.0, weight, 0.0))
        _round_weights(coefficients, means, layers, rows, count, result)


@kernel
def _round_weights(
    coefficients: np.ndarray, means: np.ndarray, layers: np.ndarray, rows: np.ndarray, count: int, result: np.ndarray
) -> None:
    """Undo `centre`. Each anchor takes up the rounding of its layer, so that a flat area is still predicted well."""
    constant = coefficients[0]
    for layer in range(_LAYERS):
        anchor = _anchor(layers, rows, count, layer)
        if anchor < 0:
            continue
        level = _rounded(coefficients[anchor] * (1 << WEIGHT_BITS), LARGEST_SHORT)
        constant -= level * means[anchor] / (1 << WEIGHT_BITS)
        level += (1 << WEIGHT_BITS) * (layer == 0)
        for index in range(1, count - 1):
            if index != anchor and layers[rows[index]] == layer:
                result[rows[index]] = _rounded(coefficients[index] * (1 << WEIGHT_BITS), LARGEST_SHORT)
                level -= result[rows[index]]
        result[rows[anchor]] = _rounded(float(level), LARGEST_SHORT)
    result[0] = _rounded(16 * constant, LARGEST_CONSTANT)


@kernel
def _rounded(value: float, limit: int) -> int:
    return int(np.rint(value)) if abs(value) < limit else 0


@kernel
def fit_spread_sets(
    features: np.ndarray,
    masks: np.ndarray,
    bounds: np.ndarray,
    rounds: int,
    weights: np.ndarray,
    found: np.ndarray,
    rows: np.ndarray,
    gram: np.ndarray,
    fitted: np.ndarray,
) -> None:
    """Fit each set's expected error. An error scatters in proportion to its expectation, which gives the weights."""
    for number in range(bounds.size - 1):
        first, stop, result = bounds[number], bounds[number + 1], found[number]
        if first == stop:
            for term in range(result.size if number % CLASSES else 0):
                result[term] = found[number - 1, term]
            continue
        count = _list_rows(masks[number // CLASSES], rows)
        for _ in range(rounds):
            regression.gram_matrix(features, rows[:count], first, stop, weights, gram)
            regression.solve(gram, count, 1e-4, True, result)
            regression.evaluate(features, rows[:count], first, stop, result, fitted)
            for at in range(first, stop, WIDTH):
                expected = load(fitted, at) + 1.0
                store(weights, at, select(load(weights, at) > 0.0, 1.0 / (expected * expected), 0.0))
        for index in range(count - 2, -1, -1):
            coefficient, result[index] = result[index], 0.0
            result[rows[index]] = coefficient
