"""Zarr v2 and v3 that is not a store: plain arrays, groups of them, and OME-Zarr images, plates and collections."""

import contextlib
import dataclasses
import json
import math
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from voxkit.core.errors import VoxkitError
from voxkit.core.geometry import Box, Shape, tile_counts, tiles
from voxkit.core.location import Location, read_or_empty, read_range
from voxkit.core.lossy_mark import marked
from voxkit.core.metadata import Channel, Metadata, sound_windows
from voxkit.core.ngff import CHUNK_CHECKSUMS, IMAGE_LABEL, TRANSLATION, translation, value_limits
from voxkit.core.source import Source
from voxkit.formats.common.errors import missing_member, reading
from voxkit.formats.common.export import KEY, unpack
from voxkit.formats.common.file_set import is_clutter, is_zarr, natural_key
from voxkit.formats.common.file_source import FileSource, axis_names, letters_of
from voxkit.formats.common.levels import level_metadata
from voxkit.formats.common.omitted import listed
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import Choice, choose, sizes
from voxkit.formats.common.units import hex_color, unit_names

_MOST_DEPTH = 8


def open_source(path: Path, options: ReadOptions) -> Source:
    root = path.resolve()
    picked = (root / options.select.strip("/")).resolve() if options.select else root
    named = picked != root and picked.is_relative_to(root) and is_zarr(picked)
    start = picked if named else root
    choices = [
        Choice(folder.relative_to(root).as_posix(), sizes(_open(path, level).shape), level)
        for folder, level in _images(path, start)
    ]
    choice = choose(path, choices, None if named else options.select, "arrays")
    source = _ZarrSource(path, choice.value, options)
    source.omitted = listed("other parts", list(_others(root, choice.value)))
    if not (real := choice.value.resolve()).is_relative_to(root):  # a link leads out of the folder
        source.files += (real,)
    return source


def _others(root: Path, array: Path) -> Iterator[str]:
    """What lies beside the way from `root` to the array, such as labels. The array's other levels do not count."""
    for folder in reversed([parent for parent in array.parents if parent.is_relative_to(root)]):
        scales = _attributes(folder).get("multiscales", ())
        pyramids = [[folder / level["path"] for level in scale["datasets"]] for scale in scales]
        own = {array, *(level for levels in pyramids if array in levels for level in levels)}
        for child in sorted(folder.iterdir(), key=lambda child: natural_key(child.name)):
            if child.is_dir() and not is_clutter(child.name) and not any(level.is_relative_to(child) for level in own):
                inner = _attributes(child).get("labels") if child.name == "labels" else None
                name = child.relative_to(folder if folder == array.parent else root).as_posix()
                if isinstance(inner, list) and (inner or not any(map(Path.is_dir, child.iterdir()))):
                    yield from (f"{name}/{label}" for label in inner)
                else:
                    yield name


class _ZarrSource(FileSource):
    """The array in `folder`, which is `path` or lies in it."""

    def __init__(self, path: Path, folder: Path, options: ReadOptions) -> None:
        self._opening = path, folder, options
        array = _open(path, folder)
        refuse_pickles(path, array)
        letters, meta = _described(folder, array)
        attributes = _attributes(folder.parent)
        chunks = EveryChunk(path, folder, array) if KEY in attributes else array
        super().__init__(path, "Zarr", chunks, letters, options, meta)
        self.checksummed = isinstance(chunks, EveryChunk) and chunks.checksummed
        self.meta = dataclasses.replace(self.meta, windows=ome_windows(attributes, self))
        finest = [scales["datasets"][0]["path"] for scales in attributes.get("multiscales", ())]
        self.image_group = folder.parent if finest[:1] == [folder.name] and not options.axes else None

    def coarser(self) -> Source | None:
        """A level that cannot be opened ends the pyramid, as the finer ones serve without it."""
        path, folder, _ = self._opening
        with contextlib.suppress(VoxkitError), reading(path, "Zarr"), warnings.catch_warnings(action="ignore"):
            for parent in folder.parents[:2]:
                for scales in _attributes(parent).get("multiscales", ()):
                    levels = [parent / level["path"] for level in scales["datasets"]]
                    if folder in levels[:-1]:
                        return self._at(levels[levels.index(folder) + 1])
        return None

    def _at(self, folder: Path) -> Source | None:
        path, _, options = self._opening
        level = _ZarrSource(path, folder, options)
        steps, extra = level.meta.spacing, level.meta.extra
        level.meta = dataclasses.replace(self.meta, spacing=steps, extra=extra, positions=None, slice_scaling=None)
        level.pyramid_level = self.pyramid_level + 1
        alike = (level.shape[:2], level.dtype) == (self.shape[:2], self.dtype)
        return level if alike and level.nbytes < self.nbytes else None


class EveryChunk:
    """An array of which voxkit wrote every chunk, so that a missing one is lost. zarr would take it for empty."""

    def __init__(self, name: object, folder: Location, array: Any) -> None:
        self._name, self._folder, self._array = name, folder, array
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, array.chunks
        self._file_shape = array.shards or array.chunks
        self._checksums = read_or_empty(folder / CHUNK_CHECKSUMS) if array.metadata.zarr_format == 2 else b""
        self.checksummed = array.metadata.zarr_format == 3 or bool(self._checksums)

    def __getitem__(self, box: Box) -> Any:
        for index, _ in tiles(self.shape, self._file_shape, box):
            file = self._folder / (key := self._array.metadata.encode_chunk_key(index))
            try:
                data = file.read_bytes() if self._checksums else read_range(file, 0, 1)
            except (FileNotFoundError, NotADirectoryError):
                raise missing_member(self._name, f"chunk {key}") from None
            if not data or (self._checksums and zlib.crc32(data) != self._checksum(index)):
                raise ValueError(f"its chunk {key} was edited or damaged")
        return self._array[box]

    def _checksum(self, index: Shape) -> int:
        return int(np.frombuffer(self._checksums, "<u4").reshape(tile_counts(self.shape, self._file_shape))[index])


def refuse_pickles(name: object, array: Any) -> None:
    if "pickle" in json.dumps({k: v for k, v in array.metadata.to_dict().items() if k != "attributes"}, default=repr):
        raise VoxkitError(f"{name} holds pickled data, which could run code; save it with another codec")


def _open(path: Path, folder: Path) -> Any:
    if not is_zarr(folder):
        raise missing_member(path, folder.name)
    return zarr.open_array(folder, mode="r")


def _document(folder: Path, name: str) -> Any:
    return json.loads((folder / name).read_bytes()) if (folder / name).is_file() else {}


def _attributes(folder: Path) -> dict[str, Any]:
    """OME-Zarr 0.5 keeps under "ome" what 0.4 kept at the top."""
    attributes = _document(folder, "zarr.json").get("attributes") or _document(folder, ".zattrs")
    return {**attributes, **attributes.get("ome", {})}


def _images(path: Path, folder: Path, depth: int = 0) -> Iterator[tuple[Path, Path]]:
    """The folder of each image, and of its finest array."""
    attributes, document = _attributes(folder), _document(folder, ".zarray") or _document(folder, "zarr.json")
    if "shape" in document:
        if len(document["shape"]) > 1 or not depth:
            yield folder, folder
    elif attributes.get("multiscales"):
        yield folder, folder / attributes["multiscales"][0]["datasets"][0]["path"]
    elif depth < _MOST_DEPTH:
        parts = attributes.get("plate", {}).get("wells", []) + attributes.get("well", {}).get("images", [])
        if absent := [item["path"] for item in parts if not is_zarr(folder / item["path"])]:
            raise missing_member(path, absent[0])
        for child in sorted(folder.iterdir(), key=lambda child: natural_key(child.name)):
            if child.is_dir() and not is_clutter(child.name):
                yield from _images(path, child, depth + 1)


def _described(folder: Path, array: Any) -> tuple[str, Metadata]:
    """By the OME-Zarr image that has this array as a level, or else by the array itself."""
    for parent in folder.parents[:2]:
        attributes = _attributes(parent)
        for scales in attributes.get("multiscales", ()):
            for number, level in enumerate(scales["datasets"]):
                if parent / level["path"] == folder:
                    return level_description(attributes, scales, number, array)
    return letters_of(axis_names(array), array.shape), Metadata()


def level_description(
    attributes: dict[str, Any], scales: dict[str, Any], number: int, array: Any
) -> tuple[str, Metadata]:
    letters, meta = _ome_description(attributes, scales, scales["datasets"][number], array)
    embedded = attributes.get(KEY)
    if own := attributes.get("voxkit"):  # a store in a plate, whose bricks zarr decodes
        embedded = json.dumps({"axes": letters, **marked(Metadata.from_json(own["metadata"]), own["coding"]).to_json()})
    if not number or not embedded:
        return letters, _with_embedded(embedded, meta)
    finest = _ome_description(attributes, scales, scales["datasets"][0], array)[1]
    return letters, level_metadata(_with_embedded(embedded, finest), meta.spacing)


def _with_embedded(text: str | None, native: Metadata) -> Metadata:
    """The translation is the file's own, as another tool may have moved the image."""
    meta = unpack(text, native)[0]
    before, now = translation(meta), translation(native)
    if all(math.isclose(before.get(axis, 0), now.get(axis, 0)) for axis in "tzyx"):
        return meta
    return dataclasses.replace(meta, extra=meta.extra | {TRANSLATION: native.extra.get(TRANSLATION, {})})


def _start(letters: str, changes: list[dict[str, Any]]) -> dict[str, float]:
    """Where the first voxel lies after all the changes, each of which acts on the result of those before."""
    start = [0.0] * len(letters)
    for change in changes:
        if "scale" in change:
            start = [at * float(factor) for at, factor in zip(start, change["scale"], strict=True)]
        elif "translation" in change:
            start = [at + float(shift) for at, shift in zip(start, change["translation"], strict=True)]
    return {axis: at for axis, at in zip(letters, start, strict=True) if axis in "tzyx" and at and math.isfinite(at)}


def _ome_description(
    attributes: dict[str, Any], scales: dict[str, Any], level: dict[str, Any], array: Any
) -> tuple[str, Metadata]:
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in scales.get("axes", "tczyx")]
    names = [axis["type"] if axis.get("type") in ("time", "channel") else axis["name"] for axis in axes]
    letters = letters_of(names, array.shape)
    changes = [*level.get("coordinateTransformations", ()), *scales.get("coordinateTransformations", ())]
    factors = [change["scale"] for change in changes if "scale" in change]
    steps = [math.prod(map(float, parts)) for parts in zip(*factors, strict=True)]
    spacing = dict(zip(letters, steps, strict=True)) if steps else {}
    units = unit_names({letter: axis.get("unit") for letter, axis in zip(letters, axes, strict=False)})
    if spacing.get("t") == 1 and "t" not in units:  # the format demands a scale, known or not
        del spacing["t"]
    shown = attributes.get("omero", {}).get("channels", ())
    channels = tuple(Channel(str(channel.get("label") or ""), hex_color(channel.get("color"))) for channel in shown)
    usable = {axis: abs(step) for axis, step in spacing.items() if 0 < abs(step) < math.inf}
    start = {axis: at / usable.get(axis, 1.0) for axis, at in _start(letters, changes).items()}
    extra: dict[str, Any] = {TRANSLATION: start} if start else {}
    if isinstance(label := attributes.get(IMAGE_LABEL), dict):
        finite = json.loads(json.dumps(label), parse_constant=lambda _: None)  # no store can hold NaN
        extra[IMAGE_LABEL] = {key: value for key, value in finite.items() if key != "version"}
    return letters, Metadata(spacing, units, channels=channels, extra=extra)


def ome_windows(attributes: dict[str, Any], source: Source) -> list[list[float]] | None:
    """Those that somebody chose."""
    with contextlib.suppress(LookupError, TypeError):
        windows = [[shown["window"]["start"], shown["window"]["end"]] for shown in attributes["omero"]["channels"]]
        if len(windows) == source.shape[1] and list(value_limits(source.dtype)) not in windows:
            return sound_windows(windows)
    return None
