"""The bricks of one level of a store."""

import contextlib
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from voxkit.codecs.brick import Brick, CubeDamageError
from voxkit.core.errors import DamageError, UnsupportedFormatError, option
from voxkit.core.geometry import Box, Shape, box_shape, describe_box, overlap, tiles, within
from voxkit.core.source import Source
from voxkit.runtime.resources import current
from voxkit.runtime.threads import run_all
from voxkit.store.container import Container

_KEPT_HEADS = 256  # with their models, for one channel; about 0.12 MB each


class BrickReader:
    """`open` reads a brick's head anew, and `cached` keeps it for the next read."""

    def __init__(self, container: Container, number: int) -> None:
        self.container, self.number, self.level = container, number, container.description.levels[number]
        self.cached = functools.lru_cache(max(1, _KEPT_HEADS // self.level.brick[1]))(self.open)

    def box(self, index: Shape) -> Box:
        return self.level.box(index)

    def open(self, index: Shape) -> Brick:
        return self.container.open_brick(self.number, index)

    def read(self, boxes: Sequence[Box]) -> list[np.ndarray]:
        """The voxels of each box. Only the cubes that they touch are fetched and decoded."""
        outs = [np.empty(box_shape(box), self.container.description.dtype) for box in boxes]
        parts: dict[Shape, list[tuple[Box, np.ndarray]]] = {}
        for box, out in zip(boxes, outs, strict=True):
            for index, tile in tiles(self.level.shape, self.level.brick, box):
                common = overlap(tile, box)
                parts.setdefault(index, []).append((within(common, tile), out[within(common, box)]))

        def read_brick(index: Shape) -> None:
            # Whoever reads a whole brick is unlikely to come back to it, so its head is not kept.
            entire = parts[index][0][1].shape == box_shape(self.box(index))
            with self.locating_errors(index):
                (self.open if entire else self.cached)(index).read(parts[index])

        run_all(read_brick, parts, current().workers if len(parts) > 1 else 1)
        return outs

    @contextlib.contextmanager
    def locating_errors(self, index: Shape) -> Iterator[None]:
        """Give what is found wrong in this brick the store's name, and damage the region that it affects."""
        name = self.container.name
        self.container.require_open()
        try:
            yield
        except UnsupportedFormatError as error:
            raise UnsupportedFormatError(f"{name}: {error}") from None
        except DamageError as error:
            self.container.require_unchanged()
            box = self.box(index)
            if isinstance(error, CubeDamageError):
                box = tuple(slice(b.start + c.start, b.start + c.stop) for b, c in zip(box, error.box, strict=True))
            damage = describe_damage(name, self.container.description.axes, self.number, box, str(error))
            raise DamageError(
                f"{damage}; restore it from a backup, or rescue the rest with decompress {option('salvage', True)}"
            ) from None


def bricks_of(source: Source) -> BrickReader | None:
    """For work on bricks rather than voxels. None unless the source's voxels are those of a store's level."""
    bricks: BrickReader | None = source.bricks
    return bricks


def describe_damage(name: str, axes: str, level: int, box: Box, cause: str) -> str:
    return f"{name} is damaged at {describe_box(box, axes)}{f' of level {level}' * bool(level)}: {cause}"
