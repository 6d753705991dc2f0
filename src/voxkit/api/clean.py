"""Repairing the bad pixels of a whole stack."""

import dataclasses
import math
from typing import Any

from voxkit.api.open import opened
from voxkit.api.save import find_saver
from voxkit.core.errors import warn
from voxkit.core.location import PathLike, locate
from voxkit.core.source import require_real_image, require_storable
from voxkit.filters._cleaned import CleanedSource
from voxkit.filters._repair import Criteria
from voxkit.output.staging import staged
from voxkit.runtime.resources import budget


@dataclasses.dataclass(frozen=True)
class Cleaned:
    """How many voxels `clean` filled, by what was wrong with them, and how many there are in all."""

    hot: int
    dead: int
    missing: int
    voxels: int

    @property
    def repaired(self) -> int:
        return self.hot + self.dead + self.missing


def clean(
    source: Any,
    dest: PathLike,
    *,
    threshold: float = 6.0,
    dimensions: int = 2,
    missing: float | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
) -> Cleaned:
    """Copy a path, a `Volume` or an array to `dest`, filling its hot, dead and missing pixels from good neighbours.

    All other voxels stay as they are. `dest` may be in any format that `decompress` writes, or a store. `threshold`,
    `dimensions` and `missing` are those of `voxkit.filters.find_defects`, which does the same for arrays in memory.
    `workers`, `memory` and `scheduler` are those of `compress`, and the result does not depend on them.
    """
    criteria, location = Criteria(threshold, dimensions, missing), locate(dest)
    save = find_saver(location)
    with budget(workers, memory, scheduler) as resources, opened(source, workers) as stack:
        require_real_image(stack, "clean")
        require_storable(stack, "missing", missing)
        cleaned = CleanedSource(stack, criteria, workers, resources.limit)
        with staged(location, overwrite, stack.locations) as stage:
            save(cleaned, stage)
    hot, dead, gaps, unfilled = cleaned.counts.sum((0, 1, 2)).tolist()
    if unfilled:
        way_out = "use --dimensions 3 to draw on the slices beside them" if dimensions == 2 else "remove them"
        warn(f"{stack.name}: {unfilled} missing voxels stay, as their slices have no good pixel; {way_out}")
    return Cleaned(hot, dead, gaps - unfilled, math.prod(stack.shape))
