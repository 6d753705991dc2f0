"""Flat pictures of a plane through all layers. Each is sampled on its own grid, so no value is interpolated twice."""

import threading
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from voxkit.core.source import Source
from voxkit.rendering.compositing import finished
from voxkit.rendering.prepare.colormaps import label_table
from voxkit.rendering.prepare.padding import is_padding, padding_of
from voxkit.rendering.prepare.placement import moved, scaling
from voxkit.rendering.prepare.projection import pixel_size, view_axes
from voxkit.rendering.prepare.records import TABLE_SIZE
from voxkit.rendering.prepare.volume import PreparedVolume, ResolvedLayer
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look, of_channel
from voxkit.runtime.resources import using

_ORDERS = {"nearest": 0, "linear": 1, "cosine": 1, "cubic": 3}
_BAND = 1 << 20  # pixels that are worked on at once
_SLAB = 32  # slices that are read together, since stores decode as many for one


class SliceReader:
    """Reads the voxels around points of one source, and keeps the last slab for the next plane."""

    def __init__(self, source: Source, memory: int) -> None:
        self._source, self._most = source, max(memory // (source.shape[1] * source.dtype.itemsize), 4096)
        self._kept: tuple[int, np.ndarray, np.ndarray] | None = None

    def _voxels(self, time: int, low: np.ndarray, stop: np.ndarray) -> np.ndarray:
        kept = self._kept
        if not (kept and kept[0] == time and (kept[1] <= low).all() and (stop <= kept[1] + kept[2].shape[1:]).all()):
            self._kept, chunk = None, np.minimum(self._source.chunk_shape[2:], _SLAB)
            first, end = low // chunk * chunk, np.minimum(-(-stop // chunk) * chunk, self._source.shape[2:])
            first, end = (first, end) if np.prod(end - first) <= self._most else (low, stop)
            box = slice(time, time + 1), slice(0, self._source.shape[1]), *map(slice, first.tolist(), end.tolist())
            kept = self._kept = time, first, self._source.read(box)[0]
        return kept[2][:, *map(slice, low - kept[1], stop - kept[1])]

    def values(self, time: int, points: np.ndarray, interpolation: str, measured: bool = True) -> np.ndarray:
        """(channel, point), at (point, 3) indices. Padding and what is not finite are NaN, and mix with nothing."""
        size, order = np.array(self._source.shape[2:]), _ORDERS[interpolation]
        points = np.where(abs(points - np.rint(points)) < 1e-4, np.rint(points), points).clip(0, size - 1)
        halo = 6 * (order > 1) * (points % 1).any(axis=0)
        low = (np.floor(points.min(axis=0)) - halo).clip(0).astype(int)
        stop = np.minimum(np.ceil(points.max(axis=0)) + halo + 1, size).astype(int)
        if np.prod(stop - low) > self._most // 8 and len(points) > 1:  # as for an oblique plane
            halves = (self.values(time, half, interpolation, measured) for half in np.array_split(points, 2))
            return np.hstack(list(halves))
        stored, meta, points = self._voxels(time, low, stop), self._source.meta, (points - low).T
        if interpolation == "cosine":
            points = np.floor(points) + (1 - np.cos(np.pi * (points % 1))) / 2
        found = []
        for voxels in stored:
            known = np.isfinite(voxels) & ~is_padding(voxels, padding_of(meta))
            numbers = np.where(known, voxels, 0).astype(float)
            if known.all():
                found.append(ndimage.map_coordinates(numbers, points, order=order, mode="nearest"))
                continue
            total, weight = (
                ndimage.map_coordinates(part, points, order=min(order, 1), mode="nearest")
                for part in (numbers, known * 1.0)
            )
            found.append(np.where(weight >= 0.5, total / np.maximum(weight, 0.5), np.nan))
        return np.array(found) * meta.slope + meta.intercept if measured else np.array(found)


class SliceBackend:
    """Draws the plane through an orthographic camera's target."""

    coarse = 1  # as in the preview's `Backend`

    def __init__(self, prepared: PreparedVolume) -> None:
        self._prepared, self._readers = prepared, dict[Source, SliceReader]()
        self.levels: set[int] = set()  # of the first volume's pyramid, so far

    def describe(self) -> str:
        return "CPU"

    def pictures(
        self, look: Look, camera: Camera, size: tuple[int, int], coarsest: int, cancel: threading.Event
    ) -> Iterator[np.ndarray]:
        yield finished(self.pixels(look, camera, size), look.background)

    def pixels(self, look: Look, camera: Camera, size: tuple[int, int]) -> np.ndarray:
        """(height, width, 4), colour scaled by alpha."""
        space, (width, height) = self._prepared.space, size
        steps = view_axes(camera, space.mirrored)[1:] * pixel_size(camera, height) @ space.inverse.T
        line, pixels = max(1, round(max(size) / 300)), np.zeros((height, width, 4), np.uint8)
        low, high = np.array([np.zeros(3), space.size]) - 0.5
        if crop := self._prepared.resolve(look).look.crop:
            low, high = np.transpose(crop) - 0.5
        for top in range(0, height, rows := max(1, _BAND // width)):
            # With a border, so that an outline can see its neighbours.
            y, x = np.mgrid[top - line : min(top + rows, height) + line, -line : width + line][..., None]
            points = (
                space.inverse @ camera.target + (x - (width - 1) / 2) * steps[0] + (y - (height - 1) / 2) * steps[1]
            )
            total = np.zeros((*points.shape[:2], 4))
            with using(self._prepared.resources):
                for layer in self._prepared.resolve_layers(look):
                    front = self._layer(layer, points, steps, line)
                    total = front + total * (1 - front[..., 3:])
            if crop:
                total[((points < low) | (points > high)).any(axis=2)] = 0
            pixels[top : top + rows] = np.rint(255 * total[line:-line, line:-line].clip(0, 1))
        return pixels

    def _layer(self, layer: ResolvedLayer, points: np.ndarray, steps: np.ndarray, line: int) -> np.ndarray:
        volume, look, over = layer.volume, layer.resolved.look, layer.volume is not self._prepared
        own, labels = moved(layer.matrix, points), look.preset == "labels"
        inside, colors = (
            (abs(own - (volume.space.size - 1) / 2) <= volume.space.size / 2).all(axis=2),
            np.zeros((*own.shape[:2], 4)),
        )
        if not inside.any():
            return colors
        # A coarser level serves only if it merges what one pixel covers, and so never neighbouring slices.
        covered = np.maximum(abs(steps @ layer.matrix[:3, :3].T).max(axis=0), 1)
        level = 0 if labels else sum(bool((it.factors <= covered).all()) for it in volume.levels[1:])
        source, factors = volume.levels[level]
        self.levels |= set() if over else {level}
        memory = self._prepared.resources.limit // (2 + 2 * len(self._prepared.layers))
        reader = self._readers.setdefault(source, SliceReader(source, memory))
        at = moved(np.linalg.inv(scaling(np.array(factors))), own[inside])
        values = reader.values(look.time, at, look.interpolation, not labels)
        if labels:
            numbers = np.zeros(inside.shape, np.int64)
            numbers[inside] = np.nan_to_num(values[min(look.channels)])
            return _label_colors(layer, numbers, line, over)
        colors[inside] = _value_colors(layer, values, over)
        return colors


def _label_colors(layer: ResolvedLayer, numbers: np.ndarray, line: int, over: bool) -> np.ndarray:
    look, shows = layer.resolved.look, numbers != 0
    if look.outline:
        others = (np.roll(numbers, shift, axis) for shift in (line, -line) for axis in (0, 1))
        shows &= np.any([other != numbers for other in others], axis=0)
    opacity = min((layer.cover if over else 1) * of_channel(look.opacity, 0, 1.0), 1)
    colors = np.pad(label_table(), [(0, 0), (0, 1)], constant_values=1)[(numbers - 1) % (TABLE_SIZE - 1) + 1]
    return colors * (shows * opacity)[..., None]


def _value_colors(layer: ResolvedLayer, values: np.ndarray, over: bool) -> np.ndarray:
    """Channels add up. A ramp from black is clear where it is dark, if it lies over another."""
    look, total = layer.resolved.look, np.zeros((values.shape[1], 4))
    for channel in sorted(set(look.channels)):
        own = look.transfer or look.preset == "map"
        rows = layer.resolved.transfers[channel] if own else layer.volume.image_transfer(look, channel)
        known = np.isfinite(values[channel])
        part = np.column_stack([np.interp(values[channel][known], rows[:, 0], column) for column in rows.T[1:]])
        if own:
            part[:, 3] /= max(rows[:, 4].max(), 1e-30)
            part[:, :3] *= part[:, 3:]
        elif over and look.colormap:
            low, high = layer.resolved.ranges[channel]
            part *= ((values[channel][known] - low) * (high - low) > 0)[:, None]
        elif over:
            part[:, 3] = part[:, :3].max(axis=1)
        part *= min(of_channel(look.opacity, channel, 1.0), 1) if over else 1
        total[known, :3] += part[:, :3]
        total[known, 3] += part[:, 3] * (1 - total[known, 3])
    return total
