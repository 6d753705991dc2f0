"""Taking less from a progressive store than it holds, without encoding anything again."""

import numpy as np

from voxkit.codecs.brick import Brick
from voxkit.codecs.progressive.rate_control import BrickBudget, truncate_brick
from voxkit.codecs.progressive.rate_curve import RateCurve, level_of_size, sizes_at
from voxkit.codecs.progressive.streams import stored_curve
from voxkit.codecs.registry import CODECS, check_amount
from voxkit.core.errors import VoxkitError
from voxkit.core.geometry import Shape
from voxkit.store.source import StoreSource


def _curve(brick: Brick) -> RateCurve:
    entry = CODECS[brick.codec]
    if entry.progressive:
        return stored_curve(brick)
    return RateCurve(0, np.array([brick.head_size if entry.embedded else brick.size, brick.size]))


def plan_truncation(store: StoreSource, budget: int) -> dict[Shape, BrickBudget] | None:
    """Each brick's share of `budget` bytes, from the heads alone. None if too little of the store can be cut."""
    curves = {}
    for index in np.ndindex(store.level.heads.shape):
        with store.locating_errors(index):
            curves[index] = _curve(store.open_brick(index))
    found = list(curves.values())
    if not found or sum(curve.sizes[-1] for curve in found) <= budget:
        return dict.fromkeys(curves, BrickBudget())
    if sum(curve.sizes[0] for curve in found) > budget:
        return None
    level = level_of_size(found, budget)
    return {
        index: BrickBudget(size, level=level)
        for index, size in zip(curves, sizes_at(found, level, budget), strict=True)
    }


class TruncatedSource(StoreSource):
    """A store, read as if it had been cut down to `bpv` bits per voxel."""

    def __init__(self, store: StoreSource, bpv: float) -> None:
        check_amount("bpv", bpv)
        super().__init__(store.container, store.level_number, store.workers)
        budget = int(min(bpv * np.prod(self.shape, dtype=float) / 8, 2**62)) - self.container.overhead(
            self.container.description
        )
        budgets = plan_truncation(store, budget)
        if budgets is None:
            raise VoxkitError(
                f"{self.name} cannot be read at {bpv:g} bits per voxel, since too little of it is progressive; "
                "give a higher --bpv, or compress it with --bpv first"
            )
        self._budgets = budgets

    def open_brick(self, index: Shape) -> Brick:
        return Brick.from_bytes(truncate_brick(super().open_brick(index), self._budgets[index]))
