"""Finding all the damage in a volume, and reading what it spares."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from voxkit.codecs.brick import Brick
from voxkit.codecs.registry import PORTABLE
from voxkit.core.errors import DamageError, VoxkitError
from voxkit.core.file_stamps import UnavailableError
from voxkit.core.geometry import Box, Shape, box_shape, describe_box, overlap, tile_box, tiles, within
from voxkit.core.location import RemoteError
from voxkit.core.source import DerivedSource, Source, reopening
from voxkit.store.box_set import joined
from voxkit.store.bricks import BrickReader, bricks_of


class Loss(NamedTuple):
    box: Box
    cause: str


class CheckedChunk(NamedTuple):
    voxels: np.ndarray  # 0 where they are lost
    losses: list[Loss]
    codec: str | None = None  # of a brick whose head is sound


def check_chunk(source: Source, index: Shape) -> CheckedChunk:
    """One brick of a store, cube by cube; or one chunk of any other volume, whole.

    Only damage is a loss. What needs a newer voxkit, or cannot be reached, is an error.
    """
    box = tile_box(source.shape, source.chunk_shape, index)
    if bricks := bricks_of(source):
        with bricks.locating_errors(index):
            return _check_brick(bricks, index)
    try:
        return CheckedChunk(source.read(box), [], PORTABLE.name)
    except VoxkitError as error:
        if isinstance(error, RemoteError | UnavailableError) or isinstance(error.__cause__, PermissionError):
            raise
        return _lost(box, source.dtype, "its chunk is missing or cannot be decoded")


def _lost(box: Box, dtype: np.dtype, cause: str) -> CheckedChunk:
    return CheckedChunk(np.zeros(box_shape(box), dtype), [Loss(box, cause)])


def _check_brick(bricks: BrickReader, index: Shape) -> CheckedChunk:
    box = bricks.box(index)
    try:
        brick = bricks.open(index)
    except DamageError as error:
        return _lost(box, bricks.container.description.dtype, str(error))
    with contextlib.suppress(DamageError):
        return CheckedChunk(brick.voxels(), [], brick.codec.name)
    voxels, losses = _by_cubes(brick)
    moved = (
        Loss(tuple(slice(b.start + p.start, b.start + p.stop) for b, p in zip(box, part, strict=True)), cause)
        for part, cause in losses
    )
    return CheckedChunk(voxels, merged(moved), brick.codec.name)


def _by_cubes(brick: Brick) -> tuple[np.ndarray, list[Loss]]:
    voxels, losses = np.zeros(brick.grid.shape, brick.grid.dtype), []
    for box in map(brick.grid.box, range(brick.grid.count)):
        try:
            brick.read([(box, voxels[box])])
        except DamageError as error:
            losses.append(Loss(box, str(error)))
    return voxels, losses


def merged(losses: Iterable[Loss]) -> list[Loss]:
    """With neighbours that have one cause joined into larger boxes."""
    boxes: dict[str, list[Box]] = {}
    for box, cause in losses:
        boxes.setdefault(cause, []).append(box)
    found = (Loss(box, cause) for cause, own in boxes.items() for box in joined(own))
    return sorted(found, key=lambda loss: [part.start for part in loss.box])


class SalvagedSource(DerivedSource):
    """A volume with 0 for what is known to be lost. Any other failure is still an error, so no loss goes untold."""

    def __init__(self, source: Source, losses: Mapping[Shape, Sequence[Loss]]) -> None:
        super().__init__(source)
        self._losses, self.chunk_shape, self.serial = losses, source.chunk_shape, source.serial
        self.scratch_bytes = source.scratch_bytes
        self.reopen = reopening(source, SalvagedSource, losses)

    def read(self, box: Box) -> np.ndarray:
        out = np.empty(box_shape(box), self.dtype)
        for index, tile in tiles(self.shape, self.chunk_shape, box):
            part = overlap(tile, box)
            if index not in self._losses:
                out[within(part, box)] = self._inner.read(part)
                continue
            voxels, losses, _ = check_chunk(self._inner, index)
            if [loss.box for loss in losses] != [loss.box for loss in self._losses[index]]:
                region = describe_box(tile, self.axes)
                raise DamageError(f"{self.name} reads differently each time at {region}; copy it to a sound disk first")
            out[within(part, box)] = voxels[within(part, tile)]
        return out
