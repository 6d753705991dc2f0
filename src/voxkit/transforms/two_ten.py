"""The Two-Ten wavelet, which maps integers to integers, over the last two axes. Bands lie as in `wavelet`."""

import numpy as np

from voxkit.kernels.jit import inline, kernel


@inline
def _slope(means: np.ndarray, count: int, index: int, column: int) -> int:
    """What the means around a pair say of its difference. They are mirrored at both ends."""
    total = 32
    for offset, weight in ((-2, 3), (-1, -22), (1, 22), (2, -3)):
        place = index + offset
        place = -1 - place if place < 0 else min(place, 2 * count - 1 - place)
        total += weight * means[min(max(place, 0), count - 1), column]
    return total >> 6


@kernel
def _step(lines: np.ndarray, out: np.ndarray, backward: bool) -> None:
    """One level down the columns. An odd last row is its own mean."""
    pairs, means = len(lines) // 2, (len(lines) + 1) // 2
    for column in range(lines.shape[1]):
        if backward:
            out[-1, column] = lines[means - 1, column]
            for i in range(pairs):
                difference = lines[means + i, column] - _slope(lines, means, i, column)
                out[2 * i, column] = lines[i, column] + ((difference + 1) >> 1)
                out[2 * i + 1, column] = lines[i, column] - (difference >> 1)
        else:
            for i in range(means):
                out[i, column] = (lines[2 * i, column] + lines[min(2 * i + 1, len(lines) - 1), column]) >> 1
            for i in range(pairs):
                difference = lines[2 * i, column] - lines[2 * i + 1, column]
                out[means + i, column] = difference + _slope(out, means, i, column)


def _transform(values: np.ndarray, levels: int, backward: bool) -> np.ndarray:
    result = np.array(values, np.int64, order="C")
    height, width = result.shape[-2:]
    steps = [(level, turned) for level in range(levels) for turned in (False, True)]
    for plane in result.reshape(-1, height, width):
        for level, turned in reversed(steps) if backward else steps:
            corner = plane[: -(-height >> level), : -(-width >> level)]
            lines = corner.T if turned else corner
            out = np.empty(lines.shape, np.int64)
            _step(lines.copy(), out, backward)
            lines[...] = out
    return result


def forward(values: np.ndarray, levels: int) -> np.ndarray:
    return _transform(values, levels, False)


def inverse(bands: np.ndarray, levels: int) -> np.ndarray:
    return _transform(bands, levels, True)
