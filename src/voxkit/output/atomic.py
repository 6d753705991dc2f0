"""Moving finished output into place, so that a crash at any moment leaves the old or the new, whole."""

import contextlib
import ctypes
import errno
import functools
import itertools
import os
import sys
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from voxkit.core.location import Location, Url, files_under
from voxkit.runtime.threads import run_all

_OLD, _READY = "old", "ready"
_GROUPS = ("zarr.json", ".zattrs")  # of Zarr 3 and 2; without one a folder does not open
_AT_ONCE = 8  # syncs or copies, which wait rather than compute
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # the second is also macOS's RENAME_SWAP
_FLUSH_SECONDS = 0.1
_TRIES = 100


def sync(path: Path, last: bool = True) -> None:
    """Wait until a file or a folder's list is on the disk. A full disk may show only now.

    On macOS that leaves it in the drive's own cache. Emptying the cache is slow, so only the `last` of many does it.
    """
    if sys.platform == "win32" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        if not (last and _full_sync(descriptor)):
            os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
            raise
    finally:
        os.close(descriptor)


def _full_sync(descriptor: int) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    if not hasattr(fcntl, "F_FULLFSYNC"):
        return False
    try:
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY):  # network shares cannot
            raise
        return False
    return True


def sync_tree(location: Location) -> None:
    if isinstance(location, Path):
        folders = (Path(folder) for folder, _, _ in os.walk(location))
        sync_all(itertools.chain(files_under([location]), folders))
        if location.exists():
            sync(location)


def sync_all(paths: Iterable[Path]) -> None:
    """A last `sync` must follow."""
    run_all(functools.partial(sync, last=False), paths, _AT_ONCE)


def replace(fresh: Path, target: Path) -> None:
    """Windows refuses while a reader has either file open, which a reader of a store does only for a moment."""
    for _ in range(_TRIES if sys.platform == "win32" else 0):
        with contextlib.suppress(PermissionError):
            fresh.replace(target)
            return
        time.sleep(_FLUSH_SECONDS)
    fresh.replace(target)


def replace_durably(target: Path, data: bytes, spare: Path) -> None:
    """By way of the folder `spare`. Even a power cut leaves the old file or the new."""
    (temporary := spare / f"{uuid.uuid4().hex}.tmp").write_bytes(data)
    sync(temporary)
    replace(temporary, target)
    sync(target.parent)


@contextlib.contextmanager
def flushing(location: Location) -> Iterator[None]:
    """Send growing output to the disk meanwhile, so that little is left to wait for at the end.

    A folder's files are under way already. Syncing the folder empties the disk's own cache of them.
    """
    ended, failures = threading.Event(), []

    def flush() -> None:
        try:
            while isinstance(location, Path) and not ended.wait(_FLUSH_SECONDS):
                with contextlib.suppress(FileNotFoundError):
                    sync(location, last=False)
        except OSError as error:  # the system tells of a failed write only once
            failures.append(error)

    thread = threading.Thread(target=flush, name="voxkit-flush", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
    if failures:
        raise failures[0]


def swap(fresh: Location, target: Location, folder: Location) -> None:
    """What was at `target` ends up in `folder`, or is gone. After a crash, `recover_swap` must be called first."""
    if isinstance(fresh, Path) and isinstance(target, Path) and isinstance(folder, Path):
        if not (target.is_dir() or (target.exists() and fresh.is_dir())):
            fresh.replace(target)
        elif not _exchange(fresh, target):
            target.rename(folder / _OLD)
            fresh.rename(target)
            (folder / _OLD).rename(fresh)  # as after an exchange: half removed, it must never be put back
        sync(target.parent)
    elif fresh != target:
        (folder / _READY).write_bytes(fresh.parent.name.encode())
        recover_swap(target, folder)


def recover_swap(target: Location, folder: Location) -> None:
    """Undo a swap that stopped between two renames, or finish one between URLs, which have no rename."""
    if isinstance(target, Path) and isinstance(folder, Path):
        if (folder / _OLD).exists() and not target.exists():
            (folder / _OLD).rename(target)
    elif isinstance(target, Url) and isinstance(folder, Url) and (folder / _READY).exists():
        _copy_over(folder / (folder / _READY).read_bytes().decode() / target.name, target)
        (folder / _READY).remove()


def is_swap_file(name: str) -> bool:
    return name in (_OLD, _READY)


def is_swapping(folder: Location) -> bool:
    return (folder / _OLD).exists() or (folder / _READY).exists()


def _copy_over(fresh: Url, target: Url) -> None:
    if not (names := fresh.files()):
        fresh.copy_to(target)
        return
    for name in _GROUPS:
        (target / name).remove()
    target.remove()
    for batch in (names.keys() - set(_GROUPS), names.keys() & set(_GROUPS)):
        run_all(lambda name: (fresh / name).copy_to(target / name), sorted(batch), _AT_ONCE)


def _exchange(first: Path, second: Path) -> bool:
    """In one step, where the system and the file system can."""
    if sys.platform == "win32":
        return False
    system, names = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
    if hasattr(system, "renameat2"):
        return not system.renameat2(_AT_FDCWD, names[0], _AT_FDCWD, names[1], _RENAME_EXCHANGE)
    return hasattr(system, "renamex_np") and not system.renamex_np(*names, _RENAME_EXCHANGE)
