"""Predicting a slice from the one decoded before it: a vector for each 16×16 block, in half pixels."""

import numpy as np

from voxkit.codecs.classic.blocks import pad_to
from voxkit.entropy.binary_coder import SIGNED, Stream, code_number
from voxkit.entropy.fields import bit_length
from voxkit.kernels.jit import inline, kernel
from voxkit.kernels.lanes import lane_sum, load, splat

BLOCK = 16  # a row is one set of lanes
REACH = 15  # half pixels
_MARGIN = REACH // 2 + 2
_BIT_ERROR = 1.0  # the squared error, in steps, that is worth one bit of a vector


def still_vectors(height: int, width: int) -> np.ndarray:
    return np.zeros((-(-height // BLOCK), -(-width // BLOCK), 2), np.int64)


def find_vectors(plane: np.ndarray, reference: np.ndarray, step: float) -> np.ndarray:
    vectors = still_vectors(*plane.shape)
    _search(pad_to(plane, BLOCK), np.pad(pad_to(reference, BLOCK), _MARGIN, "edge"), _BIT_ERROR * step * step, vectors)
    return vectors


def predict(references: np.ndarray, vectors: np.ndarray, zoom: int = 1) -> np.ndarray:
    """(component, y, x) planes moved by the vectors. Between pixels lies their mean; past an edge, the edge."""
    moved = np.empty_like(references)
    for reference, out in zip(references, moved, strict=True):
        _predict(reference, vectors, zoom, out)
    return moved


@inline
def _expected(vectors: np.ndarray, row: int, column: int) -> tuple[int, int]:
    """The vector to the left, or in the first column the one above."""
    if row == 0 and column == 0:
        return 0, 0
    near = vectors[row, column - 1] if column else vectors[row - 1, 0]
    return near[0], near[1]


@kernel
def code_vectors(stream: Stream, context: int, vectors: np.ndarray) -> None:
    """Under three contexts from this one."""
    for row in range(vectors.shape[0]):
        for column in range(vectors.shape[1]):
            (dy, dx), vector = _expected(vectors, row, column), vectors[row, column]
            down = code_number(stream, context, vector[0] - dy, SIGNED)
            across = code_number(stream, context + 1 + (down != 0), vector[1] - dx, SIGNED)
            vector[0], vector[1] = min(max(dy + down, -REACH), REACH), min(max(dx + across, -REACH), REACH)


@kernel
def _block_error(plane: np.ndarray, padded: np.ndarray, top: int, left: int, dy: int, dx: int) -> float:
    stride, squares = padded.shape[1], splat(np.float32(0))
    for y in range(top, top + BLOCK):
        upper = (y + _MARGIN + (dy >> 1)) * stride + left + _MARGIN + (dx >> 1)
        lower = upper + (dy & 1) * stride
        total = load(padded, upper) + load(padded, upper + (dx & 1))
        total += load(padded, lower) + load(padded, lower + (dx & 1))
        error = load(plane, y * plane.shape[1] + left) - total * np.float32(0.25)
        squares += error * error
    return lane_sum(squares)


@kernel
def _search(plane: np.ndarray, padded: np.ndarray, bit_error: float, vectors: np.ndarray) -> None:
    """The cheapest of the expected vector and all whole ones; then of that and its eight half-pixel neighbours."""
    for row in range(vectors.shape[0]):
        for column in range(vectors.shape[1]):
            best = expected = _expected(vectors, row, column)
            least = _block_error(plane, padded, row * BLOCK, column * BLOCK, best[0], best[1])
            for reach, stride in ((REACH - 1, 2), (1, 1)):
                centre = best if stride == 1 else (0, 0)
                for dy in range(max(centre[0] - reach, -REACH), min(centre[0] + reach, REACH) + 1, stride):
                    for dx in range(max(centre[1] - reach, -REACH), min(centre[1] + reach, REACH) + 1, stride):
                        bits = 4 + 2 * (bit_length(abs(dy - expected[0])) + bit_length(abs(dx - expected[1])))
                        if bits * bit_error < least:
                            error = _block_error(plane, padded, row * BLOCK, column * BLOCK, dy, dx)
                            if error + bits * bit_error < least:
                                least, best = error + bits * bit_error, (dy, dx)
            vectors[row, column, 0], vectors[row, column, 1] = best


@kernel
def _predict(reference: np.ndarray, vectors: np.ndarray, zoom: int, out: np.ndarray) -> None:
    height, width = reference.shape
    for y in range(height):
        for x in range(width):
            vector = vectors[y // (BLOCK * zoom), x // (BLOCK * zoom)]
            down, across = 2 * y + vector[0] * zoom, 2 * x + vector[1] * zoom
            upper, lower = min(max(down >> 1, 0), height - 1), min(max((down + 1) >> 1, 0), height - 1)
            left, right = min(max(across >> 1, 0), width - 1), min(max((across + 1) >> 1, 0), width - 1)
            total = (reference[upper, left] + reference[upper, right]) + (
                reference[lower, left] + reference[lower, right]
            )
            out[y, x] = total * np.float32(0.25)
