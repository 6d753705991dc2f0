"""What the portable codec wrote to a URL, and other Zarr arrays and OME-Zarr images there.

A web server need not list a folder, so only what the attributes name is found.
"""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.core.geometry import Box, box_shape, overlap, tiles, within
from voxkit.core.location import Location, RemoteError, Url, is_hdf5_name
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.formats.common.errors import missing_member, reading
from voxkit.formats.common.export import KEY
from voxkit.formats.common.file_source import FileSource, axis_names, letters_of
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import Choice, choose
from voxkit.formats.zarr.groups import ZarrNode, optional_node, read_node

_MOST_DEPTH, _MOST_SERIES = 3, 10_000


def open_url(url: Url, options: ReadOptions) -> Source:
    with reading(url, "a store"):
        source = _hdf5(url, options) if is_hdf5_name(url) else _zarr(url, options)
    if source is None:
        raise VoxkitError(f"{url} holds no finished store; check the name, and download files of other formats first")
    return source


def _below(url: Location, path: str) -> Location:
    if ".." in path.split("/"):
        raise VoxkitError(f"{url} names {path}, which lies outside it; give that part's own URL")
    return url / path.strip("/")


def _images(node: ZarrNode, depth: int = 0) -> Iterator[ZarrNode]:
    """Itself, or those of a plate, a well or a collection of series."""
    attributes = node.attributes
    if node.is_array or attributes.get("multiscales"):
        yield node
    elif depth < _MOST_DEPTH:
        for part in node.members:
            if not (child := read_node(_below(node.location, part))):
                raise missing_member(node.location, part)
            yield from _images(child, depth + 1)
        for number in range(_MOST_SERIES * ("bioformats2raw.layout" in attributes and "plate" not in attributes)):
            if not (child := read_node(node.location / str(number))):
                break
            yield from _images(child, depth + 1)


def _zarr(url: Url, options: ReadOptions) -> Source | None:
    named = read_node(_below(url, options.select)) if options.select else None
    if not (start := named or read_node(url)):
        return None
    choices = [Choice(str(image.location)[len(str(url)) + 1 :] or ".", "", image) for image in _images(start)]
    image = choose(url, choices, None if named else options.select, "arrays").value
    group, number = image, 0
    if image.is_array and (parent := _parent(image)):
        paths = [level["path"] for level in parent.attributes["multiscales"][0]["datasets"]]
        group, number = (parent, paths.index(image.location.name)) if image.location.name in paths else (image, 0)
    source = _RemoteZarrSource(url, group, number, options)
    labels = None if image.is_array else optional_node(image.location / "labels")
    source.omitted = (
        *(f"the image {choice.name}" for choice in choices if choice.value is not image),
        *([f"the other parts beside {options.select}"] if named and not image.is_array else []),
        *(f"labels/{name}" for name in (labels.attributes.get("labels") or [""] if labels else [])),
    )
    return source


def _parent(array: ZarrNode) -> ZarrNode | None:
    parent = optional_node(array.location.parent) if array.location.parent != array.location else None
    return parent if parent and parent.attributes.get("multiscales") else None


class _RemoteZarrSource(FileSource):
    """A level of an image, or a plain array."""

    def __init__(self, url: Url, node: ZarrNode, number: int, options: ReadOptions) -> None:
        import zarr

        from voxkit.formats.zarr.reader import EveryChunk, level_description, ome_windows, refuse_pickles
        from voxkit.formats.zarr.url_store import UrlStore

        self._opening = url, node, number, options
        self._levels = [] if node.is_array else node.attributes["multiscales"][0]["datasets"]
        folder = node.location if node.is_array else _below(node.location, self._levels[number]["path"])
        try:
            array = zarr.open_array(UrlStore(cast(Url, folder)), mode="r", zarr_format=3 if node.version == 3 else 2)
        except FileNotFoundError:
            raise missing_member(url, folder.name) from None
        refuse_pickles(url, array)
        letters, meta = letters_of(axis_names(array), array.shape), Metadata()
        if self._levels:
            letters, meta = level_description(node.attributes, node.attributes["multiscales"][0], number, array)
        chunks = EveryChunk(url, folder, array) if KEY in node.attributes else array
        super().__init__(url, "Zarr", chunks, letters, options, meta)
        self.checksummed = isinstance(chunks, EveryChunk) and chunks.checksummed
        self.meta = dataclasses.replace(self.meta, windows=ome_windows(node.attributes, self))
        self.image_group = node.location if self._levels and not number and not options.axes else None

    def coarser(self) -> Source | None:
        """A level that is missing or unsound ends the pyramid, as the finer ones serve without it."""
        url, node, number, options = self._opening
        if number + 1 >= len(self._levels):
            return None
        try:
            with reading(url, "Zarr"), warnings.catch_warnings(action="ignore"):
                level = _RemoteZarrSource(url, node, number + 1, options)
        except RemoteError:
            raise
        except VoxkitError:
            return None
        level.meta = dataclasses.replace(self.meta, spacing=level.meta.spacing, positions=None, slice_scaling=None)
        level.pyramid_level = self.pyramid_level + 1
        alike = (level.shape[:2], level.dtype) == (self.shape[:2], self.dtype)
        return level if alike and level.nbytes < self.nbytes else None


class _FetchedDataset:
    """A dataset in a `RangeFile`. It is read a chunk at a time, since each fetch begins a read again."""

    def __init__(self, dataset: Any, ranges: Any) -> None:
        self._dataset, self._ranges = dataset, ranges
        self.shape, self.dtype, self.chunks = dataset.shape, dataset.dtype, dataset.chunks or dataset.shape

    def __getitem__(self, box: Box) -> np.ndarray:
        out = np.empty(box_shape(box), self.dtype)
        for _, tile in tiles(self.shape, self.chunks, box):
            part = overlap(tile, box)
            out[within(part, box)] = self._ranges.fetching(functools.partial(self._dataset.__getitem__, part))
        return out


def _hdf5(url: Url, options: ReadOptions) -> Source | None:
    import h5py

    from voxkit.core.hdf5_io import RangeFile
    from voxkit.formats.hdf5.reader import describe_dataset

    ranges = RangeFile(url.read_range)
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(ranges.fetching(lambda: h5py.File(ranges, "r")))
        if not ranges.fetching(lambda: KEY in getattr(file.get("volume"), "attrs", ())):
            return None
        image = ranges.fetching(lambda: describe_dataset(url, file["volume"]))
        array = ranges.fetching(lambda: _FetchedDataset(image.array, ranges))
        source = FileSource(url, "HDF5", array, image.letters, options, image.meta, close=stack.pop_all().close)
    source.checksummed = True
    return source
