"""Spans: where a rectangle of a store's voxels lies in a file as plain bytes."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from voxkit.core.geometry import Box

# A layout is a sum of these.
BIG_ENDIAN, REVERSED_CHANNELS, TRANSPOSED = 1, 2, 4
MOST_REGION_BYTES = 1 << 28


class Span(NamedTuple):
    """Rows of pixels, `pitch` bytes apart. A pixel holds its `channels` side by side."""

    offset: int
    pitch: int
    store: str
    layout: int
    itemsize: int
    t: int
    c: int
    z: int
    y: int
    x: int
    channels: int
    height: int
    width: int

    @property
    def box(self) -> Box:
        corner, shape = self[5:10], (1, self.channels, 1, self.height, self.width)
        return tuple(slice(start, start + size) for start, size in zip(corner, shape, strict=True))

    @property
    def rows(self) -> int:
        return self.width if self.layout & TRANSPOSED else self.height

    @property
    def row_bytes(self) -> int:
        return (self.height if self.layout & TRANSPOSED else self.width) * self.channels * self.itemsize

    @property
    def end(self) -> int:
        return self.offset + (self.rows - 1) * self.pitch + self.row_bytes

    def is_possible(self, file_size: int) -> bool:
        corner, sizes = (self.offset, self.t, self.c, self.z, self.y, self.x), (self.channels, self.height, self.width)
        plain = min(corner) >= 0 < min(*sizes, self.itemsize) and 0 <= self.layout < 8
        return plain and self.row_bytes <= self.pitch <= MOST_REGION_BYTES and self.end <= file_size


def as_rows(voxels: np.ndarray, layout: int) -> np.ndarray:
    """(row, byte), as a file of this layout has the voxels of a span's box."""
    pixels = voxels[0, :: -1 if layout & REVERSED_CHANNELS else 1, 0]
    pixels = pixels.transpose((2, 1, 0) if layout & TRANSPOSED else (1, 2, 0))
    # As unsigned integers, so that no NaN is touched.
    bits = pixels.view(f"u{voxels.itemsize}")
    ordered = np.ascontiguousarray(bits, bits.dtype.newbyteorder(">" if layout & BIG_ENDIAN else "<"))
    return ordered.view(np.uint8).reshape(len(pixels), -1)


def rows_in(data: np.ndarray, start: int, span: Span) -> np.ndarray:
    """The view of a span's rows in `data`, which are a file's bytes from `start` on."""
    return np.ndarray((span.rows, span.row_bytes), data.dtype, data, span.offset - start, (span.pitch, 1))


class Region(NamedTuple):
    """A part of a file in which the rows of spans lie between each other, as in a mosaic; or just one span."""

    start: int
    stop: int
    spans: list[Span]

    def gaps(self) -> np.ndarray | None:
        """True for each byte that no span covers. None if there is none."""
        if len(self.spans) == 1 and self.spans[0].pitch == self.spans[0].row_bytes:
            return None
        uncovered = np.ones(self.stop - self.start, bool)
        for span in self.spans:
            rows_in(uncovered, self.start, span)[:] = False
        return uncovered


def regions(spans: Iterable[Span]) -> Iterator[Region]:
    """In the file's order."""
    region = None
    for span in sorted(spans):
        if region and span.offset < region.stop:
            region.spans.append(span)
            region = region._replace(stop=max(region.stop, span.end))
            continue
        if region:
            yield region
        region = Region(span.offset, span.end, [span])
    if region:
        yield region
