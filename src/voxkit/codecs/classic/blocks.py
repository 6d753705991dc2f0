"""For the coders that tile a slice. Their maps have a cell for each smallest block, and places here count cells."""

import numpy as np

from voxkit.kernels.jit import inline


@inline
def predict_mean(means: np.ndarray, y: int, x: int, height: int, width: int) -> float:
    """The mean of the cells above a block and to its left."""
    total, count = 0.0, (width if y else 0) + (height if x else 0)
    for step in range(width if y else 0):
        total += means[y - 1, x + step]
    for step in range(height if x else 0):
        total += means[y + step, x - 1]
    return total / max(count, 1)


@inline
def fill_block(cells: np.ndarray, y: int, x: int, height: int, width: int, value: float) -> None:
    for row in range(y, y + height):
        for column in range(x, x + width):
            cells[row, column] = value


def pad_to(planes: np.ndarray, unit: int) -> np.ndarray:
    """Repeat the last row and column until whole blocks of `unit` fit."""
    return np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(0, -size % unit) for size in planes.shape[-2:]], "edge")
