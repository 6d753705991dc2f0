"""The least-recently-used cache of decoded cubes that rays sample from.

A page is 32³ voxels. Its slot has one more layer on the far sides, copied from its neighbours as they come in, so
that interpolation never needs a second page. Voxels are kept as 16-bit levels: value = base + level × unit.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from voxkit.errors import UsageError
from voxkit.store.reading import StoreSource
from voxkit.tasks import run_tasks
from voxkit.volume import Box, Shape, Source, tile_counts, tiles

PAGE, SIDE = 32, 33
_CORNERS = list(itertools.product((0, 1), repeat=3))
_WHOLE = (1 << len(_CORNERS)) - 1
_BATCH = 8  # pages along y and x that are read together, so that the decoder's lanes are full


class CubeCache:
    def __init__(self, source: Source, base: np.ndarray, unit: np.ndarray, memory: int, workers: int | None) -> None:
        self._source, self._workers, self._base, self._unit = source, workers, base, unit
        self.grid = tile_counts(source.shape[2:], (PAGE,) * 3)
        channels, pages = source.shape[1], int(np.prod(self.grid))
        slot_bytes = 2 * channels * SIDE**3 + 1024
        count = min(pages, memory // slot_bytes, (2**31 - 2) // (channels * SIDE**3))
        if count < min(pages, len(_CORNERS)):
            raise UsageError(f"{source.name} needs at least {len(_CORNERS) * slot_bytes} bytes of cache; raise memory")
        self.flat = np.zeros(count * channels * SIDE**3 + 1, np.uint16)  # a gather reads one element more
        self.voxels = self.flat[:-1].reshape(count, channels, SIDE, SIDE, SIDE)
        self.slot_of = np.full(self.grid, -1, np.int32)
        self.last_used = np.zeros(count, np.int32)
        self.clock = 1
        self._page_of: list[Shape | None] = [None] * count
        self._corners = np.zeros(count, np.uint8)  # a bit for each neighbour whose part of the slot is filled
        self.decoded = self.evictions = 0

    def is_whole(self, page: Shape) -> bool:
        return bool(self.slot_of[page] >= 0 and self._corners[self.slot_of[page]] == _WHOLE)

    def stored_ranges(self) -> np.ndarray | None:
        """(z, y, x, channel, 2): bounds on the levels in each page's slot, if the source knows them undecoded."""
        source = self._source
        if not isinstance(source, StoreSource):
            return None
        bounds = np.full((*self.grid, source.shape[1], 2), -np.inf)  # the low bound is negated while merging
        for index, place in tiles(source.shape, source.level.brick, self._box((0, 0, 0), self.grid)):
            with source.naming_damage(index):
                grid, ranges = source.brick(index).grid, source.brick(index).ranges * (-1, 1)
            firsts = grid.origins[:, 1:] + [part.start for part in place[2:]]
            spans = zip((firsts - 1).clip(0) // PAGE, (firsts + grid.extents - 1) // PAGE + 1, ranges, strict=True)
            for first, stop, found in itertools.islice(spans, grid.count // grid.shape[0]):
                pages = bounds[(*map(slice, first, stop), place[1])]
                np.maximum(pages, found, out=pages)
        return (bounds * (-1, 1) - self._base[:, None]) / self._unit[:, None]

    def fill(self, wanted: list[Shape]) -> tuple[list[Shape], list[Shape]]:
        """Make as many of the `wanted` pages whole as fit, in order. Return those now whole, and those evicted."""
        self.clock += 1
        needed: dict[Shape, None] = {}
        for page in wanted:
            parts = dict.fromkeys(self._neighbour(page, corner, 1) or page for corner in _CORNERS)
            if len(needed) + sum(part not in needed for part in parts) > len(self._page_of):
                break
            needed |= parts
        missing = [page for page in needed if self.slot_of[page] < 0]
        self.last_used[[self.slot_of[page] for page in needed if self.slot_of[page] >= 0]] = self.clock
        slots = np.argsort(self.last_used, kind="stable")[: len(missing)].tolist()
        evicted = [page for slot in slots if (page := self._page_of[slot]) is not None]
        for slot in slots:
            if (old := self._page_of[slot]) is not None:
                self.slot_of[old], self._page_of[slot] = -1, None
        self.evictions += len(evicted)
        touched = dict(needed)
        for page, levels in self._read(missing):
            touched |= dict.fromkeys(self._place(page, slots.pop(), levels))
        return [page for page in touched if self.is_whole(page)], evicted

    def _box(self, first: Shape, stop: Shape) -> Box:
        parts = zip(first, stop, self._source.shape[2:], strict=True)
        return slice(0, 1), slice(0, self._source.shape[1]), *(slice(a * PAGE, min(n, b * PAGE)) for a, b, n in parts)

    def _read(self, pages: list[Shape]) -> Iterator[tuple[Shape, np.ndarray]]:
        batches: dict[Shape, list[Shape]] = {}
        for z, y, x in pages:
            batches.setdefault((z, y // _BATCH, x // _BATCH), []).append((z, y, x))

        def read(batch: list[Shape]) -> list[tuple[Shape, np.ndarray]]:
            boxes = [self._box(page, tuple(i + 1 for i in page)) for page in batch]
            return list(zip(batch, (self._levels(part[0]) for part in self._source.read_many(boxes)), strict=True))

        return itertools.chain.from_iterable(run_tasks(read, batches.values(), self._workers))

    def _levels(self, voxels: np.ndarray) -> np.ndarray:
        base, unit = self._base[:, None, None, None], self._unit[:, None, None, None]
        if voxels.dtype.kind in "iub" and voxels.itemsize <= 2:
            return voxels.astype(np.uint16) - base.astype(np.int64).astype(np.uint16)
        return np.rint(np.nan_to_num((voxels - base) / unit).clip(0, 0xFFFF)).astype(np.uint16)

    def _neighbour(self, page: Shape, corner: Shape, sign: int) -> Shape | None:
        other = tuple(i + sign * step for i, step in zip(page, corner, strict=True))
        return other if all(0 <= i < count for i, count in zip(other, self.grid, strict=True)) else None

    def _place(self, page: Shape, slot: int, levels: np.ndarray) -> list[Shape]:
        """Put a page in a slot and trade borders with its neighbours. Return the pages whose slots changed."""
        self.voxels[slot] = np.pad(levels, [(0, 0), *((0, SIDE - size) for size in levels.shape[1:])], "edge")
        self.slot_of[page], self._page_of[slot], self.last_used[slot], self._corners[slot] = slot, page, self.clock, 1
        self.decoded += 1
        changed = [page]
        for bit, corner in enumerate(_CORNERS[1:], 1):
            border = (slice(None), *(PAGE if step else slice(PAGE) for step in corner))
            face = (slice(None), *(0 if step else slice(PAGE) for step in corner))
            after, before = self._neighbour(page, corner, 1), self._neighbour(page, corner, -1)
            if after is not None and self.slot_of[after] >= 0:
                self.voxels[slot][border] = self.voxels[self.slot_of[after]][face]
            if after is None or self.slot_of[after] >= 0:
                self._corners[slot] |= 1 << bit
            if before is not None and self.slot_of[before] >= 0:
                self.voxels[self.slot_of[before]][border] = self.voxels[slot][face]
                self._corners[self.slot_of[before]] |= 1 << bit
                changed.append(before)
        return changed
