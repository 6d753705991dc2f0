"""A TIFF page as it is meant to be seen: upright, and with its palette looked up."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.formats.common.image import ORIENTATION, LazyImage, PixelLayout, StackError, upright
from voxkit.formats.tiff.metadata import palette, ramp_colour
from voxkit.formats.tiff.pages import check_page, count_pages, is_colour, is_inverted, open_tiff, read_samples

_MOST_CHANNELS = 64  # of a slice file that has a page for each


def needs_conversion(page: Any) -> bool:
    """Whether a page of a plain TIFF is meant to be seen otherwise than it is stored."""
    return page.tags.valueof(ORIENTATION) in range(2, 9) or (palette(page) is not None and not ramp_colour(page))


def page_image(path: Path, page: Any, measured: bool = False) -> LazyImage:
    """The pages of microscope files are `measured`: their palette is only a way to show them."""
    check_page(path, page)
    alpha = bool(page.extrasamples) and page.extrasamples[-1] in (1, 2) and page.samplesperpixel in (2, 4)
    rgb = is_colour(page)
    alpha = alpha or (rgb and page.samplesperpixel == 4)
    layout = PixelLayout(
        page.imagelength, page.imagewidth, page.samplesperpixel, page.dtype, alpha, rgb, is_inverted(page)
    )
    read: Callable[[], np.ndarray] = functools.partial(read_samples, path, page)
    if measured:
        return LazyImage(layout, read)
    if (table := palette(page)) is not None and not ramp_colour(page) and page.samplesperpixel == 1:
        table = table[:, :1] if (table == table[:, :1]).all() else table
        layout = dataclasses.replace(layout, samples=table.shape[1], dtype=table.dtype, rgb=table.shape[1] == 3)
        read = lambda: np.take(table, read_samples(path, page)[..., 0], axis=0)  # noqa: E731
    return upright(layout, read, page.tags.valueof(ORIENTATION))


def _holds_stack(file: Any, pages: list[Any]) -> bool:
    """Several pages are one slice only if they are its channels. A single page may stand for many."""
    if pages[0].imagedepth > 1:
        return True
    if len(pages) > 1:
        return bool(file.series[0].axes != "CYX")
    return bool((file.is_imagej or file.is_shaped) and file.series[0].is_truncated)


def open_tiff_image(path: Path) -> LazyImage:
    with open_tiff(path) as file:
        pages = [file.pages[number] for number in range(min(count_pages(path, file), _MOST_CHANNELS + 1))]
        pages = [page for page in pages if not page.is_reduced] or pages
        measured = file.is_imagej or file.is_ome
        pictures = [page_image(path, page, measured) for page in pages]
        if _holds_stack(file, pages):
            raise StackError(f"{path} holds a stack, not one slice; move it away, or open it by itself")
    if len(pictures) == 1:
        return pictures[0]
    layout = dataclasses.replace(pictures[0].layout, samples=len(file.series[0]))
    return LazyImage(layout, lambda: np.concatenate([picture.read() for picture in pictures], axis=-1))
