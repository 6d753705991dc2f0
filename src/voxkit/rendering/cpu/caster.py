"""Casting rays: march them all, fetch the pages that they stopped at, and march again."""

import functools
import threading
from typing import NamedTuple

import numpy as np

from voxkit.core.results import CacheStats
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.scratch import scratch
from voxkit.rendering.cpu.cache import CacheKey, CubeCache
from voxkit.rendering.cpu.cells import OVERSHOOT, map_cells
from voxkit.rendering.cpu.march import march
from voxkit.rendering.cpu.records import COMMON_ROWS, FINISHED, HISTORY, Rays
from voxkit.rendering.prepare.optics import Tables
from voxkit.rendering.prepare.presets import ResolvedLook
from voxkit.rendering.prepare.ray_setup import set_up_rays, tables_at
from voxkit.rendering.prepare.records import COMPOSITE, CUBIC, OPACITY
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.camera import Camera
from voxkit.runtime.resources import using
from voxkit.runtime.threads import run_all

_MOST_STATE = 1 << 28  # bytes for rays under way; a picture that needs more is cast in bands
_TILE = 8  # packets are marched in squares of this side, which share most of their voxels


class Lattice(NamedTuple):
    """The pixels (left + stride × i, top + stride × j)."""

    left: int = 0
    top: int = 0
    stride: int = 1


class Raycaster:
    """Keeps the cache and tables from one picture to the next. Threads take turns."""

    def __init__(self, prepared: PreparedVolume) -> None:
        self._space, self._levels, self._resources = prepared.space, prepared.levels, prepared.resources
        self.stats, self._turn = CacheStats(), threading.Lock()
        self._cache: CubeCache | None = None
        self._prepared: tuple[ResolvedLook, int, Tables] | None = None

    def _prepare(self, resolved: ResolvedLook, level: int) -> tuple[Tables, CubeCache]:
        before = self._prepared
        if before and self._cache and before[0] is resolved and before[1] == level:
            return before[2], self._cache
        source, self._prepared = self._levels[level].source, None
        tables = tables_at(self._space, self._levels[level], resolved)
        reach = int(tables.optics.shading or tables.optics.interpolation == CUBIC)
        contents = CacheKey(self._levels[level], resolved.look.time, tables.quantizer, reach)
        if not self._cache or self._cache.contents != contents:
            self._cache, before = None, None  # two caches at once would break the budget
            self._cache = CubeCache(contents, self._resources.limit, self.stats)
        if not before or not _same_maps(before[2], tables):
            self._cache.forget_maps(_empty_pages(self._cache.stored_ranges, tables, source.dtype))
        self._prepared = resolved, level, tables
        return tables, self._cache

    def cast(
        self,
        resolved: ResolvedLook,
        camera: Camera,
        level: int,
        image: np.ndarray,
        width: int,
        lattice: Lattice,
        cancel: threading.Event,
    ) -> None:
        """Put the lattice's pixels into `image`, which is that of `Rays`. Once `cancel` is set, some are left out."""
        with self._turn, using(self._resources):
            tables, cache = self._prepare(resolved, level)
            optics, height = tables.optics, (image.size - 1) // width
            own_rows = HISTORY + optics.taps.size if optics.mode == OPACITY else int(optics.mode != COMPOSITE)
            state_rows = COMMON_ROWS + own_rows * len(optics.scales)
            columns = -(-(width - lattice.left) // (4 * lattice.stride))
            rows = -(-(height - lattice.top) // (4 * lattice.stride))
            band = max(1, _MOST_STATE // (4 * WIDTH * (state_rows + 1) * max(columns, 1)))
            geometry, eye = set_up_rays(self._space, self._levels[level], resolved.look, camera, height)
            for first in range(0, rows if columns else 0, band):
                packets = _tiled(min(band, rows - first), columns)
                top, count = lattice.top + 4 * first * lattice.stride, len(packets)
                state = scratch("ray state", count * state_rows * WIDTH, np.float32).reshape(count, state_rows, WIDTH)
                stops = scratch("ray stops", count * WIDTH, np.int32).reshape(count, WIDTH)
                pixels = (bool(resolved.look.jitter), width, height, lattice.left, top, lattice.stride, columns, image)
                rays = Rays._make((*geometry, *pixels, state, stops, np.full(count, -1, np.int32)))
                cache.begin(eye)
                try:
                    self._sweep(tables, cache, rays, packets, cancel)
                except BaseException:
                    self._cache = None  # it may hold half-filled slots
                    raise
                cache.end()

    def _sweep(
        self, tables: Tables, cache: CubeCache, rays: Rays, packets: np.ndarray, cancel: threading.Event
    ) -> None:
        pages, optics, work = cache.pages, tables.optics, np.zeros(WIDTH, np.int32)

        def advance(part: np.ndarray) -> None:
            if not cancel.is_set():
                march(pages, optics, rays, part)

        def map_slot(slot: int) -> bool:
            return map_cells(pages, optics, tables.visible_below, slot, cache.side, work)

        ready = packets
        while True:
            size = max(64, -(-len(ready) // (8 * self._resources.workers)))
            parts = [ready[first : first + size] for first in range(0, len(ready), size)]
            run_all(advance, parts, self._resources.workers if len(parts) > 1 else 1)
            places = rays.waits_for[packets]
            packets, places = packets[places != FINISHED], places[places != FINISHED]
            if not packets.size or cancel.is_set():
                return
            ready = packets[places < cache.serve(int(places.min()), map_slot)]


@functools.lru_cache(8)
def _tiled(rows: int, columns: int) -> np.ndarray:
    y, x = np.indices((rows, columns), np.int32).reshape(2, -1) // _TILE
    return np.argsort(y * columns + x, kind="stable").astype(np.int32)


def _same_maps(old: Tables, new: Tables) -> bool:
    pairs = ((t.visible_below, t.optics.scales, t.optics.shifts, t.optics.interpolation == CUBIC) for t in (old, new))
    return all(map(np.array_equal, *pairs))


def _empty_pages(ranges: np.ndarray | None, tables: Tables, dtype: np.dtype) -> np.ndarray | bool:
    """The pages in which nothing can show, by the (page, channel, 2) bounds that a store keeps."""
    if ranges is None:
        return False
    quantizer, below = tables.quantizer, tables.visible_below
    if quantizer.labels:
        return np.abs(ranges).max(axis=(1, 2)) == 0
    if quantizer.fills:
        fills = np.array(quantizer.fills)
        ranges = np.stack([np.minimum(ranges[..., 0], fills), np.maximum(ranges[..., 1], fills)], axis=-1)
    with np.errstate(all="ignore"):
        ends = np.nan_to_num((ranges - np.array(quantizer.bases)[:, None]) / np.array(quantizer.units)[:, None])
    top, channels = below.shape[1] // 2 - 1, np.arange(len(below))
    low, high = np.floor(ends[..., 0]).clip(0, top), np.ceil(ends[..., 1]).clip(0, top)
    if dtype.kind == "f":  # the bounds leave out what is not finite, which takes the lowest level
        low = np.zeros_like(low)
    if tables.optics.interpolation == CUBIC:
        low, high = (np.array([low, high]) + np.ceil(OVERSHOOT * (high - low)) * [[[-1]], [[1]]]).clip(0, top)
    return np.all(below[channels, 2 * high.astype(int) + 1] == below[channels, 2 * low.astype(int)], axis=1)
