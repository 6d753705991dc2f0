"""Reading the small files that users write by hand, where a wrong name must not fill the memory."""

from pathlib import Path

from voxkit.core.errors import VoxkitError


def read_small(path: Path, most: int) -> bytes | None:
    """All of a file or a pipe, or None if it has more than `most` bytes."""
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise VoxkitError(f"{path} cannot be read: {error.strerror}; check the name and the folder") from None
    return data if len(data) <= most else None
