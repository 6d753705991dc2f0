"""Where the bands of a dyadic wavelet transform lie, and which coefficient is the parent of which."""

import numpy as np

from voxkit.kernels.jit import inline

TOP, LEFT, HEIGHT, WIDTH, PARENT, LEVEL, SIDE = range(7)  # SIDE is 0 for the low band; 1 right, 2 below, 3 both


def band_table(height: int, width: int, levels: int) -> np.ndarray:
    """A row for each band, from the coarsest to the finest, which has level 1. `PARENT` is a row, or -1."""
    rows = [[0, 0, -(-height >> levels), -(-width >> levels), -1, levels, 0]]
    for level in range(levels, 0, -1):
        low, full = ((-(-height >> n), -(-width >> n)) for n in (level, level - 1))
        for side in (1, 2, 3):
            (top, bottom), (left, right) = (
                (low[axis], full[axis]) if side >> (1 - axis) & 1 else (0, low[axis]) for axis in (0, 1)
            )
            parent = 0 if level == levels else len(rows) - 3
            parent = parent if rows[parent][HEIGHT] * rows[parent][WIDTH] else -1
            rows.append([top, left, bottom - top, right - left, parent, level, side])
    return np.array(rows, np.int64)


@inline
def parent_place(bands: np.ndarray, parent: int, y: int, x: int) -> tuple[int, int]:
    """In the whole plane, the parent of the coefficient at (y, x) in a band whose parent band is `parent`."""
    shift = 1 if parent else 0
    return (
        bands[parent, TOP] + min(y >> shift, bands[parent, HEIGHT] - 1),
        bands[parent, LEFT] + min(x >> shift, bands[parent, WIDTH] - 1),
    )
