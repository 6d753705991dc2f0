"""Reading voxels from a store: only the cubes that a region touches are fetched and decoded."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from voxkit.codecs.brick import Brick, CubeDamageError
from voxkit.errors import DamageError
from voxkit.store.container import Container
from voxkit.tasks import run_all
from voxkit.volume import AXES, Box, Shape, Source, box_shape, describe_box, overlap, tiles, within

_OPEN_BRICKS = 256  # heads and models kept ready, about 0.2 MB a channel each


class StoreSource(Source):
    """One level of a store."""

    def __init__(self, container: Container, level: int = 0, workers: int | None = None) -> None:
        description = container.description
        self.container, self.level_number, self.workers = container, level, workers
        self.level = description.levels[level]
        meta = description.meta
        scaled = {a: meta.spacing.get(a, 1.0) * n for a, n in zip(AXES, self.level.factors, strict=True) if n > 1}
        meta = dataclasses.replace(meta, spacing=meta.spacing | scaled)
        super().__init__(container.name, self.level.shape, description.dtype, description.axes, meta, container.files)
        self.grain = self.level.brick
        self.brick = functools.lru_cache(_OPEN_BRICKS)(self._open_brick)

    def read(self, box: Box) -> np.ndarray:
        return self.read_many([box])[0]

    def read_many(self, boxes: Sequence[Box]) -> list[np.ndarray]:
        outs = [np.empty(box_shape(box), self.dtype) for box in boxes]
        parts: dict[Shape, list[tuple[Box, np.ndarray]]] = {}
        for box, out in zip(boxes, outs, strict=True):
            for index, place in tiles(self.shape, self.level.brick, box):
                common = overlap(place, box)
                parts.setdefault(index, []).append((within(common, place), out[within(common, box)]))

        def read_brick(index: Shape) -> None:
            with self.naming_damage(index):
                self.brick(index).read(parts[index])

        run_all(read_brick, parts, self.workers if len(parts) > 1 else 1)
        return outs

    def brick_box(self, index: Shape) -> Box:
        parts = zip(index, self.level.brick, self.shape, strict=True)
        return tuple(slice(i * step, min(size, (i + 1) * step)) for i, step, size in parts)

    @contextlib.contextmanager
    def naming_damage(self, index: Shape) -> Iterator[None]:
        """Give damage found in this brick the store's name and the region that it affects."""
        try:
            yield
        except DamageError as error:
            box = self.brick_box(index)
            if isinstance(error, CubeDamageError):
                box = tuple(slice(b.start + c.start, b.start + c.stop) for b, c in zip(box, error.box, strict=True))
            level = f" of level {self.level_number}" if self.level_number else ""
            region = describe_box(box, self.axes) + level
            raise DamageError(f"{self.name} is damaged at {region}: {error}; restore it from a backup") from None

    def _open_brick(self, index: Shape) -> Brick:
        brick = Brick(self.container.brick(self.level_number, index))
        fits = (brick.grid.shape, brick.grid.dtype) == (box_shape(self.brick_box(index)), self.dtype)
        if brick.checksum != self.level.heads[index] or not fits:
            raise DamageError("its brick belongs to another place or another store")
        return brick

    def close(self) -> None:
        self.container.close()
