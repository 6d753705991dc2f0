import numpy as np
import pytest
from scipy import ndimage


@pytest.fixture(scope="session")
def scene():
    """A 256×256 image with detail at every scale, from 0 to 255."""
    random = np.random.default_rng(0)
    image = sum(ndimage.gaussian_filter(random.normal(size=(256, 256)), width) * width for width in (1, 2, 4, 8))
    return (255 * (image - image.min()) / np.ptp(image)).astype(np.float32)


@pytest.fixture(scope="session")
def views(scene):
    """Makes slices of the scene, each of which the given turn and then shift put back."""

    def make(shifts, angles=None, size=(97, 115), image=scene):
        window = tuple(slice((256 - side) // 2, (256 + side) // 2) for side in size)
        moved = [ndimage.shift(image, -np.asarray(shift, float), mode="nearest") for shift in shifts]
        if angles is not None:
            moved = [ndimage.rotate(m, -angle, reshape=False) for m, angle in zip(moved, angles, strict=True)]
        return np.stack(moved)[:, *window].copy()

    return make


@pytest.fixture
def truth():
    """Eight shifts, the first of them zero."""
    shifts = np.random.default_rng(1).uniform(-7, 7, (8, 2))
    return shifts - shifts[0]


@pytest.fixture(scope="session")
def section(scene):
    """A pale stain from 0 to 1 on a 256×256 ground of 0: an oval, and a second piece beside it."""
    y, x = np.indices(scene.shape) - 128
    shape = (np.hypot(y / 30, x / 42) < 1) | (np.hypot(y - 38, x - 30) < 9)
    return ndimage.gaussian_filter(shape * (0.3 + 0.7 * scene / 255), 0.7)
