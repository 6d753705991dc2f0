"""Reading voxels from a store: only the cubes that a region touches are fetched and decoded."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from voxkit.codecs.brick import Brick, CubeDamageError
from voxkit.core.downsampled import coarsened
from voxkit.core.errors import DamageError
from voxkit.core.geometry import Box, Shape, box_shape, describe_box, overlap, tile_box, tiles, within
from voxkit.core.source import Source
from voxkit.runtime.resources import current
from voxkit.runtime.threads import run_all
from voxkit.store.container import Container, Sink

_OPEN_BRICKS = 256  # heads and models of one channel that are kept ready, about 0.12 MB each
_FIXED_BYTES = 8 * 10**6


class StoreSource(Source):
    """One level of a store."""

    def __init__(self, container: Container, level: int = 0, workers: int | None = None) -> None:
        description = container.description
        self.container, self.level_number, self.workers = container, level, workers
        self.level = description.levels[level]
        meta = coarsened(description.meta, self.level.factors)
        super().__init__(container.name, self.level.shape, description.dtype, description.axes, meta)
        self.chunk_shape = self.level.brick
        self.scratch_bytes = _FIXED_BYTES + math.prod(self.chunk_shape) * (6 + 3 * self.dtype.itemsize)  # measured
        self.brick = functools.lru_cache(max(1, _OPEN_BRICKS // self.chunk_shape[1]))(self.open_brick)

    def at_level(self, number: int, workers: int | None = None) -> "StoreSource":
        """Another view of the same open store."""
        other = StoreSource(self.container, number, workers)
        other.files, other.url = self.files, self.url
        other.reopen = self.reopen and functools.partial(_at_level, self.reopen, number)
        if number == self.level_number:
            other.meta = self.meta
        return other

    def coarser(self) -> "StoreSource | None":
        number = self.level_number + 1
        return self.at_level(number, self.workers) if number < len(self.container.description.levels) else None

    def read(self, box: Box) -> np.ndarray:
        return self.read_many([box])[0]

    def read_many(self, boxes: Sequence[Box]) -> list[np.ndarray]:
        outs = [np.empty(box_shape(box), self.dtype) for box in boxes]
        parts: dict[Shape, list[tuple[Box, np.ndarray]]] = {}
        for box, out in zip(boxes, outs, strict=True):
            for index, tile in tiles(self.shape, self.level.brick, box):
                common = overlap(tile, box)
                parts.setdefault(index, []).append((within(common, tile), out[within(common, box)]))

        def read_brick(index: Shape) -> None:
            # Whoever reads a whole brick is unlikely to come back to it, so its head is not kept.
            entire = parts[index][0][1].shape == box_shape(self.brick_box(index))
            with self.locating_errors(index):
                (self.open_brick if entire else self.brick)(index).read(parts[index])

        run_all(read_brick, parts, (self.workers or current().workers) if len(parts) > 1 else 1)
        return outs

    def brick_box(self, index: Shape) -> Box:
        return tile_box(self.shape, self.level.brick, index)

    @contextlib.contextmanager
    def locating_errors(self, index: Shape) -> Iterator[None]:
        """Give damage found in this brick the store's name and the region that it affects."""
        try:
            yield
        except DamageError as error:
            box = self.brick_box(index)
            if isinstance(error, CubeDamageError):
                box = tuple(slice(b.start + c.start, b.start + c.stop) for b, c in zip(box, error.box, strict=True))
            way_out = "restore it from a backup, or rescue the rest with decompress --salvage"
            raise DamageError(f"{describe_damage(self, box, str(error))}; {way_out}") from None

    def open_brick(self, index: Shape) -> Brick:
        brick = Brick(self.container.brick(self.level_number, index))
        fits = (brick.grid.shape, brick.grid.dtype) == (box_shape(self.brick_box(index)), self.dtype)
        if not fits or not (isinstance(self.container, Sink) or brick.checksum == self.level.heads[index]):
            raise DamageError("its brick belongs to another place or another store")
        return brick

    def close(self) -> None:
        self.container.close()


def describe_damage(source: Source, box: Box, cause: str) -> str:
    level = f" of level {source.level_number}" if isinstance(source, StoreSource) and source.level_number else ""
    return f"{source.name} is damaged at {describe_box(box, source.axes)}{level}: {cause}"


def _at_level(reopen: Callable[[], Source], number: int) -> Source:
    store = reopen()
    assert isinstance(store, StoreSource)
    return store.at_level(number)
