"""What a user can say about a file, and how a library's failure to read it is reported."""

import contextlib
import contextvars
import dataclasses
import logging
from collections.abc import Iterator

from voxkit.core.errors import VoxkitError, VoxkitWarning

_muted = contextvars.ContextVar("muted", default=False)
for _library in ("tifffile", "liffile", "pydicom"):
    logging.getLogger(_library).addFilter(lambda _: not _muted.get())


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The reading options, checked."""

    select: str | None = None
    axes: str | None = None  # the file's axes, slowest first, where it names them wrongly or not at all
    spacing: dict[str, float] | None = None
    unit: str | None = None  # of the steps in space
    shape: tuple[int, ...] | None = None  # of a raw file
    dtype: str | None = None


@contextlib.contextmanager
def reading(name: object, kind: str) -> Iterator[None]:
    """File libraries raise and log all sorts of errors on a bad file. Turn any into one line."""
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
