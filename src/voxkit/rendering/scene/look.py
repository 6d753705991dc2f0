"""The look: everything about a picture but its camera and size."""

import dataclasses
from typing import Any

import numpy as np

from voxkit.rendering.scene import colors
from voxkit.rendering.scene.checks import (
    Check,
    Point,
    choice,
    direction,
    flag,
    is_list,
    number,
    numbers_of,
    point,
    refuse,
    settle,
    several,
)

MODES = ("composite", "maximum", "mean", "opacity", "isosurface")
INTERPOLATIONS = ("nearest", "linear", "cosine", "cubic")
PRESETS = ("confocal", "mri", "ct-bone", "ct-soft", "photo", "labels", "solid")
_MOST_ROWS, _MOST_CUTS = 65536, 16


@dataclasses.dataclass(frozen=True)
class Look:
    """What is None is chosen from the data. docs/rendering.md describes each field.

    Values are measured ones, such as Hounsfield units. The fields from `transfer` to `threshold` are given once for
    all channels or as a list with one for each, and are kept as such a list.
    """

    mode: str = "composite"
    interpolation: str = "linear"
    preset: str | None = None
    transfer: Any = None  # rows of (value, red, green, blue, opacity)
    color: Any = None
    colormap: Any = None
    range: Any = None  # (low, high)
    opacity: Any = None  # a factor on how much light the volume absorbs
    threshold: Any = None  # the isosurface's value, or where opacity tracing's dim outer layer ends
    channels: Any = None  # the numbers of those to show
    translucency: float | None = None  # opacity tracing's T, per smallest voxel edge
    smoothing: float = 1.0  # its Gaussian's standard deviation, in smallest voxel edges
    normalize: bool = False  # scale a colour that is too bright, rather than clip its parts
    shading: bool | None = None
    step: float | None = None
    jitter: bool | None = None
    supersample: int = 1
    level: int | None = None  # of the pyramid
    time: int = 0
    cut: Any = None  # planes, as (point, normal); the side that the normal points to is removed
    crop: Any = None  # (start, stop) in voxels for z, y and x
    background: Any = (0.0, 0.0, 0.0)  # or "transparent"
    scale_bar: bool = False
    box: bool = False

    def __post_init__(self) -> None:
        settle(self, _CHECKS)
        if self.transfer:
            for name in ("color", "colormap", "range"):
                if getattr(self, name):
                    refuse(name, getattr(self, name), "a transfer function sets that itself, so give only one of them")
        if self.color and self.colormap:
            refuse("colormap", self.colormap, "color is given too, so leave one of them out")


def _transfer(name: str, value: Any) -> tuple[Point, ...]:
    advice = "give rows of five numbers: (value, red, green, blue, opacity)"
    if not is_list(value) or not 0 < len(value) <= _MOST_ROWS:
        refuse(name, value, advice)
    rows = tuple(numbers_of(5, advice)(f"{name}[{i}]", row) for i, row in enumerate(value))
    for i, row in enumerate(rows):
        if min(row[1:]) < 0 or max(row[1:]) > 1 or (i and row[0] < rows[i - 1][0]):
            refuse(f"{name}[{i}]", row, "give ascending values, and colours and opacities from 0 to 1")
    return rows


def _range(name: str, value: Any) -> Point:
    ends = numbers_of(2, "give two numbers, low and high")(name, value)
    if ends[0] == ends[1]:
        refuse(name, value, "give two numbers that differ")
    return ends


def _plane(name: str, value: Any) -> tuple[Point, Point]:
    if not is_list(value) or len(value) != 2:
        refuse(name, value, "give a point and a normal, as in [[z, y, x], [0, 0, 1]]")
    return point(f"{name}'s point", value[0]), direction(f"{name}'s normal", value[1])


def _cut(name: str, value: Any) -> tuple[tuple[Point, Point], ...]:
    return () if is_list(value) and not len(value) else several(_plane, 2, _MOST_CUTS)(name, value)


def _crop(name: str, value: Any) -> tuple[Point, ...]:
    advice = "give (start, stop) in voxels for each of z, y and x, with 0 ≤ start < stop"
    if not is_list(value) or len(value) != 3:
        refuse(name, value, advice)
    spans = tuple(numbers_of(2, advice, number(0))(name, span) for span in value)
    if any(start >= stop for start, stop in spans):
        refuse(name, value, advice)
    return spans


def _background(name: str, value: Any) -> Point | str:
    return value if isinstance(value, str) and value == "transparent" else colors.color(name, value)


_CHECKS: dict[str, Check] = {
    "mode": choice(MODES),
    "interpolation": choice(INTERPOLATIONS),
    "preset": choice(PRESETS),
    "transfer": several(_transfer, 2),
    "color": several(colors.color, 1),
    "colormap": several(colors.colormap, 0),
    "range": several(_range, 1),
    "opacity": several(number(0, 1e6), 0),
    "threshold": several(number(), 0),
    "channels": several(number(0, whole=True), 0),
    "translucency": number(0, 1),
    "smoothing": number(0, 4),
    "normalize": flag,
    "shading": flag,
    "step": number(0.05, 64),
    "jitter": flag,
    "supersample": number(1, 4, whole=True),
    "level": number(0, 64, whole=True),
    "time": number(0, whole=True),
    "cut": _cut,
    "crop": _crop,
    "background": _background,
    "scale_bar": flag,
    "box": flag,
}


def of_channel(values: tuple[Any, ...] | None, channel: int, default: Any = None) -> Any:
    return default if values is None else values[channel if len(values) > 1 else 0]


def check_fit(look: Look, name: str, shape: tuple[int, ...]) -> None:
    """Refuse a look that asks for channels, times or voxels that a (t, c, z, y, x) volume does not have."""
    times, count = shape[:2]
    for field in ("transfer", "color", "colormap", "range", "opacity", "threshold"):
        if (values := getattr(look, field)) and len(values) not in (1, count):
            refuse(field, values, f"{name} has {count} channel{'s' * (count > 1)}, so give one for all or one for each")
    if look.channels and max(look.channels) >= count:
        refuse("channels", max(look.channels), f"those of {name} are numbered from 0 to {count - 1}")
    if look.time >= times:
        refuse("time", look.time, f"the time points of {name} are numbered from 0 to {times - 1}")
    if look.crop and (np.array(look.crop)[:, 0] > np.array(shape[2:]) - 1).any():
        refuse("crop", look.crop, f"it must start inside the {'×'.join(map(str, shape[2:]))} voxels of {name}")
