"""Writing an archive's entries into a folder, and nowhere else, whatever the manifest claims."""

import contextlib
import errno
import gzip
import itertools
import os
import re
import shutil
import stat
import sys
import uuid
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from voxkit.archives.contents import ContentReader, cause_of
from voxkit.archives.disk_dict import DiskDict
from voxkit.archives.manifest import FILE, FOLDER, LINK, Entry, Manifest
from voxkit.archives.tree import parents_of, shown
from voxkit.core.byte_sizes import format_bytes
from voxkit.core.errors import DamageError, UsageError, VoxkitError, option
from voxkit.output.atomic import sync
from voxkit.runtime.progress import tracked
from voxkit.runtime.threads import run_all

_NOT_ON_WINDOWS = re.compile(r'.*[\\:*?"<>|\x01-\x1f].*|.*[. ]|(con|prn|aux|nul|com\d|lpt\d) *(\..*)?', re.I | re.S)
_SYNCS_AT_ONCE, _MOST_UNSYNCED = 8, 4096


class _RefusedError(Exception):
    """Why one entry is not written."""


def select_entries(name: str, manifest: Manifest, paths: Sequence[str] | None) -> Collection[Entry]:
    """All, or these files and folders with what is in them and the folders that they lie in."""
    if paths is None:
        return manifest.entries.values()
    wanted = {Path(path).as_posix() for path in paths}
    if missing := sorted(path for path in wanted - {"."} if path not in manifest.entries):
        raise UsageError(f"{name} holds no {shown(missing[0])}; give a path from the archived folder, as info lists it")
    above = {parent for path in wanted for parent in parents_of(path)}
    chosen = (e for e in manifest.entries.values() if e.path in above or wanted & {".", e.path, *parents_of(e.path)})
    return DiskDict((entry.path, entry) for entry in chosen).values()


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
    manifest: Manifest, contents: ContentReader, entries: Collection[Entry], root: Path, overwrite: bool
) -> list[str]:
    """Return a line for each entry that could not be written. No file is left half written."""
    problems = [_line(e, "has a name that is no path below the folder here") for e in entries if not _is_plain(e.path)]

    def plain(*kinds: str) -> Iterator[Entry]:
        return (entry for entry in entries if entry.kind in kinds and _is_plain(entry.path))

    _require_room(manifest, plain(FOLDER, FILE, LINK), root, overwrite)
    target = _Target(root, manifest.top)
    ordered = itertools.chain(plain(FOLDER), contents.in_order(plain(FILE)), plain(LINK))
    for done, entry in enumerate(tracked(ordered, "Restoring", len(entries) - len(problems))):
        if done % _MOST_UNSYNCED == 0:
            target.finish_files()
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
    target.finish_files()
    target.finish_folders()
    return problems


def _line(entry: Entry, why: str) -> str:
    return f"{shown(entry.path)} {why}; it was not restored"


def _require_room(manifest: Manifest, entries: Iterator[Entry], root: Path, overwrite: bool) -> None:
    if root.exists() and not root.is_dir():
        raise VoxkitError(f"{root} is a file; name a folder to restore into")
    size = 0
    for entry in () if overwrite else entries:
        size += manifest.contents[entry.data].size if entry.kind == FILE and not entry.gunzipped else 0
        with contextlib.suppress(OSError):  # a name that is too long is told when it is written
            if (status := _status(root / entry.path)) and not (entry.kind == FOLDER and _is_real_folder(status)):
                raise VoxkitError(
                    f"{shown(str(root / entry.path))} exists; choose another folder, "
                    f"or pass {option('overwrite', True)} to replace it"
                )
    free = shutil.disk_usage(next(folder for folder in (root, *root.absolute().parents) if folder.exists())).free
    if size > free:
        raise VoxkitError(f"{root} has room for {format_bytes(free)}, not {format_bytes(size)}; choose another place")


class _Target:
    def __init__(self, root: Path, top: tuple[int, int] | None) -> None:
        self._root = root
        self._folders = {"": None if root.exists() else top}  # with a mode and a time only if it is made here
        self._written = DiskDict[None]()  # by inode, which shows names that a file system takes for one
        self._unsynced: list[tuple[Path, Entry]] = []
        root.mkdir(parents=True, exist_ok=True)

    def _make_folder(self, path: str, stamp: tuple[int, int] | None = None) -> None:
        for folder in (*parents_of(path), path):
            if folder not in self._folders:
                if (status := _status(self._root / folder)) is None:
                    (self._root / folder).mkdir()
                elif not _is_real_folder(status):
                    raise _RefusedError(f"needs the folder {shown(folder)}, where a file or a link stands")
                self._folders[folder] = stamp if folder == path and status is None else None

    def write(self, entry: Entry, contents: ContentReader) -> None:
        if entry.kind == FOLDER:
            self._make_folder(entry.path, (entry.mode, entry.time))
            return
        self._make_folder(entry.path.rpartition("/")[0])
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
            if _inode(status) in self._written:
                raise _RefusedError("has a name that this file system takes for that of another file")
            if _is_real_folder(status):
                raise _RefusedError("has the name of a folder that is there")
        temporary = path.with_name(f".{uuid.uuid4().hex}.voxkit-partial")
        try:
            yield temporary
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
        self._written[_inode(path.lstat())] = None

    def finish_files(self) -> None:
        """Modes come last, as they may forbid writing. Set-user-ID would lend a program the restorer's rights."""
        run_all(sync, (path for path, _ in self._unsynced), _SYNCS_AT_ONCE)
        for path, entry in self._unsynced:
            with contextlib.suppress(OSError):  # some file systems have no modes
                path.chmod(entry.mode & 0o1777)
        self._unsynced.clear()

    def finish_folders(self) -> None:
        run_all(sync, (self._root / folder for folder in self._folders), _SYNCS_AT_ONCE)
        for folder in sorted(self._folders, reverse=True):
            if stamp := self._folders[folder]:
                mode, time = stamp
                with contextlib.suppress(OSError, OverflowError):
                    os.utime(self._root / folder, ns=(time, time))
                    (self._root / folder).chmod(mode & 0o3777)


def _inode(status: os.stat_result) -> str:
    return f"{status.st_dev} {status.st_ino}"


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
