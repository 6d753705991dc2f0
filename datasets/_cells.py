import numpy as np
from scipy import ndimage, spatial

from voxkit.datasets._fields import coordinates, inside, texture
from voxkit.volume import ArraySource, Channel, Metadata, Volume

_CELLS, _RADIUS = 46, 0.235


def cells(shape: tuple[int, int, int] = (112, 224, 224), *, seed: int = 0) -> Volume:
    """A confocal stack of a ball of cells, with blur and shot noise: nuclei and membranes, "czyx", uint16."""
    random = np.random.default_rng(seed)
    centres = _pack_cells(random)
    warped = [axis + 0.01 * texture(random, shape, shape[2] / 16) for axis in coordinates(shape)]
    distances, nearest = spatial.KDTree(centres).query(np.stack(warped, axis=-1), k=2, workers=-1)
    own, other, cell = distances[..., 0].astype(np.float32), distances[..., 1].astype(np.float32), nearest[..., 0]
    to_wall = np.maximum(own - _RADIUS, (own - other) / 2)
    membranes = np.exp(-((to_wall / 0.009) ** 2)) * (0.55 + 0.45 * np.exp(-(((own - other) / 0.035) ** 2)))
    membranes *= 1 + 0.12 * texture(random, shape, 3)
    nuclei = inside(own - random.uniform(0.085, 0.115, _CELLS)[cell], 0.008) * random.uniform(0.7, 1, _CELLS)[cell]
    nuclei *= 1 + 0.2 * texture(random, shape, 3)
    light = ndimage.gaussian_filter(np.stack([420 * nuclei, 300 * membranes]).clip(0), (0, 0.5, 0.8, 0.8))
    voxels = (100 + random.poisson(light + 2)).astype(np.uint16)
    spacing = {axis: 56 / size for axis, size in zip("zyx", shape, strict=True)}
    channels = (Channel("nuclei", (1.0, 0.6, 0.2)), Channel("membranes", (0.2, 0.6, 1.0)))
    meta = Metadata(spacing, dict.fromkeys("zyx", "micrometer"), channels=channels)
    return Volume(ArraySource("cells", voxels, "czyx", meta))


def _pack_cells(random: np.random.Generator) -> np.ndarray:
    """Centres that push each other apart inside a ball."""
    centres = random.normal(0, 0.3, (_CELLS, 3))
    for _ in range(200):
        apart = centres[:, None] - centres
        lengths = np.linalg.norm(apart, axis=2, keepdims=True) + 1e-9
        centres += 0.3 * (apart / lengths * (1.65 * _RADIUS - lengths).clip(0)).sum(axis=1) - 0.004 * centres
        centres /= (np.linalg.norm(centres, axis=1, keepdims=True) / (0.95 - _RADIUS)).clip(1)
    return centres
