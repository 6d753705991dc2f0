import numpy as np

from voxkit.core.metadata import Metadata
from voxkit.core.source import ArraySource
from voxkit.core.volume import Volume
from voxkit.datasets._fields import coordinates, inside, texture


def head(shape: tuple[int, int, int] = (160, 192, 160), *, seed: int = 0) -> Volume:
    """A T1-like MRI of a head with scalp, skull, folded cortex and ventricles.

    Parameters
    ----------
    shape : tuple of int
        The voxels along z, y and x.
    seed : int
        Another seed gives another specimen.

    Returns
    -------
    Volume
        "zyx", int16, in millimetres.

    Examples
    --------
    >>> voxkit.datasets.head((32, 40, 32)).units["z"]
    'millimeter'
    """
    random = np.random.default_rng(seed)
    up, front, side = coordinates(shape)
    edge = 2 / min(shape)

    def ellipsoid(centre: tuple[float, ...], radii: tuple[float, ...], across: np.ndarray = side) -> np.ndarray:
        parts = zip((up, front, across), centre, radii, strict=True)
        return (np.sqrt(sum(((axis - at) / radius) ** 2 for axis, at, radius in parts)) - 1) * min(radii)

    cranium = ellipsoid((0.22, -0.06, 0), (0.7, 0.8, 0.74))
    face = np.minimum(ellipsoid((-0.3, 0.25, 0), (0.6, 0.5, 0.52)), ellipsoid((-0.22, 0.74, 0), (0.2, 0.16, 0.1)))
    ears = ellipsoid((-0.1, -0.05, 0.69), (0.17, 0.1, 0.07), abs(side))
    skin = np.minimum(np.minimum(cranium, face), np.minimum(ears, ellipsoid((-0.9, -0.12, 0), (0.9, 0.38, 0.42))))
    folds = abs(texture(random, shape, min(shape) / 24))
    sulci = np.minimum(folds, 22 * abs(side)) + 5 * (-cranium - 0.2).clip(0)
    brain = 230 + 330 * inside(0.16 - sulci, 0.06) + 240 * inside(np.maximum(0.6 - sulci, 8 * cranium + 1.4), 0.12)
    ventricles = ellipsoid((0.25, -0.05, 0.11), (0.09, 0.3, 0.065), abs(side) - 0.4 * front**2)
    signal = np.zeros(shape, np.float32)
    for distance, value in (
        (skin, 820),
        (skin + 0.045, 450 + 50 * texture(random, shape, 4)),
        (cranium + 0.045, 90),  # bone is dark in T1
        (cranium + 0.1, 230),
        (cranium + 0.125, brain),
        (ventricles, 200),
        (ellipsoid((-0.08, 0.6, 0.25), (0.1, 0.09, 0.1), abs(side)), 160),
    ):
        signal += (value - signal) * inside(distance, edge / 2)
    noise = 12 * random.standard_normal((2, *shape), np.float32)
    voxels = np.rint(np.hypot(signal * (1 + 0.06 * front) + noise[0], noise[1])).astype(np.int16)
    steps = [200 / shape[0], 240 / shape[1], 200 / shape[2]]
    affine = np.diag([*steps[::-1], 1.0]).tolist()
    meta = Metadata(dict(zip("zyx", steps, strict=True)), dict.fromkeys("zyx", "millimeter"), affine)
    return Volume(ArraySource("head", voxels, "zyx", meta))
