"""A store decoded at another resolution along y and x, for the codecs whose pictures have none of their own."""

import math
from typing import TYPE_CHECKING, cast

import numpy as np

from voxkit.codecs.registry import CODECS
from voxkit.core.errors import UsageError, option
from voxkit.core.geometry import Box, Shape, box_shape, overlap, tiles, within
from voxkit.core.source import DerivedSource, Source, reopening
from voxkit.runtime.resources import current
from voxkit.runtime.threads import run_all
from voxkit.store.bricks import bricks_of
from voxkit.store.views.reduced import rescaled_metadata

if TYPE_CHECKING:
    from voxkit.codecs.classic.slice_model import SliceDecoder

_MOST_DECODED = 1 << 28  # voxels in one zoomed cube


class ZoomedSource(DerivedSource):
    """Decoded at the next power of two, and averaged down from there where `zoom` is not one."""

    def __init__(self, store: Source, zoom: float) -> None:
        if not (bricks := bricks_of(store)) or not store.nbytes:
            raise _cannot_zoom(store)
        with bricks.locating_errors((0,) * 5):
            first = bricks.cached((0,) * 5)
        if not first.codec.zoomable:
            raise _cannot_zoom(store)
        sizes = [max(1, round(size * zoom)) for size in store.shape[3:]]
        meta = rescaled_metadata(store, (1, 1, 1, store.shape[3] / sizes[0], store.shape[4] / sizes[1]))
        super().__init__(store, (*store.shape[:3], *sizes), meta)
        self.reopen = reopening(store, ZoomedSource, zoom)
        self._bricks, self._power = bricks, 1 << (math.ceil(zoom) - 1).bit_length()
        self._fine_shape, self._fine_brick = self._scaled(store.shape), self._scaled(store.chunk_shape)
        area = (self._fine_brick if zoom == self._power else self.shape)[3:]
        self.chunk_shape = (1, store.chunk_shape[1], first.grid.cube[0], *area)
        if math.prod((*self.chunk_shape[:3], *self._fine_brick[3:])) > _MOST_DECODED:
            raise UsageError(f"the slices of {store.name} are too large to decode at zoom {zoom:g}; give a lower one")

    def _scaled(self, shape: Shape) -> Shape:
        return (*shape[:3], *(size * self._power for size in shape[3:]))

    def read(self, box: Box) -> np.ndarray:
        if self.shape == self._fine_shape:
            return self._read_fine(box)
        spans = zip(box, self._fine_shape, self.shape, strict=True)
        fine_box = tuple(slice(part.start * fine // size, -(-part.stop * fine // size)) for part, fine, size in spans)
        fine, out = self._read_fine(fine_box), np.empty(box_shape(box), self.dtype)
        area = math.prod(self._fine_shape[3:])
        for index in np.ndindex(out.shape[:3]):
            sums = fine[index]
            for axis in (3, 4):
                edges = np.arange(box[axis].start, box[axis].stop + 1) * self._fine_shape[axis]
                sums = _sum_between(sums, edges - fine_box[axis].start * self.shape[axis], self.shape[axis]).T
            out[index] = (sums + area // 2) // area
        return out

    def _read_fine(self, box: Box) -> np.ndarray:
        bricks, out = self._bricks, np.empty(box_shape(box), self.dtype)

        def read_brick(tile: tuple[Shape, Box]) -> None:
            index, brick_box = tile
            wanted = within(overlap(brick_box, box), brick_box)
            with bricks.locating_errors(index):
                brick = bricks.cached(index)
                if not brick.codec.zoomable:
                    raise _cannot_zoom(self)
                decoder = cast("SliceDecoder", brick.decoder)
                numbers = brick.grid.touching((*wanted[:3], slice(0, 1), slice(0, 1)))
                for number, payload in zip(numbers.tolist(), brick.payloads(numbers), strict=True):
                    cube = (*brick.grid.box(number)[:3], *wanted[3:])
                    voxels = decoder.zoomed(payload, number, self._power)[None, ..., wanted[3], wanted[4]]
                    common = overlap(cube, wanted)
                    out[within(overlap(brick_box, box), box)][within(common, wanted)] = voxels[within(common, cube)]

        run_all(read_brick, tiles(self._fine_shape, self._fine_brick, box), current().workers)
        return out


def _cannot_zoom(source: Source) -> UsageError:
    able = ", ".join(name for name, codec in CODECS.items() if codec.zoomable)
    return UsageError(f"{source.name} was not coded with {able}, which alone can zoom; leave out {option('zoom')}")


def _sum_between(rows: np.ndarray, edges: np.ndarray, unit: int) -> np.ndarray:
    """The integrals down the columns between `edges`, where each row is `unit` long."""
    whole, part = np.divmod(edges, unit)
    before = np.concatenate([np.zeros((1, rows.shape[1]), np.int64), np.cumsum(rows, 0, np.int64)])
    return np.diff(before[whole] * unit + part[:, None] * rows[np.minimum(whole, len(rows) - 1)], axis=0)
