"""Taking less from a progressive store than it holds, without encoding anything again."""

import dataclasses

import numpy as np

from voxkit.codecs.brick import Brick
from voxkit.codecs.progressive.rate_curve import RateCurve, level_of_size, sizes_at
from voxkit.codecs.progressive.streams import stored_curve
from voxkit.codecs.rate_control import BrickBudget, truncate_brick
from voxkit.core.errors import VoxkitError, option
from voxkit.core.geometry import Box, Shape
from voxkit.core.source import DerivedSource, Source, reopening
from voxkit.store.bricks import BrickReader


def _curve(brick: Brick) -> RateCurve:
    if brick.codec.progressive:
        return stored_curve(brick)
    return RateCurve(0, np.array([brick.head_size if brick.codec.embedded else brick.size, brick.size]))


def plan_truncation(bricks: BrickReader, size: int) -> dict[Shape, BrickBudget] | None:
    """Each brick's share of `size` bytes, from the heads alone. None if too little of the store can be cut."""
    curves = {}
    for index in np.ndindex(bricks.level.heads.shape):
        with bricks.locating_errors(index):
            curves[index] = _curve(bricks.open(index))
    found = list(curves.values())
    if not found or sum(curve.sizes[-1] for curve in found) <= size:
        return dict.fromkeys(curves, BrickBudget())
    if sum(curve.sizes[0] for curve in found) > size:
        return None
    level = level_of_size(found, size)
    shares = zip(curves, sizes_at(found, level, size), strict=True)
    return {index: BrickBudget(share, level=level) for index, share in shares}


class _TruncatedBricks(BrickReader):
    def __init__(self, whole: BrickReader, budgets: dict[Shape, BrickBudget]) -> None:
        super().__init__(whole.container, whole.number)
        self._budgets = budgets

    def open(self, index: Shape) -> Brick:
        return Brick.from_bytes(truncate_brick(super().open(index), self._budgets[index]))


class TruncatedSource(DerivedSource):
    """A source with bricks, read as if it had been cut down to `bpv` bits per voxel."""

    def __init__(self, store: Source, bpv: float) -> None:
        container = store.bricks.container
        super().__init__(store)
        self.chunk_shape, self.scratch_bytes, self.partial_reads = store.chunk_shape, store.scratch_bytes, True
        self.reopen = reopening(store, TruncatedSource, bpv)
        size = int(min(bpv * np.prod(self.shape, dtype=float) / 8, 2**62)) - container.overhead(container.description)
        if (budgets := plan_truncation(store.bricks, size)) is None:
            raise VoxkitError(
                f"{self.name} cannot be read at {bpv:g} bits per voxel, since too little of it is progressive; "
                f"give a higher {option('bpv')}, or compress it with {option('bpv')} first"
            )
        if any(budget != BrickBudget() for budget in budgets.values()):  # by how much is not known
            self.meta = dataclasses.replace(self.meta, extra=self.meta.extra | {"lossy": {}})
        self.bricks: BrickReader = _TruncatedBricks(store.bricks, budgets)

    def read(self, box: Box) -> np.ndarray:
        return self.bricks.read([box])[0]
