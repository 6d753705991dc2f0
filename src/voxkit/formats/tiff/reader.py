"""Reading TIFF: OME (also over many files), ImageJ, LSM, and plain pages."""

import contextlib
import dataclasses
import math
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from voxkit.core.errors import UsageError, VoxkitError, option, warn
from voxkit.core.geometry import Box, Shape
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.formats.common.binary import PlainBytes, RawArray
from voxkit.formats.common.errors import cut_short, reading
from voxkit.formats.common.export import unpack
from voxkit.formats.common.file_set import TIFF_SUFFIXES, is_tiff, members
from voxkit.formats.common.file_source import FileSource, Stack
from voxkit.formats.common.image import ORIENTATION, turned_metadata
from voxkit.formats.common.omitted import other_choices, other_files
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import Choice, choose, positions, squeezed
from voxkit.formats.tiff import ome_xml
from voxkit.formats.tiff.image import needs_conversion, page_image
from voxkit.formats.tiff.metadata import METADATA_TAG, read_metadata, with_polarity
from voxkit.formats.tiff.pages import TiffPages, count_pages, is_colour, open_tiff, page_letters

_LETTERS = {axis: axis.lower() for axis in "TCZYXS"} | {"E": "c"} | dict.fromkeys("PMRAH", "p")


class _Found(NamedTuple):
    array: Any
    letters: str
    position: Shape
    meta: Metadata
    files: list[Path]
    omitted: tuple[str, ...]


def open_source(path: Path, options: ReadOptions) -> Source:
    if options.pattern is not None and not path.is_file():
        raise UsageError(
            f"{path} is an OME-TIFF set, which says where each file belongs; leave {option('pattern')} out"
        )
    leader = (path if path.is_file() else main_file(path) or path).absolute()
    with contextlib.ExitStack() as stack:
        pages = stack.enter_context(contextlib.closing(TiffPages()))
        if document := _ome_document(leader):
            found = _ome(path, *document, pages, options.select)
        else:
            with open_tiff(leader) as file:
                found = _not_ome(path, file, pages, options)
        files = list(dict.fromkeys([leader, *found.files]))
        others = set() if path.is_file() else {file.absolute() for file in _tiffs(path)} - _set_members(leader)
        if others := others - set(files):
            warn(f"{path}: {min(others).name} is no part of the OME-TIFF set of {leader.name}, so it is left out")
        close = stack.pop_all().close
    source = FileSource(
        path, "TIFF", found.array, found.letters, options, found.meta, files, position=found.position, close=close
    )
    source.omitted = (*found.omitted, *other_files(path, files))
    return source


def _tiffs(path: Path) -> list[Path]:
    return [file for file in members(path) if file.suffix.lower() in TIFF_SUFFIXES]


def main_file(path: Path) -> Path | None:
    """The file to open if a folder or glob holds an OME-TIFF set, not loose slices."""
    for file in [file for file in members(path) if file.suffix.lower() == ".ome"] + _tiffs(path)[:1]:
        with reading(file, "TIFF"):
            if (file.suffix.lower() == ".ome" or is_tiff(file)) and len(_set_members(file)) > 1:
                return file
    return None


def _set_members(leader: Path) -> set[Path]:
    if not (document := _ome_document(leader)):
        return set()
    root, holder = document
    return {(holder.parent / name).absolute() for name in ome_xml.member_names(root) if name}


def _ome_document(path: Path, follow: bool = True) -> tuple[ElementTree.Element, Path] | None:
    """The OME-XML that describes this file, and the file that holds it."""
    if path.suffix.lower() == ".ome":
        root = ElementTree.fromstring(path.read_bytes())
    else:
        with open_tiff(path) as file:
            if not file.is_ome:
                return None
            root = ElementTree.fromstring(file.ome_metadata)
    if follow and (pointer := root.find("{*}BinaryOnly")) is not None:
        return _ome_document(ome_xml.member(path, pointer.attrib["MetadataFile"]), follow=False)
    return root, path


def _ome(name: Path, root: ElementTree.Element, holder: Path, pages: TiffPages, select: str | None) -> _Found:
    choices = []
    for image in root.iterfind("{*}Image[{*}Pixels]"):
        (pixels,) = image.findall("{*}Pixels")
        shape = [size for axis in "tczyx" if (size := ome_xml.size(pixels, axis)) > 1]
        choices += positions(image.get("Name", ""), "?" * len(shape), shape, pixels)
    choice = choose(name, choices, select, "images")
    pixels, data = choice.value, choice.value.find("{*}TiffData")
    if data is None and choice is not choices[0]:
        raise VoxkitError(f"{name} does not say which pages hold {choice}; select another image")
    first = pages.get(
        *((holder, 0) if data is None else (ome_xml.file_of(data, root, holder), int(data.get("IFD", 0))))
    )
    if (first.imagelength, first.imagewidth) != (ome_xml.size(pixels, "y"), ome_xml.size(pixels, "x")):
        raise ValueError("its pages have another size than its OME-XML says")
    counts = {axis: ome_xml.size(pixels, axis) for axis in pixels.attrib["DimensionOrder"].lower()[:1:-1]}
    counts["c"] = max(1, counts["c"] // first.samplesperpixel)

    def count(path: Path) -> int:
        with open_tiff(path) as file:
            return count_pages(path, file)

    places = ome_xml.planes(pixels, root, holder, counts, count)
    array = pages.stack(tuple(counts.values()), first.shape, places.__getitem__)
    meta, axes = unpack(_embedded(holder), with_polarity(ome_xml.metadata(name, root, pixels), first.keyframe))
    letters = squeezed("".join(counts) + page_letters(first), array.shape, axes)
    parts = positions("", letters, array.shape)
    if len(parts) > 1 and len(choices) > 1:
        raise VoxkitError(f"{name} has several channels of colour pixels in each of its images; split it first")
    part = choose(name, parts, select if len(parts) > 1 else None, "colour channels")
    omitted = (*other_choices(choices, choice, "images"), *other_choices(parts, part, "colour channels"))
    return _Found(array, letters, part.position, meta, [holder, *(path for path, _ in places)], omitted)


def _embedded(path: Path) -> str | None:
    if not is_tiff(path):
        return None
    with open_tiff(path) as file:
        return file.pages.first.tags.valueof(METADATA_TAG)


def slice_metadata(path: Path) -> Metadata:
    """What the first file of a folder says about all of them."""
    document = _ome_document(path)
    pixels = document[0].find(".//{*}Pixels") if document else None
    with open_tiff(path) as file:
        page = file.pages.first
        if document and pixels is not None:
            native = with_polarity(ome_xml.metadata(path, document[0], pixels), page)
        else:
            native = read_metadata(file, page)
        meta = unpack(page.tags.valueof(METADATA_TAG), native)[0]
        return meta if file.is_imagej or file.is_ome else turned_metadata(meta, page.tags.valueof(ORIENTATION))


def _not_ome(name: Path, file: Any, pages: TiffPages, options: ReadOptions) -> _Found:
    path, count = name.absolute(), count_pages(name, file)
    every = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    kind = every[0].kind
    if kind in ("generic", "uniform") and file.is_imagej:  # tifffile gave up on the description
        raise cut_short(name)
    # A file that grew by a slice at a time has a series for each.
    grown = kind == "shaped" and len(every) == count > 1 and all(s.shape == s.keyframe.shape for s in every)
    if kind in ("generic", "uniform") and file.is_shaped:
        warn(f"{name} has other pages than its description tells of; check that the file is whole")
    if kind in ("generic", "uniform") or grown or (kind == "shaped" and needs_conversion(every[0].keyframe)):
        return _loose_pages(name, file, pages, count, options.select)
    text, choices = file.pages.first.tags.valueof(METADATA_TAG), []
    for series in every:
        meta, axes = unpack(text, read_metadata(file, series.keyframe))
        shape, names = series.shape, series.axes
        if axes and kind == "imagej":
            shape, names = _hyperstack(shape, names)
        letters = "".join(_LETTERS.get(axis, "?") for axis in names)
        samples = series.keyframe.samplesperpixel
        letters = letters.replace("s", "s" if is_colour(series.keyframe) else "c" if samples > 1 else "?")
        letters = squeezed(letters, shape, axes or (letters.replace("?", "") if kind == "shaped" else ""))
        choices += positions(series.name or "", letters, shape, (series, shape, letters, meta))
    choice = choose(name, choices, options.select, "series")
    series, shape, letters, meta = choice.value
    if (
        kind == "shaped"
        and letters == "syx"
        and "axes" not in file.shaped_metadata[file.series.index(series)]
        and not options.axes
    ):
        warn(f"{name} is marked as colour planes, and is read so; if they are slices, pass {option('axes', 'zyx')}")
    omitted = other_choices(choices, choice, "series")
    return _Found(_series_array(path, series, shape, pages), letters, choice.position, meta, [], omitted)


def _hyperstack(shape: Shape, names: str) -> tuple[Shape, str]:
    """With the axes of size 1 that tifffile leaves out."""
    sizes = dict.fromkeys("TZCYX", 1) | dict(zip(names, shape, strict=True))
    return (tuple(sizes.values()), "".join(sizes)) if set(names) <= set("TZCYXS") else (shape, names)


def _series_array(path: Path, series: Any, shape: Shape, pages: TiffPages) -> Any:
    if series.dataoffset is not None:  # all in a row, perhaps with a directory entry for the first slice only
        return RawArray(PlainBytes(path, series.dataoffset), shape, series.dtype.newbyteorder(series.parent.byteorder))
    depth = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= series.keyframe.size)
    if len(series) != math.prod(shape[:depth]) or None in (members := list(series)):
        raise cut_short(path)
    numbers = [page.index for page in members]
    return pages.stack(shape[:depth], shape[depth:], lambda number: (path, numbers[number]))


def _loose_pages(name: Path, file: Any, pages: TiffPages, count: int, select: str | None) -> _Found:
    """Pages of one size and type make a stack."""
    path, groups = name.absolute(), dict[Any, list[int]]()
    for number in range(count):
        page = pages.get(path, number).keyframe
        if not page.is_reduced or count == 1:
            groups.setdefault((page.shape, page.dtype), []).append(number)
    choices = [
        Choice("", f"{len(numbers)} of {'×'.join(map(str, shape))} {dtype}, from page {numbers[0]}", numbers)
        for (shape, dtype), numbers in groups.items()
    ]
    choice = choose(name, choices, select, "kinds of page")
    numbers, omitted = choice.value, other_choices(choices, choice, "kinds of page")
    first, outer = pages.get(path, numbers[0]).keyframe, (len(numbers),) * (len(numbers) > 1)
    meta, _ = unpack(first.tags.valueof(METADATA_TAG), read_metadata(file, first))
    if not needs_conversion(first):
        array = pages.stack(outer, first.shape, lambda number: (path, numbers[number]))
        return _Found(array, "?" * len(outer) + page_letters(first), (), meta, [], omitted)
    layout = page_image(path, first).layout
    inner = (layout.height, layout.width, layout.samples)[: 2 + (layout.samples > 1)]

    def read(index: Shape, box: Box) -> np.ndarray:
        pixels = page_image(path, pages.get(path, numbers[sum(index)])).read()
        return (pixels if pixels.shape[-1] > 1 else pixels[..., 0])[box]

    letters = "?" * len(outer) + ("yxs" if layout.rgb else "yxc")[: len(inner)]
    meta = turned_metadata(dataclasses.replace(meta, channels=()), first.tags.valueof(ORIENTATION))
    return _Found(Stack(outer, inner, layout.dtype, read), letters, (), meta, [], omitted)
