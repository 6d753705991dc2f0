"""The look: everything about a picture but its camera and size."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias, TypedDict, Unpack, cast, get_args

from voxkit.core.arguments import Array
from voxkit.core.checks import Point, direction, is_list, number, numbers_of, point, refuse, several
from voxkit.core.options import Option, Record, declarations, known_keys, parse_numbers
from voxkit.rendering.scene import colors

# The kernels number the modes and interpolations by their places here.
Mode: TypeAlias = Literal["composite", "maximum", "mean", "opacity", "isosurface"]
Interpolation: TypeAlias = Literal["nearest", "linear", "cosine", "cubic"]
Preset: TypeAlias = Literal["confocal", "mri", "ct-bone", "ct-soft", "photo", "labels", "solid"]
MODES, INTERPOLATIONS = get_args(Mode), get_args(Interpolation)

Numbers: TypeAlias = Sequence[float] | Array
Color: TypeAlias = str | Numbers
_MOST_ROWS, _MOST_CUTS = 65536, 16
_BY_CHANNEL = " One for all channels, or one for each."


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


def _parse_transfer(text: str) -> list[Any]:
    return [parse_numbers(row) for row in text.strip("; ").split(";")]


def _parse_plane(text: str) -> list[Any]:
    parts = [parse_numbers(part) for part in text.split(":")]
    if len(parts) != 2 or isinstance(parts[0], str):
        refuse("cut", text, "give a point and the direction to remove, as in 0,0,90:x")
    return parts


def _parse_crop(text: str) -> list[tuple[int, int]]:
    if not re.fullmatch(r"(\d{0,9}:\d{0,9},){3}", text.replace(" ", "") + ","):
        refuse("crop", text, "give a span of voxels for z, y and x, as in 10:50,:,:200")
    spans = (span.split(":") for span in text.replace(" ", "").split(","))
    return [(int(start or 0), int(stop or 10**9)) for start, stop in spans]


class LookOptions(TypedDict, total=False):
    """Each is a field of `Look`, a keyword, a flag of `render` and `view`, and a key in a scene file's `look`."""

    mode: Annotated[Mode, Option("How the samples along a ray become a pixel.", default="composite")]
    interpolation: Annotated[Interpolation, Option("How values between voxels are found.", default="linear")]
    preset: Annotated[Preset | None, Option("The kind of data, which sets colours and opacity.", unset="from the data")]
    transfer: Annotated[
        Array | Sequence[Array | Sequence[float | Numbers]] | None,
        Option(
            "A transfer function: rows of value, red, green, blue and opacity." + _BY_CHANNEL,
            several(_transfer, 2),
            "V,R,G,B,A;…",
            parse=_parse_transfer,
            repeats=True,
        ),
    ]
    color: Annotated[
        str | Array | Sequence[float | Color] | None,
        Option(
            "Such as cyan, #ff8800, hsv(30,1,1) or 3200K." + _BY_CHANNEL, several(colors.color, 1), "C", repeats=True
        ),
    ]
    colormap: Annotated[
        str | Sequence[str] | None,
        Option("blackbody, or one of matplotlib's." + _BY_CHANNEL, several(colors.colormap, 0), "NAME", repeats=True),
    ]
    range: Annotated[
        Array | Sequence[float | Numbers] | None,
        Option(
            "The values that are clear and brightest." + _BY_CHANNEL,
            several(_range, 1),
            "LOW,HIGH",
            parse=lambda text: parse_numbers(text, ",:"),
            repeats=True,
        ),
    ]
    opacity: Annotated[
        float | Numbers | None,
        Option("2 absorbs twice as much." + _BY_CHANNEL, several(number(0, 1e6), 0), "X", repeats=True),
    ]
    threshold: Annotated[
        float | Numbers | None,
        Option(
            "The isosurface, or the dim layer's end in mode opacity." + _BY_CHANNEL,
            several(number(), 0),
            "VALUE",
            repeats=True,
        ),
    ]
    channels: Annotated[
        int | Sequence[int] | None,
        Option(
            "The channels to show, from 0.", several(number(0, whole=True), 0), "0,2", unset="all", parse=parse_numbers
        ),
    ]
    translucency: Annotated[
        float | None, Option("In mode opacity: from 0 to 1, per smallest voxel edge.", number(0, 1), "T")
    ]
    smoothing: Annotated[
        float,
        Option("In mode opacity: the Gaussian along the ray, in smallest voxel edges.", number(0, 4), "EDGES", 1.0),
    ]
    normalize: Annotated[bool, Option("Keep the hue of colours that are too bright.", default=False)]
    shading: Annotated[bool | None, Option("Light surfaces by their gradient.", unset="by preset")]
    step: Annotated[
        float | None, Option("Between samples, in smallest voxel edges.", number(0.05, 64), "EDGES", unset="by preset")
    ]
    jitter: Annotated[bool | None, Option("Offset each ray's samples, against rings.", unset="by preset")]
    supersample: Annotated[int, Option("Cast N×N rays for each pixel, up to 4×4.", number(1, 4, whole=True), "N", 1)]
    level: Annotated[
        int | None, Option("The pyramid level; 0 is the finest.", number(0, 64, whole=True), "N", unset="by pixel size")
    ]
    time: Annotated[int, Option("The time point, from 0.", number(0, whole=True), "N", 0)]
    cut: Annotated[
        Sequence[str | Array | Sequence[float | str | Numbers]] | None,
        Option(
            "Planes, each a point in physical units and the direction to remove.",
            _cut,
            "Z,Y,X:NORMAL",
            parse=_parse_plane,
            repeats=True,
        ),
    ]
    crop: Annotated[
        Sequence[Numbers] | None,
        Option(
            "Show only these voxels: a start and a stop for z, y and x.", _crop, "Z0:Z1,Y0:Y1,X0:X1", parse=_parse_crop
        ),
    ]
    background: Annotated[Color, Option("A colour, or transparent.", _background, "C", (0.0, 0.0, 0.0))]
    scale_bar: Annotated[bool, Option("Draw a scale bar.", default=False)]
    box: Annotated[bool, Option("Draw the bounding box.", default=False)]


class Look(Record, keys=LookOptions):
    """How a volume is drawn: everything about a picture but its camera and size.

    A look is checked when it is made, and cannot be changed. Each option is also an attribute. What is None is chosen
    from the data. Values are measured ones, such as Hounsfield units.

    Parameters
    ----------

    Examples
    --------
    >>> look = voxkit.Look(mode="maximum", colormap="magma")
    >>> look.replace(scale_bar=True).options()
    {'mode': 'maximum', 'colormap': ('magma',), 'scale_bar': True}
    """

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[LookOptions]) -> None: ...

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.transfer:
            for name in ("color", "colormap", "range"):
                if getattr(self, name):
                    refuse(name, getattr(self, name), "a transfer function sets that itself, so give only one of them")
        if self.color and self.colormap:
            refuse("colormap", self.colormap, "color is given too, so leave one of them out")

    def replace(self, **options: Unpack[LookOptions]) -> "Look":
        """A look with these options in place of its own."""
        known_keys(options, "", declarations(LookOptions))
        return self._replace(**options)

    def options(self) -> LookOptions:
        """Those that are not at their defaults, as keywords for `Renderer` or `render`."""
        return cast(LookOptions, self._changes())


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
    if look.crop and any(start > size - 1 for (start, _), size in zip(look.crop, shape[2:], strict=True)):
        refuse("crop", look.crop, f"it must start inside the {'×'.join(map(str, shape[2:]))} voxels of {name}")
