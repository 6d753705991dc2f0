"""The finest resolution of a volume that fits into textures, and reading it part by part."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from voxkit.core.downsampled import DownsampledSource
from voxkit.core.errors import UsageError, option
from voxkit.core.geometry import Box, tiles
from voxkit.core.source import Resolution, Source
from voxkit.rendering.prepare.space import Space

VOXEL_BYTES = 2  # 8-bit data too, since some drivers would round what they interpolate to 8 bits
_PART = 1 << 22  # voxels of the stored level that are read at once, if its chunks allow


class TextureLevel(NamedTuple):
    resolution: Resolution
    level: int  # the stored one that it is, or is reduced from
    reduced: bool
    reason: str  # why the next finer one does not serve

    def __str__(self) -> str:
        sizes = "×".join(map(str, self.resolution.source.shape[2:]))
        return f"level {self.level}{' reduced to' if self.reduced else ','} {sizes}{self.reason}"


def choose_texture_level(
    levels: Sequence[Resolution], first: int, space: Space, channels: int, side: int, memory: int, labels: bool
) -> TextureLevel:
    """From level `first` on, with no `side` longer and no more `memory`. The last level is halved until it fits."""
    number, resolution, reason = first, levels[first], ""
    while True:
        sizes = np.array(resolution.source.shape[2:])
        if sizes.max() <= side and VOXEL_BYTES * channels * math.prod(sizes.tolist()) <= memory:
            return TextureLevel(resolution, number, resolution is not levels[number], reason)
        if sizes.max() == 1:
            raise UsageError(
                f"not one voxel of {resolution.source.name} fits in {memory} bytes; raise {option('memory')}"
            )
        reason = f", to fit the texture limit of {side}" if sizes.max() > side else ", to fit the memory limit"
        if number + 1 < len(levels) and not labels:  # a pyramid of means would make up labels
            number += 1
            resolution = levels[number]
            continue
        edges = np.where(sizes > 1, np.abs(np.diag(space.matrix)) * resolution.factors, np.inf)
        steps = 1 + (sizes > side if sizes.max() > side else edges <= 2**0.5 * edges.min())
        halved = DownsampledSource(resolution.source, (1, 1, *steps.tolist()), labels)
        resolution = Resolution(halved, tuple((steps * resolution.factors).tolist()))


def parts(source: Source, found: TextureLevel, stored: Resolution, time: int) -> Iterator[Box]:
    """Boxes that cover a time point of `source`, each quick to read. `stored` is the level that is read for them."""
    merged = math.prod(found.resolution.factors) // math.prod(stored.factors)
    tile = [1, source.shape[1], *source.chunk_shape[2:]]
    for axis in (4, 3, 2):
        tile[axis] = min(source.shape[axis], tile[axis] * max(1, _PART // (merged * math.prod(tile))))
    moment = (slice(time, time + 1), *(slice(0, size) for size in source.shape[1:]))
    return (box for _, box in tiles(source.shape, tile, moment))
