"""How a failure to read a file is reported."""

import contextlib
import contextvars
import logging
from collections.abc import Iterator
from pathlib import Path

from voxkit.core.errors import VoxkitError, VoxkitWarning

_muted = contextvars.ContextVar("muted", default=False)
_noted: contextvars.ContextVar[list[Path] | None] = contextvars.ContextVar("noted", default=None)
for _library in ("tifffile", "liffile", "pydicom"):
    logging.getLogger(_library).addFilter(lambda _: not _muted.get())


@contextlib.contextmanager
def noting_files() -> Iterator[list[Path]]:
    """A list of the files that `reading` is given in this block."""
    files: list[Path] = []
    token = _noted.set(files)
    try:
        yield files
    finally:
        _noted.reset(token)


@contextlib.contextmanager
def reading(name: object, kind: str) -> Iterator[None]:
    """File libraries raise and log all sorts of errors on a bad file. Turn any into one line."""
    if isinstance(name, Path) and (noted := _noted.get()) is not None:
        noted.append(name)
    token = _muted.set(True)
    try:
        yield
    except (VoxkitError, VoxkitWarning, MemoryError):
        raise
    except ModuleNotFoundError as error:
        raise VoxkitError(
            f"{name} is {kind}, which needs {error.name} from the extra 'formats'; "
            "in voxkit's source folder, run: pip install '.[formats]'"
        ) from error
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise VoxkitError(f"{error.filename}: {error.strerror}; check the path and its permissions") from error
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise VoxkitError(f"{name} cannot be read as {kind} ({cause}); check that the file is whole") from error
    finally:
        _muted.reset(token)


def missing_member(name: object, member: object) -> VoxkitError:
    return VoxkitError(f"{name} lacks its member {member}; put all files of the set in place")


def cut_short(name: object) -> VoxkitError:
    return VoxkitError(f"{name} is truncated: it ends before its voxels do; copy it again")
