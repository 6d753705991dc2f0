"""Smooth random fields and soft edges, from which the samples are built."""

import numpy as np
from scipy import ndimage


def texture(random: np.random.Generator, shape: tuple[int, ...], chunk_shape: float) -> np.ndarray:
    """Noise of unit variance whose features are about `chunk_shape` voxels across."""
    field = ndimage.gaussian_filter(random.standard_normal(shape, np.float32), chunk_shape / 2, mode="wrap")
    return (field - field.mean()) / max(field.std(), 1e-9)


def coordinates(shape: tuple[int, ...]) -> list[np.ndarray]:
    """For each axis, values from -1 to 1 that broadcast to `shape`."""
    return list(np.meshgrid(*(np.linspace(-1, 1, n, dtype=np.float32) for n in shape), indexing="ij", sparse=True))


def inside(distance: np.ndarray, softness: float) -> np.ndarray:
    """1 where `distance` is negative, falling to 0 across an edge of about `softness`."""
    return 0.5 - 0.5 * np.tanh(distance / softness)
