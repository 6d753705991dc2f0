import numpy as np
from scipy import ndimage

from voxkit.core.metadata import Metadata
from voxkit.core.source import ArraySource
from voxkit.core.volume import Volume
from voxkit.datasets._fields import coordinates, inside, texture

_ABSORPTION = np.array([[0.15, 0.9, 0.45], [0.9, 1.2, 0.35]])  # of a pink and a violet stain, in red, green and blue


def sections(
    shape: tuple[int, int, int] = (24, 256, 320), *, seed: int = 0, jitter: float = 6.0
) -> tuple[Volume, np.ndarray]:
    """Photographs of stained sections, each a little out of place.

    Parameters
    ----------
    shape : tuple of int
        The voxels along z, y and x.
    seed : int
        Another seed gives another specimen.
    jitter : float
        About how many pixels a slice is out of place.

    Returns
    -------
    volume : Volume
        RGB, "czyx", uint8.
    shifts : numpy.ndarray
        (slices, 2): the (dy, dx) that moves each slice into place.

    Examples
    --------
    >>> volume, shifts = voxkit.datasets.sections((6, 96, 128))
    >>> volume.shape, shifts.shape
    ((3, 6, 96, 128), (6, 2))
    """
    random = np.random.default_rng(seed)
    z, y, x = coordinates(shape)
    outline = np.sqrt((0.45 * z) ** 2 + y**2 + x**2) - 0.75 + 0.04 * texture(random, shape, shape[2] / 10)
    tissue = inside(outline, 0.01) * inside(texture(random, shape, 12) - 1.3, 0.1)
    stains = np.stack([0.8 + 0.2 * texture(random, shape, 8), inside(1.0 - texture(random, shape, 4), 0.3)]) * tissue
    shifts = random.normal(0, jitter, (shape[0], 2))
    shifts -= shifts.mean(axis=0)
    for index, shift in enumerate(shifts):
        stains[:, index] = ndimage.shift(stains[:, index], (0, *-shift), mode="nearest")
    light = 240 * np.exp(-np.tensordot(_ABSORPTION.T, stains, 1)) + random.normal(0, 1.5, (3, *shape))
    voxels = np.rint(light).clip(0, 255).astype(np.uint8)
    meta = Metadata({"z": 40.0, "y": 10.0, "x": 10.0}, dict.fromkeys("zyx", "micrometer"), rgb=True)
    return Volume(ArraySource("sections", voxels, "czyx", meta)), shifts
