import numpy as np
from scipy import ndimage, spatial

from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import ArraySource
from voxkit.core.volume import Volume
from voxkit.datasets._fields import coordinates, inside, texture

_CELLS, _RADIUS = 58, 0.225


def cells(shape: tuple[int, int, int] = (112, 224, 224), *, seed: int = 0) -> Volume:
    """A confocal stack of a hollow ball of cells, with blur and shot noise.

    Parameters
    ----------
    shape : tuple of int
        The voxels along z, y and x.
    seed : int
        Another seed gives another specimen.

    Returns
    -------
    Volume
        Nuclei and membranes: "czyx", uint16, in micrometres.

    Examples
    --------
    >>> voxkit.datasets.cells((16, 48, 48)).shape
    (2, 16, 48, 48)
    """
    random = np.random.default_rng(seed)
    centres = _pack_cells(random)
    warped = [axis + 0.008 * texture(random, shape, shape[2] / 16) for axis in coordinates(shape)]
    distances, nearest = spatial.KDTree(centres).query(np.stack(warped, axis=-1), k=2, workers=-1)
    own, other, cell = distances[..., 0].astype(np.float32), distances[..., 1].astype(np.float32), nearest[..., 0]
    to_wall = np.maximum(own - _RADIUS, (own - other) / 2)
    junctions = np.exp(-((own - _RADIUS) ** 2 + (own - other) ** 2 / 4) / 0.016**2)
    membranes = 0.42 * np.exp(-((to_wall / 0.01) ** 2)) * (1 + 0.15 * texture(random, shape, 5)) + 0.8 * junctions
    depth = own - random.uniform(0.095, 0.12, _CELLS)[cell]
    chromatin = inside(0.9 - texture(random, shape, 5), 0.5)
    nuclei = inside(depth, 0.008) * (0.45 + 0.55 * chromatin) * random.uniform(0.75, 1, _CELLS)[cell]
    light = ndimage.gaussian_filter(np.stack([900 * nuclei, 700 * membranes]).clip(0), (0, 0.5, 0.8, 0.8))
    voxels = (100 + random.poisson(light + 2)).astype(np.uint16)
    spacing = {axis: 56 / size for axis, size in zip("zyx", shape, strict=True)}
    channels = (Channel("nuclei", (1.0, 0.58, 0.12)), Channel("membranes", (0.2, 0.7, 1.0)))
    meta = Metadata(spacing, dict.fromkeys("zyx", "micrometer"), channels=channels)
    return Volume(ArraySource("cells", voxels, "czyx", meta))


def _pack_cells(random: np.random.Generator) -> np.ndarray:
    """Centres that push each other apart in a shell."""
    centres = random.normal(0, 0.3, (_CELLS, 3))
    radii = random.uniform(0.88, 0.95, (_CELLS, 1)) - _RADIUS
    for _ in range(200):
        apart = centres[:, None] - centres
        lengths = np.linalg.norm(apart, axis=2, keepdims=True) + 1e-9
        centres += 0.3 * (apart / lengths * (1.55 * _RADIUS - lengths).clip(0)).sum(axis=1)
        centres *= radii / np.linalg.norm(centres, axis=1, keepdims=True)
    return centres
