"""Casting one picture: march all rays, fetch the pages that they stopped at, and march again."""

import math

import numpy as np

from voxkit.kernels.lane_type import WIDTH
from voxkit.raycast.cache import PAGE, CubeCache
from voxkit.raycast.camera import Camera, view_axes
from voxkit.raycast.look import TABLE_SIZE, Transfer, checked_transfer, default_transfers, sample_values, tabulate
from voxkit.raycast.march import CELLS, EMPTY, FINISHED, MISSING, Rays, Scene, map_leaps, march
from voxkit.tasks import run_all, worker_count
from voxkit.volume import Source


class Caster:
    def __init__(
        self, source: Source, mode: str, step: float, transfer: Transfer | None, memory: int, workers: int | None
    ) -> None:
        self.spacing = np.array([abs(source.meta.spacing.get(axis, 1.0)) for axis in "zyx"])
        self.extent = (np.array(source.shape[2:]) - 1).clip(1) * self.spacing
        self._size, self._mode, self._step, self._workers = source.shape[2:], mode, step, workers
        if transfer is None:
            thickness = float(np.prod(self.extent) ** (1 / 3) / self.spacing.min())
            transfers = default_transfers(source, sample_values(source), mode, thickness)
        else:
            transfers = [checked_transfer(transfer)] * source.shape[1]
        lows, highs = (np.array([rows[end, 0] for rows in transfers]) for end in (0, -1))
        spans = np.where(highs > lows, highs - lows, 1.0)
        base, unit = _levels(source.dtype, lows, spans)
        self.cache = CubeCache(source, base, unit, memory, workers)
        self._tables = np.stack([tabulate(rows, step, mode) for rows in transfers])
        self._packed = np.rint(self._tables * 0xFFFF).astype(np.uint16).view(np.int32)
        scale = (TABLE_SIZE - 1) / spans
        self._windows = np.column_stack([unit * scale, (base - lows) * scale + 0.5]).astype(np.float32)
        self._visible_below = self._count_visible()
        self._leaps = np.zeros(len(self.cache.voxels) * CELLS**3 + 4, np.uint8)
        self._pages = np.full(self.cache.grid, MISSING, np.int32)
        if (ranges := self.cache.stored_ranges()) is not None:
            ends = np.nan_to_num(ranges).clip(0, 0xFFFF)
            low, high = np.floor(ends[..., 0]).astype(int), np.ceil(ends[..., 1]).astype(int)
            channel = np.arange(len(transfers))
            visible = self._visible_below[channel, high + 1] > self._visible_below[channel, low]
            self._pages[~visible.any(axis=-1)] = EMPTY

    def _count_visible(self) -> np.ndarray:
        """(channel, level): how many lower levels show, or lie within half a level of a value that does."""
        counts = np.zeros((len(self._tables), (1 << 16) + 1), np.int32)
        for table, (scale, shift), count in zip(self._packed, self._windows, counts, strict=True):
            shows = table[:, 1] != 0 if self._mode == "composite" else np.arange(TABLE_SIZE) > 0
            below = np.concatenate([[0], np.cumsum(shows)])
            edges = ((np.arange((1 << 16) + 1) - 0.5) * scale + shift).clip(0, TABLE_SIZE - 1).astype(int)
            count[1:] = np.cumsum(below[edges[1:] + 1] > below[edges[:-1]])
        return counts

    def cast(self, camera: Camera, width: int, height: int) -> np.ndarray:
        rays = self._aim(camera, width, height)
        packets, cache = np.arange(len(rays.state)), self.cache
        while packets.size:
            cache.clock += 1
            used = np.append(cache.last_used, np.int32(0))
            arrays = (self._pages, cache.flat, self._leaps, used, cache.clock, self._packed, self._windows)
            scene = Scene(self._size, *arrays, self._mode == "maximum")
            parts = np.array_split(packets, 8 * worker_count(self._workers))
            run_all(lambda part, scene=scene: march(scene, rays, part), parts, self._workers)  # type: ignore[misc]
            cache.last_used[:] = used[:-1]
            packets = packets[(rays.wanted[packets] != FINISHED).any(axis=1)]
            self._fetch(np.setdiff1d(rays.wanted[packets], [FINISHED]), rays.origin)
        return self._develop(rays)[:height, :width]

    def _aim(self, camera: Camera, width: int, height: int) -> Rays:
        forward, right, down = view_axes(camera)
        pixel = 2 * math.tan(math.radians(camera.fov / 2)) / height
        corner = forward - pixel * (right * (width - 1) + down * (height - 1)) / 2
        per_unit = self._step * self.spacing.min() / self.spacing
        vectors = np.array([camera.position / self.spacing, corner, pixel * right, pixel * down, per_unit], np.float32)
        columns, rows = -(-width // 4), -(-height // 4)
        state = np.zeros((columns * rows, 5 + len(self._tables) * (self._mode == "maximum"), WIDTH), np.float32)
        return Rays(*vectors, columns, state, np.zeros((columns * rows, WIDTH), np.int32))  # type: ignore[call-arg]

    def _fetch(self, numbers: np.ndarray, origin: np.ndarray) -> None:
        """Nearest first: rays run away from the camera, so they then seldom need an evicted page again."""
        pages = np.column_stack(np.unravel_index(numbers, self._pages.shape))
        order = np.argsort(abs(pages - origin // PAGE).sum(axis=1), kind="stable")
        whole, evicted = self.cache.fill(list(map(tuple, pages[order].tolist())))
        for page in evicted:
            self._pages[page] = min(self._pages[page], MISSING)
        leaps = self._leaps[:-4].reshape(-1, CELLS, CELLS, CELLS)
        for page in whole:
            if self._pages[page] == MISSING:
                slot = self.cache.slot_of[page]
                map_leaps(self.cache.voxels[slot], self._visible_below, leaps[slot])
                self._pages[page] = slot if leaps[slot].min() == 0 else EMPTY

    def _develop(self, rays: Rays) -> np.ndarray:
        if self._mode == "maximum":
            colors = sum(table[rays.state[:, 5 + c].astype(np.intp), :3] for c, table in enumerate(self._tables))
        else:
            colors = rays.state[:, 1:4].transpose(0, 2, 1)
        tiles = (np.minimum(colors, 1) * 255 + 0.5).astype(np.uint8).reshape(-1, rays.columns, 4, 4, 3)
        return tiles.transpose(0, 2, 1, 3, 4).reshape(-1, 4 * rays.columns, 3)


def _levels(dtype: np.dtype, lows: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cache's base and unit: exact up to 16 bits, else 16 bits over the transfer's range and well around it."""
    if dtype.kind in "iub" and dtype.itemsize <= 2:
        return np.full(lows.size, float(np.iinfo(dtype).min) if dtype.kind == "i" else 0.0), np.ones(lows.size)
    return lows - 3 * spans, spans / 8192
