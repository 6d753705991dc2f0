"""Nikon ND2, through the nd2 package."""

import contextlib
import functools
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from voxkit.core.geometry import Box, Shape
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import Source
from voxkit.formats.common.binary import require_plausible
from voxkit.formats.common.errors import missing_member
from voxkit.formats.common.file_source import FileSource, Stack
from voxkit.formats.common.omitted import other_choices
from voxkit.formats.common.process_local import ProcessLocal
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import choose, positions, squeezed
from voxkit.formats.common.time_step import time_step
from voxkit.formats.common.units import micrometers


class _WatchedFile(io.RawIOBase):
    """Shows whether a frame came from the file: the package gives zeros for one that is missing or cut short.

    The package would also map a plain file into memory, all of it.
    """

    def __init__(self, file: io.BufferedReader) -> None:
        self._file, self.last_read_whole = file, False

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size)
        self.last_read_whole = len(data) == size
        return data


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, _WatchedFile]]:
    with path.open("rb") as stream:
        watched: Any = _WatchedFile(stream)
        with nd2.ND2File(watched) as file:
            _ = file.sizes, file.attributes  # from here on, reading a frame reads nothing else
            yield file, watched


def open_source(path: Path, options: ReadOptions) -> Source:
    handle = ProcessLocal(functools.partial(_opened, path.absolute()))
    with contextlib.ExitStack() as stack:
        stack.callback(handle.close)
        with handle.held() as (file, _):
            shape, names, dtype = tuple(file.sizes.values()), list(file.sizes), file.dtype
            require_plausible(path, math.prod(shape), path.stat().st_size)
            meta, masks = _metadata(path, file), not file.is_legacy and bool(file.binary_data)
        depth = sum(name not in ("C", "Y", "X", "S") for name in names)

        def read(index: Shape, box: Box) -> np.ndarray:
            number = int(np.ravel_multi_index(index, shape[:depth])) if depth else 0
            with handle.held() as (file, watched):
                watched.last_read_whole = False
                frame = file.read_frame(number)
                if not watched.last_read_whole:
                    raise missing_member(path, f"frame {number}")
            return np.asarray(frame.reshape(shape[depth:])[box])

        letters = squeezed("".join(name.lower() if name in "TCZYXS" else "p" for name in names), shape)
        choices = positions("", letters, shape)
        choice, array = (
            choose(path, choices, options.select, "positions"),
            Stack(shape[:depth], shape[depth:], dtype, read),
        )
        source = FileSource(
            path, "ND2", array, letters, options, meta, position=choice.position, close=stack.pop_all().close
        )
    source.omitted = other_choices(choices, choice, "positions") + ("binary layers",) * masks
    return source


def _seconds(path: Path, file: Any) -> float:
    """A time loop's period is 0 if it ran as fast as it could, and too short if the microscope fell behind."""
    loop = next((loop.parameters for loop in file.experiment if "TimeLoop" in loop.type), None)
    if loop is None:
        return 0.0
    first = (getattr(loop, "periods", None) or [loop])[0]
    planned = (getattr(first, "periodMs", 0.0) or getattr(getattr(first, "periodDiff", None), "avg", 0.0)) / 1000
    if file.is_legacy or "T" not in file.sizes:
        return float(planned)
    loops = {name: size for name, size in file.sizes.items() if name not in ("C", "Y", "X", "S")}
    stride = math.prod(list(loops.values())[list(loops).index("T") + 1 :])

    def time_of(t: int) -> float:
        with contextlib.suppress(LookupError):  # a run that was stopped early
            return float(file.frame_metadata(t * stride).channels[0].time.relativeTimeMs) / 1000
        return math.nan

    return time_step(path, loops["T"], time_of, planned)


def _metadata(path: Path, file: Any) -> Metadata:
    described = [] if file.is_legacy else file.metadata.channels or []
    calibrated = described[0].volume.axesCalibrated if described else (True, True, True)
    meters = {
        axis: step * 1e-6 for axis, step, known in zip("xyz", file.voxel_size(), calibrated, strict=True) if known
    }
    channels = tuple(
        Channel(item.channel.name, tuple(part / 255 for part in item.channel.color[:3])) for item in described
    )
    return Metadata(*micrometers(meters, _seconds(path, file)), channels=channels)
