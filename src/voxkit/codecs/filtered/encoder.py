"""Fitting a brick's filter by least squares."""

import math

import numpy as np

from voxkit.codecs.brick import Brick, pack_brick
from voxkit.codecs.filtered.decoder import LARGEST_WEIGHT, THRESHOLD, WEIGHT_ONE, unrounded
from voxkit.codecs.filtered.features import FEATURES, Moments, padded
from voxkit.codecs.interface import Coded, Payloads
from voxkit.codecs.progressive.context_model import f32
from voxkit.codecs.progressive.decoder import limits
from voxkit.entropy.fields import FieldWriter
from voxkit.transforms.matrices import apply_matrix, invert

BYTE_WORTH = 1.0  # the squared error that a byte of streams takes away, in squared thresholds; empirical
_SAMPLED = 1 << 20  # voxels of a channel, beyond which rows are skipped


def fit_filter(voxels: np.ndarray, data: bytes) -> bytes:
    """The filter's part of the model for a transform-coded brick, or nothing if no filter is worth its bytes."""
    brick = Brick.from_bytes(data)
    grid, threshold, numbers = brick.grid, brick.decoder.model.threshold, np.arange(brick.grid.count)
    if not 1e-30 < threshold < 1e30:
        return b""
    floats, payloads = unrounded(grid), Payloads.join(brick.payloads(numbers))
    decode = brick.codec.make_decoder(brick.model, floats, brick.ranges)
    cube, moments = np.empty((1, grid.channels, *grid.cube), floats.dtype), [Moments() for _ in range(grid.channels)]
    stride, inverse = min(3, 1 + voxels[:, 0].size // _SAMPLED), 1 / threshold
    with np.errstate(all="ignore"):
        for number, bounds in enumerate(limits(brick.ranges, grid.dtype)):
            extent, alone = grid.extents[number], np.array([number])
            decode(payloads.pick(alone), alone, cube)
            decoded = cube[0, :, : extent[0], : extent[1], : extent[2]]
            errors = np.subtract(voxels[grid.box(number)][0], decoded, dtype=np.float64) * inverse
            errors = np.ascontiguousarray(np.nan_to_num(errors, posinf=0, neginf=0).clip(-64, 64), np.float32)
            for own, values, missed, (low, high) in zip(moments, decoded, errors, bounds, strict=True):
                if low < high:
                    own.add(padded(values, low, inverse), extent, f32((high - low) * inverse), missed, stride)
    chosen = [_choose(own.total() * stride) for own in moments]
    fields = FieldWriter()
    fields.raw(THRESHOLD.pack(threshold))
    fields.varint(*map(len, chosen))
    for weights in chosen:
        fields.signed(weights)
    return bytes(fields.data) if any(map(len, chosen)) else b""


def with_filter(data: bytes, fitted: bytes) -> bytes:
    brick, fields = Brick.from_bytes(data), FieldWriter()
    fields.varint(brick.codec.number or 0)
    fields.string(brick.model)
    payloads = list(map(bytes, brick.payloads(np.arange(brick.grid.count))))
    return pack_brick(brick.grid, Coded("filtered", bytes(fields.data) + fitted, payloads), brick.ranges)


def _choose(moments: np.ndarray) -> np.ndarray:
    """No weights, or one set for all classes, two, or four: whichever gains most beyond the worth of its bytes."""
    best, most = np.zeros((0, FEATURES), np.int64), 0.0
    halves = moments[:2] + moments[2:]
    for pooled in (halves[:1] + halves[1:], halves, moments) if np.isfinite(moments).all() else ():
        weights, fields = np.array([_solve(own) for own in pooled]), FieldWriter()
        fields.signed(weights)
        gain = math.fsum(map(_gain, pooled, weights / WEIGHT_ONE)) - BYTE_WORTH * len(fields.data)
        if gain > most:
            best, most = weights, gain
    return best


def _gain(moments: np.ndarray, weights: np.ndarray) -> float:
    return math.fsum(weights * (2 * moments[-1, :-1] - apply_matrix(moments[:-1, :-1], weights)))


def _solve(moments: np.ndarray) -> np.ndarray:
    """Whole weights. As each is rounded, the later ones make up for it."""
    products = moments[:-1, :-1]
    inverse = invert(products + np.diag(1e-4 * np.diag(products) + 20))
    weights = apply_matrix(inverse, moments[-1, :-1]) * WEIGHT_ONE
    for k in range(FEATURES):
        rounded, column = min(max(round(weights[k]), -LARGEST_WEIGHT), LARGEST_WEIGHT), inverse[:, k] / inverse[k, k]
        weights[k:] += (rounded - weights[k]) * column[k:]
        inverse -= np.multiply.outer(column, inverse[k])
    return np.rint(weights).astype(np.int64)
