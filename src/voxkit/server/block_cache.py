"""Decoded voxels, kept in blocks of whole chunks within a bound on memory."""

import contextlib
import math
import threading
from collections.abc import Callable

import cachetools
import numpy as np

from voxkit.core.errors import InterruptedWorkError
from voxkit.core.geometry import Box, Shape, box_shape, overlap, tile_box, tiles, within
from voxkit.core.metadata import Metadata
from voxkit.core.source import DerivedSource, Source

# Of a chunk. A smaller one costs more as a request than as voxels, and for a larger one a viewer waits too long.
_LEAST_SIDE, _MOST_SIDE, _LEAST_VOXELS, _MOST_VOXELS = 256, 1024, 1 << 19, 1 << 22
_ENTRY_BYTES = 1024  # that a block costs besides its voxels


class BlockCache:
    """The blocks used last. One that several threads want at once is read once, and only `workers` at a time are."""

    def __init__(self, size: int, workers: int | None = None) -> None:
        self.size, self._closed = size, False
        self._turn = threading.Semaphore(workers) if workers else contextlib.nullcontext()
        self._blocks = cachetools.LRUCache(size, lambda block: block.nbytes + _ENTRY_BYTES)  # type: ignore[var-annotated]
        self.get: Callable[[Source, Shape, Shape], np.ndarray] = cachetools.cached(
            self._blocks, condition=threading.Condition()
        )(self._read)

    def _read(self, source: Source, block: Shape, index: Shape) -> np.ndarray:
        with self._turn:
            if self._closed:  # a coarse chunk may be hours from its end
                raise InterruptedWorkError(f"{source.name} is no longer served; start the server again")
            voxels = source.read(tile_box(source.shape, block, index))
        return voxels if voxels.flags.owndata else voxels.copy()  # a view would keep more alive than is counted

    def stop(self) -> None:
        self._closed = True

    def clear(self) -> None:
        self._blocks.clear()


def _side(size: int, stored: int, least: int, most: int) -> int:
    """A multiple or an even part of the stored chunk's side. It leaves little of the last chunk empty."""
    if stored > most:
        return math.ceil(stored / math.ceil(stored / most))
    count = math.ceil(size / (stored * math.ceil(least / stored)))
    return min(size, stored * math.ceil(size / (count * stored)))


class CachedSource(DerivedSource):
    """`served_shape` is that of the chunks that clients get. Its own chunk, the block, is a whole number of those."""

    def __init__(self, inner: Source, meta: Metadata, cache: BlockCache) -> None:
        super().__init__(inner, meta=meta)
        self._cache, sizes, stored = cache, inner.shape, inner.chunk_shape
        least = _LEAST_SIDE if math.prod(stored[2:]) < _LEAST_VOXELS else 1
        height, width = (_side(sizes[n], stored[n], least, _MOST_SIDE) for n in (3, 4))
        depth = _side(sizes[2], stored[2], *(max(1, n // (height * width)) for n in (_LEAST_VOXELS, _MOST_VOXELS)))
        # Clients go through one channel after the other. Channels that decode together would be gone from the cache.
        together = inner.nbytes > cache.size and stored[1] * depth * height * width <= 4 * _MOST_VOXELS
        self.served_shape: Shape = (1, stored[1] if together else 1, depth, height, width)
        block = tuple(n * math.ceil(own / n) for n, own in zip(self.served_shape, stored, strict=True))
        self.chunk_shape = block if math.prod(block) * self.dtype.itemsize <= cache.size // 2 else self.served_shape

    def read(self, box: Box) -> np.ndarray:
        out = np.empty(box_shape(box), self.dtype)
        for index, tile in tiles(self.shape, self.chunk_shape, box):
            common = overlap(tile, box)
            voxels = self._cache.get(self._inner, self.chunk_shape, index)[within(common, tile)]
            if common == box:
                return voxels
            out[within(common, box)] = voxels
        return out
