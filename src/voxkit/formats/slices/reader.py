"""Folders and globs of slices, one image file to a slice, and single images."""

import collections
import dataclasses
from pathlib import Path

import numpy as np

from voxkit.core.errors import VoxkitError, option, warn
from voxkit.core.geometry import Box, Shape
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import Source
from voxkit.formats.common.errors import reading
from voxkit.formats.common.file_names import arrange, candidates, matching, without_extras
from voxkit.formats.common.file_set import IMAGE_SUFFIXES, is_tiff, without_strays
from voxkit.formats.common.file_source import FileSource, Stack
from voxkit.formats.common.image import PixelLayout, StackError
from voxkit.formats.common.omitted import other_files
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.slices.image_file import open_image
from voxkit.formats.slices.stacks import open_stacks
from voxkit.formats.tiff.reader import slice_metadata


class _SliceFolder(FileSource):
    slice_files = True

    def __init__(self, path: Path, files: list[Path], options: ReadOptions) -> None:
        layout = _common_layout(path, files)
        colour = layout.samples > 1
        counts, files, names = (
            ({}, files, ()) if path.is_file() else arrange(path, files, options.pattern, colour=colour)
        )
        if colour and counts.get("c", 1) > 1:
            raise VoxkitError(
                f"{path}: each of its files has {layout.samples} channels already; "
                f"pick one number in place of {{c}} in {option('pattern')}"
            )
        counts = {axis: count for axis, count in counts.items() if not (colour and axis == "c")}
        self._grid = grid = np.array([file.absolute() for file in files], object).reshape(tuple(counts.values()))
        self._layout = layout
        inner = (layout.height, layout.width, layout.samples)[: 2 + (layout.samples > 1)]

        def read(index: Shape, box: Box) -> np.ndarray:
            pixels = _read(grid[index], layout)
            if pixels.shape[:2] != inner[:2]:
                raise VoxkitError(_other_size(grid[index], pixels.shape, layout))
            return pixels.reshape(inner)[box]

        meta = slice_metadata(files[0]) if is_tiff(files[0]) else Metadata()
        if names:
            meta = dataclasses.replace(meta, channels=tuple(map(Channel, names)))
        if not layout.inverted:
            meta = dataclasses.replace(meta, extra={key: v for key, v in meta.extra.items() if key != "inverted"})
        letters = "".join(counts) + ("yxs" if layout.rgb else "yxc")[: len(inner)]
        super().__init__(path, "an image", Stack(grid.shape, inner, layout.dtype, read), letters, options, meta, files)
        self.omitted = other_files(path, files)

    def _files_at(self, t: int, z: int) -> list[Path]:
        """One, or one for each channel. None if the option `axes` has cut the files up another way."""
        outer, inner = self._order[: self._grid.ndim], self._order[self._grid.ndim :]
        if inner not in ("yx", "yxc") or len(inner) != 2 + (self._layout.samples > 1):
            return []
        return list(np.ravel(self._grid[tuple({"t": t, "z": z}.get(axis, slice(None)) for axis in outer)]))

    def slice_file(self, t: int, z: int) -> Path | None:
        return next(iter(self._files_at(t, z)), None)

    def slice_size(self, t: int, z: int) -> tuple[int, int]:
        if len(files := self._files_at(t, z)) != 1:
            return super().slice_size(t, z)
        layout = open_image(files[0]).layout
        return layout.height, layout.width

    def read_slice(self, t: int, z: int) -> np.ndarray:
        if len(files := self._files_at(t, z)) == 1 and self._close.alive:
            pixels = _read(files[0], self._layout)
            self._stamps.check(files)
            return np.moveaxis(pixels, -1, 0)
        return super().read_slice(t, z)


def open_source(path: Path, options: ReadOptions) -> Source:
    if path.is_file():
        return _SliceFolder(path, [path], options)
    files = [file for file in candidates(path, options.pattern) if file.suffix.lower() in IMAGE_SUFFIXES]
    if options.pattern is None:
        files = without_extras(path, without_strays(path, files))
    else:
        files = list(matching(path, files, options.pattern))
    try:
        open_image(files[0])
    except StackError:
        return open_stacks(path, files, options)
    return _SliceFolder(path, files, options)


def _other_size(file: Path, shape: Shape, usual: PixelLayout) -> str:
    return (
        f"{file} is {shape[1]} wide and {shape[0]} high, but other slices are {usual.width} and {usual.height}; "
        "move it away, or run voxkit align"
    )


def _common_layout(path: Path, files: list[Path]) -> PixelLayout:
    """The usual size. Colour if any slice has it, and opacity only if all have."""
    layouts = {file: open_image(file).layout for file in files}
    usual = collections.Counter(layouts.values()).most_common(1)[0][0]
    alpha = all(layout.alpha for layout in layouts.values())
    colours = 3 if any(layout.rgb for layout in layouts.values()) else usual.samples - usual.alpha
    rgb = colours == 3 and any(layout.rgb for layout in layouts.values())
    common = dataclasses.replace(usual, samples=colours + alpha, alpha=alpha, rgb=rgb)
    for file, layout in layouts.items():
        if layout.dtype != usual.dtype or layout.samples - layout.alpha not in ((1, 3) if rgb else (colours,)):
            raise VoxkitError(
                f"{file} has {layout.samples} {layout.dtype} to a pixel, but other slices have {usual.samples} "
                f"{usual.dtype}; move it away or convert it"
            )
    if odd := [file for file, layout in layouts.items() if layout.inverted != usual.inverted]:
        warn(f"{path}: its slices differ in whether 0 is white or black, as {odd[0].name} does; their values are kept")
    if grey := [file for file, layout in layouts.items() if layout.samples - layout.alpha < colours]:
        warn(f"{path} mixes colour slices with grey ones, such as {grey[0].name}; those fill all three colours")
    return common


def _read(file: Path, common: PixelLayout) -> np.ndarray:
    """(y, x, samples), with the samples of `common`."""
    picture = open_image(file)
    with reading(file, "an image"):
        pixels = picture.read().astype(common.dtype, casting="equiv", copy=False)
    colours = picture.layout.samples - picture.layout.alpha
    if picture.layout.alpha and not common.alpha:
        if (pixels[..., -1] != (np.iinfo(common.dtype).max if common.dtype.kind in "iu" else 1)).any():
            warn(f"{file.parent}: only some slices have transparency, so it is left out and their colours are kept")
        pixels = pixels[..., :colours]
    return pixels[..., [0, 0, 0, 1][: common.samples]] if common.rgb and colours == 1 else pixels
