"""`voxkit.verify`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from voxkit.core.arguments import SourceLike
from voxkit.core.errors import UsageError, option, warn
from voxkit.core.options import Option, public
from voxkit.core.verdict import Verdict
from voxkit.runtime.options import Memory, Scheduler, Workers

if TYPE_CHECKING:
    from voxkit.core.source import Source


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
        What `compress`, `create` or `archive` wrote. An image's labels and all images of a plate are checked too. Each
        file of an archive is rebuilt and checked against its SHA-256, and `against` is then the folder that was
        archived.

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
    from voxkit.api.parts import verify_parts
    from voxkit.archives.members import archive_at
    from voxkit.runtime.budget import budget

    with budget(workers, memory, scheduler):
        archive = archive_at(store)
        verdict = _verify_archive(archive, against) if archive else verify_parts(store, against, _verify_volume)
    for line in () if verdict.problems else verdict.warnings:  # so that a pass is not taken for more than it is
        warn(line)
    return verdict


def _verify_volume(source: "Source", original: "Source | None") -> Verdict:
    from voxkit.store.differences import metadata_differences, omissions
    from voxkit.store.verification import check_store, require_checksums

    require_checksums(source)
    verdict = check_store(source, original)
    if original:
        verdict.warnings += metadata_differences(original, source) + omissions(original, source.name)
    return verdict


def _verify_archive(archive: Path, against: SourceLike | None) -> Verdict:
    from voxkit.archives.verification import check_archive
    from voxkit.core.location import local

    if against is not None and not isinstance(against, str | os.PathLike):
        raise UsageError(f"{archive} is an archive, so {option('against')} takes the path that was archived")
    return check_archive(archive, None if against is None else local(against))
