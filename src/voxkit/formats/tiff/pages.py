"""TIFF pages as arrays. tifffile parses and decodes; only the strips or tiles that a box touches are read."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from voxkit.core.errors import VoxkitError, warn
from voxkit.core.geometry import Box, Shape, box_shape, overlap, tile_counts, tiles, whole, within
from voxkit.formats.common.binary import PlainBytes, RawArray, require_plausible
from voxkit.formats.common.errors import cut_short, reading
from voxkit.formats.common.file_source import Stack
from voxkit.formats.common.process_local import ProcessLocal

_MOST_OPEN = 8


def open_tiff(path: Path) -> Any:
    # Micro-Manager's own index is filled up with zeros where planes are missing; its OME-XML says the same without.
    return tifffile.TiffFile(path, is_mmstack=False, is_ndtiff=False)


def count_pages(path: Path, file: Any) -> int:
    """tifffile stops at a broken link between pages as if the file ended there."""
    count = len(file.pages)
    if not count:
        raise cut_short(path)
    if not (file.is_scanimage or file.is_ndpi):  # these count their pages in other ways
        file.filehandle.seek(file.pages.next_page_offset)
        if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
            raise cut_short(path)
    return count


def is_colour(page: Any) -> bool:
    jpeg = page.compression in (6, 7, 33007, 34892)  # whose decoder turns YCbCr into RGB
    return bool(
        page.photometric == tifffile.PHOTOMETRIC.RGB or (page.photometric == tifffile.PHOTOMETRIC.YCBCR and jpeg)
    )


def is_inverted(page: Any) -> bool:
    """tifffile marks every array of bool as WhiteIsZero unless told otherwise, so there the mark means nothing."""
    return bool(page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and not (page.dtype == bool and page.is_shaped))


def page_letters(page: Any) -> str:
    return str(page.axes.lower().replace("s", "s" if is_colour(page) else "c"))


def _segment(key: Any) -> Shape:
    """One strip or tile, on the five axes of `shaped`: planes of samples, depth, rows, columns, samples of a pixel."""
    if key.is_tiled:
        return (1, key.tiledepth, key.tilelength, key.tilewidth, key.shaped[4])
    return (1, 1, 1 if key.is_final else key.rowsperstrip, *key.shaped[3:])


def check_page(path: Path, page: Any) -> None:
    key = page.keyframe
    if key.dtype is None or min(key.shaped) < 1:
        raise VoxkitError(f"{path} has a page without pixels of a known type; check that the file is whole")
    if key.is_final:
        PlainBytes(path, page.dataoffsets[0]).require(key.nbytes)
        return
    spans = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    if len(spans) < math.prod(tile_counts(key.shaped, _segment(key))):
        raise cut_short(path)
    PlainBytes(path).require(max(start + size for start, size in spans))
    require_plausible(path, max(key.nbytes, math.prod(_segment(key))), sum(page.databytecounts))


def read_page(path: Path, page: Any, box: Box) -> np.ndarray:
    """`box` is on the axes of `shaped`. The file is opened anew, so threads need no lock."""
    key = page.keyframe
    check_page(path, page)
    if key.is_final:
        dtype = key.dtype.newbyteorder(page.parent.byteorder)
        return RawArray(PlainBytes(path, page.dataoffsets[0]), key.shaped, dtype)[box]
    out, counts = np.empty(box_shape(box), key.dtype), tile_counts(key.shaped, _segment(key))
    with path.open("rb") as file:
        for index, place in tiles(key.shaped, _segment(key), box):
            number, part = int(np.ravel_multi_index(index, counts)), overlap(place, box)
            if page.dataoffsets[number] and page.databytecounts[number]:
                file.seek(page.dataoffsets[number])
                data = file.read(page.databytecounts[number])
                pixels = key.decode(data, number, jpegtables=page.jpegtables, jpegheader=key.jpegheader)[0]
                out[within(part, box)] = pixels[None][within(part, place)].reshape(box_shape(part))
            elif key.is_tiled and any(page.databytecounts):
                warn(f"{path} leaves some tiles out, which read as {key.nodata}; check that it is meant to be sparse")
                out[within(part, box)] = key.nodata
            else:
                raise cut_short(path)
    return out


def read_samples(path: Path, page: Any) -> np.ndarray:
    """A whole flat page as (y, x, samples)."""
    pixels = read_page(path, page, whole(page.shaped))
    return np.moveaxis(pixels, 0, -1).reshape(*page.shaped[2:4], -1)


@contextlib.contextmanager
def _open_files() -> Iterator[dict[Path, Any]]:
    files: dict[Path, Any] = {}
    try:
        yield files
    finally:
        for file in files.values():
            file.close()


class TiffPages:
    """The pages of one or more files, of which a few stay open."""

    def __init__(self) -> None:
        self._files = ProcessLocal(_open_files)

    def get(self, path: Path, number: int) -> Any:
        with self._files.held() as files, reading(path, "TIFF"):
            file = files.pop(path, None)
            files[path] = file = open_tiff(path) if file is None else file
            if len(files) > _MOST_OPEN:
                files.pop(next(iter(files))).close()
            try:
                page = file.pages[number]
            except IndexError:
                raise cut_short(path) from None
            _ = page.keyframe.colormap  # tifffile reads it on first use, which must be while the file is ours
            return page

    def stack(self, outer: Shape, inner: Shape, locate: Callable[[int], tuple[Path, int]]) -> Stack:
        """`locate` gives the file and page of each piece, counted in C order over `outer`."""
        first = self.get(*locate(0)).keyframe
        check_page(locate(0)[0], first)
        last_path, last = locate(math.prod(outer) - 1)
        check_page(last_path, self.get(last_path, last))
        alike = [size for size in inner if size > 1] == [size for size in first.shaped if size > 1]

        def read(index: Shape, box: Box) -> np.ndarray:
            path, number = locate(int(np.ravel_multi_index(index, outer)) if outer else 0)
            page = self.get(path, number)
            if (page.keyframe.shaped, page.dtype) != (first.shaped, first.dtype):
                raise VoxkitError(f"{path}: page {number} has another size or type than the first; check the file")
            with reading(path, "TIFF"):
                if not alike:
                    return read_page(path, page, whole(first.shaped)).reshape(inner)[box]
                moved = _moved(box, inner, first.shaped, slice(0, 1))
                return read_page(path, page, moved).reshape(box_shape(box))

        return Stack(
            outer, inner, first.dtype, read, _moved(_segment(first), first.shaped, inner, 1) if alike else None
        )

    def close(self) -> None:
        self._files.close()


def _moved(values: tuple[Any, ...], shape: Shape, other: Shape, filler: Any) -> tuple[Any, ...]:
    """From the axes of `shape` to those of `other`, which differs only in axes of size 1."""
    kept = (value for value, size in zip(values, shape, strict=True) if size > 1)
    return tuple(next(kept) if size > 1 else filler for size in other)
