"""Locations: a local path, or an fsspec URL that has the same few methods."""

import contextlib
import dataclasses
import errno
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import urlsplit, urlunsplit

from voxkit.core.arguments import PathLike
from voxkit.core.errors import InterruptedWorkError, UsageError


class RemoteError(OSError, InterruptedWorkError):
    """A server did not do what was asked. It says nothing about the data."""

    def __str__(self) -> str:
        return f"{self.filename}: {self.strerror}; check the server and your access to it"


@dataclasses.dataclass(frozen=True)
class Url:
    """Credentials and endpoints come from fsspec's own configuration, in each process."""

    address: str

    def __str__(self) -> str:
        """Without a password or a signature."""
        parts = urlsplit(self.address)
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"

    def __truediv__(self, name: str) -> "Url":
        return self._at(f"{urlsplit(self.address).path}/{name}")

    def _at(self, path: str) -> "Url":
        parts = urlsplit(self.address)
        return Url(f"{parts.scheme}://{parts.netloc}{urlunsplit(('', '', path, parts.query, ''))}")

    @property
    def name(self) -> str:
        return str(self).rpartition("/")[2]

    @property
    def suffix(self) -> str:
        return Path(self.name).suffix

    @property
    def parent(self) -> "Url":
        return self._at(urlsplit(self.address).path.rpartition("/")[0])

    def absolute(self) -> "Url":
        return self

    resolve = absolute

    @contextlib.contextmanager
    def _access(self) -> Iterator[tuple[Any, str]]:
        """The file system and the path in it. Each backend has errors of its own; they leave here as `OSError`."""
        try:
            import fsspec

            system, path = fsspec.core.url_to_fs(self.address)
        except ImportError as error:
            raise UsageError(
                f"{self} needs a package that is missing ({error}); for HTTP and S3, run in voxkit's source folder: "
                "pip install '.[cluster]'"
            ) from None
        except ValueError as error:
            raise UsageError(f"{self} is no URL that fsspec knows ({error}); check its beginning") from None
        try:
            yield system, path
        except (FileNotFoundError, FileExistsError) as error:
            number = errno.ENOENT if isinstance(error, FileNotFoundError) else errno.EEXIST
            raise OSError(number, os.strerror(number), str(self)) from None
        except Exception as error:
            cause = " ".join(str(error).replace(self.address, str(self)).split())[:200] or type(error).__name__
            raise RemoteError(errno.EIO, cause, str(self)) from error

    def _info(self) -> dict[str, Any]:
        with contextlib.suppress(FileNotFoundError), self._access() as (system, path):
            system.invalidate_cache()
            return dict(system.info(path))
        return {}

    def exists(self) -> bool:
        return bool(self._info())

    def is_file(self) -> bool:
        return self._info().get("type") == "file"

    def is_dir(self) -> bool:
        return self._info().get("type") == "directory"

    def size(self) -> int | None:
        return self._info().get("size")

    def iterdir(self) -> Iterator["Url"]:
        with self._access() as (system, path):
            system.invalidate_cache()
            names = [name.rstrip("/") for name in system.ls(path, detail=False)]
        return (self / name.rpartition("/")[2] for name in names if name != path)

    def files(self) -> dict[str, int]:
        """The size of each file below this folder, by its name from here."""
        with self._access() as (system, path):
            system.invalidate_cache()
            found = system.find(path, detail=True)
        return {name[len(path) + 1 :]: info["size"] or 0 for name, info in found.items() if name.startswith(f"{path}/")}

    def read_bytes(self) -> bytes:
        with self._access() as (system, path):
            return bytes(system.cat_file(path))

    def read_range(self, start: int, stop: int) -> bytes:
        with self._access() as (system, path):
            try:
                data = bytes(system.cat_file(path, start=start, end=stop))
            except FileNotFoundError:
                raise
            except Exception:
                if (size := self.size()) is not None and size <= start:  # servers refuse a range past the end
                    return b""
                raise
        # A plain web server ignores the range and sends the whole file.
        ignored = len(data) > stop - start or (start and len(data) < stop - start and len(data) == self.size())
        return data[start:stop] if ignored else data

    def write_bytes(self, data: bytes, *, exclusive: bool = False) -> None:
        with self._access() as (system, path):
            self._make_parent(system, path)
            system.pipe_file(path, data, mode="create" if exclusive else "overwrite")

    def upload(self, file: Path) -> None:
        with self._access() as (system, path):
            self._make_parent(system, path)
            system.put_file(str(file), path)

    def copy_to(self, other: "Url") -> None:
        with self._access() as (system, path), other._access() as (_, target):
            self._make_parent(system, target)
            system.cp_file(path, target)

    @staticmethod
    def _make_parent(system: Any, path: str) -> None:
        if not system.async_impl:  # object stores have no folders, and would make a mistyped bucket
            system.makedirs(path.rpartition("/")[0], exist_ok=True)

    def remove(self) -> None:
        """The file or folder, if it is there. Names are not taken as patterns."""
        names = [f"/{name}" for name in self.files()] if self.is_dir() else [""] * self.exists()
        with self._access() as (system, path):
            for name in names:
                system.rm_file(path + name)
            if not system.async_impl and system.exists(path) and not re.search(r"[*?[]", path):
                system.rm(path, recursive=True)


Location: TypeAlias = Path | Url


def locate(name: PathLike | Url) -> Location:
    """A `Path` that was made of a URL has lost one of its slashes, and is still taken as the URL."""
    if isinstance(name, Url):
        return name
    text = os.fspath(name)
    if re.match(r"[a-z]+::.*://", text):
        raise UsageError(f"{text.partition('::')[0]}:: chains URLs, which voxkit cannot follow; give the last alone")
    match = re.fullmatch(r"([a-z][a-z0-9+]+):(//|/)(.*?)/*", text)
    if not match or (match[2] == "/" and Path(f"{match[1]}:").exists()):
        return Path(text)
    return Path("/", match[3]) if match[1] == "file" else Url(f"{match[1]}://{match[3]}")


def local(name: PathLike | Url) -> Path:
    """For what is no store."""
    if isinstance(location := locate(name), Url):
        raise UsageError(f"{location} is a URL, and only stores (.ome.zarr or .h5) can lie at one; give a local path")
    return location


def read_range(location: Location, start: int, stop: int) -> bytes:
    """Comes up short at the end of the file."""
    if isinstance(location, Url):
        return location.read_range(start, stop)
    with location.open("rb") as file:
        file.seek(start)
        return file.read(max(0, min(stop, os.fstat(file.fileno()).st_size) - start))


def read_or_empty(location: Location) -> bytes:
    try:
        return location.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return b""


def write_whole(root: Location, name: str, data: bytes, spare: Location) -> None:
    """Write `root/name` all at once, by way of the folder `spare`. Once `spare` is removed, a late writer fails."""
    location = root / name
    if isinstance(location, Url) or isinstance(spare, Url):
        location.write_bytes(data)
        return
    temporary = spare / f"{uuid.uuid4().hex}.tmp"
    with temporary.open("wb") as file:
        file.write(data)
        file.flush()
        if hasattr(os, "posix_fadvise"):  # starts the write to the disk, so that the final sync has little to wait for
            with contextlib.suppress(OSError):
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    location.parent.mkdir(parents=True, exist_ok=True)
    temporary.replace(location)


@contextlib.contextmanager
def written_locally(location: Location) -> Iterator[Path]:
    """A path for a library that writes local files only. What is there at the end of the block lies at `location`."""
    if isinstance(location, Path):
        yield location
        return
    with tempfile.TemporaryDirectory(prefix="voxkit-") as folder:
        yield Path(folder, location.name)
        location.upload(Path(folder, location.name))


def remove(location: Location) -> None:
    if isinstance(location, Url):
        location.remove()
    elif location.is_dir() and not location.is_symlink():
        shutil.rmtree(location, ignore_errors=True)
    else:
        location.unlink(missing_ok=True)


def files_under(paths: Sequence[Path]) -> Iterator[Path]:
    """These files, and all files under these folders."""
    for path in paths:
        if path.is_file():
            yield path
        for root, folders, names in os.walk(path):
            folders.sort()
            yield from (Path(root, name) for name in sorted(names))


def size_on_disk(locations: Sequence[Location]) -> int:
    size = sum(
        file.stat().st_size for file in files_under([location for location in locations if isinstance(location, Path)])
    )
    return size + sum(sum(url.files().values()) or url.size() or 0 for url in locations if isinstance(url, Url))


_HDF5_SUFFIXES = (".h5", ".hdf5")


def is_hdf5_name(location: Location) -> bool:
    return location.suffix.lower() in _HDF5_SUFFIXES


def is_store_name(location: Location) -> bool:
    return location.suffix.lower() == ".zarr" or is_hdf5_name(location)
