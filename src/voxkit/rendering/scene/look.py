"""The look: everything about a picture but its camera and size."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias, TypedDict, Unpack, cast, get_args

from voxkit.core.arguments import Array
from voxkit.core.checks import Point, flag, is_list, number, numbers_of, refuse, several
from voxkit.core.errors import option
from voxkit.core.options import Option, Record, declarations, known_keys, parse_numbers
from voxkit.rendering.scene import colors, cuts

# The kernels number the modes and interpolations by their places here.
Mode: TypeAlias = Literal["composite", "maximum", "mean", "opacity", "isosurface"]
Interpolation: TypeAlias = Literal["nearest", "linear", "cosine", "cubic"]
Preset: TypeAlias = Literal["confocal", "mri", "ct-bone", "ct-soft", "photo", "labels", "solid", "map"]
MODES, INTERPOLATIONS = get_args(Mode), get_args(Interpolation)

Numbers: TypeAlias = Sequence[float] | Array
Color: TypeAlias = str | Numbers
PROJECTIONS = ("maximum", "mean", "opacity")
ANNOTATIONS = ("scale_bar", "box", "title", "time_stamp", "legend", "color_bar", "letters")
CUTS = ("cut", "wedge", "cut_box")
DEFAULT_LIGHT = (-40.0, 40.0)
_MOST_ROWS, _MOST_NAMES, _LONGEST_TEXT = 65536, 4095, 500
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


def line_of_text(name: str, value: Any) -> str:
    if not isinstance(value, str) or len(value) > _LONGEST_TEXT:
        refuse(name, value, f"give text of at most {_LONGEST_TEXT} characters")
    return value.encode(errors="replace").decode()


def _names(name: str, value: Any) -> tuple[str, ...]:
    if not isinstance(value, str) and not (isinstance(value, list | tuple) and len(value) <= _MOST_NAMES):
        refuse(name, value, f"give a list of at most {_MOST_NAMES} names")
    return tuple(line_of_text(name, text) for text in ([value] if isinstance(value, str) else value))


def _background(name: str, value: Any) -> Point | str:
    return value if isinstance(value, str) and value == "transparent" else colors.color(name, value)


def _parse_transfer(text: str) -> list[Any]:
    return [parse_numbers(row) for row in text.strip("; ").split(";")]


class ImageOptions(TypedDict, total=False):
    """The part of a look that holds for slices too."""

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
    channels: Annotated[
        int | Sequence[int] | None,
        Option(
            "The channels to show, from 0.", several(number(0, whole=True), 0), "0,2", unset="all", parse=parse_numbers
        ),
    ]
    time: Annotated[int, Option("The time point, from 0.", number(0, whole=True), "N", 0)]
    crop: Annotated[
        Sequence[Numbers] | None,
        Option(
            "Show only these voxels: a start and a stop for z, y and x.",
            cuts.spans,
            "Z0:Z1,Y0:Y1,X0:X1",
            parse=functools.partial(cuts.parse_spans, "crop"),
        ),
    ]
    outline: Annotated[bool | None, Option("Draw labels as outlines.", flag, unset="filled")]
    background: Annotated[Color, Option("A colour, or transparent.", _background, "C", (0.0, 0.0, 0.0))]
    scale_bar: Annotated[bool, Option("Draw a scale bar.", default=False)]
    title: Annotated[str, Option("Text over the picture.", line_of_text, "TEXT", "")]
    time_stamp: Annotated[bool, Option("Write the time, in the file's units.", default=False)]
    legend: Annotated[bool, Option("Name the channels and labels, beside their colours.", default=False)]
    names: Annotated[
        str | Sequence[str] | None,
        Option("For the legend: of each channel, or of the labels from 1.", _names, "TEXT", repeats=True),
    ]
    color_bar: Annotated[bool, Option("Show which colour stands for which value.", default=False)]
    letters: Annotated[bool, Option("Mark the patient's sides with L, R, A, P, S and I.", default=False)]


class LookOptions(ImageOptions, total=False):
    """Each is a field of `Look`, a keyword, a flag of `render` and `view`, and a key in a scene file's `look`."""

    mode: Annotated[Mode, Option("How the samples along a ray become a pixel.", default="composite")]
    opacity: Annotated[
        float | Numbers | None,
        Option("2 absorbs twice as much." + _BY_CHANNEL, several(number(0, 1e6), 0), "X", repeats=True),
    ]
    threshold: Annotated[
        float | Numbers | None,
        Option(
            "The isosurface, the least size in a map, or the dim layer's end in mode opacity." + _BY_CHANNEL,
            several(number(), 0),
            "VALUE",
            repeats=True,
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
    cut: Annotated[
        Sequence[str | Array | Sequence[float | str | Numbers]] | None,
        Option(
            "Planes, each a point in physical units and the direction to remove, such as x or left.",
            cuts.planes,
            "[Z,Y,X:]NORMAL",
            parse=cuts.parse_plane,
            repeats=True,
        ),
    ]
    wedge: Annotated[
        Sequence[str | Array | Sequence[float | str | Numbers]] | None,
        Option(
            "Remove what lies in all of some directions from a point, such as left,anterior,superior.",
            cuts.wedges,
            "[Z,Y,X:]SIDES",
            parse=cuts.parse_wedge,
            repeats=True,
        ),
    ]
    cut_box: Annotated[
        Sequence[Numbers | Sequence[Numbers]] | None,
        Option(
            "Remove these voxels: a start and a stop for z, y and x.",
            cuts.boxes,
            "Z0:Z1,Y0:Y1,X0:X1",
            parse=functools.partial(cuts.parse_spans, "cut_box"),
            repeats=True,
        ),
    ]
    lighting: Annotated[
        Literal["headlight", "soft"] | None,
        Option("soft adds shadows and ambient occlusion.", unset="headlight, or soft where a light is given"),
    ]
    light: Annotated[
        Numbers | None,
        Option(
            "Where soft light comes from, in degrees to the right and up.",
            numbers_of(2, "give an azimuth and an elevation in degrees", number(-1e6, 1e6)),
            "AZIMUTH,ELEVATION",
            unset="{:g},{:g}".format(*DEFAULT_LIGHT),
            parse=parse_numbers,
        ),
    ]
    light_fixed_to: Annotated[
        Literal["camera", "specimen"], Option("What the light's angles are measured from.", default="camera")
    ]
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
    {'colormap': ('magma',), 'scale_bar': True, 'mode': 'maximum'}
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
            refuse("colormap", self.colormap, f"{option('color')} is given too, so leave one of them out")
        if self.light and self.lighting == "headlight":
            refuse("light", self.light, "a headlight stays at the camera, so make the lighting soft")
        if self.mode in PROJECTIONS:
            for name in ("wedge", "cut_box", "light", *["lighting"] * (self.lighting == "soft")):
                if getattr(self, name):
                    refuse(name, getattr(self, name), f"it is for the modes composite and isosurface, not {self.mode}")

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
    for field, box in [("crop", look.crop), *(("cut_box", box) for box in look.cut_box or ())]:
        if box and any(start > size - 1 for (start, _), size in zip(box, shape[2:], strict=True)):
            refuse(field, box, f"it must start inside the {'×'.join(map(str, shape[2:]))} voxels of {name}")
