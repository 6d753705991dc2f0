"""Flat pictures of a plane through all layers. Each is sampled on its own grid, so no value is interpolated twice."""

import functools
import threading
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from voxkit.core.source import Source
from voxkit.rendering.compositing import compose
from voxkit.rendering.prepare.padding import is_padding, padding_of
from voxkit.rendering.prepare.placement import scaling
from voxkit.rendering.prepare.projection import pixel_size, view_axes
from voxkit.rendering.prepare.volume import PreparedVolume, ResolvedLayer
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look, of_channel
from voxkit.runtime.resources import using

_ORDERS = {"nearest": 0, "linear": 1, "cosine": 1, "cubic": 3}
_BAND = 1 << 20  # pixels that are worked on at once
_SLAB = 32  # slices that are read together, since stores decode as many for one

# The z, y and x of a picture's pixels. Each has one row or column only, if it does not change along the other.
Points: TypeAlias = list[np.ndarray]


def _points(plane: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Points:
    """`plane` has a row for each of z, y and x: the change with a row, that with a column, and the start."""
    return [
        sum(
            (step * along for step, along in ((down, rows), (right, columns)) if abs(step) > 1e-10), np.array([[start]])
        )
        for down, right, start in plane[:3]
    ]


def _within(points: Points, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return functools.reduce(np.logical_and, ((at >= a) & (at <= b) for at, a, b in zip(points, low, high, strict=True)))


def _interpolated(voxels: np.ndarray, points: Points, order: int) -> np.ndarray:
    shapes = [at.shape for at in points if at.size > 1]
    if order > 1 or len(shapes) != 2 or min(shapes[0]) * min(shapes[1]) > 1 or shapes[0] == shapes[1]:
        return ndimage.map_coordinates(voxels, np.broadcast_arrays(*points), order=order, mode="nearest")
    # The picture lies along the voxels' axes, so that one axis can be taken after the other.
    for axis in sorted(range(3), key=lambda axis: points[axis].size):
        at = points[axis].ravel() if order else np.floor(points[axis].ravel() + 0.5)
        share = (at % 1).reshape([-1 if other == axis else 1 for other in range(3)])
        below, above = (voxels.take(at.astype(int) + n, axis, mode="clip") for n in (0, 1))
        voxels = below * (1 - share) + above * share
    return voxels.transpose(np.argsort([at.shape[1] for at in points])).reshape(np.broadcast_shapes(*shapes))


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

    def values(self, time: int, points: Points, interpolation: str, measured: bool = True) -> np.ndarray:
        """(channel, row, column). Padding and what is not finite are NaN, and mix with nothing."""
        size, order = np.array(self._source.shape[2:]), _ORDERS[interpolation]
        points = [np.where(abs(at - np.rint(at)) < 1e-4, np.rint(at), at) for at in points]
        points, shape = list(map(np.clip, points, (0, 0, 0), size - 1)), np.broadcast(*points).shape
        halo = 6 * np.array([order > 1 and (at % 1).any() for at in points])
        low = (np.floor([at.min() for at in points]) - halo).clip(0).astype(int)
        stop = np.minimum(np.ceil([at.max() for at in points]) + halo + 1, size).astype(int)
        if np.prod(stop - low) > self._most // 8 and max(shape) > 1:  # as for an oblique plane
            axis = int(np.argmax(shape))
            halves = zip(
                *(np.array_split(at, 2, axis) if at.shape[axis] > 1 else (at, at) for at in points), strict=True
            )
            return np.concatenate([self.values(time, [*half], interpolation, measured) for half in halves], axis + 1)
        stored, meta, points = self._voxels(time, low, stop), self._source.meta, list(map(np.subtract, points, low))
        if interpolation == "cosine":
            points = [np.floor(at) + (1 - np.cos(np.pi * (at % 1))) / 2 for at in points]
        found = []
        for voxels in stored:
            known = np.isfinite(voxels) & ~is_padding(voxels, padding_of(meta))
            numbers = np.where(known, voxels, 0).astype(float)
            if known.all():
                found.append(_interpolated(numbers, points, order))
                continue
            total, weight = (_interpolated(part, points, min(order, 1)) for part in (numbers, known * 1.0))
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
        yield compose(self.pixels(look, camera, size), self._prepared, look, camera)

    def pixels(self, look: Look, camera: Camera, size: tuple[int, int]) -> np.ndarray:
        """(height, width, 4), colour scaled by alpha."""
        space, (width, height) = self._prepared.space, size
        steps = view_axes(camera, space.mirrored)[1:] * pixel_size(camera, height) @ space.inverse.T
        line, pixels = max(1, round(max(size) / 300)), np.zeros((height, width, 4), np.uint8)
        plane = np.vstack([np.column_stack([steps[1], steps[0], space.inverse @ camera.target]), (0, 0, 1)])
        for top in range(0, height, band := max(1, _BAND // width)):
            # With a border, so that an outline can see its neighbours.
            y, x = np.ogrid[top - line : min(top + band, height) + line, -line : width + line]
            grid, total = (y - (height - 1) / 2, x - (width - 1) / 2), np.zeros((4, y.size, x.size), np.float32)
            with using(self._prepared.resources):
                for layer in self._prepared.resolve_layers(look):
                    if (front := self._layer(layer, layer.matrix @ plane, grid, line)) is not None:
                        total *= 1 - front[3]
                        total += front
            if crop := self._prepared.resolve(look).look.crop:
                total *= _within(_points(plane, *grid), *np.transpose(crop) - 0.5)
            pixels[top : top + band] = np.moveaxis(np.rint(255 * total[:, line:-line, line:-line].clip(0, 1)), 0, 2)
        return pixels

    def _layer(
        self, layer: ResolvedLayer, plane: np.ndarray, grid: tuple[np.ndarray, np.ndarray], line: int
    ) -> np.ndarray | None:
        """(4, row, column), unless the layer lies outside. `plane` is in its own indices."""
        volume, look, over = layer.volume, layer.resolved.look, layer.volume is not self._prepared
        inside, labels = (
            _within(_points(plane, *grid), np.full(3, -0.5), volume.space.size - 0.5),
            look.preset == "labels",
        )
        if not inside.any():
            return None
        # A coarser level serves only if it merges what one pixel covers, and so never neighbouring slices.
        covered = np.maximum(abs(plane[:3, :2]).max(axis=1), 1)
        level = 0 if labels else sum(bool((it.factors <= covered).all()) for it in volume.levels[1:])
        source, factors = volume.levels[level]
        self.levels |= set() if over else {level}
        memory = self._prepared.resources.limit // (2 + 2 * len(self._prepared.layers))
        reader = self._readers.setdefault(source, SliceReader(source, memory))
        points = _points(np.linalg.solve(scaling(np.array(factors)), plane), *grid)
        values = np.where(inside, reader.values(look.time, points, look.interpolation, not labels), np.nan)
        if labels:
            return _label_colors(layer, np.nan_to_num(values[min(look.channels)]).astype(np.int64), line, over)
        return _value_colors(layer, values, over)


def _label_colors(layer: ResolvedLayer, numbers: np.ndarray, line: int, over: bool) -> np.ndarray:
    look, shows = layer.resolved.look, numbers != 0
    if look.outline:
        others = (np.roll(numbers, shift, axis) for shift in (line, -line) for axis in (0, 1))
        shows &= np.any([other != numbers for other in others], axis=0)
    opacity = min((layer.cover if over else 1) * of_channel(look.opacity, 0, 1.0), 1)
    colors = np.moveaxis(layer.volume.builder.palette.colors(numbers), 2, 0)
    return np.array([*colors, np.ones(numbers.shape)], np.float32) * (shows * np.float32(opacity))


def _value_colors(layer: ResolvedLayer, values: np.ndarray, over: bool) -> np.ndarray:
    """Channels add up. A ramp from black is clear where it is dark, if it lies over another."""
    look, total = layer.resolved.look, np.zeros((4, *values.shape[1:]), np.float32)
    for channel in sorted(set(look.channels)):
        own = look.transfer or look.preset == "map"
        rows = layer.resolved.transfers[channel] if own else layer.volume.image_transfer(look, channel)
        part = np.array([np.interp(values[channel], rows[:, 0], column) for column in rows.T[1:]], np.float32)
        np.copyto(part, 0, where=~np.isfinite(values[channel]))
        if own:
            part[3] /= max(rows[:, 4].max(), 1e-30)
            part[:3] *= part[3]
        elif over and look.colormap:
            low, high = layer.resolved.ranges[channel]
            part *= values[channel] > low if high > low else values[channel] < low
        elif over:
            part[3] = part[:3].max(axis=0)
        part *= min(of_channel(look.opacity, channel, 1.0), 1) if over else 1
        part[3] *= 1 - total[3]
        total += part
    return total
