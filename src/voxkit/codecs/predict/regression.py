"""Weighted least squares for the fit. BLAS would be shorter, but it rounds differently on each CPU.

`features` is float32 (feature, sample), the target in its last row. Samples come in whole vectors; those that only
fill up a vector have weight 0.
"""

import numpy as np

from voxkit.kernels.jit import kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import lane_sum, load, splat, store

_BLOCK = 256  # samples summed in float32 before the sum moves to float64; their features stay in the first cache


@kernel
def gram_matrix(
    features: np.ndarray, rows: np.ndarray, first: int, stop: int, weights: np.ndarray, gram: np.ndarray
) -> None:
    """The weighted products of the features `rows` over the samples from `first` to `stop`."""
    stride, count = features.shape[1], rows.size
    for i in range(count):
        for j in range(count):
            gram[i, j] = 0.0
    for block in range(first, stop, _BLOCK):
        end = min(block + _BLOCK, stop)
        for i in range(count):
            for j in range(0, i + 1, 4):
                row, last = rows[i] * stride, count - 1
                a, b = rows[j] * stride, rows[min(j + 1, last)] * stride
                c, d = rows[min(j + 2, last)] * stride, rows[min(j + 3, last)] * stride
                sum_a = sum_b = sum_c = sum_d = splat(0.0)
                for at in range(block, end, WIDTH):
                    weighted = load(features, row + at) * load(weights, at)
                    sum_a += weighted * load(features, a + at)
                    sum_b += weighted * load(features, b + at)
                    sum_c += weighted * load(features, c + at)
                    sum_d += weighted * load(features, d + at)
                gram[i, j] += lane_sum(sum_a)
                gram[i, j + 1] += lane_sum(sum_b)
                gram[i, j + 2] += lane_sum(sum_c)
                gram[i, j + 3] += lane_sum(sum_d)
    for i in range(count):
        for j in range(i):
            gram[j, i] = gram[i, j]


@kernel
def sweep(gram: np.ndarray, count: int, pivot: int, entering: bool) -> None:
    """Take a feature into the regression, or out again. The last column then holds the coefficients."""
    inverse, sign = 1.0 / gram[pivot, pivot], 1.0 if entering else -1.0
    source = gram[pivot]
    for i in range(count):
        if i != pivot:
            target = gram[i]
            factor = target[pivot] * inverse
            for j in range(count):
                target[j] -= factor * source[j]
            target[pivot] = sign * factor
    for j in range(count):
        source[j] *= sign * inverse
    source[pivot] = -inverse


@kernel
def solve(gram: np.ndarray, count: int, ridge: float, positive: bool, coefficients: np.ndarray) -> None:
    """Regress the last of `count` features on the others. With `positive`, no coefficient is left negative."""
    target = count - 1
    for i in range(target):
        coefficients[i] = gram[i, i]
        gram[i, i] *= 1.0 + ridge
    for i in range(target):
        independent = gram[i, i] > 1e-7 * coefficients[i] + 1e-30
        coefficients[i] = independent
        if independent:
            sweep(gram, count, i, True)
    while positive:
        worst, least = -1, 0.0
        for i in range(target):
            if coefficients[i] and gram[i, target] < 0 and gram[i, target] ** 2 / gram[i, i] < least:
                worst, least = i, gram[i, target] ** 2 / gram[i, i]
        if worst < 0:
            break
        sweep(gram, count, worst, False)
        coefficients[worst] = 0.0
    for i in range(target):
        coefficients[i] *= gram[i, target]


@kernel
def evaluate(
    features: np.ndarray, rows: np.ndarray, first: int, stop: int, coefficients: np.ndarray, fitted: np.ndarray
) -> None:
    for at in range(first, stop, WIDTH):
        total = splat(0.0)
        for i in range(rows.size - 1):
            total += load(features, rows[i] * features.shape[1] + at) * coefficients[i]
        store(fitted, at, total)


@kernel
def choose_pairs(gram: np.ndarray, taken: np.ndarray, most: int, least_gain: float) -> None:
    """Mark in `taken`, up to `most` in all, the pairs that in turn cut the remaining error most.

    The features are a constant, then two for each pair, then the target.
    """
    target, count = 2 * taken.size + 1, 0
    for i in range(target):
        gram[i, i] = gram[i, i] * (1.0 + 1e-5) + 1e-20
    sweep(gram, target + 1, 0, True)
    for pair in range(taken.size):
        if taken[pair]:
            _take_pair(gram, target, pair)
            count += 1
    for _ in range(count, most):
        best, best_gain = -1, least_gain * gram[target, target]
        for pair in range(taken.size):
            i, j = 2 * pair + 1, 2 * pair + 2
            if taken[pair] or gram[i, i] < 1e-19:
                continue
            share = gram[i, j] / gram[i, i]
            gain, left = gram[i, target] ** 2 / gram[i, i], gram[j, j] - share * gram[i, j]
            gain += (gram[j, target] - share * gram[i, target]) ** 2 / left if left > 1e-19 else 0.0
            if gain > best_gain:
                best, best_gain = pair, gain
        if best < 0:
            break
        _take_pair(gram, target, best)
        taken[best] = True


@kernel
def _take_pair(gram: np.ndarray, target: int, pair: int) -> None:
    for feature in (2 * pair + 1, 2 * pair + 2):
        if gram[feature, feature] > 1e-19:
            sweep(gram, target + 1, feature, True)
