"""Telling whether an interrupted job and the one that would resume it are the same."""

import hashlib
import importlib.metadata
import sys
import zlib
from typing import Any

import numpy as np

from voxkit.core.geometry import Shape, tile_counts
from voxkit.core.location import files_under
from voxkit.core.source import Source
from voxkit.runtime.resources import current
from voxkit.runtime.streaming import read_tiles
from voxkit.runtime.threads import run_tasks
from voxkit.store.source import StoreSource

_TILE = (1, 1, 4, 512, 512)


def _checksum(tile: tuple[Shape, np.ndarray]) -> tuple[Shape, int]:
    return tile[0], zlib.crc32(np.ascontiguousarray(tile[1]).data)


def fingerprint(source: Source, options: object, resume: bool) -> dict[str, Any] | None:
    """For `staged`. `options` must have a `repr` that shows all of it.

    A source that is no file is known only by its voxels. Unless they are at hand, they are read for this only when
    `resume` is given, and else the job cannot be resumed.
    """
    if not (isinstance(source, StoreSource) or (source.reopen and source.files) or source.in_memory or resume):
        return None
    digest = hashlib.sha256(repr((source.shape, source.dtype, source.axes, source.meta)).encode())
    if isinstance(source, StoreSource):
        digest.update(repr(source.container.description.to_json()).encode())
    elif source.reopen and source.files:
        digest.update(source.request.encode())
        for file in files_under(source.files):
            status = file.stat()  # a program can set the time of modification back, but not that of change
            digest.update(repr((str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
    else:
        checksums = np.zeros(tile_counts(source.shape, _TILE), np.uint32)
        for index, checksum in run_tasks(_checksum, read_tiles(source, _TILE), current().workers):
            checksums[index] = checksum
        digest.update(checksums.tobytes())
    with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
        asked = repr(options)
    return {
        "source": digest.hexdigest(),
        "options": hashlib.sha256(asked.encode()).hexdigest(),
        "version of voxkit": importlib.metadata.version("voxkit"),
    }
