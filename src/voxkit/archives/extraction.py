"""Writing an archive's entries into a folder, and nowhere else, whatever the manifest claims."""

import contextlib
import errno
import gzip
import os
import re
import shutil
import stat
import sys
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from voxkit.archives.contents import ContentReader, cause_of
from voxkit.archives.manifest import FILE, FOLDER, LINK, Entry, Manifest
from voxkit.archives.tree import shown
from voxkit.core.byte_sizes import format_bytes
from voxkit.core.errors import DamageError, UsageError, VoxkitError, option
from voxkit.output.atomic import sync
from voxkit.runtime.progress import tracked
from voxkit.runtime.threads import run_all

_NOT_ON_WINDOWS = re.compile(r'.*[\\:*?"<>|\x01-\x1f].*|.*[. ]|(con|prn|aux|nul|com\d|lpt\d) *(\..*)?', re.I | re.S)
_SYNCS_AT_ONCE = 8


class _RefusedError(Exception):
    """Why one entry is not written."""


def select_entries(name: str, manifest: Manifest, paths: Sequence[str] | None) -> list[Entry]:
    """All, or these files and folders with what is in them and the folders that they lie in."""
    if paths is None:
        return list(manifest.entries.values())
    wanted = {Path(path).as_posix() for path in paths}
    if missing := sorted(wanted - manifest.entries.keys() - {"."}):
        raise UsageError(f"{name} holds no {shown(missing[0])}; give a path from the archived folder, as info lists it")
    above = {parent for path in wanted for parent in _parents(path)}
    return [e for path, e in manifest.entries.items() if path in above or wanted & {".", path, *_parents(path)}]


def _parents(path: str) -> list[str]:
    return [path[: slash.start()] for slash in re.finditer("/", path)]


def _is_plain(path: str) -> bool:
    """Whether it names something below the folder that it is joined to, on this system."""
    parts = path.split("/")
    if {"", ".", ".."} & set(parts) or "\0" in path:
        return False
    try:
        os.fsencode(path)
    except UnicodeError:
        return False
    return sys.platform != "win32" or not any(map(_NOT_ON_WINDOWS.fullmatch, parts))


def _status(path: Path) -> os.stat_result | None:
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        return path.lstat()
    return None


def _is_real_folder(status: os.stat_result) -> bool:
    """Not a link, nor a junction of Windows."""
    return stat.S_ISDIR(status.st_mode) and not getattr(status, "st_reparse_tag", 0) & 0x20000000


def extract(
    manifest: Manifest, contents: ContentReader, entries: list[Entry], root: Path, overwrite: bool
) -> list[str]:
    """Return a line for each entry that could not be written. No file is left half written."""
    problems = [_line(e, "has a name that is no path below the folder here") for e in entries if not _is_plain(e.path)]
    entries = [entry for entry in entries if _is_plain(entry.path)]
    _require_room(manifest, entries, root, overwrite)
    root.mkdir(parents=True, exist_ok=True)
    target = _Target(root)
    folders, files, links = ([entry for entry in entries if entry.kind == kind] for kind in (FOLDER, FILE, LINK))
    for entry in tracked([*folders, *contents.in_order(files), *links], "Restoring", len(entries)):
        try:
            target.write(entry, contents)
        except DamageError as error:
            problems.append(_line(entry, f"is damaged in the archive, as {cause_of(error)}"))
        except _RefusedError as error:
            problems.append(_line(entry, str(error)))
        except (OSError, ValueError, OverflowError) as error:
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                raise VoxkitError(
                    f"{root} is full; make room, and run again with {option('overwrite', True)}"
                ) from None
            problems.append(_line(entry, f"cannot be written ({getattr(error, 'strerror', None) or error})"))
    target.finish(folders)
    return problems


def _line(entry: Entry, why: str) -> str:
    return f"{shown(entry.path)} {why}; it was not restored"


def _require_room(manifest: Manifest, entries: list[Entry], root: Path, overwrite: bool) -> None:
    if root.exists() and not root.is_dir():
        raise VoxkitError(f"{root} is a file; name a folder to restore into")
    for entry in entries if root.exists() and not overwrite else ():
        with contextlib.suppress(OSError):  # a name that is too long is told when it is written
            if (status := _status(root / entry.path)) and not (entry.kind == FOLDER and _is_real_folder(status)):
                raise VoxkitError(
                    f"{shown(str(root / entry.path))} exists; choose another folder, "
                    f"or pass {option('overwrite', True)} to replace it"
                )
    size = sum(manifest.contents[entry.data].size for entry in entries if entry.kind == FILE and not entry.gunzipped)
    free = shutil.disk_usage(next(folder for folder in (root, *root.absolute().parents) if folder.exists())).free
    if size > free and not overwrite:
        raise VoxkitError(f"{root} has room for {format_bytes(free)}, not {format_bytes(size)}; choose another place")


class _Target:
    def __init__(self, root: Path) -> None:
        self._root, self._folders, self._made_folders = root, {""}, set[str]()
        self._written: set[tuple[int, int]] = set()  # by inode, which shows names that a file system takes for one
        self._unsynced: list[tuple[Path, Entry]] = []

    def _make_folder(self, path: str) -> None:
        for folder in (*_parents(path), path):
            if folder not in self._folders:
                if (status := _status(self._root / folder)) is None:
                    (self._root / folder).mkdir()
                    self._made_folders.add(folder)
                elif not _is_real_folder(status):
                    raise _RefusedError(f"needs the folder {shown(folder)}, where a file or a link stands")
                self._folders.add(folder)

    def write(self, entry: Entry, contents: ContentReader) -> None:
        self._make_folder(entry.path if entry.kind == FOLDER else entry.path.rpartition("/")[0])
        if entry.kind == FOLDER:
            return
        with self._replacing(path := self._root / entry.path) as temporary:
            if entry.kind == LINK:
                temporary.symlink_to(entry.data)
                if os.utime in os.supports_follow_symlinks:
                    os.utime(temporary, ns=(entry.time, entry.time), follow_symlinks=False)
                return
            with contextlib.ExitStack() as stack:
                file = stack.enter_context(open(temporary, "xb", opener=_private))
                packer = entry.gunzipped and stack.enter_context(gzip.GzipFile("", "wb", 6, file, 0))
                for part in contents.read(entry.data):
                    (packer or file).write(part.cast("B"))
            os.utime(temporary, ns=(entry.time, entry.time))
        self._unsynced.append((path, entry))

    @contextlib.contextmanager
    def _replacing(self, path: Path) -> Iterator[Path]:
        if status := _status(path):
            if (status.st_dev, status.st_ino) in self._written:
                raise _RefusedError("has a name that this file system takes for that of another file")
            if _is_real_folder(status):
                raise _RefusedError("has the name of a folder that is there")
        temporary = path.with_name(f".{uuid.uuid4().hex}.voxkit-partial")
        try:
            yield temporary
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
        self._written.add(((status := path.lstat()).st_dev, status.st_ino))

    def finish(self, folders: list[Entry]) -> None:
        """Modes come last, as they may forbid writing. Set-user-ID would lend a program the restorer's rights."""
        run_all(sync, (path for path, _ in self._unsynced), _SYNCS_AT_ONCE)
        run_all(sync, (self._root / folder for folder in self._folders), _SYNCS_AT_ONCE)
        for path, entry in self._unsynced:
            with contextlib.suppress(OSError):  # some file systems have no modes
                path.chmod(entry.mode & 0o1777)
        for entry in sorted(folders, reverse=True):
            if entry.path in self._made_folders:
                with contextlib.suppress(OSError, OverflowError):
                    os.utime(self._root / entry.path, ns=(entry.time, entry.time))
                    (self._root / entry.path).chmod(entry.mode & 0o3777)


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
