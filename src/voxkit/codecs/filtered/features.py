"""What the filter sees of a voxel's surroundings, in thresholds of the brick, and the kernels that use it."""

import numpy as np

from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, lane_numbers, lane_sum, load, lookup4, select, splat, store
from voxkit.kernels.scratch import scratch

_ROW, _PLANE, _MARGIN = 48, 48 * 37, 2
_FIRST = _MARGIN * (_PLANE + _ROW + 1)
_NEIGHBOURS = np.array(  # each with its opposite
    [
        *((0, 0, 1), (0, 1, 0), (1, 0, 0), (0, 1, 1), (0, 1, -1), (1, 0, 1)),
        *((1, 0, -1), (1, 1, 0), (1, -1, 0), (0, 0, 2), (0, 2, 0), (2, 0, 0)),
    ]
)
_STEPS = (_NEIGHBOURS * (_PLANE, _ROW, 1)).sum(axis=1)
_PAIRS = len(_STEPS)
_BATCH = 272  # voxels whose products are summed in float32; a power of two would crowd a few cache sets

FEATURES, CLASSES = 3 * _PAIRS + 4, 4


def padded(values: np.ndarray, low: float, inverse: float) -> np.ndarray:
    """A cube's channel above its `low`, times `inverse`, with its faces repeated. The array is scratch."""
    flat, (depth, height, width) = scratch("filter input", 36 * _PLANE, np.float32), values.shape
    whole = flat.reshape(36, -1, _ROW)[: depth + 4, : height + 4, : width + 4]
    inner = whole[2:-2, 2:-2, 2:-2]
    inner[...] = (values - values.dtype.type(low)) * values.dtype.type(inverse)
    if not np.isfinite(inner).all():
        inner[~np.isfinite(inner)] = 0
    whole[..., :2], whole[..., -2:] = whole[..., 2:3], whole[..., -3:-2]
    whole[:, :2], whole[:, -2:] = whole[:, 2:3], whole[:, -3:-2]
    whole[:2], whole[-2:] = whole[2], whole[-3]
    return flat


@inline
def _clipped(first: Lanes, second: Lanes, limit: float) -> Lanes:
    return min(max(first, -limit), limit) + min(max(second, -limit), limit)


@inline
def _look(flat: np.ndarray, extent: np.ndarray, z: int, y: int, x: int, top: float, features: np.ndarray) -> Lanes:
    """Store the features of sixteen voxels, and return their classes."""
    at = _FIRST + z * _PLANE + y * _ROW + x
    own, bends = load(flat, at), splat(0.0)
    for pair in range(_PAIRS):
        first, second = load(flat, at - _STEPS[pair]) - own, load(flat, at + _STEPS[pair]) - own
        store(features, 3 * pair * WIDTH, _clipped(first, second, 4.0))
        store(features, (3 * pair + 1) * WIDTH, _clipped(first, second, 1.0))
        store(features, (3 * pair + 2) * WIDTH, _clipped(first, second, 0.25))
        if pair < 3:
            bends += abs(first + second)
    store(features, 3 * _PAIRS * WIDTH, max(0.125 - own, 0.0))
    store(features, (3 * _PAIRS + 1) * WIDTH, max(0.375 - own, 0.0))
    store(features, (3 * _PAIRS + 2) * WIDTH, max(1.0 - own, 0.0))
    store(features, (3 * _PAIRS + 3) * WIDTH, max(own - top + 1.0, 0.0))
    places, rim = lane_numbers() + x, y == 0 or y == extent[1] - 1 or (extent[0] > 2 and z % (extent[0] - 1) == 0)
    return select(bends > 0.75, 1, 0) + select((places == 0) | (places == extent[2] - 1), 2, 2 * int64(rim))


@kernel
def apply_filter(
    flat: np.ndarray, extent: np.ndarray, top: float, weights: np.ndarray, features: np.ndarray, changes: np.ndarray
) -> None:
    """`weights` are (feature, class), and `changes` 32³."""
    for z in range(extent[0]):
        for y in range(extent[1]):
            for x in range(0, extent[2], WIDTH):
                classes, even, odd = _look(flat, extent, z, y, x, top, features), splat(0.0), splat(0.0)
                for k in range(0, FEATURES, 2):
                    even += lookup4(weights, CLASSES * k, classes) * load(features, k * WIDTH)
                    odd += lookup4(weights, CLASSES * (k + 1), classes) * load(features, (k + 1) * WIDTH)
                store(changes, (z * 32 + y) * 32 + x, even + odd)


class Moments:
    """For each class, the sums of products among the features and, last, the error."""

    def __init__(self) -> None:
        self._sums, self._counts = np.zeros((CLASSES, FEATURES + 1, FEATURES + 1)), np.zeros(CLASSES, np.int64)
        self._waiting = np.zeros((CLASSES, FEATURES + 1, _BATCH), np.float32)
        self._work = np.zeros(FEATURES * WIDTH, np.float32), np.zeros(WIDTH, np.int32)

    def add(self, flat: np.ndarray, extent: np.ndarray, top: float, errors: np.ndarray, stride: int) -> None:
        """One row in `stride`."""
        _gather(flat, extent, top, errors, stride, *self._work, self._waiting, self._counts, self._sums)

    def total(self) -> np.ndarray:
        sums = self._sums.copy()
        for waiting, count, own in zip(self._waiting, self._counts, sums, strict=True):
            waiting[:, count:] = 0
            _add_products(waiting, own)
        return sums + np.tril(sums, -1).swapaxes(1, 2)


@kernel
def _add_products(waiting: np.ndarray, sums: np.ndarray) -> None:
    for row in range(FEATURES + 1):
        for column in range(row + 1):
            total = splat(0.0)
            for at in range(0, _BATCH, WIDTH):
                total += load(waiting, row * _BATCH + at) * load(waiting, column * _BATCH + at)
            sums[row, column] += lane_sum(total)


@kernel
def _gather(
    flat: np.ndarray,
    extent: np.ndarray,
    top: float,
    errors: np.ndarray,
    stride: int,
    features: np.ndarray,
    classes: np.ndarray,
    waiting: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
) -> None:
    for z in range(extent[0]):
        for y in range(z % stride, extent[1], stride):
            for x in range(0, extent[2], WIDTH):
                store(classes, 0, _look(flat, extent, z, y, x, top, features))
                for lane in range(min(WIDTH, extent[2] - x)):
                    kind = classes[lane]
                    own, place = waiting[kind], uint64(counts[kind])
                    for k in range(FEATURES):
                        own[uint64(k), place] = features[uint64(k * WIDTH + lane)]
                    own[FEATURES, place] = errors[z, y, x + lane]
                    counts[kind] = (counts[kind] + 1) % _BATCH
                    if not counts[kind]:
                        _add_products(own, sums[kind])
