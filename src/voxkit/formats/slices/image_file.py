"""One image file as it is meant to be seen: upright, and with its palette looked up."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin

from voxkit.core.errors import VoxkitError
from voxkit.formats.common.binary import require_plausible
from voxkit.formats.common.file_set import is_tiff
from voxkit.formats.common.read_options import reading
from voxkit.formats.tiff.metadata import palette, ramp_colour
from voxkit.formats.tiff.pages import check_page, count_pages, is_colour, open_tiff, read_samples

_MOST_CHANNELS = 64  # of a slice file that has a page for each
_ORIENTATION = 274  # the tag, in TIFF and EXIF alike
# Image.open would refuse large slices, whatever the size of their file.
_PLUGINS = {b"\x89P": PngImagePlugin.PngImageFile, b"\xff\xd8": JpegImagePlugin.JpegImageFile}
_PLUGINS |= {b"BM": BmpImagePlugin.BmpImageFile}


@dataclasses.dataclass(frozen=True)
class Layout:
    height: int
    width: int
    samples: int
    dtype: np.dtype
    alpha: bool = False  # the last sample is opacity
    rgb: bool = False


@dataclasses.dataclass(frozen=True)
class Picture:
    layout: Layout
    read: Callable[[], np.ndarray]  # (y, x, samples)


def open_picture(path: Path) -> Picture:
    """Reads only the header, and leaves no file open."""
    with reading(path, "an image"):
        return _tiff_picture(path) if is_tiff(path) else _pillow_picture(path)


def _upright(layout: Layout, read: Callable[[], np.ndarray], orientation: Any) -> Picture:
    if orientation not in range(2, 9):
        return Picture(layout, read)

    def turn() -> np.ndarray:
        pixels = read().swapaxes(0, 1) if orientation > 4 else read()
        return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]

    turned = dataclasses.replace(layout, height=layout.width, width=layout.height)
    return Picture(turned if orientation > 4 else layout, turn)


def needs_looking_up(page: Any) -> bool:
    """Whether a page of a plain TIFF is meant to be seen otherwise than it is stored."""
    return page.tags.valueof(_ORIENTATION) in range(2, 9) or (palette(page) is not None and not ramp_colour(page))


def page_picture(path: Path, page: Any, measured: bool = False) -> Picture:
    """The pages of microscope files are `measured`: their palette is only a way to show them."""
    check_page(path, page)
    alpha = bool(page.extrasamples) and page.extrasamples[-1] in (1, 2) and page.samplesperpixel in (2, 4)
    rgb = is_colour(page)
    alpha = alpha or (rgb and page.samplesperpixel == 4)
    layout = Layout(page.imagelength, page.imagewidth, page.samplesperpixel, page.dtype, alpha, rgb)
    read: Callable[[], np.ndarray] = functools.partial(read_samples, path, page)
    if measured:
        return Picture(layout, read)
    if (table := palette(page)) is not None and not ramp_colour(page) and page.samplesperpixel == 1:
        table = table[:, :1] if (table == table[:, :1]).all() else table
        layout = dataclasses.replace(layout, samples=table.shape[1], dtype=table.dtype, rgb=table.shape[1] == 3)
        read = lambda: np.take(table, read_samples(path, page)[..., 0], axis=0)  # noqa: E731
    return _upright(layout, read, page.tags.valueof(_ORIENTATION))


def _holds_stack(file: Any, pages: list[Any]) -> bool:
    """Several pages are one slice only if they are its channels. A single page may stand for many."""
    if pages[0].imagedepth > 1:
        return True
    if len(pages) > 1:
        return bool(file.series[0].axes != "CYX")
    return bool((file.is_imagej or file.is_shaped) and file.series[0].is_truncated)


def _tiff_picture(path: Path) -> Picture:
    with open_tiff(path) as file:
        pages = [file.pages[number] for number in range(min(count_pages(path, file), _MOST_CHANNELS + 1))]
        pages = [page for page in pages if not page.is_reduced] or pages
        measured = file.is_imagej or file.is_ome
        pictures = [page_picture(path, page, measured) for page in pages]
        if _holds_stack(file, pages):
            raise VoxkitError(f"{path} holds a stack, not one slice; open that file by itself")
    if len(pictures) == 1:
        return pictures[0]
    layout = dataclasses.replace(pictures[0].layout, samples=len(file.series[0]))
    return Picture(layout, lambda: np.concatenate([picture.read() for picture in pictures], axis=-1))


def _pillow_picture(path: Path) -> Picture:
    with path.open("rb") as file:
        start = file.read(26)
    if start[:2] not in _PLUGINS:
        raise ValueError("it is no TIFF, PNG, JPEG or BMP")
    plugin: Any = _PLUGINS[start[:2]]
    with plugin(path) as image:
        if image.format == "PNG" and image.n_frames > 1:
            raise VoxkitError(f"{path} is an animation, not one slice; save its frames as a folder")
        require_plausible(path, image.width * image.height, path.stat().st_size)
        deep = image.format == "PNG" and start[24] == 16
        mode = {0: "L", 2: "RGB", 4: "LA", 6: "RGBA"}[start[25]] if deep else _shown_mode(image)
        dtype = np.dtype(np.uint16 if deep else bool if mode == "1" else np.uint8)
        layout = Layout(image.height, image.width, len(mode), dtype, mode.endswith("A"), mode.startswith("RGB"))
        exif = Image.Exif()
        exif.load(image.info.get("exif", b""))

    def read() -> np.ndarray:
        if deep:  # Pillow cuts 16-bit colour to 8 bits
            return np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))[..., : len(mode)]
        with plugin(path) as image:
            pixels = np.atleast_3d(np.asarray(image if image.mode == mode else image.convert(mode)))
        return pixels.view(np.uint8) != 0 if mode == "1" else pixels  # Pillow's true is 255

    return _upright(layout, read, exif.get(_ORIENTATION))


def _shown_mode(image: Any) -> str:
    if image.mode != "P":
        return str(image.mode if image.mode in ("1", "L", "LA", "RGBA") else "RGB")
    if "transparency" in image.info:
        return "RGBA"
    table = np.frombuffer(image.palette.palette, np.uint8).reshape(-1, len(image.palette.rawmode or "RGB"))[:, :3]
    return "L" if (table == table[:, :1]).all() else "RGB"
