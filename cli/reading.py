"""The options that say how to read SRC, and opening it with them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from voxkit.errors import UsageError

if TYPE_CHECKING:
    from voxkit.volume import Volume

Axes = Annotated[str | None, Option(metavar="LETTERS", help="SRC's axes in its own order, such as zcyx.")]
Spacing = Annotated[str | None, Option(metavar="Z,Y,X", help="The voxel size, in place of SRC's.")]


def open_volume(path: Path, axes: str | None = None, spacing: str | None = None) -> "Volume":
    import voxkit

    try:
        steps = None if spacing is None else [float(step) for step in spacing.split(",")]
    except ValueError:
        raise UsageError(f"--spacing cannot be {spacing!r}; give numbers as in 2,0.5,0.5") from None
    return voxkit.open(path, axes=axes, spacing=steps)
