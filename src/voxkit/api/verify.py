"""`voxkit.verify`."""

import contextlib
from typing import Annotated

from voxkit.core.arguments import SourceLike
from voxkit.core.errors import warn
from voxkit.core.options import Option, public
from voxkit.core.verdict import Verdict
from voxkit.runtime.options import Memory, Scheduler, Workers


@public
def verify(
    store: SourceLike,
    against: Annotated[SourceLike | None, Option("Also compare every voxel with this original.", metavar="SRC")] = None,
    *,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
) -> Verdict:
    """Check every checksum of a store, decode all of its levels, and list all that is wrong.

    A lossless store must equal the original `against` bit for bit. A lossy one must differ from it by the error that
    it records. Metadata that differs, and whatever else the original holds, give warnings and are no `problems`.

    Parameters
    ----------
    store : path or Volume
        What `compress` wrote.

    Returns
    -------
    Verdict
        The store is sound if it has no `problems`.

    Examples
    --------
    >>> cells = voxkit.datasets.cells((16, 48, 48))
    >>> _ = voxkit.compress(cells, "cells.ome.zarr")
    >>> voxkit.verify("cells.ome.zarr", against=cells).problems
    []
    """
    from voxkit.api.open import opened
    from voxkit.runtime.budget import budget
    from voxkit.store.differences import metadata_differences, omissions
    from voxkit.store.verification import check_store, require_checksums

    with budget(workers, memory, scheduler), contextlib.ExitStack() as stack:
        source = stack.enter_context(opened(store, lenient=True))
        require_checksums(source)
        original = None if against is None else stack.enter_context(opened(against))
        verdict = check_store(source, original)
        if original:
            verdict.warnings = metadata_differences(original, source) + omissions(original, source.name)
    for line in () if verdict.problems else verdict.warnings:  # so that a pass is not taken for more than it is
        warn(line)
    return verdict
