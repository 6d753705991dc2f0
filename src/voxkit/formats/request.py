"""What a user can say about a file, and how a library's failure to read it is reported."""

import contextlib
import dataclasses
from collections.abc import Iterator

from voxkit.errors import VoxkitError, VoxkitWarning


@dataclasses.dataclass(frozen=True)
class Request:
    axes: str | None = None  # the file's axes in its own order, where it names them wrongly or not at all
    spacing: dict[str, float] | None = None
    unit: str | None = None
    select: str | int | None = None
    shape: tuple[int, ...] | None = None
    dtype: str | None = None


@contextlib.contextmanager
def reading(name: object, kind: str) -> Iterator[None]:
    """File libraries raise all sorts of errors on a bad file. Turn any into one line."""
    try:
        yield
    except (VoxkitError, VoxkitWarning, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise VoxkitError(f"{name} cannot be read as {kind} ({cause}); check that the file is whole") from error
