"""The least-recently-used cache of decoded cubes that rays sample from.

A page is 32³ voxels. Its slot also holds the first layers of the seven pages after it, so that a sample never needs a
second slot. Pages are served in an order that every ray keeps, so a page behind the front of that sweep is not needed
again in the frame. Where a page is decoded for a neighbour's sake and has no slot, its first layers (its rim) are kept
until the sweep has passed. So a page is decoded at most twice: once for its rim and once for itself.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from voxkit.core.byte_sizes import format_bytes
from voxkit.core.errors import UsageError, option
from voxkit.core.geometry import Shape, tile_counts
from voxkit.core.results import CacheStats
from voxkit.core.source import Source
from voxkit.rendering.cpu.pages import is_sliced, read_pages, stored_ranges
from voxkit.rendering.cpu.records import CELLS, EMPTY, MISSING, PAGE, UNSEEN, Pages, slot_side
from voxkit.rendering.prepare.quantizer import Quantizer

_CORNERS = list(itertools.product((0, 1), repeat=3))[1:]
_MARGIN = 32  # levels after the last slot that a load may touch


class CacheKey(NamedTuple):
    """What a cache holds. Any change needs a new cache."""

    source: Source
    time: int
    quantizer: Quantizer
    reach: int


class CubeCache:
    def __init__(self, contents: CacheKey, memory: int, stats: CacheStats) -> None:
        self.contents, self._stats, self._memory = contents, stats, memory
        source, reach, paired = contents.source, contents.reach, contents.quantizer.narrow
        self._grid = tile_counts(source.shape[2:], (PAGE,) * 3)
        # Whole slices are best read in their order. Otherwise the longest axis leads, which leaves the fewest rims.
        self._by_slice = is_sliced(source)
        self._sweep = [0, 1, 2] if self._by_slice else sorted(range(3), key=lambda axis: -self._grid[axis])
        span = (1, 1, 1) if source.partial_reads else tile_counts(source.chunk_shape[2:], (PAGE,) * 3)
        self._chunk_of = np.ravel_multi_index(np.indices(self._grid).reshape(3, -1) // np.c_[[*span]], self._grid)
        self._layers, self.side = 1 + 2 * reach, slot_side(reach)
        count, shape = math.prod(self._grid), (source.shape[1], *(self.side,) * 3)
        slots, self._most_rims = self._divide(memory, 2 * (math.prod(shape) + CELLS**3))
        levels = np.zeros(slots * math.prod(shape) + _MARGIN, np.uint16)
        self._slots = levels[:-_MARGIN].reshape(slots, *shape)
        self._voxels = self._slots.view(np.uint8)[..., ::2] if paired else self._slots
        self._inner = self._voxels[:, :, reach:, reach:, reach:]
        self.pages = Pages(
            source.shape[2:],
            np.full(count + 1, MISSING, np.int32),
            self._grid[1],
            self._grid[2],
            np.zeros(count, np.int32),
            np.zeros(count, bool),
            levels,
            np.zeros(slots * CELLS**3 + 1, np.uint16),
            reach,
            paired,
        )
        self._table = self.pages.table[:-1]
        self._slot_of, self._page_of = np.full(count, -1, np.int32), np.full(slots, -1, np.int64)
        self._whole = np.zeros(slots, bool)  # the layers from its neighbours are there too
        self._used, self._loaded, self._frame = np.zeros(slots, np.int64), np.zeros(slots, np.int64), 0
        self._rims: dict[int, list[np.ndarray]] = {}
        self._in_order = self._rim_ends = self.pages.order

    def suits(self, memory: int) -> bool:
        """Whether it was made for this budget, or holds the whole volume within it."""
        whole = len(self._slots) == len(self._table)
        return memory == self._memory or (whole and self.pages.levels.nbytes + self.pages.cells.nbytes <= memory)

    def _divide(self, memory: int, slot_bytes: int) -> tuple[int, int]:
        """How many slots and rims the memory is for."""
        source, count = self.contents.source, math.prod(self._grid)
        most = (2**31 - 2 * _MARGIN) * 2 // slot_bytes  # kernels index with 32 bits
        spare = 2 * _MARGIN + 2
        if memory < slot_bytes + spare:
            least = format_bytes(1.01 * slot_bytes)
            raise UsageError(f"{source.name} needs a cache of at least {least}; raise {option('memory')}")
        rim_bytes = 3 * self._layers * PAGE**2 * source.shape[1] * (1 if self.contents.quantizer.narrow else 2)
        rims = 0
        if count > min(most, (memory - spare) // slot_bytes):
            front = count // self._grid[self._sweep[0]] + self._grid[self._sweep[2]] + 2
            rims = min(
                3 * front, max(5 * front // 2, memory // 4 // rim_bytes), (memory - spare - slot_bytes) // rim_bytes
            )
        slots = min(count, most, (memory - spare - rims * rim_bytes) // slot_bytes)
        self._stats.bytes = slots * slot_bytes + rims * rim_bytes + spare
        return slots, rims

    @functools.cached_property
    def stored_ranges(self) -> np.ndarray | None:
        return stored_ranges(self.contents.source, self.contents.time, self._layers)

    def forget_maps(self, empty: np.ndarray | bool) -> None:
        """After a change in what shows: only the `empty` pages are known, and the others must be mapped again."""
        self._table[:] = np.where(empty, EMPTY, MISSING)

    def begin(self, eye: np.ndarray) -> None:
        """Start a frame whose rays all move away from the voxel `eye` along every axis."""
        self._frame += 1
        np.subtract(UNSEEN, self._table, out=self._table, where=self._table >= 0)
        self.pages.wanted[:] = False
        self._rims.clear()
        order = np.zeros((1, 1, 1), np.int64)
        for axis in self._sweep:
            count = self._grid[axis]
            home, index = int(np.clip((eye[axis] - self.contents.reach) // PAGE, 0, count - 1)), np.arange(count)
            places = np.where(index >= home, index - home, count - 1 - index)
            order = order * count + places.reshape([-1 if a == axis else 1 for a in range(3)])
        self.pages.order[:] = order.ravel()
        self._in_order = np.argsort(self.pages.order)
        ends = np.where(self._table == EMPTY, -1, self.pages.order).reshape(self._grid)
        for axis in range(3):
            along = np.moveaxis(ends, axis, 0)
            along[1:] = np.maximum(along[1:], along[:-1])
        self._rim_ends = ends.ravel()  # the last place in the sweep that needs each page's rim

    def end(self) -> None:
        seen = self._table[self._table >= 0]
        self._used[seen] = self._frame
        self._stats.hits += int(np.count_nonzero(self._loaded[seen] < self._frame))

    def serve(self, front: int, map_slot: Callable[[int], bool]) -> int:
        """Make ready the wanted pages from the place `front` of the sweep on, and return the place where that ended.

        `map_slot` maps a slot's cells and tells whether anything in it shows.
        """
        ahead = self._in_order[front:]
        window = ahead[self._table[ahead] != EMPTY][: len(self._slots)]
        # A chunk is read once for all its pages, rather than again for each that a ray comes to want.
        missing = window[self._table[window] == MISSING]
        chunks = self._chunk_of[missing]
        wanted = missing if self._by_slice else missing[np.isin(chunks, chunks[self.pages.wanted[missing]])]
        self.pages.wanted[wanted] = False
        slots = self._slot_of[wanted]
        self._make_room(wanted[slots < 0], window, front)
        self._fill([p for p in wanted.tolist() if not self._whole[self._slot_of[p]]], wanted[slots < 0].tolist(), front)
        for page, slot in zip(wanted.tolist(), self._slot_of[wanted].tolist(), strict=True):
            shows = map_slot(slot)
            self._table[page], self._used[slot] = (slot, self._frame) if shows else (EMPTY, 0)
        return int(self.pages.order[window[-1]]) + 1

    def _make_room(self, pages: np.ndarray, window: np.ndarray, front: int) -> None:
        """Give each of `pages` a free slot, or else the least recently used one outside the `window`."""
        self._used[self._table[self._table >= 0]] = self._frame
        ages = np.where(self._page_of < 0, -1, self._used)
        kept = self._slot_of[window]
        ages[kept[kept >= 0]] = self._frame + 1
        for page, slot in zip(pages.tolist(), np.argsort(ages, kind="stable").tolist(), strict=False):
            if (old := int(self._page_of[slot])) >= 0:
                self._keep_rim(old, self._inner[slot, :, :PAGE, :PAGE, :PAGE], front)
                self._stats.evictions += 1
                self._stats.hits += bool(self._table[old] >= 0 and self._loaded[slot] < self._frame)
                self._slot_of[old], self._table[old] = -1, EMPTY if self._table[old] == EMPTY else MISSING
            self._assign(page, slot)

    def _assign(self, page: int, slot: int) -> None:
        self._slot_of[page], self._page_of[slot], self._whole[slot], self._loaded[slot] = slot, page, False, self._frame

    def _keep_rim(self, page: int, levels: np.ndarray, front: int) -> None:
        if page in self._rims or self._rim_ends[page] < front or not self._most_rims:
            return
        if len(self._rims) >= self._most_rims:
            self._rims = {other: rim for other, rim in self._rims.items() if self._rim_ends[other] >= front}
        if len(self._rims) < self._most_rims:
            depth = self._layers
            self._rims[page] = [levels[:, :depth].copy(), levels[:, :, :depth].copy(), levels[..., :depth].copy()]

    def _fill(self, pages: list[int], undecoded: list[int], front: int) -> None:
        """Make the slots of `pages` whole. Those of `undecoded` hold nothing yet."""
        takers: dict[int, list[tuple[int, Shape]]] = {page: [] for page in undecoded}
        for page in pages:
            for corner, other in self._neighbours(page):
                if other in self._rims:
                    self._copy_layers(page, corner, self._rims[other][corner.index(1)])
                elif other not in takers and self._slot_of[other] >= 0:
                    self._copy_layers(page, corner, self._inner[self._slot_of[other]])
                else:
                    takers.setdefault(other, []).append((page, corner))
        free = np.flatnonzero(self._page_of < 0).tolist()
        numbers, (source, time, quantizer, _) = {self._index(page): page for page in sorted(takers)}, self.contents
        for index, levels in read_pages(source, time, quantizer, list(numbers)):
            page = numbers[index]
            self._stats.misses += 1
            if self._slot_of[page] < 0 and free:
                self._assign(page, free.pop())
            if self._slot_of[page] >= 0:
                self._inner[self._slot_of[page], :, :PAGE, :PAGE, :PAGE] = levels
            else:
                self._keep_rim(page, levels, front)
            for taker, corner in takers[page]:
                self._copy_layers(taker, corner, levels)
        for page in pages:
            self._complete(page)

    def _index(self, page: int) -> Shape:
        z, rest = divmod(page, self._grid[1] * self._grid[2])
        return z, *divmod(rest, self._grid[2])

    def _neighbours(self, page: int) -> Iterator[tuple[Shape, int]]:
        (z, y, x), (depth, rows, columns) = self._index(page), self._grid
        for k, j, i in _CORNERS:
            if z + k < depth and y + j < rows and x + i < columns:
                yield (k, j, i), page + (k * rows + j) * columns + i

    def _copy_layers(self, page: int, corner: Shape, levels: np.ndarray) -> None:
        target = (slice(PAGE, None) if step else slice(PAGE) for step in corner)
        part = (slice(self._layers if step else PAGE) for step in corner)
        self._inner[self._slot_of[page], :, *target] = levels[:, *part]

    def _complete(self, page: int) -> None:
        """Repeat the outermost voxels beyond the volume's faces, and pair the rows of 8-bit levels."""
        slot, reach = self._slot_of[page], self.contents.reach
        for axis, (index, count) in enumerate(zip(self._index(page), self._grid, strict=True), 1):
            layers = self._voxels[slot].swapaxes(0, axis)
            if index == count - 1:
                layers[reach + PAGE :] = layers[reach + PAGE - 1]
            if reach:
                layers[0] = layers[1]
        if self.pages.paired:
            words = self._slots[slot].reshape(-1)
            words &= 255
            words[: -self.side] |= words[self.side :] << 8
        self._whole[slot] = True
