"""The files that HDF5 is given in place of real ones."""

import contextlib
import functools
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py

_BLOCK, _KEPT_BLOCKS = 1 << 13, 256
_ENDLESS = 1 << 62


class RangeFile(io.RawIOBase):
    """A file that is read by ranges, with zeros past its end. HDF5's many small reads share blocks."""

    def __init__(self, read: Callable[[int, int], bytes]) -> None:
        self._read, self._position = read, 0
        self._block = functools.lru_cache(_KEPT_BLOCKS)(lambda n: read(n * _BLOCK, (n + 1) * _BLOCK))

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, _ENDLESS)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        out, (number, skip) = memoryview(buffer).cast("B"), divmod(self._position, _BLOCK)
        if skip + len(out) <= _BLOCK:
            data = self._block(number)[skip : skip + len(out)]
        else:
            data = self._read(self._position, self._position + len(out))
        out[:] = data.ljust(len(out), b"\0")
        self._position += len(out)
        return len(out)


class _DeferredErrorFile(io.FileIO):
    """Keeps a failed write to itself: after one, HDF5 can neither close the file nor let the process end quietly."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        with self._remembering():
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._remembering():
            super().truncate(size)
        return size or 0

    @contextlib.contextmanager
    def _remembering(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error

    def check(self) -> None:
        if self.failure:
            raise self.failure


@contextlib.contextmanager
def creating(path: Path, **settings: Any) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """A new file, and a function to call after each chunk, which raises if the disk is full."""
    with _DeferredErrorFile(path, "w+") as raw:
        with h5py.File(raw, "w", **settings) as file:
            yield file, raw.check
        raw.check()


def dataset_name(level: int) -> str:
    return f"level{level}" if level else "volume"
