"""The files inside an archive, which is a folder or one ZIP file."""

import contextlib
import dataclasses
import functools
import os
import struct
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from voxkit.core.errors import DamageError, VoxkitError
from voxkit.core.location import locate

MARKER = "README-voxkit.txt"
MARKER_TEXT = b"This is a voxkit archive. Change nothing in it. To get the files back: voxkit restore ARCHIVE FOLDER\n"
_LOCAL_HEADER = struct.Struct("<4s22xHH")  # the signature, and the lengths of the name and of the extra field


def is_archive(path: Path) -> bool:
    if path.is_dir():
        return (path / MARKER).is_file() or (path.suffix == ".voxkit" and any(path.glob("*/manifest-?.xz")))
    if not path.is_file() or path.suffix.lower() != ".zip":
        return False
    with path.open("rb") as file:
        return MARKER.encode() in file.read(_LOCAL_HEADER.size + len(MARKER))


def archive_at(source: object) -> Path | None:
    """The path, if what a user gave as a source names an archive."""
    location = locate(source) if isinstance(source, str | os.PathLike) else None
    with contextlib.suppress(OSError):  # which opening it as a volume reports
        return location if isinstance(location, Path) and is_archive(location) else None
    return None


class _ZipIndex:
    """Members are not compressed, so any part of one is read in place, with a file of its own for each thread."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with zipfile.ZipFile(path) as file:
                self.members = {info.filename: (info.header_offset, info.file_size) for info in file.infolist()}
        except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
            raise DamageError(f"{path} is damaged ({error}); copy it again, or mend it with `zip -FF`") from None

    def read(self, name: str, start: int, stop: int) -> bytes:
        if name not in self.members:
            raise FileNotFoundError(name)
        offset, size = self.members[name]
        with self.path.open("rb") as file:
            file.seek(max(0, offset))
            signature, *lengths = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size).ljust(_LOCAL_HEADER.size))
            file.seek(sum(lengths) + min(start, size), 1)
            count = min(stop, size, self.path.stat().st_size) - start
            return file.read(max(0, count)) if signature == b"PK\3\4" else b""


@dataclasses.dataclass(frozen=True)
class ZipMember:
    """A file or a folder in a ZIP file, with those methods of a location that reading a store needs."""

    index: _ZipIndex
    name: str = ""

    def __str__(self) -> str:
        return f"{self.index.path}/{self.name}".rstrip("/")

    def __truediv__(self, name: str) -> "ZipMember":
        return ZipMember(self.index, f"{self.name}/{name}".lstrip("/"))

    def absolute(self) -> "ZipMember":
        return self

    def read_range(self, start: int, stop: int) -> bytes:
        return self.index.read(self.name, start, stop)

    def read_bytes(self) -> bytes:
        return self.read_range(0, 1 << 62)


class Members:
    """`root / name` is a member's location."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.root: Path | ZipMember = path if path.is_dir() else ZipMember(_ZipIndex(path))

    @functools.cached_property
    def last_segment(self) -> int:
        """Each run adds a numbered folder, and the last holds the manifest."""
        root = self.root
        names = (child.name for child in root.iterdir()) if isinstance(root, Path) else root.index.members
        firsts = {name.partition("/")[0] for name in names}
        return max((int(name) for name in firsts if name.isascii() and name.isdigit()), default=0)

    def files_under(self, members: set[str]) -> Iterator[tuple[str, Path | ZipMember]]:
        """Of these blocks and stores."""
        if isinstance(self.root, Path):
            paths = (path for name in sorted(members) for path in (self.root / name, *(self.root / name).rglob("*")))
            names: Iterable[str] = (path.relative_to(self.root).as_posix() for path in paths if path.is_file())
        else:
            names = (name for name in self.root.index.members if "/".join(name.split("/")[:3]) in members)
        return ((name, self.root / name) for name in names)


def write_zip(path: Path, members: Iterable[tuple[str, Path | ZipMember]]) -> None:
    """With the marker first, by which it is known. It is read back before this returns."""
    with zipfile.ZipFile(path, "w", allowZip64=True) as archive:
        archive.writestr(zipfile.ZipInfo(MARKER), MARKER_TEXT)
        for name, location in members:
            archive.writestr(zipfile.ZipInfo(name), location.read_bytes())
    with zipfile.ZipFile(path) as archive:
        if wrong := archive.testzip():
            raise VoxkitError(f"{path.name}: {wrong} does not read back as it was written; check the disk")
