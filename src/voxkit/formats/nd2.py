"""Nikon ND2, through the nd2 package."""

import contextlib
import math
import threading
from pathlib import Path
from typing import Any, NoReturn

import nd2
import numpy as np

from voxkit.core.geometry import Box, Shape
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import Source
from voxkit.formats.common.binary import require_plausible
from voxkit.formats.common.errors import missing_member
from voxkit.formats.common.file_source import FileSource, Stack
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import choose, positions, squeezed
from voxkit.formats.common.units import micrometers


def open_source(path: Path, options: ReadOptions) -> Source:
    with contextlib.ExitStack() as stack:
        file, lock = stack.enter_context(nd2.ND2File(path)), threading.Lock()
        _adjust(path, file._rdr)
        shape, names = tuple(file.sizes.values()), list(file.sizes)
        depth = sum(name not in ("C", "Y", "X", "S") for name in names)
        require_plausible(path, math.prod(shape), path.stat().st_size)

        def read(index: Shape, box: Box) -> np.ndarray:
            with lock:
                frame = file.read_frame(np.ravel_multi_index(index, shape[:depth]) if depth else 0)
                return np.array(frame.reshape(shape[depth:])[box])

        letters = squeezed("".join(name.lower() if name in "TCZYXS" else "p" for name in names), shape)
        choice = choose(path, positions("", letters, shape), options.select, "positions")
        array, meta = Stack(shape[:depth], shape[depth:], file.dtype, read), _metadata(file)
        return FileSource(
            path, "ND2", array, letters, options, meta, position=choice.position, close=stack.pop_all().close
        )


def _adjust(path: Path, reader: Any) -> None:
    """The package has no options for these: it gives zeros for a missing frame, and maps the whole file."""

    def refuse(index: int = 0) -> NoReturn:
        raise missing_member(path, f"frame {index}")

    reader._missing_frame = refuse
    if hasattr(reader, "_read_frame_bytes"):
        reader._mmap = None


def _metadata(file: Any) -> Metadata:
    described = [] if file.is_legacy else file.metadata.channels or []
    calibrated = described[0].volume.axesCalibrated if described else (True, True, True)
    meters = {
        axis: step * 1e-6 for axis, step, known in zip("xyz", file.voxel_size(), calibrated, strict=True) if known
    }
    periods = [getattr(loop.parameters, "periodMs", 0.0) / 1000 for loop in file.experiment]
    channels = tuple(
        Channel(item.channel.name, tuple(part / 255 for part in item.channel.color[:3])) for item in described
    )
    return Metadata(*micrometers(meters, max(periods, default=0.0)), channels=channels)
