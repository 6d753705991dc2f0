"""Noticing that a file was replaced or rewritten while it was open."""

import itertools
import os
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from voxkit.core.errors import VoxkitError
from voxkit.core.location import files_under

_ALWAYS = 64  # files that are all looked at after each read
_PAUSE = 20  # with more, the time between two looks at all, over the time that one takes
_MOST_IN_FOLDER = 2000  # the top of a folder comes first, and holds its metadata


class UnavailableError(VoxkitError):
    """A source was closed, or changed while it was open. Neither is damage."""


def changed(name: object) -> UnavailableError:
    return UnavailableError(f"{name} was changed or replaced while it was open; try again once it is complete")


def closed(name: object) -> UnavailableError:
    return UnavailableError(f"{name} is closed; open it again to read it")


def stamp(file: Path | str | int) -> tuple[int, int, int] | None:
    """None for a file that is gone. A program can set the time of modification back, but not that of change."""
    try:
        status = os.stat(file)  # noqa: PTH116
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


class FileStamps:
    """The sizes and times that some files, and those in some folders, have now."""

    def __init__(self, paths: Sequence[Path]) -> None:
        files = (file for path in paths for file in itertools.islice(files_under([path]), _MOST_IN_FOLDER))
        self.stamps = {str(file): stamp(file) for file in files}
        self._due = 0.0

    def check(self, read: Iterable[Path] | None = None) -> None:
        """Raise if a file has changed. Of many files, those just `read` are looked at, and all only now and then.

        One that is gone has not changed: it is still read through an open handle, or else reading it fails.
        """
        started = time.monotonic()
        if read is None or len(self.stamps) <= _ALWAYS or started >= self._due:
            self._compare(self.stamps)
            self._due = started + _PAUSE * (time.monotonic() - started)
        else:
            self._compare(self.stamps.keys() & set(map(str, read)))

    def _compare(self, files: Iterable[str]) -> None:
        for file in files:
            if stamp(file) not in (self.stamps[file], None):
                self._due = 0.0
                raise changed(file)
