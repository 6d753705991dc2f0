"""Opening SRC for the commands that also take a whole plate."""

import contextlib
from typing import TYPE_CHECKING

from voxkit.cli.flags import Keywords
from voxkit.cli.reading import open_volume

if TYPE_CHECKING:
    from voxkit.core.volume import Volume


def open_unless_plate(path: str, reading: Keywords) -> "contextlib.AbstractContextManager[Volume | str]":
    """A plate stays a path, unless a flag for reading asks for one volume of it."""
    from voxkit.api.parts import plate_at

    return contextlib.nullcontext(path) if not reading and plate_at(path) else open_volume(path, reading)
