"""Locations: a local path, or an fsspec URL that has the same few methods."""

import contextlib
import dataclasses
import errno
import os
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any, TypeAlias, TypeVar
from urllib.parse import unquote, urlsplit, urlunsplit

from voxkit.core.arguments import PathLike
from voxkit.core.errors import InterruptedWorkError, UsageError, VoxkitError
from voxkit.core.network import SILENT_SECONDS, NetworkFault, describe, retrying

Result = TypeVar("Result")


class RemoteError(OSError, InterruptedWorkError):
    """A server did not do what was asked. It says nothing about the data."""

    refused = False  # the server gave an answer, as against a fault that may pass

    def __str__(self) -> str:
        return f"{self.filename}: {self.strerror}; check the server and your access to it"


@dataclasses.dataclass(frozen=True)
class Url:
    """Credentials and endpoints come from fsspec's own configuration, in each process."""

    address: str

    def __repr__(self) -> str:
        return f"Url({str(self)!r})"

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

    def _file_system(self) -> tuple[Any, str]:
        """And the path in it."""
        try:
            import fsspec

            return fsspec.core.url_to_fs(self.address, **_settings(urlsplit(self.address).scheme))
        except ImportError as error:
            raise UsageError(
                f"{self} needs a package that is missing ({error}); for HTTP and S3, run in voxkit's source folder: "
                "pip install '.[cluster]'"
            ) from None
        except ValueError as error:
            raise UsageError(f"{self} is no URL that fsspec knows ({describe(error)}); check its beginning") from None

    def _request(self, action: Callable[[Any, str], Result]) -> Result:
        """Each backend has errors of its own, which may quote the query. They leave here as `OSError`, without it."""
        system, path = self._file_system()
        try:
            return retrying(lambda: action(system, path))
        except (FileNotFoundError, FileExistsError) as error:
            number = errno.ENOENT if isinstance(error, FileNotFoundError) else errno.EEXIST
            raise OSError(number, os.strerror(number), str(self)) from None
        except Exception as error:
            failure = RemoteError(errno.EIO, describe(error), str(self))
            failure.refused = not isinstance(error, NetworkFault)
            raise failure from None

    def _info(self) -> dict[str, Any]:
        with contextlib.suppress(FileNotFoundError):
            return self._request(lambda system, path: dict(_afresh(system).info(path)))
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
        def list_names(system: Any, path: str) -> list[str]:
            names = (name.rstrip("/") for name in _afresh(system).ls(path, detail=False))
            return [name.rpartition("/")[2] for name in names if name != path]

        return (self / name for name in self._request(list_names))

    def files(self) -> dict[str, int]:
        """The size of each file below this folder, by its name from here."""
        found, path = self._request(lambda system, path: (_afresh(system).find(path, detail=True), path))
        return {name[len(path) + 1 :]: info["size"] or 0 for name, info in found.items() if name.startswith(f"{path}/")}

    def read_bytes(self) -> bytes:
        return bytes(self._request(lambda system, path: system.cat_file(path)))

    def read_range(self, start: int, stop: int) -> bytes:
        try:
            data = bytes(self._request(lambda system, path: system.cat_file(path, start=start, end=stop)))
        except RemoteError as error:
            if error.refused and (size := self.size()) is not None and size <= start:  # a range past the end
                return b""
            raise
        # A plain web server ignores the range and sends the whole file.
        ignored = len(data) > stop - start or (start and len(data) < stop - start and len(data) == self.size())
        return data[start:stop] if ignored else data

    def write_bytes(self, data: bytes, *, exclusive: bool = False) -> None:
        mode = "create" if exclusive else "overwrite"
        self._request(lambda system, path: system.pipe_file(_with_parent(system, path), data, mode=mode))

    def upload(self, file: Path) -> None:
        self._request(lambda system, path: system.put_file(str(file), _with_parent(system, path)))

    def copy_to(self, other: "Url") -> None:
        target = other._file_system()[1]
        self._request(lambda system, path: system.cp_file(path, _with_parent(system, target)))

    def remove(self) -> None:
        """The file or folder, if it is there. Names are not taken as patterns."""

        def remove_folder(system: Any, path: str) -> None:
            if not system.async_impl and system.exists(path) and not re.search(r"[*?[]", path):
                system.rm(path, recursive=True)

        for file in [self / name for name in self.files()] if self.is_dir() else [self] * self.exists():
            file._request(lambda system, path: system.rm_file(path))
        self._request(remove_folder)


def _settings(scheme: str) -> dict[str, Any]:
    """Left to itself, aiohttp waits five minutes for a silent server, and no longer for a slow one."""
    import fsspec

    if scheme not in ("http", "https"):
        return {}
    import aiohttp

    timeout = aiohttp.ClientTimeout(sock_connect=SILENT_SECONDS, sock_read=SILENT_SECONDS)
    own = fsspec.config.conf.get("http", {}) | fsspec.config.conf.get("https", {})
    return {"client_kwargs": {"timeout": timeout} | own.get("client_kwargs", {})}


def _afresh(system: Any) -> Any:
    system.invalidate_cache()
    return system


def _with_parent(system: Any, path: str) -> str:
    if not system.async_impl:  # object stores have no folders, and would make a mistyped bucket
        system.makedirs(path.rpartition("/")[0], exist_ok=True)
    return path


Location: TypeAlias = Path | Url


def locate(name: PathLike | Url) -> Location:
    """A `Path` that was made of a URL has lost one of its slashes, and is still taken as the URL."""
    if isinstance(name, Url):
        return name
    text = name.as_posix() if isinstance(name, PurePath) else os.fspath(name)
    if re.match(r"[a-z]+::.*://", text):
        raise UsageError(f"{text.partition('::')[0]}:: chains URLs, which voxkit cannot follow; give the last alone")
    match = re.fullmatch(r"([a-z][a-z0-9+]+):(//|/)(.*)", text)
    if not match or (match[2] == "/" and Path(f"{match[1]}:").exists()):
        return Path(text)
    if match[1] == "file":
        return _file_path(match[3] if match[2] == "//" else f"/{match[3]}")
    path, mark, query = match[3].partition("?")
    return Url(f"{match[1]}://{path.rstrip('/')}{mark}{query}")


def _file_path(rest: str) -> Path:
    """From what follows "file://". Escapes such as %20 are decoded, unless there is a file named with them."""
    rest = re.sub(r"^localhost(?=/)", "", rest)
    if sys.platform != "win32":
        rest = f"/{rest.lstrip('/')}"
    elif re.match(r"/*[A-Za-z]:", rest):
        rest = rest.lstrip("/")
    elif not rest.startswith("/"):  # a network share
        rest = f"//{rest}"
    return Path(rest) if Path(rest).exists() else Path(unquote(rest, errors="surrogateescape"))


def local(name: PathLike | Url) -> Path:
    """For what is no store."""
    if isinstance(location := locate(name), Url):
        raise UsageError(f"{location} is a URL, and only stores (.ome.zarr or .h5) can lie at one; give a local path")
    return location


def resolved(location: Location) -> Location:
    """With symbolic links followed."""
    if isinstance(location, Url):
        return location
    try:
        location.stat()
    except OSError as error:
        if error.errno in (errno.ELOOP, errno.ENAMETOOLONG):
            raise VoxkitError(f"{location}: {error.strerror}; check the name and the links in it") from None
    return Path(os.path.realpath(location))


def is_clutter(name: str) -> bool:
    """Whether macOS or Windows leaves a file of this name in any folder that it touches."""
    return name.startswith("._") or name in (".DS_Store", "Thumbs.db", "desktop.ini")


def read_range(location: Location, start: int, stop: int) -> bytes:
    """Comes up short at the end of the file."""
    if not isinstance(location, Path):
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
    """These files, and all files under these folders but for clutter."""
    for path in paths:
        if path.is_file():
            yield path
        for root, folders, names in os.walk(path):
            folders.sort()
            yield from (Path(root, name) for name in sorted(names) if not is_clutter(name))


def size_on_disk(locations: Sequence[Location]) -> int:
    """A folder that is listed with some of its files counts only those. What a server will not list counts as 0."""
    paths = [location for location in locations if isinstance(location, Path)]
    holders = {parent for folder in {path.parent for path in paths} for parent in (folder, *folder.parents)}
    files = files_under([path for path in paths if path not in holders])
    size = sum(file.stat().st_size for file in files if file.exists())
    for url in (location for location in locations if isinstance(location, Url)):
        with contextlib.suppress(RemoteError):
            size += (url.size() or 0) if is_hdf5_name(url) else sum(url.files().values())
    return size


_HDF5_SUFFIXES = (".h5", ".hdf5")


def is_hdf5_name(location: Location) -> bool:
    return location.suffix.lower() in _HDF5_SUFFIXES


def is_store_name(location: Location) -> bool:
    return location.suffix.lower() == ".zarr" or is_hdf5_name(location)
