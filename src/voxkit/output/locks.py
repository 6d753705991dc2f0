"""Keeping a second writer away from a destination, in a way that does not outlive the first."""

import contextlib
import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from voxkit.core.errors import VoxkitError, warn
from voxkit.core.location import Location, Url, read_or_empty

LOCK = "lock"
_RENEW_SECONDS, _LEASE_SECONDS = 10, 60


def locked(folder: Location, dest: Location) -> contextlib.AbstractContextManager[Callable[[], None]]:
    """Make `folder` and hold it. The block gets a function that raises if the lock was lost. An empty folder goes."""
    return _leased(folder, dest) if isinstance(folder, Url) else _flocked(folder, dest)


def busy(dest: Location, more: str = "") -> VoxkitError:
    return VoxkitError(f"{dest} is being written by another voxkit; wait for it to end{more}, or choose another name")


@contextlib.contextmanager
def _flocked(folder: Path, dest: Location) -> Iterator[Callable[[], None]]:
    """The system lets go of the lock when the process ends, however it does."""
    path = folder / LOCK
    with contextlib.ExitStack() as stack:
        while True:  # the writer before may remove the folder at any moment
            with contextlib.suppress(FileNotFoundError):
                folder.mkdir(exist_ok=True)
                file = stack.enter_context(path.open("ab"))
                _lock(file.fileno(), dest)
                if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    break
            folder.parent.stat()
        try:
            yield lambda: None
        finally:
            if sys.platform == "win32":
                stack.close()  # an open file cannot be removed there
            with contextlib.suppress(OSError):
                path.unlink()
                stack.close()
                folder.rmdir()


def _lock(descriptor: int, dest: Location) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise busy(dest) from None
        warn(f"{dest} lies on a file system without locks ({error.strerror}); see that nothing else writes to it")


@contextlib.contextmanager
def _leased(folder: Url, dest: Location) -> Iterator[Callable[[], None]]:
    """An object store has no locks, so the writer keeps a note there fresh."""
    lease, ended = folder / LOCK, threading.Event()
    own = {"host": socket.gethostname(), "process": os.getpid(), "token": uuid.uuid4().hex}

    def holder() -> dict[str, Any]:
        with contextlib.suppress(ValueError):
            return dict(json.loads(read_or_empty(lease)))
        return {}

    def write(exclusive: bool) -> None:
        lease.write_bytes(json.dumps(own | {"time": time.time()}).encode(), exclusive=exclusive)

    def require_held() -> None:
        if holder().get("token") != own["token"]:
            raise busy(dest)

    def renew() -> None:
        while not ended.wait(_RENEW_SECONDS):
            with contextlib.suppress(OSError, VoxkitError):
                require_held()
                write(False)

    if other := holder():
        if time.time() - other["time"] < _LEASE_SECONDS and (other["host"] != own["host"] or _runs(other["process"])):
            raise busy(dest, f" ({_LEASE_SECONDS} s more if it was killed)")
        lease.remove()
    try:
        write(True)
    except FileExistsError:
        raise busy(dest) from None
    renewing = threading.Thread(target=renew, name="voxkit-lease", daemon=True)
    renewing.start()
    try:
        yield require_held
    finally:
        ended.set()
        renewing.join()
        with contextlib.suppress(OSError, VoxkitError):
            require_held()
            lease.remove()
            if not folder.files():
                folder.remove()


def _runs(process: int) -> bool:
    if sys.platform == "win32":
        return True
    try:
        os.kill(process, 0)  # no signal: it only asks
    except OSError as error:
        return error.errno != errno.ESRCH
    return True
