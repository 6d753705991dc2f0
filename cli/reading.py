"""The options that say how to read SRC, and opening it with them."""

import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from voxkit.core.errors import UsageError

if TYPE_CHECKING:
    from voxkit.core.volume import Volume

Select = Annotated[str | None, Option(metavar="NAME", help="Which scene, series or dataset of SRC, by name or number.")]
Axes = Annotated[str | None, Option(metavar="LETTERS", help="SRC's axes in its own order, such as zcyx.")]
Spacing = Annotated[str | None, Option(metavar="Z,Y,X", help="The voxel size, in place of SRC's: 2,0.5,0.5um.")]
RawShape = Annotated[str | None, Option(metavar="Z,Y,X", help="The sizes of a raw SRC, slowest axis first.")]
RawDtype = Annotated[str | None, Option(metavar="TYPE", help="The type of a raw SRC: uint16, or >u2 for big-endian.")]


@dataclasses.dataclass(frozen=True)
class Reading:
    """What the user said about SRC, as typed."""

    select: Select = None
    axes: Axes = None
    spacing: Spacing = None
    shape: RawShape = None
    dtype: RawDtype = None

    def open(self, path: Path | str) -> "Volume":
        import voxkit

        steps, unit = _parse_spacing(self.spacing)
        shape = _parse_shape(self.shape)
        return voxkit.open(
            path, select=self.select, axes=self.axes, spacing=steps, unit=unit, shape=shape, dtype=self.dtype
        )


def _parse_spacing(text: str | None) -> tuple[Any, str | None]:
    """From "2,0.5,0.5" or "z=2,t=30", with or without a unit of length at the end."""
    if text is None:
        return None, None
    unit = re.search(r"(?<=[\d.])\s*([^\W\d_]+)\s*$", text)
    parts = text[: unit.start() if unit else None].split(",")
    try:
        if "=" in text:
            steps: Any = {axis.strip().lower(): float(step) for axis, step in (part.split("=") for part in parts)}
        else:
            steps = [float(part) for part in parts]
    except ValueError:
        raise UsageError(f"--spacing cannot be {text!r}; give numbers as in 2,0.5,0.5 or 2,0.5,0.5um or z=2") from None
    return steps, unit[1] if unit else None


def _parse_shape(text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(size) for size in re.split(r"[,xX×]", text)]
    except ValueError:
        raise UsageError(f"--shape cannot be {text!r}; give sizes as in 100,512,512") from None
