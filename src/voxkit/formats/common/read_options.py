"""What a user can say about a file."""

import contextlib
import dataclasses
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple, TypeAlias, TypedDict

from voxkit.core.arguments import DType
from voxkit.core.checks import is_list, refuse
from voxkit.core.errors import UsageError
from voxkit.core.options import Option
from voxkit.formats.common.subset_options import Channels, Picks, Region, Spans, Time


def _spacing(name: str, spacing: Any) -> dict[str, float]:
    with contextlib.suppress(TypeError):
        steps = dict(spacing) if isinstance(spacing, Mapping) else dict(zip("xyzt?", reversed(spacing), strict=False))
        if all(axis in ("t", "z", "y", "x") and 0 < abs(step) < math.inf for axis, step in steps.items()):
            return {axis: float(step) for axis, step in steps.items()}
    refuse(name, spacing, "give steps other than 0 for z, y and x, such as 2, 0.5, 0.5")


def _unit(_: str, unit: Any) -> str:
    from voxkit.formats.common.units import METERS, unit_names

    if (name := unit_names({"x": unit}).get("x")) not in METERS:
        raise UsageError(f"the unit cannot be {unit!r}; give one of length, such as nm, um or mm")
    return str(name)


def _time_unit(name: str, unit: Any) -> str:
    from voxkit.formats.common.units import SECONDS, unit_names

    if (found := unit_names({"t": unit}).get("t")) not in SECONDS:
        refuse(name, unit, "give one of time, such as ms, s or min")
    return str(found)


def parse_steps(text: str) -> tuple[dict[str, float] | list[float], str | None]:
    """From "2,0.5,0.5" or "z=2,t=30", with or without a unit of length at the end. Raises `ValueError`."""
    unit = re.search(r"(?<=[\d.])\s*([^\W\d_]+)\s*$", text)
    parts = text[: unit.start() if unit else None].split(",")
    if "=" in text:
        return {a.strip().lower(): float(step) for a, step in (part.split("=") for part in parts)}, unit and unit[1]
    return [float(part) for part in parts], unit and unit[1]


class GridSteps(NamedTuple):
    """What `resample` asks for. An axis without a step keeps its own."""

    steps: tuple[tuple[str, float], ...] = ()
    unit: str | None = None


def _resample(name: str, wanted: Any) -> GridSteps | None:
    if isinstance(wanted, GridSteps):
        return wanted
    if isinstance(wanted, bool) or (isinstance(wanted, str) and wanted == "even"):
        return GridSteps() if wanted else None
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        steps: Any
        steps, unit = parse_steps(wanted) if isinstance(wanted, str) else (wanted, None)
        if not isinstance(steps, Mapping):
            steps = [steps] if isinstance(steps, numbers.Real) else list(steps)
            steps = dict(zip("xyz?", steps * 3 if len(steps) == 1 else steps[::-1], strict=False))
        if steps and all(axis in ("z", "y", "x") and 0 < step < math.inf for axis, step in steps.items()):
            return GridSteps(
                tuple(sorted((axis, float(step)) for axis, step in steps.items())), unit and _unit("", unit)
            )
    refuse(name, wanted, "give even, or steps above 0 such as 1 or 2,0.5,0.5mm or z=2")


def _shape(name: str, shape: Any) -> tuple[int, ...]:
    if not (
        is_list(shape) and 2 <= len(shape) <= 5 and all(isinstance(n, numbers.Integral) and int(n) > 0 for n in shape)
    ):
        refuse(name, shape, "give 2 to 5 sizes above 0, slowest axis first, such as 100, 512, 512")
    return tuple(map(int, shape))


def _parse_shape(text: str) -> list[int] | str:
    with contextlib.suppress(ValueError):
        return [int(size) for size in re.split(r"[,xX×]", text)]
    return text


def _dtype(name: str, dtype: Any) -> str:
    """A type that names no byte order is little-endian on every machine."""
    import numpy as np

    with contextlib.suppress(TypeError, ValueError, SyntaxError):
        if (kind := np.dtype(dtype)).kind in "biufc":
            return str((kind.newbyteorder("<") if kind.byteorder == "=" else kind).str)
    refuse(name, dtype, "give one such as uint8, int16 or float32, or >u2 for big-endian")


Select: TypeAlias = Annotated[
    str | int | None,
    Option("Which of several scenes, series or datasets, by name or by number from 0.", lambda _, v: str(v), "NAME"),
]
Axes: TypeAlias = Annotated[
    str | None,
    Option(
        "The data's axes in its own order, such as zcyx, where it names them wrongly or not at all.",
        lambda _, axes: str(axes).lower() or None,
        "LETTERS",
    ),
]
Spacing: TypeAlias = Annotated[
    Mapping[str, float] | Sequence[float] | None,
    Option("The voxel size along z, y and x, or by axis, in place of the file's.", _spacing, "Z,Y,X[UNIT]"),
]
Unit: TypeAlias = Annotated[str | None, Option("The unit of `spacing`, such as um or mm.", _unit, unset="the file's")]
TimeUnit: TypeAlias = Annotated[
    str | None, Option("The unit of the step that `spacing` gives for t, such as s or min.", _time_unit, "UNIT")
]
RawShape: TypeAlias = Annotated[
    Sequence[int] | None, Option("The sizes of a raw file, slowest axis first.", _shape, "Z,Y,X", parse=_parse_shape)
]
RawDtype: TypeAlias = Annotated[
    str | type | DType | None, Option("The type of a raw file: uint16, or >u2 for big-endian.", _dtype, "TYPE")
]
Pattern: TypeAlias = Annotated[
    str | None,
    Option("The names of a folder's files, as in 'img_t{t}_z{z}_c{c}.tif'.", lambda _, text: str(text), "NAMES"),
]
Resample: TypeAlias = Annotated[
    bool | str | float | Mapping[str, float] | Sequence[float] | None,
    Option(
        "Interpolate onto an orthogonal grid: even, for tilted or uneven slices, or with these steps, such as 1mm.",
        _resample,
        "even|Z,Y,X[UNIT]",
    ),
]


class ReadKeywords(TypedDict, total=False):
    """Every command takes them as flags, unless it has its own of that name. The text of `--spacing` holds the unit."""

    select: Select
    axes: Axes
    spacing: Spacing
    time_unit: TimeUnit
    shape: RawShape
    dtype: RawDtype
    pattern: Pattern
    resample: Resample
    channels: Channels
    time: Time
    region: Region


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The same, checked."""

    select: str | None = None
    axes: str | None = None
    spacing: dict[str, float] | None = None
    unit: str | None = None
    time_unit: str | None = None
    shape: tuple[int, ...] | None = None
    dtype: str | None = None
    pattern: str | None = None
    resample: GridSteps | None = None
    channels: Picks | None = None
    time: Picks | None = None
    region: Spans | None = None

    @property
    def takes_part(self) -> bool:
        return (self.channels, self.time, self.region) != (None, None, None)
