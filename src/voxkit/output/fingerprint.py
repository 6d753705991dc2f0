"""Telling whether an interrupted job and the one that would resume it are the same."""

import hashlib
import importlib.metadata
import sys
import zlib
from typing import Any

import numpy as np

from voxkit.core.geometry import Shape, tile_counts
from voxkit.core.source import Source
from voxkit.runtime.resources import current
from voxkit.runtime.streaming import read_tiles
from voxkit.runtime.threads import run_tasks

_TILE = (1, 1, 4, 512, 512)


def _checksum(tile: tuple[Shape, np.ndarray]) -> tuple[Shape, int]:
    return tile[0], zlib.crc32(np.ascontiguousarray(tile[1]).data)


def fingerprint(source: Source, options: object, resume: bool) -> dict[str, Any] | None:
    """For `staged`. `options` must have a `repr` that shows all of it.

    A source with no `identity` is known only by its voxels. Unless they are at hand, they are read for this only when
    `resume` is given, and else the job cannot be resumed.
    """
    digest = hashlib.sha256(repr((source.shape, source.dtype, source.axes, source.meta)).encode())
    if identity := source.identity():
        digest.update(identity.encode())
    elif source.in_memory or resume:
        checksums = np.zeros(tile_counts(source.shape, _TILE), np.uint32)
        for index, checksum in run_tasks(_checksum, read_tiles(source, _TILE), current().workers):
            checksums[index] = checksum
        digest.update(checksums.tobytes())
    else:
        return None
    with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
        asked = repr(options)
    return {
        "source": digest.hexdigest(),
        "options": hashlib.sha256(asked.encode()).hexdigest(),
        "version of voxkit": importlib.metadata.version("voxkit"),
    }
