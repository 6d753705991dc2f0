"""Reading voxels from a store: only the cubes that a region touches are fetched and decoded."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from voxkit.core.downsampled import coarsened
from voxkit.core.geometry import Box, Shape, box_shape, overlap, tiles, whole, within
from voxkit.core.source import Resolution, Source, ValueRanges, reopening
from voxkit.runtime.resources import current
from voxkit.runtime.threads import run_all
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
        self.chunk_shape, self.pyramid_level = self.bricks.level.brick, level
        self.coding, self.problems = description.coding, () if level else container.problems
        self.scratch_bytes = _FIXED_BYTES + math.prod(self.chunk_shape) * (6 + 3 * self.dtype.itemsize)  # measured

    def read(self, box: Box) -> np.ndarray:
        return self.read_many([box])[0]

    def read_many(self, boxes: Sequence[Box]) -> list[np.ndarray]:
        bricks, outs = self.bricks, [np.empty(box_shape(box), self.dtype) for box in boxes]
        parts: dict[Shape, list[tuple[Box, np.ndarray]]] = {}
        for box, out in zip(boxes, outs, strict=True):
            for index, tile in tiles(self.shape, self.chunk_shape, box):
                common = overlap(tile, box)
                parts.setdefault(index, []).append((within(common, tile), out[within(common, box)]))

        def read_brick(index: Shape) -> None:
            # Whoever reads a whole brick is unlikely to come back to it, so its head is not kept.
            entire = parts[index][0][1].shape == box_shape(bricks.box(index))
            with bricks.locating_errors(index):
                (bricks.open if entire else bricks.cached)(index).read(parts[index])

        run_all(read_brick, parts, current().workers if len(parts) > 1 else 1)
        return outs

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
        found = [Resolution(source, levels[source.pyramid_level].factors[2:]) for source in self.pyramid()]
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

    def close(self) -> None:
        self.bricks.container.close()


def _coarser(source: Source) -> Source:
    return source.coarser() or source
