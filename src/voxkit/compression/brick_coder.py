"""Coding the bricks of a store that is being written, each when its turn comes.

An error bound holds against what was written, because no voxel is coded with loss twice. A brick that is not complete
is stored without loss, as provisional. One that keeps voxels of an earlier lossy coding stays without further loss.
"""

import functools
import math
import threading
from collections.abc import Iterator

import numpy as np

from voxkit.codecs.brick import brick_codec
from voxkit.codecs.codec import Codec, CodingOptions
from voxkit.codecs.progressive.distortion import Distortion
from voxkit.codecs.rate_control import error_of
from voxkit.compression.brick_queue import BrickQueue
from voxkit.compression.brick_tasks import encode_alone
from voxkit.compression.partial_brick import PartialBrick
from voxkit.core.downsampled import DownsampledSource, halvings
from voxkit.core.geometry import Box, Shape, box_shape, overlap, tiles, whole, within
from voxkit.core.source import Source
from voxkit.store.box_set import BoxSet
from voxkit.store.container import Description
from voxkit.store.journal import Journal
from voxkit.store.write_record import BrickKey
from voxkit.store.zarr_folder import HASTY


class BrickCoder:
    """One thread at a time calls it, with the store's description as it is then. The coding goes on in `queue`."""

    def __init__(self, journal: Journal, options: CodingOptions, workers: int) -> None:
        self._journal, self._options, self.queue = journal, options, BrickQueue(workers)
        written = journal.committed.written
        self.provisional = set(written.provisional if written else ())
        self._stale: set[BrickKey] = set()  # bricks of the pyramid that no longer fit the finer level
        self._touched: set[BrickKey] = set()  # those of them that may have become ready since they were last looked at
        self._lock = threading.Lock()  # for the two below
        self.codecs: set[Codec] = set()
        self.error = Distortion()  # of level 0, for its `root` and `largest`

    def code(self, now: Description, index: Shape, partial: PartialBrick, closing: bool = False) -> None:
        """A brick of level 0."""
        box = now.levels[0].box(index)
        keeps = partial.stored and not partial.covers(_written_part(now, box))
        maybe_lossy = self._options.lossy and keeps and (0, index) not in self.provisional
        options = self._options.without_loss() if maybe_lossy else self._options_for(now, (0, index), closing)
        work = functools.partial(self._code_pieces, now, index, partial, keeps, options)
        self._submit(now, (0, index), work, partial.size)

    def add_level(self, now: Description, number: int) -> None:
        level = now.levels[number]
        self._mark({(number, index) for index, _ in tiles(level.shape, level.brick)})

    def build_ready(self, now: Description) -> None:
        """The bricks of the pyramid that nothing more will be added to."""
        while self._touched:
            level = min(self._touched)[0]
            keys = sorted(key for key in self._touched if key[0] == level)
            self._touched.difference_update(keys)
            for key in keys:
                finer = _overlapping(now, key, -1)
                if now.is_complete(*key) and all(o not in self._stale and now.is_complete(*o) for o in finer):
                    self._build(now, key, False)

    def build_all(self, now: Description, closing: bool) -> None:
        """Bring the pyramid up to date. On `closing`, provisional bricks get their lasting coding."""
        for key in sorted(self.provisional) if closing else ():
            if key[0]:
                self._stale.add(key)
            elif not _has_gaps(now, key):
                self.code(now, key[1], PartialBrick(True, False), closing)
        for level in range(1, len(now.levels)):
            for key in sorted(key for key in self._stale if key[0] == level):
                self._build(now, key, closing)
        self._touched.clear()

    def _options_for(self, now: Description, key: BrickKey, closing: bool) -> CodingOptions:
        """This also notes whether the brick is provisional."""
        if now.is_complete(*key) or (closing and not _has_gaps(now, key)):
            self.provisional.discard(key)
            return self._options
        self.provisional.add(key)
        return HASTY

    def _mark(self, keys: set[BrickKey]) -> None:
        self._stale |= keys
        self._touched |= keys

    def _submit(self, now: Description, key: BrickKey, work: "functools.partial[None]", size: int = 0) -> None:
        coarser = set(_overlapping(now, key, 1))
        self._mark(coarser)
        self.queue.submit(key, [*coarser, *_overlapping(now, key, -1)], work, size)

    def _build(self, now: Description, key: BrickKey, closing: bool) -> None:
        self._submit(now, key, functools.partial(self._code_coarser, now, key, self._options_for(now, key, closing)))
        self._stale.discard(key)

    def _code_pieces(
        self, now: Description, index: Shape, partial: PartialBrick, keeps: bool, options: CodingOptions
    ) -> None:
        shape = box_shape(now.levels[0].box(index))
        if (voxels := partial.sole_piece(shape)) is None:
            voxels = np.zeros(shape, now.dtype)
            if keeps:
                self._journal.fill((0, index), now.levels[0], whole(shape), voxels)
            partial.paint(voxels)
        data = self._put(now, (0, index), voxels, options)
        if options.lossy:
            error = error_of(voxels, data)
            with self._lock:
                root, largest = math.hypot(self.error.root, error.root), max(self.error.largest, error.largest)
                self.error = Distortion(root=root, largest=largest)

    def _code_coarser(self, now: Description, key: BrickKey, options: CodingOptions) -> None:
        assert now.written
        finer, level = now.levels[key[0] - 1 : key[0] + 1]
        source = _JournalSource(self._journal, now, key[0] - 1)
        halved = DownsampledSource(source, halvings(level.factors, finer.factors), now.written.labels)
        self._put(now, key, halved.read(level.box(key[1])), options)

    def _put(self, now: Description, key: BrickKey, voxels: np.ndarray, options: CodingOptions) -> bytes:
        self._journal.put(key, data := encode_alone(voxels, options, now.meta.padding))
        with self._lock:
            self.codecs.add(brick_codec(data))
        return data


class _JournalSource(Source):
    """A level as it has been put so far."""

    def __init__(self, journal: Journal, now: Description, number: int) -> None:
        self._journal, self._number, self._level = journal, number, now.levels[number]
        super().__init__("", self._level.shape, now.dtype, now.axes, now.meta)
        self.chunk_shape = self._level.brick

    def read(self, box: Box) -> np.ndarray:
        out = np.zeros(box_shape(box), self.dtype)
        for index, tile in tiles(self.shape, self.chunk_shape, box):
            part = overlap(tile, box)
            self._journal.fill((self._number, index), self._level, within(part, tile), out[within(part, box)])
        return out


def _written_part(now: Description, box: Box) -> BoxSet:
    """Counted from the corner of `box`."""
    assert now.written
    regions = BoxSet([whole(box_shape(box))])
    for gap in now.written.unwritten.within(box):
        regions = regions.without(within(gap, box))
    return regions


def _has_gaps(now: Description, key: BrickKey) -> bool:
    return bool(now.written and now.written.unwritten.within(now.levels[key[0]].reach(key[1])))


def _overlapping(now: Description, key: BrickKey, step: int) -> Iterator[BrickKey]:
    """The bricks of the next coarser level, or with a `step` of -1 the next finer, that share voxels with one."""
    if 0 <= (number := key[0] + step) < len(now.levels):
        other, reach = now.levels[number], now.levels[key[0]].reach(key[1])
        spans = zip(reach, other.factors, other.shape, strict=True)
        box = tuple(slice(part.start // n, min(size, -(-part.stop // n))) for part, n, size in spans)
        yield from ((number, index) for index, _ in tiles(other.shape, other.brick, box))
