"""Small volumes for tests, the same on every machine and numpy release."""

import numpy as np


def noise(shape, seed=0):
    """Uniform values from 0 to 1, from a hash of each position."""
    mixed = (np.arange(1, np.prod(shape, dtype=int) + 1, dtype=np.uint64) + np.uint64(seed << 32)).reshape(shape)
    for _ in range(3):
        mixed = mixed * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return (mixed >> np.uint64(40)) / 2**24


def blobs(shape, dtype="uint16", seed=0, top=None):
    """Smooth hills with noise on a background of 0, up to `top`."""
    hills = np.ones(shape)
    for axis, places in enumerate(np.indices(shape, sparse=True)):
        phase = (places + 5 * axis + seed) % 23 / 23
        hills = hills * (0.35 + 2.6 * phase * (1 - phase))
    top = top or (100 if np.dtype(dtype).itemsize == 1 else 3000)
    return (top * (0.95 * hills + 0.05 * noise(shape, seed)) * (hills > 0.2)).astype(dtype)


def assert_same(actual, expected):
    """Shape, dtype and every bit."""
    actual = np.asarray(actual)
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
    bits = f"u{expected.itemsize}"
    np.testing.assert_array_equal(actual.view(bits), expected.view(bits))
