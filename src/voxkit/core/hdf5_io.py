"""The files that HDF5 is given in place of real ones."""

import contextlib
import io
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import h5py

Result = TypeVar("Result")

_BLOCK, _KEPT_BLOCKS, _KEPT_BYTES = 1 << 13, 256, 1 << 23
_ENDLESS = 1 << 62


class RangeFile(io.RawIOBase):
    """A file that is read by ranges, with zeros past its end. HDF5's many small reads share blocks.

    All use of it by HDF5 goes through `fetching`.
    """

    def __init__(self, read: Callable[[int, int], bytes]) -> None:
        self._read, self._position, self._lock = read, 0, threading.RLock()
        self._held: dict[tuple[int, int], bytes] = {}
        self._missing: tuple[int, int] | None = None

    def fetching(self, action: Callable[[], Result]) -> Result:
        """Try an action of h5py again and again, fetching between the tries what it asked for.

        h5py holds one lock while it reads. Were it to wait for the network's thread then, and that thread to collect
        garbage with an object of h5py in it, each would wait for the other for ever.
        """
        with self._lock:
            while len(self._held) > _KEPT_BLOCKS or sum(map(len, self._held.values())) > _KEPT_BYTES:
                del self._held[next(iter(self._held))]
            while True:
                self._missing = None
                try:
                    result = action()
                    if self._missing is None:
                        return result
                except Exception:
                    if self._missing is None:
                        raise
                self._held[self._missing] = self._read(*self._missing)

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, _ENDLESS)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        out, (number, skip) = memoryview(buffer).cast("B"), divmod(self._position, _BLOCK)
        start = number * _BLOCK
        wanted = start, start + _BLOCK * -(-(skip + len(out)) // _BLOCK)
        if wanted not in self._held:
            self._missing = self._missing or wanted
            raise BlockingIOError
        out[:] = self._held[wanted][skip : skip + len(out)].ljust(len(out), b"\0")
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
