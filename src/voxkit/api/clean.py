"""`voxkit.clean`."""

import dataclasses
import math

from voxkit.core.arguments import PathLike, SourceLike
from voxkit.core.errors import option, warn
from voxkit.core.options import public
from voxkit.filters._options import Dimensions, Missing, Threshold
from voxkit.output.options import Overwrite
from voxkit.runtime.options import Memory, Scheduler, Workers


@dataclasses.dataclass(frozen=True)
class Cleaned:
    """How many voxels `clean` filled, by what was wrong with them, and how many there are in all."""

    hot: int
    dead: int
    missing: int
    voxels: int

    @property
    def repaired(self) -> int:
        """All that were filled."""
        return self.hot + self.dead + self.missing


@public
def clean(
    source: SourceLike,
    dest: PathLike,
    *,
    threshold: Threshold = 6.0,
    dimensions: Dimensions = 2,
    missing: Missing = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> Cleaned:
    """Copy a volume, filling its hot, dead and missing pixels from their good neighbours.

    All other voxels stay as they are. `voxkit.filters.find_defects` describes the search, and does it for arrays in
    memory. The result does not depend on `workers`, `memory` or `scheduler`.

    Parameters
    ----------
    source : path, Volume or array
        Anything that `open` takes.
    dest : path
        A store, or a file or folder in any format that `decompress` writes.

    Returns
    -------
    Cleaned
        How many voxels were filled.

    Examples
    --------
    >>> stack = np.random.default_rng(0).integers(95, 105, (4, 32, 32), np.uint16)
    >>> stack[1, 5, 7] = 4095
    >>> voxkit.clean(stack, "cleaned.tif", threshold=20).hot
    1
    """
    from voxkit.api.open import opened
    from voxkit.api.save import check_destination, save
    from voxkit.api.sidecars import staged_sidecars
    from voxkit.core.location import locate
    from voxkit.core.requirements import require_real_image, require_storable
    from voxkit.filters._cleaned import CleanedSource
    from voxkit.filters._repair import Criteria
    from voxkit.output.staging import staged
    from voxkit.runtime.budget import budget

    check_destination(location := locate(dest))
    with budget(workers, memory, scheduler), opened(source) as stack:
        require_real_image(stack, "clean")
        require_storable(stack, "missing", missing)
        cleaned = CleanedSource(stack, Criteria(threshold, dimensions, missing))
        inputs = stack.locations
        with staged_sidecars(cleaned, location, overwrite, inputs), staged(location, overwrite, inputs) as stage:
            save(cleaned, stage, origin=stack)
    hot, dead, gaps, unfilled = cleaned.counts.sum((0, 1, 2)).tolist()
    if unfilled:
        way_out = (
            f"use {option('dimensions', 3)} to draw on the slices beside them" if dimensions == 2 else "remove them"
        )
        warn(f"{stack.name}: {unfilled} missing voxels stay, as their slices have no good pixel; {way_out}")
    return Cleaned(hot, dead, gaps - unfilled, math.prod(stack.shape))
