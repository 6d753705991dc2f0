"""The aligned stack, as a source that moves each slice when it is read."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from voxkit.core.geometry import Box, box_shape
from voxkit.core.source import DerivedSource, Source, reopening
from voxkit.kernels.cubics import catmull_rom
from voxkit.registration.framing import find_window, with_origin
from voxkit.registration.gaps import sections_at
from voxkit.registration.interpolation import Warp, blend, nearest, resample
from voxkit.registration.point_maps import MatrixMap, PointMap, StackMap, shift_matrix
from voxkit.registration.retouching import Retouching
from voxkit.registration.stack import StackLayout, background, read_slices
from voxkit.registration.table import ShiftTable
from voxkit.runtime.memory import require_slice_memory, slab_shape
from voxkit.runtime.resources import current, using
from voxkit.runtime.threads import run_all

_BYTES_A_PIXEL = 28  # that a thread holds while it resamples one channel
_Plane = tuple[int, int]  # (t, z)


@dataclasses.dataclass(frozen=True)
class Resampling:
    frame: str = "keep"  # or "crop" or "pad"
    nearest: bool = False  # so that no value is new
    fill: float | None = None  # None means each slice's background
    places: np.ndarray | None = None  # the z of each section, where some are missing
    fill_gaps: bool = False
    retouching: Retouching | None = None


def require_move_memory(source: Source, layout: StackLayout) -> None:
    pixels = math.prod(layout.frame)
    require_slice_memory(source, pixels, _BYTES_A_PIXEL * pixels, "move")


class AlignedSource(DerivedSource):
    """`source` with the transforms of `table` made. `origin` is where its first voxel lies among the source's."""

    computed = serial = True

    def __init__(self, source: Source, layout: StackLayout, table: ShiftTable, how: Resampling) -> None:
        self._layout, self._table, self._how = layout, table, how
        self.origin, size = find_window(source, layout, table, how.frame)
        if how.places is not None:
            size[0] = how.places[-1] + 1
        super().__init__(source, (*source.shape[:2], *size), with_origin(source.meta, self.origin))
        self.reopen = reopening(source, AlignedSource, layout, table, how)
        workers, memory = current().workers, current().limit
        pixels = max(math.prod(size[1:]), math.prod(layout.frame))
        plane, held = pixels * self.shape[1] * self.dtype.itemsize, 3 if table.dz is None else 7
        self._workers = max(1, min(workers, memory // (2 * (_BYTES_A_PIXEL * pixels + held * plane))))
        self.chunk_shape = slab_shape(source, self.shape, 2 * self._workers, memory)

    def matrices(self) -> np.ndarray:
        """From each original slice's pixels to these."""
        cut = shift_matrix((-self.origin[1], -self.origin[2]))
        return np.array([cut @ self._table.matrix(number, self._layout.frame) for number in range(self._layout.count)])

    def to_original(self, number: int, dimensions: int) -> PointMap:
        """From its voxels to those of one of the source's slices."""
        uncut, table, places = MatrixMap(shift_matrix(tuple(self.origin[1:]))), self._table, self._how.places
        plane = table.to_original(number, self._layout.frame).after(uncut)
        dz = places[number] - number if places is not None else 0 if table.dz is None else table.dz[number]
        return plane if dimensions == 2 else StackMap(self.origin[0] - dz, plane)

    def _planes(self, t: int, channel: int, z: int) -> tuple[list[_Plane], list[float]]:
        """Those of the source that a plane is made of, and their weights. One without weight gives only the fill."""
        how, last = self._how, self._inner.shape[2] - 1
        if how.places is not None:
            parts = sections_at(how.places, z, how.fill_gaps)
        elif self._table.dz is None:
            parts = [(z, 1.0)]
        else:
            place = z + self.origin[0] - float(self._table.dz[self._layout.number(t, z, channel)])
            near, below = math.floor(place + 0.5), math.floor(place)
            parts = [(near, float(0 <= near <= last))]
            if 0 <= near <= last and place != near:
                parts = list(zip(range(below - 1, below + 3), catmull_rom(place - below), strict=True))
        if how.nearest or self.dtype.kind == "b":
            parts = [(part, math.ceil(weight)) for part, weight in [max(parts, key=lambda part: part[1])]]
        return [(t, min(max(part, 0), last)) for part, _ in parts], [weight for _, weight in parts]

    def _fill(self, channel: int, image: np.ndarray) -> Any:
        fill, retouching = self._how.fill, self._how.retouching
        chosen = retouching.fill(channel, self.dtype) if fill is None and retouching else fill
        return background(image) if chosen is None else chosen

    def _moved(self, plane: _Plane, channel: int, image: np.ndarray, fill: Any) -> np.ndarray:
        number, frame, table = self._layout.number(*plane, channel), self._layout.frame, self._table
        if self._how.retouching:
            image = self._how.retouching.applied(number, channel, image, fill)
        matrix = np.linalg.inv(table.matrix(number, frame)) @ shift_matrix(tuple(self.origin[1:]))
        warp = Warp(matrix, None if table.fields is None else table.fields[number], frame)
        return (nearest if self._how.nearest else resample)(image, self.shape[3:], warp, fill)

    def _made(self, t: int, channel: int, z: int, held: dict[_Plane, np.ndarray]) -> Any:
        planes, weights = self._planes(t, channel, z)
        images = [held[plane][channel] for plane in planes]
        fill = self._fill(channel, images[int(np.argmax(weights))])
        if not any(weights):
            return np.broadcast_to(np.array(fill, self.dtype), self.shape[3:])
        if self._table.dz is not None:  # one cubic along z and two in the plane make one interpolation
            return self._moved(planes[0], channel, blend(images, weights), fill)
        return blend([self._moved(at, channel, one, fill) for at, one in zip(planes, images, strict=True)], weights)

    def read(self, box: Box) -> np.ndarray:
        out, channels = np.empty(box_shape(box), self.dtype), range(box[1].start, box[1].stop)
        outputs = itertools.product(range(box[0].start, box[0].stop), range(box[2].start, box[2].stop))
        needs = {(t, z): {plane for c in channels for plane in self._planes(t, c, z)[0]} for t, z in outputs}

        def place(output: _Plane, held: dict[_Plane, np.ndarray]) -> None:
            (t, z), target = output, out[output[0] - box[0].start, :, output[1] - box[2].start]
            for index, channel in enumerate(channels):
                target[index] = self._made(t, channel, z, held)[box[3:]]

        def read_and_place(output: _Plane) -> None:
            planes = sorted(needs[output])
            place(output, dict(zip(planes, read_slices(self._inner, planes, 1), strict=True)))

        if self._inner.chunk_shape[0] * self._inner.chunk_shape[2] == 1 and self._table.dz is None:
            run_all(read_and_place, needs, self._workers)  # each slice decodes alone, so on the threads too
        else:
            with using(dataclasses.replace(current(), workers=self._workers)):
                run_all(lambda pair: place(*pair), self._gathered(needs), self._workers)
        return out

    def _gathered(self, needs: dict[_Plane, set[_Plane]]) -> Iterator[tuple[_Plane, dict[_Plane, np.ndarray]]]:
        """Each output with the planes that it needs, which are read once and in order."""
        planes, held = sorted(set().union(*needs.values())), dict[_Plane, np.ndarray]()
        arriving = zip(planes, read_slices(self._inner, planes, self.chunk_shape[0] * self.chunk_shape[2]), strict=True)
        for output, needed in needs.items():
            first = min(needed)
            held = {plane: pixels for plane, pixels in held.items() if plane >= first}
            while not needed <= held.keys():
                plane, held[plane] = next(arriving)
            yield output, held
