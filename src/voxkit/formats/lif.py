"""Leica LIF, through liffile."""

import contextlib
import threading
from pathlib import Path
from typing import Any

import liffile
import numpy as np

from voxkit.formats.binary import Plain
from voxkit.formats.choosing import choose, positions, squeezed
from voxkit.formats.request import Request, cut_short
from voxkit.formats.source import FileSource, Stack
from voxkit.formats.units import micrometers
from voxkit.volume import Box, Channel, Metadata, Shape, Source

_LETTERS = {axis: axis.lower() for axis in "TCZYXS"} | {"λ": "c", "Λ": "c"}  # wavelengths of emission and excitation
_COLORS = {"red": (1, 0, 0), "green": (0, 1, 0), "blue": (0, 0, 1), "cyan": (0, 1, 1), "magenta": (1, 0, 1)}
_COLORS |= {"yellow": (1, 1, 0), "gray": (1, 1, 1)}


def open_source(path: Path, request: Request) -> Source:
    with contextlib.ExitStack() as stack:
        file, lock = stack.enter_context(liffile.LifFile(path)), threading.Lock()
        images = [image for image in file.images if not image.is_flim]
        choices = [choice for image in images for choice in positions(image.path, _letters(image), image.shape, image)]
        choice = choose(path, choices, request.select, "images")
        image = choice.value
        if image.memory_block.size < image.nbytes:
            raise cut_short(path)
        Plain(path, image.memory_block.offset).require(image.nbytes)
        depth = max(0, image.ndim - 2 - ("S" in image.dims))

        def read(index: Shape, box: Box) -> np.ndarray:
            with lock:
                return np.asarray(image.frame(**dict(zip(image.dims, index, strict=False)))[box])

        array, meta = Stack(image.shape[:depth], image.shape[depth:], image.dtype, read), _metadata(image)
        close = stack.pop_all().close
        return FileSource(path, "LIF", array, _letters(image), request, meta, position=choice.position, close=close)


def _letters(image: Any) -> str:
    return squeezed("".join(_LETTERS.get(name, "p") for name in image.dims), image.shape)


def _metadata(image: Any) -> Metadata:
    steps = {name.lower(): float(at[-1] - at[0]) / (len(at) - 1) for name, at in image.coords.items() if len(at) > 1}
    tables = [
        item.get("LUTName", "").lower() for item in image.xml_element.iterfind("./Data/Image//ChannelDescription")
    ]
    channels = tuple(Channel("", tuple(map(float, _COLORS.get(table, ()))) or None) for table in tables)
    meters = {axis: step for axis, step in steps.items() if axis in ("z", "y", "x")}
    return Metadata(*micrometers(meters, steps.get("t")), channels=() if "S" in image.dims else channels)
