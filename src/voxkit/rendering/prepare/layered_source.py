"""All layers on one grid, as the channels of a source of 16-bit levels. Only the boxes that are asked for are made."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voxkit.core.geometry import Box, Shape, box_shape
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.rendering.prepare.placement import moved
from voxkit.rendering.prepare.quantizer import Quantizer

_FULL, _SMALL_SLICE = 0xFFFF, 1 << 19
LABEL_FULL = 0.5  # the inside of a label's shape, as a share of the levels; thin ones need more to show


class LayerVoxels(NamedTuple):
    """One layer's channels. With a `blur`, one more follows them: its smoothed shape."""

    source: Source
    time: int
    channels: tuple[int, ...]
    quantizer: Quantizer
    matrix: tuple[float, ...]  # flat 4×4, from the grid's indices to the source's
    nearest: bool
    blur: tuple[float, ...] = ()  # the Gaussian's deviations, in the source's voxels
    ramp: tuple[float, ...] = ()  # the levels between which the shape goes from empty to full; labels need none
    apart: bool = False  # labels that touch get a shape each

    @property
    def channel_count(self) -> int:
        return len(self.channels) + bool(self.blur)


class LayeredSource(Source):
    def __init__(self, layers: Sequence[LayerVoxels], size: Shape) -> None:
        shape = (1, sum(layer.channel_count for layer in layers), *size)
        super().__init__(layers[0].source.name, shape, np.uint16, "czyx", Metadata())
        self._layers = layers
        self.chunk_shape = (1, shape[1], 32, 256, 256)
        first = layers[0].source
        by_slice = not first.partial_reads and first.chunk_shape[2] < 32 and first.chunk_shape[4] >= first.shape[4]
        if by_slice and size[1] * size[2] <= _SMALL_SLICE:  # else each box would decode its slices again
            self.chunk_shape = (1, shape[1], 32, *size[1:])

    def read(self, box: Box) -> np.ndarray:
        return np.stack([levels for layer in self._layers for levels in _on_grid(layer, box[2:])])[None, box[1]]


def _on_grid(layer: LayerVoxels, box: Box) -> list[np.ndarray]:
    """Beyond the layer its outermost voxels repeat."""
    from scipy import ndimage

    matrix, size = np.reshape(layer.matrix, (4, 4)), np.array(layer.source.shape[2:])
    corners = moved(matrix, np.array(list(itertools.product(*((part.start, part.stop - 1) for part in box)))))
    halo = (
        np.array([_radius(deviation) for deviation in layer.blur]) + ((0, 4, 4) if layer.ramp else 2)
        if layer.blur
        else 0
    )
    low = (np.floor(corners.min(axis=0)) - halo).clip(0, size - 1).astype(int)
    low -= low % 2 * bool(layer.ramp)  # so that every box halves the same voxels
    stop = (np.ceil(corners.max(axis=0)) + halo).clip(0, size - 1).astype(int) + 1
    moment = slice(layer.time, layer.time + 1), slice(0, layer.source.shape[1])
    levels = layer.quantizer.levels(layer.source.read((*moment, *map(slice, low.tolist(), stop.tolist())))[0])
    fields = [(levels[channel], layer.nearest) for channel in layer.channels]
    if layer.blur:
        fields.append((_shape(layer, fields[0][0]), False))
    linear, first, shape = matrix[:3, :3], corners[0] - low, box_shape(box)
    if np.array_equal(linear, np.diag(np.rint(np.diag(linear)))) and np.array_equal(first, np.rint(first)):
        picks = [
            (at + step * np.arange(n)).astype(int) for at, step, n in zip(first, np.diag(linear), shape, strict=True)
        ]
        return [_picked(field, picks).astype(np.uint16, copy=False) for field, _ in fields]
    return [
        ndimage.affine_transform(field, linear, first, shape, np.uint16, order=0 if nearest else 1, mode="nearest")
        for field, nearest in fields
    ]


def _span(values: np.ndarray, axis: int, start: int, count: int) -> np.ndarray:
    return values[(slice(None),) * axis + (slice(start, start + count),)]


def _picked(field: np.ndarray, picks: list[np.ndarray]) -> np.ndarray:
    for axis, along in enumerate(picks):
        in_a_row = along[0] >= 0 and along[-1] < field.shape[axis] and along[-1] - along[0] == len(along) - 1
        field = _span(field, axis, along[0], len(along)) if in_a_row else field.take(along, axis, mode="clip")
    return field


def _radius(deviation: float) -> int:
    return int(2.5 * deviation + 0.5)


def _shape(layer: LayerVoxels, levels: np.ndarray) -> np.ndarray:
    if layer.ramp and min(layer.blur[1:]) > 2:  # so wide a blur needs only every other voxel of a slice
        halved = layer._replace(blur=(layer.blur[0], layer.blur[1] / 2, layer.blur[2] / 2))
        return _doubled(_doubled(_smoothed(halved, levels[:, ::2, ::2]), 1), 2)[:, : levels.shape[1], : levels.shape[2]]
    return _smoothed(layer, levels)


def _doubled(levels: np.ndarray, axis: int) -> np.ndarray:
    _, own, after = _shifted(levels, axis, 1)
    return np.stack([own, (own >> 1) + (after >> 1)], axis + 1).reshape(
        np.multiply(own.shape, np.eye(3, dtype=int)[axis] + 1)
    )


def _shifted(values: np.ndarray, axis: int, radius: int) -> list[np.ndarray]:
    """By each distance up to `radius`, to both sides. The outermost values repeat."""
    padded = np.pad(values, [(radius * (axis == other),) * 2 for other in range(3)], "edge")
    return [_span(padded, axis, n, values.shape[axis]) for n in range(2 * radius + 1)]


def _blurred(values: np.ndarray, axis: int, deviation: float) -> np.ndarray:
    """scipy's Gaussian filter takes three times as long, since it copies each line to float64."""
    radius = _radius(deviation)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(deviation, 1e-3)) ** 2, dtype=np.float32)
    weights /= weights.sum()
    parts, total, pair = _shifted(values, axis, radius), values * weights[radius], np.empty_like(values)
    for n in range(radius):
        total += np.multiply(np.add(parts[n], parts[-1 - n], out=pair), weights[n], out=pair)
    return total


def _smoothed(layer: LayerVoxels, levels: np.ndarray) -> np.ndarray:
    if layer.ramp:
        low, high = map(np.float32, layer.ramp)
        matter = ((levels - low) / (high - low)).clip(0, 1)
    else:
        matter = (levels > 0).astype(np.float32)
    for axis in range(3 if layer.apart else 0):
        labels, kept = np.moveaxis(levels, axis, 0), np.moveaxis(matter, axis, 0)
        touching = (labels[1:] != labels[:-1]) & (np.minimum(labels[1:], labels[:-1]) > 0)
        kept[1:][touching] = kept[:-1][touching] = 0
    smooth = matter
    for axis, deviation in enumerate(layer.blur):
        smooth = _blurred(smooth, axis, deviation)
    if not layer.ramp:  # smoothing must not lose a label that is only a voxel or two thick
        near = smooth >= 0.6
        for axis in range(3):
            near = functools.reduce(np.logical_or, _shifted(near, axis, 1))
        smooth[(matter > 0) & ~near] = 1.4
        smooth *= LABEL_FULL
    return (smooth * _FULL + 0.5).astype(np.uint16)
