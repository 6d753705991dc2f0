"""The aligned stack, as a source that moves each slice when it is read."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from voxkit.core.errors import VoxkitError, option
from voxkit.core.geometry import Box, box_shape
from voxkit.core.metadata import Metadata
from voxkit.core.source import DerivedSource, Source, reopening
from voxkit.registration.interpolation import nearest, resample
from voxkit.registration.stack import StackLayout, read_slices
from voxkit.registration.transform import Transform, centre_of
from voxkit.runtime.memory import require_slice_memory, slab_shape
from voxkit.runtime.resources import current, using
from voxkit.runtime.threads import run_all

_BYTES_A_PIXEL = 28  # that a thread holds while it resamples one channel
_ROUNDING = 1e-6
_MOST_GROWTH, _SMALL = 64, 1 << 24  # of a padded slice, and the pixels that it may have in any case


def _corners(size: tuple[int, int]) -> np.ndarray:
    """The centres of the four corner pixels, anticlockwise on a screen."""
    return np.array([0, 1, 1, 0]) * (size[0] - 1) + np.array([0, 0, 1j, 1j]) * (size[1] - 1)


def _largest_rectangle(first: np.ndarray, last: np.ndarray) -> tuple[int, int, int, int]:
    """Top, left, height and width, inside a convex shape given by the first and last column of each row."""
    best = (0, 0, 0, 0)
    for top in np.flatnonzero(last >= first).tolist():
        left = np.maximum(first[top], first[top:])
        widths = np.minimum(last[top], last[top:]) - left + 1
        rows = int(np.argmax(widths * np.arange(1, len(widths) + 1)))
        if (rows + 1) * widths[rows] > best[2] * best[3]:
            best = top, int(left[rows]), rows + 1, int(widths[rows])
    return best


def _window(outlines: np.ndarray, frame: str) -> tuple[int, int, int, int]:
    """Top, left, height and width of the result. `outlines` has the four moved corners of each slice."""
    top, left = (math.floor(values.min() + _ROUNDING) for values in (outlines.real, outlines.imag))
    bottom, right = (math.ceil(values.max() - _ROUNDING) for values in (outlines.real, outlines.imag))
    if frame == "pad":
        return top, left, bottom - top + 1, right - left + 1
    rows = np.arange(top, bottom + 1)
    first, last = np.full(len(rows), float(left)), np.full(len(rows), float(right))
    for start, end in zip(outlines.ravel(), np.roll(outlines, -1, 1).ravel(), strict=True):
        edge = end - start
        if abs(edge.real) < _ROUNDING:
            last[(start.real - rows) * np.sign(edge.imag) < -_ROUNDING] = left - 1
        elif edge.real > 0:
            first = np.maximum(first, start.imag + (rows - start.real) * edge.imag / edge.real)
        else:
            last = np.minimum(last, start.imag + (rows - start.real) * edge.imag / edge.real)
    row, column, height, width = _largest_rectangle(np.ceil(first - _ROUNDING), np.floor(last + _ROUNDING))
    return top + row, column, height, width


def _with_origin(meta: Metadata, top: int, left: int) -> Metadata:
    """Keep each voxel where it is in space, though the first is now another."""
    if meta.affine is None or not (top or left):
        return meta
    affine = np.array(meta.affine)
    step = affine[:3, :2] @ (left, top)
    affine[:3, 3] += step
    positions = meta.positions and (np.array(meta.positions) + step).tolist()
    return dataclasses.replace(meta, affine=affine.tolist(), positions=positions)


def background(plane: np.ndarray) -> Any:
    """The median of an image's rim, as one of its own values."""
    rim = np.concatenate([plane[0], plane[-1], plane[:, 0], plane[:, -1]])
    rim = np.sort(rim[np.isfinite(rim)])
    return rim[len(rim) // 2] if len(rim) else plane[0, 0]


def require_move_memory(source: Source, layout: StackLayout) -> None:
    pixels = math.prod(layout.frame)
    require_slice_memory(source, pixels, _BYTES_A_PIXEL * pixels, "move")


class AlignedSource(DerivedSource):
    """`source` with `transforms` made. `frame` is "keep", "crop" or "pad"; no `fill` means each slice's background."""

    computed = serial = True

    def __init__(
        self,
        source: Source,
        layout: StackLayout,
        transforms: Transform,
        frame: str,
        whole_pixels: bool,
        fill: float | None,
    ) -> None:
        self._inner, self._layout, self._transforms, self._fill = source, layout, transforms, fill
        self._sample = nearest if whole_pixels else resample
        self._centre = centre_of(layout.frame)
        top, left, *size = (0, 0, *layout.frame) if frame == "keep" else _window(self._outlines(), frame)
        if not all(size):
            raise VoxkitError(
                f"the aligned slices of {source.name} have no area in common; use {option('frame', 'keep')} or pad"
            )
        if math.prod(size) > _MOST_GROWTH * math.prod(layout.frame) + _SMALL:
            raise VoxkitError(
                f"padded, the slices of {source.name} would be {size[0]}×{size[1]}, far larger than they are; "
                f"check the shifts, or use {option('frame', 'keep')}"
            )
        self._origin, meta = complex(top, left), _with_origin(source.meta, top, left)
        super().__init__(source, (*source.shape[:3], *size), meta)
        self.reopen = reopening(source, AlignedSource, layout, transforms, frame, whole_pixels, fill)
        workers, memory = current().workers, current().limit
        pixels = max(math.prod(size), math.prod(layout.frame))
        plane = pixels * self.shape[1] * self.dtype.itemsize
        self._workers = max(1, min(workers, memory // (2 * (_BYTES_A_PIXEL * pixels + 3 * plane))))
        self.chunk_shape = slab_shape(source, self.shape, 2 * self._workers, memory)

    def _outlines(self) -> np.ndarray:
        planes = (self._layout.planes(number, self._inner.shape[2])[0] for number in range(self._layout.count))
        corners = np.stack([_corners(self._inner.slice_size(*plane)) for plane in planes], 1)
        return (self._transforms.of(corners - self._centre) + self._centre).T

    def read(self, box: Box) -> np.ndarray:
        out = np.empty(box_shape(box), self.dtype)
        planes = list(itertools.product(range(box[0].start, box[0].stop), range(box[2].start, box[2].stop)))

        def place(plane: tuple[int, int], pixels: np.ndarray) -> None:
            back = self._transforms.at(self._layout.number(*plane)).inverse()
            turn, offset = (
                complex(np.exp(1j * back.angle)),
                complex(back.of(self._origin - self._centre) + self._centre),
            )
            for channel, image in enumerate(pixels[box[1]]):
                fill = background(image) if self._fill is None else self._fill
                moved = self._sample(image, self.shape[3:], turn, offset, fill)
                out[plane[0] - box[0].start, channel, plane[1] - box[2].start] = moved[box[3:]]

        if (
            self._inner.chunk_shape[0] * self._inner.chunk_shape[2] == 1
        ):  # each slice decodes alone, so on the threads too
            run_all(lambda plane: place(plane, *read_slices(self._inner, [plane], 1)), planes, self._workers)
        else:
            slices = zip(
                planes, read_slices(self._inner, planes, self.chunk_shape[0] * self.chunk_shape[2]), strict=True
            )
            with using(dataclasses.replace(current(), workers=self._workers)):
                run_all(lambda pair: place(*pair), slices, self._workers)
        return out
