"""Writing a source whose slices are computed as they are read, to any format or to a store, in bounded memory."""

import contextlib
import math
import numbers
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from voxkit.codecs.brick import brick_shape
from voxkit.codecs.registry import make_options
from voxkit.errors import UsageError, VoxkitError
from voxkit.formats.registry import find_writer
from voxkit.store.locating import is_store_name, make_sink
from voxkit.store.writing import write_store
from voxkit.tasks import worker_count
from voxkit.volume import Box, Shape, Source, box_shape, overlap, tiles, whole

_BYTES_A_VOXEL = 24  # that a thread holds of the brick it compresses


class _Spooled(Source):
    """Serves bricks from a layer of whole slices that waits in a file, so that each slice is still computed once."""

    def __init__(self, source: Source, file: IO[bytes]) -> None:
        super().__init__(source.name, source.shape, source.dtype, source.axes, source.meta, source.files)
        self.grain: Shape = (1,) * len(self.shape)
        self._source, self._file, self._lock = source, file, threading.Lock()
        self._layer: Box = ()

    def _seek(self, t: int, c: int, z: int, y: int) -> None:
        place = [index - part.start for index, part in zip((t, c, z, y, 0), self._layer, strict=True)]
        self._file.seek(int(np.ravel_multi_index(place, box_shape(self._layer))) * self.dtype.itemsize)

    def _spool(self, layer: Box) -> None:
        self._layer = layer
        for _, tile in tiles(self.shape, self._source.grain, layer):
            box = overlap(tile, layer)
            voxels = self._source.read(box)
            for t, c, z in np.ndindex(voxels.shape[:3]):
                self._seek(box[0].start + t, box[1].start + c, box[2].start + z, 0)
                self._file.write(np.ascontiguousarray(voxels[t, c, z]).data)

    def read(self, box: Box) -> np.ndarray:
        out = np.empty(box_shape(box), self.dtype)
        rows = np.empty((out.shape[3], self.shape[4]), self.dtype)
        with self._lock:
            if box[:3] != self._layer[:3]:
                self._spool((*box[:3], *whole(self.shape)[3:]))
            for t, c, z in np.ndindex(out.shape[:3]):
                self._seek(box[0].start + t, box[1].start + c, box[2].start + z, box[3].start)
                rows = np.frombuffer(self._file.read(rows.nbytes), self.dtype).reshape(rows.shape)
                out[t, c, z] = rows[:, box[4]]
        return out


def find_saver(dest: Path, workers: int | None, memory: int) -> Callable[[Source, Path], None]:
    """What writes a source in the format that `dest` names. A store is lossless, with the default codec."""
    if not is_store_name(dest):
        return find_writer(dest)

    def save(source: Source, path: Path) -> None:
        options = make_options("auto", "default", 32)
        brick = brick_shape(source.shape, options)
        threads = max(1, min(worker_count(workers), memory // (4 * _BYTES_A_VOXEL * math.prod(brick))))
        depth = (max(step, grain) for step, grain in zip(brick, source.grain, strict=True))
        with tempfile.TemporaryFile(dir=path.parent) as file, contextlib.closing(make_sink(path)) as sink:
            fits = 4 * math.prod(depth) * source.dtype.itemsize <= memory
            write_store(source if fits else _Spooled(source, file), sink, options, threads)

    return save


def require_real_image(source: Source, verb: str) -> None:
    if not source.axes.endswith("yx") or 0 in source.shape:
        raise VoxkitError(f"{source.name} holds no image to {verb}; it needs a y and an x axis, and at least one voxel")
    if source.dtype.kind not in "biuf" or source.dtype.itemsize > 8:
        raise VoxkitError(f"{source.name} holds {source.dtype} values; convert them to integers or floats")


def require_storable(source: Source, option: str, value: float | None) -> None:
    if value is None:
        return
    with np.errstate(invalid="ignore", over="ignore"):
        stored = np.array(float(value)).astype(source.dtype).item() if isinstance(value, numbers.Real) else None
    if stored is None or not (stored == value or (source.dtype.kind == "f" and not math.isinf(stored))):
        raise UsageError(
            f"{option} cannot be {value!r}; give a value that the {source.dtype} of {source.name} can hold"
        )
