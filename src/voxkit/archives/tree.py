"""The folder that is archived: its entries, their hashes and their bytes. No link is followed."""

import contextlib
import gzip
import hashlib
import io
import os
import re
import stat
import zlib
from collections.abc import Iterator
from pathlib import Path

from voxkit.archives.disk_dict import DiskDict
from voxkit.archives.manifest import FILE, FOLDER, LINK, Entry
from voxkit.core.errors import VoxkitError
from voxkit.runtime.progress import tracked

NOT_GZIP = (gzip.BadGzipFile, EOFError, zlib.error)


def shown(path: str) -> str:
    """A name for one line of a message, whatever bytes it has."""
    return path if path.isprintable() else ascii(path)


def parents_of(path: str) -> list[str]:
    """The folders that an entry lies in, from the outermost on."""
    return [path[: slash.start()] for slash in re.finditer("/", path)]


def _stamp(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, hash((status.st_mtime_ns, status.st_ctime_ns, status.st_ino))


class Tree:
    """`source` is a folder, or one file. What cannot be read is in `problems`, by its path, and not in `entries`."""

    def __init__(self, source: Path) -> None:
        if not source.exists():
            raise VoxkitError(f"{source} does not exist; check the name and the folder")
        self.source, real = source, source.resolve()
        self.root = real if real.is_dir() else real.parent
        self.entries, self.problems = DiskDict[Entry](), dict[str, str]()
        self._stamps = DiskDict[tuple[int, int]]()  # of each file, with its size first
        self.top = (stat.S_IMODE(real.stat().st_mode), real.stat().st_mtime_ns) if real.is_dir() else None
        waiting = [""] if real.is_dir() else []
        if not waiting:
            self._add(real.name)
        while waiting:
            folder = waiting.pop()
            with self.reading(folder or "."), os.scandir(self.root / folder) as children:
                waiting += filter(self._add, (f"{folder}/{child.name}".lstrip("/") for child in children))

    def _add(self, path: str) -> bool:
        """Return whether it is a folder."""
        with self.reading(path):
            status = (self.root / path).lstat()
            kind = {stat.S_IFREG: FILE, stat.S_IFDIR: FOLDER, stat.S_IFLNK: LINK}.get(stat.S_IFMT(status.st_mode))
            if kind is None:
                self.reject(path, "is a device, a pipe or a socket, which has no bytes to keep; move it away")
                return False
            target = os.readlink(self.root / path) if kind == LINK else ""  # noqa: PTH115 (a Path would tidy it)
            self.entries[path] = Entry(path, kind, stat.S_IMODE(status.st_mode), status.st_mtime_ns, target)
            if kind == FILE:
                self._stamps[path] = _stamp(status)
            return kind == FOLDER
        return False

    def reject(self, path: str, why: str) -> None:
        self.problems.setdefault(path, f"{shown(str(self.root / path))} {why}")
        if path in self.entries and self.entries[path].kind != FOLDER:
            del self.entries[path]

    @contextlib.contextmanager
    def reading(self, path: str) -> Iterator[None]:
        """A failure to read in this block costs only that entry."""
        try:
            yield
        except OSError as error:
            self.reject(path, f"cannot be read ({error.strerror or error}); check your access, and run again")

    def files(self, step: str | None = None) -> Iterator[Entry]:
        """In the order of their paths. With the name of a `step`, its progress is reported."""
        entries = tracked(self.entries.values(), step, len(self.entries)) if step else self.entries.values()
        return (entry for entry in entries if entry.kind == FILE)

    def size_of(self, entry: Entry) -> int:
        return self._stamps[entry.path][0]

    def outward_links(self) -> list[str]:
        """Those that lead to something which exists outside the tree."""
        targets = {e.path: os.path.realpath(self.root / e.path) for e in self.entries.values() if e.kind == LINK}
        outside = [path for path, target in targets.items() if not Path(target).is_relative_to(self.root)]
        return [shown(path) for path in outside if os.path.exists(targets[path])]  # noqa: PTH110 (it never raises)

    def open(self, entry: Entry) -> io.BufferedIOBase:
        """The bytes that are archived of a file."""
        return gzip.open(self.root / entry.path) if entry.gunzipped else (self.root / entry.path).open("rb")

    def hashed(self, entry: Entry, gunzip: bool) -> Entry:
        """With its SHA-256. A .gz file that does not unpack is hashed as it is."""
        if gunzip and entry.path.lower().endswith(".gz") and self.size_of(entry):
            with contextlib.suppress(*NOT_GZIP), self.open(entry := entry._replace(gunzipped=True)) as file:
                return entry._replace(data=_digest(file))
        with self.open(entry := entry._replace(gunzipped=False)) as file:
            return entry._replace(data=_digest(file))

    def hash_all(self, gunzip: bool) -> None:
        for entry in self.files("Hashing"):
            with self.reading(entry.path):
                self.entries[entry.path] = self.hashed(entry, gunzip)

    def reject_changed(self) -> None:
        for entry in self.files():
            with self.reading(entry.path):
                if _stamp((self.root / entry.path).lstat()) != self._stamps[entry.path]:
                    self.reject(entry.path, "changed while it was read; run again once nothing writes to it")


def _digest(file: io.BufferedIOBase) -> str:
    digest = hashlib.sha256()
    while data := file.read(1 << 16):
        digest.update(data)
    return digest.hexdigest()
