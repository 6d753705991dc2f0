"""Small dense linear algebra that rounds alike on every CPU, which BLAS and LAPACK do not."""

import math

import numpy as np

from voxkit.kernels.jit import kernel

_SWEEPS = 10  # Jacobi's method converges quadratically; matrices of 32 rows need about seven


def apply_matrix(matrix: np.ndarray, values: np.ndarray, axis: int = 0) -> np.ndarray:
    """`matrix` times each line of `values` along `axis`, summed from the first term to the last."""
    lines = np.moveaxis(values, axis, 0)
    total = np.multiply.outer(matrix[:, 0], lines[0])
    for column, line in zip(matrix.T[1:], lines[1:], strict=True):
        total += np.multiply.outer(column, line)
    return np.moveaxis(total, 0, axis)


def column_norms(matrix: np.ndarray) -> np.ndarray:
    return np.sqrt(np.cumsum(matrix * matrix, axis=0)[-1])


def invert(matrix: np.ndarray) -> np.ndarray:
    """By Gauss-Jordan elimination. The matrix must be regular."""
    size = len(matrix)
    rows = np.hstack([matrix.astype(np.float64), np.eye(size)])
    for column in range(size):
        pivot = column + int(np.argmax(abs(rows[column:, column])))
        rows[[column, pivot]] = rows[[pivot, column]]
        unit = rows[column] / rows[column, column]
        rows -= np.multiply.outer(rows[:, column], unit)
        rows[column] = unit
    return rows[:, size:]


def principal_axes(covariance: np.ndarray) -> np.ndarray:
    """The eigenvectors of a symmetric matrix as rows, from the largest eigenvalue down, each starting at 0 or above."""
    work, vectors = np.array(covariance, np.float64, order="C"), np.eye(len(covariance))
    _diagonalise(work, vectors)
    vectors = vectors[np.argsort(-np.diag(work), kind="stable")]
    return np.where(vectors[:, :1] < 0, -vectors, vectors)


@kernel
def _diagonalise(work: np.ndarray, vectors: np.ndarray) -> None:
    size = len(work)
    for _ in range(_SWEEPS):
        for p in range(size):
            for q in range(p + 1, size):
                if abs(work[p, q]) <= 1e-18 * (abs(work[p, p]) + abs(work[q, q])):
                    continue
                ratio = (work[q, q] - work[p, p]) / (2 * work[p, q])
                tangent = (1.0 if ratio >= 0 else -1.0) / (abs(ratio) + math.sqrt(ratio * ratio + 1))
                c = 1 / math.sqrt(tangent * tangent + 1)
                s = tangent * c
                for k in range(size):
                    work[k, p], work[k, q] = c * work[k, p] - s * work[k, q], s * work[k, p] + c * work[k, q]
                for k in range(size):
                    work[p, k], work[q, k] = c * work[p, k] - s * work[q, k], s * work[p, k] + c * work[q, k]
                    first, second = vectors[p, k], vectors[q, k]
                    vectors[p, k], vectors[q, k] = c * first - s * second, s * first + c * second
