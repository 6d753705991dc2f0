"""Folders and globs with a stack in each file, one for each time point or channel."""

import dataclasses
import functools
import itertools
import math
from pathlib import Path

import numpy as np

from voxkit.core.errors import VoxkitError, option, warn
from voxkit.core.geometry import AXES, Box, box_shape, on_axes, overlap, tiles, within
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import Source
from voxkit.formats.common.file_names import arrange
from voxkit.formats.common.file_set import STACK_SUFFIXES, is_tiff, members
from voxkit.formats.common.file_source import FileSource
from voxkit.formats.common.omitted import other_files
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import ChoiceError, sizes
from voxkit.formats.registry import open_file
from voxkit.formats.tiff.reader import slice_metadata

_MOST_OPEN = 8


class _Joined:
    """The files' volumes side by side, on the axes `letters`. Most files are opened only when they are read."""

    def __init__(self, grid: np.ndarray, counted: str, options: ReadOptions) -> None:
        """`grid` has the path of each file, over the five axes. Its names count the axes `counted`."""
        self._grid, self.first = grid, _open_member(grid.flat[0], options)
        # Axes that were guessed for the first are given to the rest, which then do not warn again.
        options = dataclasses.replace(options, axes=getattr(self.first, "_order", None))
        self.member = functools.lru_cache(_MOST_OPEN)(functools.partial(_open_like, self.first, options))
        self._shape = tuple(count * size for count, size in zip(grid.shape, self.first.shape, strict=True))
        self.letters = "".join(axis for axis in AXES if axis in counted + self.first.axes)
        self.shape, self.chunks = (on_axes(values, self.letters) for values in (self._shape, self.first.chunk_shape))
        self.dtype, self.sequential = self.first.dtype, self.first.serial

    def __getitem__(self, part: Box) -> np.ndarray:
        given = dict(zip(self.letters, part, strict=True))
        box = tuple(given.get(axis, slice(0, 1)) for axis in AXES)
        out = np.empty(box_shape(box), self.dtype)
        for index, tile in tiles(self._shape, self.first.shape, box):
            shared = overlap(tile, box)
            out[within(shared, box)] = self.member(self._grid[index]).read(within(shared, tile))
        return out.reshape(box_shape(part))

    def close(self) -> None:
        self.member.cache_clear()  # a source that is dropped closes its files
        self.first.close()


def _open_member(file: Path, options: ReadOptions) -> Source:
    try:
        return open_file(file, options)
    except ChoiceError:
        raise VoxkitError(f"{file} holds several volumes; open it by itself, with {option('select')}") from None


def _open_like(first: Source, options: ReadOptions, file: Path) -> Source:
    def form(source: Source) -> str:
        return f"{sizes(on_axes(source.shape, source.axes))} ({source.axes}) of {source.dtype}"

    try:
        member = _open_member(file, options)
    except ValueError:  # it has other axes
        member = _open_member(file, dataclasses.replace(options, axes=None))
    if form(member) != form(first):
        raise VoxkitError(
            f"{file} holds {form(member)}, but {Path(first.name).name} holds a stack of {form(first)}; "
            f"move one away, or pick files with {option('pattern')}"
        )
    if (member.meta.slope, member.meta.intercept) != (first.meta.slope, first.meta.intercept):
        raise VoxkitError(f"{file} scales its values otherwise than {Path(first.name).name}; open each by itself")
    if any(not math.isclose(member.meta.spacing.get(a, 1), first.meta.spacing.get(a, 1), rel_tol=1e-3) for a in "zyx"):
        warn(f"{file.parent}: its stacks differ in spacing, and that of {Path(first.name).name} is used")
    return member


def open_source(path: Path, options: ReadOptions) -> Source:
    return open_stacks(path, [file for file in members(path) if file.name.lower().endswith(STACK_SUFFIXES)], options)


def open_stacks(path: Path, files: list[Path], options: ReadOptions) -> Source:
    counts, files, names = arrange(path, files, options.pattern, stacks=True)
    grid = np.array([file.absolute() for file in files], object).reshape([counts.get(axis, 1) for axis in AXES])
    joined = _Joined(grid, "".join(counts), ReadOptions(select=options.select))
    by_size = sorted(grid.flat, key=lambda file: file.stat().st_size)
    for file in {by_size[0], by_size[-1]}:  # one that is unlike the rest is most likely one of these
        joined.member(file)
    meta = _metadata([joined.member(file).meta for file in grid[0, :, 0, 0, 0]], joined.first.shape[1], names)
    if "t" not in meta.spacing and is_tiff(files[0]) and (step := (own := slice_metadata(files[0])).spacing.get("t")):
        meta = dataclasses.replace(meta, spacing=meta.spacing | {"t": step}, units=own.units | meta.units)
    source = FileSource(path, "a stack", joined, joined.letters, options, meta, files, close=joined.close)
    source.omitted = (*other_files(path, files), *joined.first.omitted)
    return source


def _metadata(metas: list[Metadata], each: int, names: tuple[str, ...]) -> Metadata:
    """From that of the first file of each channel, which holds `each` channels."""
    channels = tuple(itertools.chain.from_iterable(meta.channels or (Channel(),) * each for meta in metas))
    if len(names) == len(channels):
        channels = tuple(Channel(own.name or name, own.color) for own, name in zip(channels, names, strict=True))
    extra = metas[0].extra
    if len(metas) > 1:  # display ranges and tables are those of one channel
        extra = {key: value for key, value in extra.items() if key not in ("imagej", "ome")}
    lossy = next(({"lossy": meta.extra["lossy"]} for meta in metas if "lossy" in meta.extra), {})
    return dataclasses.replace(metas[0], channels=channels, rgb=metas[0].rgb and len(metas) == 1, extra=extra | lossy)
