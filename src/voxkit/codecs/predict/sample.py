"""Choosing the rows that a model is fitted to."""

import math
from typing import NamedTuple

import numpy as np

from voxkit.codecs.predict.layout import PLACES


class SampledRows(NamedTuple):
    """Sampled rows, in the order of their places."""

    cubes: np.ndarray
    z: np.ndarray
    y: np.ndarray
    places: np.ndarray
    population: np.ndarray  # how many rows each place has in all


def sample_rows(extents: np.ndarray, voxels: int) -> SampledRows:
    """Well-spread rows with about this many voxels in the commonest place, and fewer in the others."""
    planes, rows = (np.stack([np.ones(len(extents), np.int64), extents[:, axis] - 1]) for axis in (0, 1))
    counts = (planes[:, None] * rows).reshape(PLACES, -1)
    population, most = counts.sum(axis=1), voxels * len(extents) // int(extents[:, 2].sum())
    picks = []
    for place in np.flatnonzero(population).tolist():
        size = int(population[place])
        count = min(size, max(16, int(most * math.sqrt(size / population.max()))))
        step = int(size * 0.6180339887)
        while math.gcd(step, size) != 1:
            step += 1
        numbers, ends = np.sort(np.arange(count) * step % size), np.cumsum(counts[place])
        cubes = np.searchsorted(ends, numbers, "right")
        z, y = np.divmod(ends[cubes] - 1 - numbers, rows[place % 2, cubes])
        picks.append((cubes, z + place // 2, y + place % 2, np.full(count, place)))
    cubes, z, y, places = map(np.concatenate, zip(*picks, strict=True))
    return SampledRows(cubes, z, y, places, population)


def random_halves(extents: np.ndarray, count: int, seed: int) -> np.ndarray:
    """(cube, z, y, odd) of half rows."""
    ends = np.cumsum(2 * extents[:, 0] * extents[:, 1])
    numbers = (np.random.PCG64(seed).random_raw(count) >> 1).astype(np.int64) % ends[-1]
    cubes = np.searchsorted(ends, numbers, "right")
    rows, odd = np.divmod(ends[cubes] - 1 - numbers, 2)
    return np.column_stack([cubes, *np.divmod(rows, extents[cubes, 1]), odd])
