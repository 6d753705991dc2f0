"""Leica LIF, described by liffile. Each image is one block of plain bytes."""

import math
from pathlib import Path
from typing import Any

import liffile
import numpy as np

from voxkit.core.geometry import Box, Shape
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import Source
from voxkit.formats.common.binary import PlainBytes, RawArray
from voxkit.formats.common.errors import cut_short
from voxkit.formats.common.file_source import FileSource, Stack
from voxkit.formats.common.omitted import listed, other_choices
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import choose, positions, squeezed
from voxkit.formats.common.units import micrometers

_LETTERS = {axis: axis.lower() for axis in "TCZYXS"} | {"λ": "c", "Λ": "c"}  # wavelengths of emission and excitation
_COLORS = {"red": (1, 0, 0), "green": (0, 1, 0), "blue": (0, 0, 1), "cyan": (0, 1, 1), "magenta": (1, 0, 1)}
_COLORS |= {"yellow": (1, 1, 0), "gray": (1, 1, 1)}


def open_source(path: Path, options: ReadOptions) -> Source:
    with liffile.LifFile(path) as file:
        images = [image for image in file.images if not image.is_flim]
        choices = [choice for image in images for choice in positions(image.path, _letters(image), image.shape, image)]
        choice = choose(path, choices, options.select, "images")
        array, meta = _array(path, choice.value), _metadata(choice.value)
        source = FileSource(path, "LIF", array, _letters(choice.value), options, meta, position=choice.position)
        flim = [image.path for image in file.images if image.is_flim]
    source.omitted = other_choices(choices, choice, "images") + listed("FLIM images", flim)
    return source


def _described(image: Any, kind: str) -> list[Any]:
    return list(image.xml_element.iterfind(f"./Data/Image/ImageDescription/{kind}s/{kind}Description"))


def _array(path: Path, image: Any) -> Any:
    block, colour = image.memory_block, image.dims[-3:] == ("Y", "X", "S")
    shape = image.shape
    if colour:  # rows of colour pixels may be padded
        row = next(int(axis.get("BytesInc")) for axis in _described(image, "Dimension") if axis.get("DimID") == "2")
        shape = (*shape[:-2], row // (shape[-1] * image.itemsize), shape[-1])
    if block.size < math.prod(shape) * image.itemsize:
        raise cut_short(path)
    stored = RawArray(PlainBytes(path, block.offset), shape, image.dtype.newbyteorder("<"))
    if not colour:
        return stored
    first = min(_described(image, "Channel"), key=lambda channel: int(channel.get("BytesInc")))
    step = -1 if first.get("ChannelTag") == "3" else 1  # blue comes first

    def read(_: Shape, box: Box) -> np.ndarray:
        return stored[(*box[:-1], slice(0, shape[-1]))][..., ::step][..., box[-1]]

    return Stack((), image.shape, image.dtype, read, stored.chunks)


def _letters(image: Any) -> str:
    return squeezed("".join(_LETTERS.get(name, "p") for name in image.dims), image.shape)


def _metadata(image: Any) -> Metadata:
    places = {name.lower(): at for name, at in image.coords.items() if name in ("T", "Z", "Y", "X") and len(at) > 1}
    steps = {axis: float(at[-1] - at[0]) / (len(at) - 1) for axis, at in places.items()}
    tables = [channel.get("LUTName", "").lower() for channel in _described(image, "Channel")]
    channels = tuple(Channel("", tuple(map(float, _COLORS.get(table, ()))) or None) for table in tables)
    meters = {axis: step for axis, step in steps.items() if axis in ("z", "y", "x")}
    return Metadata(*micrometers(meters, steps.get("t")), channels=() if "S" in image.dims else channels)
