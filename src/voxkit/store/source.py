"""A store as a source."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from voxkit.core.downsampled import coarsened, halvings
from voxkit.core.geometry import Box, tiles, whole
from voxkit.core.source import Resolution, Source, ValueRanges, reopening
from voxkit.store.bricks import BrickReader
from voxkit.store.container import Container
from voxkit.store.views.reduced import ReducedSource

_FIXED_BYTES = 8 * 10**6
_LEAST_REDUCED_SIDE = 32


class StoreSource(Source):
    """One level of a store."""

    checksummed = partial_reads = True
    bricks: BrickReader

    def __init__(self, container: Container, level: int = 0) -> None:
        description, self.bricks = container.description, BrickReader(container, level)
        meta = coarsened(description.meta, self.bricks.level.factors)
        super().__init__(container.name, self.bricks.level.shape, description.dtype, description.axes, meta)
        # A store that grew can be shorter than its bricks.
        self.chunk_shape = tuple(min(n, size or n) for n, size in zip(self.bricks.level.brick, self.shape, strict=True))
        self.pyramid_level = level
        self.coding, self.problems = description.coding, () if level else container.problems
        self.scratch_bytes = _FIXED_BYTES + math.prod(self.chunk_shape) * (6 + 3 * self.dtype.itemsize)  # measured

    def read(self, box: Box) -> np.ndarray:
        return self.read_many([box])[0]

    def read_many(self, boxes: Sequence[Box]) -> list[np.ndarray]:
        return self.bricks.read(boxes)

    def coarser(self) -> "StoreSource | None":
        container, number = self.bricks.container, self.pyramid_level + 1
        if number == len(container.description.levels):
            return None
        level = StoreSource(container, number)
        level.files, level.url, level.reopen = self.files, self.url, reopening(self, _coarser)
        return level

    def resolutions(self) -> list[Resolution]:
        """The pyramid's levels, or else the reduced decodings of a progressive store."""
        levels = self.bricks.container.description.levels
        found = [
            Resolution(source, halvings(levels[source.pyramid_level].factors, self.bricks.level.factors)[2:])
            for source in self.pyramid()
        ]
        if len(levels) == 1 and self.coding.get("progressive"):
            for n in (n for n in (2, 4, 8) if max(self.shape[2:]) >= n * _LEAST_REDUCED_SIDE):
                found.append(Resolution(ReducedSource(self, n), tuple(n if s > 1 else 1 for s in self.shape[2:])))
        return found

    def value_ranges(self, time: int) -> Iterator[ValueRanges]:
        """Those of each cube, from the bricks' heads."""
        for index, tile in tiles(self.shape, self.chunk_shape, (slice(time, time + 1), *whole(self.shape[1:]))):
            with self.bricks.locating_errors(index):
                cubes, ranges = self.bricks.cached(index).grid, self.bricks.cached(index).ranges
            now = cubes.origins[:, 0] == time - tile[0].start
            starts = cubes.origins[now, 1:] + [part.start for part in tile[2:]]
            yield ValueRanges(starts, starts + cubes.extents[now], tile[1], ranges[now])

    def identity(self) -> str:
        return repr(self.bricks.container.description.to_json())

    def require_unchanged(self) -> None:
        self.bricks.container.require_unchanged()

    def close(self) -> None:
        self.bricks.container.close()


def _coarser(source: Source) -> Source:
    return source.coarser() or source
