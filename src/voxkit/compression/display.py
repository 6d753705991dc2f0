"""Display windows: the values that a viewer should show as black and as full brightness."""

import dataclasses
import math
import sys

import numpy as np

from voxkit.core.geometry import Box, Shape, tile_box, tile_counts
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import is_label_image, value_limits
from voxkit.core.source import Source
from voxkit.store.container import Description
from voxkit.store.source import StoreSource
from voxkit.store.zarr_folder import ZarrSink

_CLIPPED = 0.001  # of the voxels at each end, so that hot pixels do not darken the rest
_SIDE, _FLAT_SIDE, _FLAT = 32, 128, 8  # of a sampled box, which is one cube of a store unless there are few slices
_FEWEST_BOXES, _MOST_BOXES, _ONE_IN = 16, 256, 32
_MOST_VALUES = 1 << 18  # of all channels
_STRIDES = np.sqrt([2, 3, 5, 7, 11]) % 1  # irrational, so that the boxes spread evenly along every axis


def with_windows(source: Source) -> Metadata:
    """Its metadata, with windows from a sample of the voxels if it has none."""
    if len(source.meta.windows or ()) == source.shape[1]:
        return source.meta
    return dataclasses.replace(source.meta, windows=measure_windows(source))


class WindowedSink(ZarrSink):
    """Adds the windows of the voxels that it was given, so that the source is read once."""

    def overhead(self, description: Description) -> int:
        longest = value_limits(description.dtype)[1] if description.dtype.kind != "f" else sys.float_info.max
        windows: list[list[float]] = [[-longest, longest]] * description.levels[0].shape[1]
        return super().overhead(
            dataclasses.replace(description, meta=dataclasses.replace(description.meta, windows=windows))
        )

    def finish(self, description: Description) -> None:
        written = StoreSource(self)
        written.meta = description.meta
        super().finish(dataclasses.replace(description, meta=with_windows(written)))


def measure_windows(source: Source) -> list[list[float]] | None:
    """None for labels and complex numbers, which have no brightness."""
    count = source.shape[1]
    if is_label_image(source.meta) or source.dtype.kind not in "biuf" or not source.nbytes:
        return None
    if source.dtype.kind == "b" or (source.meta.rgb and source.dtype == np.uint8):
        return [[0, 1 if source.dtype.kind == "b" else 255] for _ in range(count)]
    boxes = _sampled_boxes(source.shape)
    each = max(1, _MOST_VALUES // (count * len(boxes)))
    step = _FEWEST_BOXES if source.partial_reads else 1  # a store decodes several cubes in the time of one
    read = (voxels for first in range(0, len(boxes), step) for voxels in source.read_many(boxes[first : first + step]))
    sample = np.concatenate([_thinned(voxels, each) for voxels in read], axis=1)
    if source.meta.rgb:  # one window keeps the hues
        return [_window(sample[:3].ravel(), source.meta.padding)] * count
    return [_window(values, source.meta.padding) for values in sample]


def _sampled_boxes(shape: Shape) -> list[Box]:
    """In the order of the voxels. They depend on the shape alone."""
    tile = (1, shape[1], _SIDE, *[_SIDE if shape[2] >= _FLAT else _FLAT_SIDE] * 2)
    counts = tile_counts(shape, tile)
    wanted = min(max(_FEWEST_BOXES, math.prod(counts) // _ONE_IN), _MOST_BOXES)
    places = ((0.5 + np.arange(wanted)[:, None] * _STRIDES) % 1 * counts).astype(int).tolist()
    chosen = np.ndindex(counts) if math.prod(counts) <= wanted else sorted(set(map(tuple, places)))
    return [tile_box(shape, tile, index) for index in chosen]


def _thinned(voxels: np.ndarray, most: int) -> np.ndarray:
    """(channel, value). An odd step meets every row and column of a cube."""
    values = voxels.reshape(voxels.shape[1], -1)
    return values[:, :: values.shape[1] // most | 1].copy()


def _window(values: np.ndarray, padding: tuple[float, float] | None) -> list[float]:
    values = values[np.isfinite(values)]
    if padding:
        values = values[(values < padding[0]) | (values > padding[1])]
    if not values.size:
        return [0, 1]
    values, clipped = np.sort(values), int(_CLIPPED * values.size)
    for low, high in ((values[clipped], values[-1 - clipped]), (values[0], values[-1])):
        if low < high:
            return [_plain(low), _plain(high)]
    return sorted([0, _plain(values[0]) or 1])


def _plain(value: np.generic) -> float:
    """A float32 keeps its few digits."""
    return int(value) if isinstance(value, np.integer) else float(str(value))
