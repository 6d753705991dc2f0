"""Arrays that lie in a file as plain bytes, or as one compressed stream.

Files are opened for each read and never mapped, so nothing is held open and the resident size does not grow.
"""

import bz2
import dataclasses
import math
import os
import threading
import weakref
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.core.geometry import Box, Shape, box_shape, whole
from voxkit.formats.common.errors import cut_short

_STEP = 1 << 18
_CURSORS = 64  # places where reads ended: as many runs can be read by turns without going back
_MARKS, _LEAST_MARK_GAP = 256, 1 << 22  # places kept for going back, about 40 kB each
_MOST_RATIO = {"deflate": 1040, "bzip2": 2_000_000}


class PlainBytes:
    """The bytes of a file from `start` on."""

    sequential = False

    def __init__(self, path: Path, start: int = 0) -> None:
        self.path, self._file, self._start = path, path.absolute(), start

    def require(self, size: int, last: bool = True) -> None:
        """Refuse a file that cannot hold `size` bytes. If they are its `last`, a checksum may follow them."""
        if self._start < 0 or self._start + size > self._file.stat().st_size:
            raise cut_short(self.path)

    def fill(self, pieces: list[tuple[int, np.ndarray]]) -> None:
        """Fill each array of bytes from its offset."""
        with self._file.open("rb") as file:
            for offset, out in pieces:
                file.seek(self._start + offset)
                if file.readinto(out.data) != len(out):
                    raise cut_short(self.path)


@dataclasses.dataclass
class _Cursor:
    state: Any
    taken: int  # the file offset of the next compressed byte
    given: int = 0  # bytes put out so far


class CompressedBytes(PlainBytes):
    """The bytes of a gzip, zlib or bzip2 stream. Reading in order takes one pass; going back starts at a mark."""

    sequential = True

    def __init__(self, path: Path, start: int = 0, method: str = "deflate", surplus: str | None = None) -> None:
        """`surplus` is the error to raise if the stream goes on past what is required. By default it may."""
        super().__init__(path, start)
        self._surplus = surplus
        self._method, self._size = method, 0
        self.rewind()
        _STREAMS.add(self)

    def rewind(self) -> None:
        self._lock = threading.Lock()
        self._marks: list[_Cursor] = []
        self._cursors: list[_Cursor] = []

    def require(self, size: int, last: bool = True) -> None:
        if self._start < 0 or size > (self._file.stat().st_size - self._start) * _MOST_RATIO[self._method]:
            raise cut_short(self.path)
        self._size = size if last else -1

    def fill(self, pieces: list[tuple[int, np.ndarray]]) -> None:
        with self._lock, self._file.open("rb") as file:
            for offset, out in pieces:
                cursor = self._cursor_before(offset)
                while (done := cursor.given - offset) < len(out):
                    data = self._advance(file, cursor, min(_STEP, -done if done < 0 else len(out) - done))
                    if done >= 0:
                        out[done : done + len(data)] = np.frombuffer(data, np.uint8)
                if cursor.given == self._size:
                    while not cursor.state.eof:  # the checksum comes after the last voxel
                        if self._advance(file, cursor, _STEP) and self._surplus:
                            raise VoxkitError(self._surplus)
                self._cursors = [*self._cursors[1 - _CURSORS :], cursor]

    def length(self) -> int:
        """Takes a pass over the stream."""
        cursor = _Cursor(self._fresh_state(), self._start)
        with self._lock, self._file.open("rb") as file:
            while not cursor.state.eof:
                self._advance(file, cursor, _STEP)
        return cursor.given

    def _fresh_state(self) -> Any:
        return zlib.decompressobj(32 + zlib.MAX_WBITS) if self._method == "deflate" else bz2.BZ2Decompressor()

    def _cursor_before(self, offset: int) -> _Cursor:
        best = max((c for c in self._cursors + self._marks if c.given <= offset), key=lambda c: c.given, default=None)
        if best is None:
            return _Cursor(self._fresh_state(), self._start)
        if best in self._cursors and (best.given == offset or self._method != "deflate"):
            self._cursors.remove(best)
            return best
        return dataclasses.replace(best, state=best.state.copy())

    def _advance(self, file: Any, cursor: _Cursor, most: int) -> bytes:
        if cursor.state.eof:  # streams may follow each other
            cursor.state = self._fresh_state()
        state = cursor.state
        file.seek(cursor.taken)
        packed = file.read(_STEP // 8) if getattr(state, "needs_input", True) else b""
        data: bytes = state.decompress(packed, most)
        if not (packed or data or state.eof or not getattr(state, "needs_input", True)):
            raise cut_short(self.path)
        cursor.taken += len(packed) - len(state.unused_data if state.eof else getattr(state, "unconsumed_tail", b""))
        cursor.given += len(data)
        gap = max(_LEAST_MARK_GAP, self._size // _MARKS)
        if self._method == "deflate" and cursor.given >= (len(self._marks) + 1) * gap and not state.eof:
            self._marks.append(dataclasses.replace(cursor, state=state.copy()))
        return data


def _rewind_all() -> None:
    """A thread that held a lock at the fork, ours or a decompressor's, is not there to release it."""
    for stream in list(_STREAMS):
        stream.rewind()


_STREAMS: weakref.WeakSet[CompressedBytes] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_rewind_all)


def open_bytes(path: Path, surplus: str | None = None) -> PlainBytes:
    """A file's bytes, unpacked if its name ends in .gz or .bz2."""
    method = {".gz": "deflate", ".bz2": "bzip2"}.get(path.suffix.lower())
    return CompressedBytes(path, 0, method, surplus) if method else PlainBytes(path)


def require_plausible(path: Path, claimed: int, stored: int) -> None:
    """Refuse to allocate what no codec could have packed into `stored` bytes."""
    if claimed > max(1 << 28, stored << 15):
        raise VoxkitError(f"{path} claims far more voxels than it can hold; its header must be damaged")


def read_bytes(stream: PlainBytes, start: int, stop: int) -> bytes:
    stream.require(stop, last=False)
    out = np.empty(stop - start, np.uint8)
    stream.fill([(start, out)])
    return out.tobytes()


class RawArray:
    """An array in C order, `offset` bytes into a stream."""

    def __init__(self, stream: PlainBytes, shape: Shape, dtype: Any, offset: int = 0) -> None:
        self.shape, self.dtype = tuple(map(int, shape)), np.dtype(dtype)
        if min(self.shape, default=0) < 1 or offset < 0 or self.dtype.kind not in "biufc":
            raise VoxkitError(f"{stream.path} holds {self.shape} of {self.dtype}, not an image; check its header")
        stream.require(offset + math.prod(self.shape) * self.dtype.itemsize)
        self._stream, self._offset, self.sequential = stream, offset, stream.sequential
        self._strides = [math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize for axis in range(len(self.shape))]
        # Rows are read whole. A few samples to a pixel do not make a row.
        self._rows = max((axis for axis in range(len(self.shape)) if math.prod(self.shape[axis + 1 :]) > 16), default=0)
        whole_from = self._rows if stream.sequential and self._rows else self._rows + 1
        self.chunks = tuple(size if axis >= whole_from else 1 for axis, size in enumerate(self.shape))

    def __getitem__(self, box: Box) -> np.ndarray:
        wanted, run = box_shape(box), self._rows
        while run and wanted[run] == self.shape[run]:
            run -= 1
        out = np.empty((*wanted[: run + 1], *self.shape[run + 1 :]), self.dtype)
        corner = self._offset + sum(
            part.start * step for part, step in zip(box[: run + 1], self._strides, strict=False)
        )
        starts = (
            sum(i * step for i, step in zip(index, self._strides, strict=False)) for index in np.ndindex(wanted[:run])
        )
        runs = out.reshape(math.prod(wanted[:run]), -1).view(np.uint8)
        self._stream.fill([(corner + start, piece) for start, piece in zip(starts, runs, strict=True)])
        return out[(*whole(wanted[: run + 1]), *box[run + 1 :])]
