"""Zeiss CZI, through pylibCZIrw. A scene's tiles are put together at full resolution."""

import contextlib
import functools
import itertools
import struct
import sys
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.core.geometry import Box, Shape
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import Source
from voxkit.formats.common.binary import PlainBytes, read_bytes, require_plausible
from voxkit.formats.common.errors import missing_member
from voxkit.formats.common.file_source import FileSource, Stack
from voxkit.formats.common.omitted import other_choices
from voxkit.formats.common.process_local import ProcessLocal
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import choose, positions, squeezed
from voxkit.formats.common.time_step import time_step
from voxkit.formats.common.units import hex_color, micrometers

_DIMENSIONS = "BVIRHTCZ"  # blocks, views, illuminations, rotations and phases are chosen among
_TYPES = {"Gray8": "u1", "Bgr24": "u1", "Gray16": "u2", "Bgr48": "u2", "Gray32Float": "f4", "Bgr96Float": "f4"}


class _Tile(NamedTuple):
    place: Shape  # along _DIMENSIONS
    left: int
    top: int
    right: int
    bottom: int
    kind: str


def _library(path: Path) -> Any:
    try:
        from pylibCZIrw import czi
    except ModuleNotFoundError:
        if sys.version_info < (3, 14):
            raise
        raise VoxkitError(
            f"{path} is CZI, which needs pylibCZIrw; pip install it, or use Python 3.13 if it has no build for yours"
        ) from None
    return czi


def open_source(path: Path, options: ReadOptions) -> Source:
    handle: ProcessLocal[Any] = ProcessLocal(functools.partial(_library(path).open_czi, str(path.absolute())))
    with contextlib.ExitStack() as stack:
        stack.callback(handle.close)
        with handle.held() as reader:
            root, scenes = ElementTree.fromstring(reader.raw_metadata), _scenes(reader)
        names = {int(scene.get("Index", -1)): scene.get("Name", "") for scene in root.iterfind(".//S/Scenes/Scene")}
        choices = []
        for scene, tiles in sorted(scenes.items()):
            array, letters = _array(path, handle, scene, tiles)
            choices += positions(names.get(scene, ""), letters, array.shape, (array, letters, tiles))
        choice = choose(path, choices, options.select, "scenes")
        array, letters, tiles = choice.value
        _require_whole(path, tiles)
        meta = _metadata(root, _seconds(path, root, len(_indices(tiles)[_DIMENSIONS.index("T")])))
        source = FileSource(
            path, "CZI", array, letters, options, meta, position=choice.position, close=stack.pop_all().close
        )
    source.omitted = other_choices(choices, choice, "scenes")
    return source


def _scenes(reader: Any) -> dict[int, list[_Tile]]:
    """A file without scenes has the scene -1."""
    scenes: dict[int, list[_Tile]] = {}

    def note(_: int, block: Any) -> bool:
        area, at = block.logicalRect, block.coordinate.to_dict()
        if (block.physicalSize.w, block.physicalSize.h) == (area.w, area.h):  # not of a pyramid
            place = tuple(at.get(axis, 0) for axis in _DIMENSIONS)
            tile = _Tile(place, area.x, area.y, area.x + area.w, area.y + area.h, block.pixelType.name)
            scenes.setdefault(at.get("S", -1), []).append(tile)
        return True

    reader.enumerate_subblocks(note)
    return scenes


def _indices(tiles: list[_Tile]) -> list[range]:
    return [range(min(numbers), max(numbers) + 1) for numbers in zip(*(tile.place for tile in tiles), strict=True)]


def _require_whole(path: Path, tiles: list[_Tile]) -> None:
    """The library would give black for a plane that is not there, and convert a channel of another type."""
    if len(kinds := sorted({tile.kind for tile in tiles})) > 1:
        raise VoxkitError(f"{path} mixes the pixel types {' and '.join(kinds)}; export its channels one by one")
    present, indices = {tile.place for tile in tiles}, _indices(tiles)
    if max(map(len, indices)) > path.stat().st_size:
        raise ValueError("it claims more planes than it has bytes")
    for place in itertools.product(*indices):
        if place not in present:
            raise missing_member(path, "plane T={}, C={}, Z={}".format(*place[-3:]))
    require_plausible(path, sum((t.right - t.left) * (t.bottom - t.top) for t in tiles), path.stat().st_size)


def _array(path: Path, handle: ProcessLocal[Any], scene: int, tiles: list[_Tile]) -> tuple[Stack, str]:
    indices, kind = _indices(tiles), tiles[0].kind
    left, top = min(tile.left for tile in tiles), min(tile.top for tile in tiles)
    inner: Shape = (max(tile.bottom for tile in tiles) - top, max(tile.right for tile in tiles) - left)
    colour = kind.startswith("Bgr")
    if (dtype := _TYPES.get(kind)) is None:
        raise VoxkitError(f"{path} has pixels of the type {kind}, which pylibCZIrw cannot read; export it as OME-TIFF")

    def read(index: Shape, box: Box) -> np.ndarray:
        plane = {axis: numbers[i] for axis, numbers, i in zip(_DIMENSIONS, indices, index, strict=True)}
        area = (left + box[1].start, top + box[0].start, box[1].stop - box[1].start, box[0].stop - box[0].start)
        with handle.held() as reader:
            pixels = reader.read(area, plane, None if scene < 0 else scene, pixel_type=kind)
        return np.asarray(pixels[..., ::-1][..., box[2]] if colour else pixels[..., 0])

    chunk_shape = (tiles[0].bottom - tiles[0].top, tiles[0].right - tiles[0].left, *[3] * colour)
    array = Stack(tuple(map(len, indices)), (*inner, *[3] * colour), dtype, read, chunk_shape)
    return array, squeezed("ppppptczyx" + "s" * colour, array.shape)


def _time_stamps(path: Path) -> list[float]:
    """The seconds in the attachment TimeStamps, which pylibCZIrw does not offer. Segments have 32-byte heads."""

    def read(start: int, form: str) -> tuple[Any, ...]:
        return struct.unpack(form, read_bytes(PlainBytes(path), start, start + struct.calcsize(form)))

    with contextlib.suppress(VoxkitError, struct.error, OverflowError):  # the voxels serve without it
        (directory,) = read(32 + 72, "<q")
        kind, count = read(directory, "<16s16xI")
        for number in range(count if kind == b"ZISRAWATTDIR\0\0\0\0" else 0):
            start, name = read(directory + 32 + 256 + 128 * number, "<12xq28x80s")
            if name.rstrip(b"\0") == b"TimeStamps":
                (size,) = read(start + 32 + 256, "<4xI")
                return list(read(start + 32 + 256 + 8, f"<{size}d"))
    return []


def _seconds(path: Path, root: ElementTree.Element, count: int) -> float:
    planned = float(root.findtext(".//Dimensions/T/Positions/Interval/Increment") or 0)
    times = list(map(float, root.findtext(".//Dimensions/T/Positions/List/Offsets", "").split())) or _time_stamps(path)
    return time_step(path, count, times.__getitem__, planned) if len(times) == count else planned


def _metadata(root: ElementTree.Element, seconds: float) -> Metadata:
    distances = root.iterfind(".//Scaling/Items/Distance")
    meters = {step.get("Id", "").lower(): float(step.findtext("Value") or 0) for step in distances}
    shown = {channel.get("Id"): channel.findtext("Color") for channel in root.iterfind(".//DisplaySetting/Channels/*")}
    channels = tuple(
        Channel(channel.get("Name", ""), hex_color(shown.get(channel.get("Id")) or channel.findtext("Color")))
        for channel in root.iterfind(".//Information/Image/Dimensions/Channels/Channel")
    )
    return Metadata(*micrometers(meters, seconds), channels=channels)
