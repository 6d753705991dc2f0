"""The flags for a picture's size, look and camera, which `render` and `view` share."""

import contextlib
import dataclasses
import re
from typing import Annotated, Any

from typer import Option

from voxkit.cli.options import flag
from voxkit.core.errors import UsageError

Text = str | None
Texts = list[str] | None
Number = float | None
Whole = int | None
Switch = bool | None


@dataclasses.dataclass(frozen=True)
class Picturing:
    """As typed. What is None is left to the scene file, or else to the library."""

    size: Annotated[Text, flag("WxH", "In pixels.  [default: 768x768]")] = None
    mode: Annotated[Text, flag("M", "composite (default), maximum, mean, opacity or isosurface.")] = None
    interpolation: Annotated[Text, flag("I", "nearest, linear (default), cosine or cubic.")] = None
    preset: Annotated[
        Text, flag("P", "confocal, mri, ct-bone, ct-soft, photo, labels or solid.  [default: from the data]")
    ] = None
    channels: Annotated[Text, flag("0,2", "The channels to show.")] = None
    color: Annotated[Texts, flag("C", "cyan, #ff8800, hsv(30,1,1), hls(…), cmy(…), 3200K. Repeat by channel.")] = None
    colormap: Annotated[Texts, flag("NAME", "blackbody or one of matplotlib's. Repeat by channel.")] = None
    range: Annotated[Texts, flag("LOW,HIGH", "The values from clear to brightest. Repeat by channel.")] = None
    opacity: Annotated[list[float] | None, flag("X", "2 absorbs twice as much. Repeat by channel.")] = None
    threshold: Annotated[
        list[float] | None,
        flag("VALUE", "The isosurface, or the dim layer's end in mode opacity. Repeat by channel."),
    ] = None
    transfer: Annotated[Texts, flag("V,R,G,B,A;…", "A transfer function's rows. Repeat by channel.")] = None
    translucency: Annotated[Number, flag("T", "Mode opacity: from 0 to 1, per smallest voxel edge.")] = None
    smoothing: Annotated[Number, flag("EDGES", "Mode opacity: the Gaussian along the ray.  [default: 1]")] = None
    normalize: Annotated[Switch, Option(help="Keep the hue of colours that are too bright.")] = None
    shading: Annotated[Switch, Option(help="Light surfaces by their gradient.  [default: by preset]")] = None
    step: Annotated[Number, flag("EDGES", "Between samples, in smallest voxel edges.  [default: by preset]")] = None
    jitter: Annotated[Switch, Option(help="Offset each ray's samples, against rings.  [default: by preset]")] = None
    supersample: Annotated[Whole, flag("N", "Cast N×N rays a pixel, up to 4.")] = None
    level: Annotated[Whole, flag("N", "The resolution; 0 is the finest.  [default: by pixel size]")] = None
    time: Annotated[Whole, flag("N", "The time point, from 0.")] = None
    cut: Annotated[
        Texts, flag("Z,Y,X:NORMAL", "Remove one side of a plane through a point in physical units: 0,0,90:x.")
    ] = None
    crop: Annotated[Text, flag("Z0:Z1,Y0:Y1,X0:X1", "Show only these voxels: 10:50,:,:200.")] = None
    background: Annotated[Text, flag("C", "A colour, or transparent.  [default: black]")] = None
    scale_bar: Annotated[Switch, Option(help="Draw a scale bar.")] = None
    box: Annotated[Switch, Option(help="Draw the bounding box.")] = None
    azimuth: Annotated[Number, flag("DEGREES", "Around the volume, from its front.  [default: 30]")] = None
    elevation: Annotated[Number, flag("DEGREES", "Above the horizon.  [default: 15]")] = None
    zoom: Annotated[Number, flag("X", "2 halves the distance.")] = None
    position: Annotated[Text, flag("Z,Y,X", "The camera's place in physical units, in place of the angles.")] = None
    target: Annotated[Text, flag("Z,Y,X", "What it looks at.  [default: the content's centre]")] = None
    up: Annotated[Text, flag("AXIS", "z, -y or Z,Y,X.  [default: superior, or else -y]")] = None
    fov: Annotated[Number, flag("DEGREES", "The vertical field of view.  [default: 30]")] = None
    orthographic: Annotated[Switch, Option(help="Parallel rays.")] = None

    def options(self) -> dict[str, Any]:
        """The flags that were given, as keywords for the library."""
        given = {name: value for name, value in dataclasses.asdict(self).items() if value not in (None, [])}
        return given | {name: parse(given[name]) for name, parse in _PARSERS.items() if name in given}


def _numbers(text: str, separators: str = ",") -> list[float] | str:
    """Text that is no list of numbers stays text, for the library to accept as an axis or to refuse by name."""
    with contextlib.suppress(ValueError):
        return [float(part) for part in re.split(f"[{separators}]", text)]
    return text


def _size(text: str) -> tuple[int, int]:
    """One number gives a square."""
    if not (sides := re.fullmatch(r"(\d{1,9})(?:[xX×](\d{1,9}))?", text)):
        raise UsageError(f"--size cannot be {text!r}; give width and height as in 1280x720")
    return int(sides[1]), int(sides[2] or sides[1])


def _crop(text: str) -> list[tuple[int, int]]:
    if not re.fullmatch(r"(\d{0,9}:\d{0,9},){3}", text.replace(" ", "") + ","):
        raise UsageError(f"--crop cannot be {text!r}; give a span of voxels for z, y and x, as in 10:50,:,:200")
    spans = (span.split(":") for span in text.replace(" ", "").split(","))
    return [(int(start or 0), int(stop or 10**9)) for start, stop in spans]


def _plane(text: str) -> list[Any]:
    parts = [_numbers(part) for part in text.split(":")]
    if len(parts) != 2 or isinstance(parts[0], str):
        raise UsageError(f"--cut cannot be {text!r}; give a point and the direction to remove, as in 0,0,90:x")
    return parts


_PARSERS: dict[str, Any] = {
    "size": _size,
    "crop": _crop,
    "cut": lambda planes: [_plane(plane) for plane in planes],
    "range": lambda ranges: [_numbers(ends, ",:") for ends in ranges],
    "transfer": lambda functions: [[_numbers(row) for row in rows.strip("; ").split(";")] for rows in functions],
    **dict.fromkeys(("channels", "position", "target", "up"), _numbers),
}
