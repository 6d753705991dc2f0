"""Casting rays: march them all, fetch the pages that they stopped at, and march again."""

import functools
import operator
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from voxkit.core.results import CacheStats
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.scratch import scratch
from voxkit.rendering.cpu.cache import CacheKey, CubeCache
from voxkit.rendering.cpu.cells import OVERSHOOT, map_cells
from voxkit.rendering.cpu.march import march
from voxkit.rendering.cpu.march_glow import march_glow
from voxkit.rendering.cpu.march_layers import generality, layer_state_rows, march_layers
from voxkit.rendering.cpu.records import COMMON_ROWS, FINISHED, HISTORY, Rays
from voxkit.rendering.prepare.layer_records import Regions
from voxkit.rendering.prepare.layer_tables import LayerTables, make_layer_tables, make_regions
from voxkit.rendering.prepare.light import MEMORY_SHARE, LightVolume
from voxkit.rendering.prepare.optics import Tables
from voxkit.rendering.prepare.placement import scaling
from voxkit.rendering.prepare.ray_setup import set_up_rays, tables_at
from voxkit.rendering.prepare.records import COMPOSITE, CUBIC, OPACITY
from voxkit.rendering.prepare.volume import PreparedVolume, ResolvedLayer
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look
from voxkit.runtime.resources import using
from voxkit.runtime.threads import run_all

_MOST_STATE = 1 << 28  # bytes for rays under way; a picture that needs more is cast in bands
_TILE = 8  # packets are marched in squares of this side, which share most of their voxels


class Lattice(NamedTuple):
    """The pixels (left + stride × i, top + stride × j)."""

    left: int = 0
    top: int = 0
    stride: int = 1


class _Plan(NamedTuple):
    """All that a picture needs but its camera."""

    layers: Sequence[ResolvedLayer]
    level: int
    tables: Tables
    grid: np.ndarray  # 4×4, from the cache's indices to the volume's finest
    layered: tuple[LayerTables, Regions] | None  # for `march_layers`


class Raycaster:
    """Keeps the cache and tables from one picture to the next. Threads take turns."""

    def __init__(self, prepared: PreparedVolume) -> None:
        self._volume, self._resources = prepared, prepared.resources
        self.stats, self._turn, self._light = CacheStats(), threading.Lock(), LightVolume(prepared)
        self._cache: CubeCache | None = None
        self._contents: object = None
        self._plan: _Plan | None = None

    def _prepare(self, layers: Sequence[ResolvedLayer], level: int) -> tuple[_Plan, CubeCache]:
        before, volume = self._plan, self._volume
        if before and self._cache and before.level == level and _same_layers(before.layers, layers):
            return before, self._cache
        resolution, resolved, self._plan = volume.levels[level], layers[0].resolved, None
        if resolved.integrated or layers[0].volume is not volume:
            made = make_layer_tables(volume, layers, resolution)
            plan = _Plan(layers, level, made.cells, made.grid.matrix, (made, make_regions(volume, layers, made.grid)))
            key = CacheKey(*made.source(), made.cells.quantizer, 1)
        else:
            tables = tables_at(volume.space, resolution, resolved)
            plan = _Plan(layers, level, tables, scaling(np.array(resolution.factors)), None)
            reach = int(tables.optics.shading or tables.optics.interpolation == CUBIC)
            key = CacheKey(resolution.source, resolved.look.time, tables.quantizer, reach)
        share = 0.5 if len(layers) <= len(volume.layers) else 1 - MEMORY_SHARE * (resolved.look.lighting == "soft")
        memory = int(self._resources.limit * share)  # half, if another caster draws the other layers
        contents = key if key.source is resolution.source else (made.grid, made.voxels)
        if not self._cache or self._contents != contents or not self._cache.suits(memory):
            self._cache, before = None, None  # two caches at once would break the budget
            self._cache, self._contents = CubeCache(key, memory, self.stats), contents
        if not before or not _same_maps(before.tables, plan.tables):
            self._cache.forget_maps(_empty_pages(self._cache.stored_ranges, plan.tables, key.source.dtype))
        self._plan = plan
        return plan, self._cache

    def cast(
        self,
        layers: Sequence[ResolvedLayer],
        look: Look,
        camera: Camera,
        level: int,
        image: np.ndarray,
        width: int,
        lattice: Lattice,
        cancel: threading.Event,
    ) -> None:
        """Put the lattice's pixels into `image`, which is that of `Rays`. Once `cancel` is set, some are left out.

        `look` is the resolved one of the whole picture.
        """
        with self._turn, using(self._resources):
            plan, cache = self._prepare(layers, level)
            tables, height = plan.tables, (image.size - 1) // width
            state_rows, advance = self._kernel(plan, cache, look, camera)
            columns = -(-(width - lattice.left) // (4 * lattice.stride))
            rows = -(-(height - lattice.top) // (4 * lattice.stride))
            band = max(1, _MOST_STATE // (4 * WIDTH * (state_rows + 1) * max(columns, 1)))
            geometry, eye = set_up_rays(self._volume.space, plan.grid, look, camera, height)
            for first in range(0, rows if columns else 0, band):
                packets = _tiled(min(band, rows - first), columns)
                top, count = lattice.top + 4 * first * lattice.stride, len(packets)
                state = scratch("ray state", count * state_rows * WIDTH, np.float32).reshape(count, state_rows, WIDTH)
                stops = scratch("ray stops", count * WIDTH, np.int32).reshape(count, WIDTH)
                pixels = (bool(look.jitter), width, height, lattice.left, top, lattice.stride, columns, image)
                rays = Rays._make((*geometry, *pixels, state, stops, np.full(count, -1, np.int32)))
                cache.begin(eye)
                try:
                    self._sweep(tables, cache, rays, packets, functools.partial(advance, rays), cancel)
                except BaseException:
                    self._cache = None  # it may hold half-filled slots
                    raise
                cache.end()

    def _kernel(self, plan: _Plan, cache: CubeCache, look: Look, camera: Camera) -> tuple[int, Callable[..., None]]:
        """The rows of state that a packet needs, and what advances some packets of some rays."""
        optics = plan.tables.optics
        if not plan.layered:
            own_rows = HISTORY + optics.taps.size if optics.mode == OPACITY else int(optics.mode != COMPOSITE)
            kernel = march_glow if optics.mode == COMPOSITE and not cache.pages.reach else march
            return COMMON_ROWS + own_rows * len(optics.scales), functools.partial(kernel, cache.pages, optics)
        made, regions = plan.layered
        light = self._light.light(plan.layers, made, look, camera)

        def advance(rays: Rays, packets: np.ndarray) -> None:
            spans = scratch("ray spans", 2 * WIDTH * len(regions.rows), np.float32)
            march_layers(cache.pages, made.optics, regions, light, rays, spans, packets, generality(made.optics))

        return layer_state_rows(made.optics), advance

    def _sweep(
        self,
        tables: Tables,
        cache: CubeCache,
        rays: Rays,
        packets: np.ndarray,
        kernel: Callable[[np.ndarray], None],
        cancel: threading.Event,
    ) -> None:
        pages, optics, work = cache.pages, tables.optics, np.zeros(WIDTH, np.int32)

        def advance(part: np.ndarray) -> None:
            if not cancel.is_set():
                kernel(part)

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


def _same_layers(old: Sequence[ResolvedLayer], new: Sequence[ResolvedLayer]) -> bool:
    return len(old) == len(new) and all(map(operator.is_, old, new))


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
