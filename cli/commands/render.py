import contextlib
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from voxkit.cli.console import working
from voxkit.cli.options import Overwrite, Quiet, Resume, Scheduler, Src, Workers
from voxkit.cli.reading import Reading, with_reading
from voxkit.errors import UsageError

Text = str | None
Texts = list[str] | None
Number = float | None
Whole = int | None
Switch = bool | None


def _option(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text)


@with_reading
def command(
    source: Src,
    dest: Annotated[Path, Argument(metavar="DST", help="A .mp4, .gif, .png, .tif or .jpg, or a folder for frames.")],
    *,
    orbit: Annotated[Whole, _option("FRAMES", "Fly once around the volume.  [default: 120 for a movie]")] = None,
    scene: Annotated[Path | None, _option("FILE", "A look and keyframes, in TOML or JSON. Flags go before it.")] = None,
    play: Annotated[Switch, Option("--play", help="Go through all time points.")] = None,
    frames: Annotated[Whole, _option("N", "The length, if not that of the orbit, keyframes or time points.")] = None,
    size: Annotated[Text, _option("WxH", "In pixels.  [default: 768x768]")] = None,
    fps: Annotated[Number, _option("N", "Frames a second.  [default: 24]")] = None,
    frame_format: Annotated[Text, _option("F", "For a folder: png (default) or tif.")] = None,
    mode: Annotated[Text, _option("M", "composite (default), maximum, mean, opacity or isosurface.")] = None,
    interpolation: Annotated[Text, _option("I", "nearest, linear (default), cosine or cubic.")] = None,
    preset: Annotated[Text, _option("P", "confocal, mri, ct-bone, ct-soft, photo, labels or solid.")] = None,
    channels: Annotated[Text, _option("0,2", "The channels to show.")] = None,
    color: Annotated[
        Texts, _option("C", "cyan, #ff8800, hsv(30,1,1), hls(…), cmy(…), 3200K. Repeat by channel.")
    ] = None,
    colormap: Annotated[Texts, _option("NAME", "blackbody or one of matplotlib's. Repeat by channel.")] = None,
    range: Annotated[Texts, _option("LOW,HIGH", "The values from clear to brightest. Repeat by channel.")] = None,
    opacity: Annotated[list[float] | None, _option("X", "2 absorbs twice as much. Repeat by channel.")] = None,
    threshold: Annotated[
        list[float] | None,
        _option("VALUE", "The isosurface, or the dim layer's end in mode opacity. Repeat by channel."),
    ] = None,
    transfer: Annotated[Texts, _option("V,R,G,B,A;…", "A transfer function's rows. Repeat by channel.")] = None,
    translucency: Annotated[Number, _option("T", "Mode opacity: from 0 to 1, per smallest voxel edge.")] = None,
    smoothing: Annotated[Number, _option("EDGES", "Mode opacity: the Gaussian along the ray.  [default: 1]")] = None,
    normalize: Annotated[Switch, Option(help="Keep the hue of colours that are too bright.")] = None,
    shading: Annotated[Switch, Option(help="Light surfaces by their gradient.  [default: by preset]")] = None,
    step: Annotated[Number, _option("EDGES", "Between samples, in smallest voxel edges.  [default: by preset]")] = None,
    jitter: Annotated[Switch, Option(help="Offset each ray's samples, against rings.  [default: by preset]")] = None,
    supersample: Annotated[Whole, _option("N", "Cast N×N rays a pixel, up to 4.")] = None,
    level: Annotated[Whole, _option("N", "The resolution; 0 is the finest.  [default: by pixel size]")] = None,
    time: Annotated[Whole, _option("N", "The time point, from 0.")] = None,
    cut: Annotated[Texts, _option("Z,Y,X:NORMAL", "Remove one side of a plane: 0,0,90:x or 9,9,9:0,1,1.")] = None,
    crop: Annotated[Text, _option("Z0:Z1,Y0:Y1,X0:X1", "Show only these voxels: 10:50,:,:200.")] = None,
    background: Annotated[Text, _option("C", "A colour, or transparent.  [default: black]")] = None,
    scale_bar: Annotated[Switch, Option(help="Draw a scale bar.")] = None,
    box: Annotated[Switch, Option(help="Draw the bounding box.")] = None,
    azimuth: Annotated[Number, _option("DEGREES", "Around the volume, from its front.  [default: 30]")] = None,
    elevation: Annotated[Number, _option("DEGREES", "Above the horizon.  [default: 15]")] = None,
    zoom: Annotated[Number, _option("X", "2 halves the distance.")] = None,
    position: Annotated[Text, _option("Z,Y,X", "The camera's place in physical units, in place of the angles.")] = None,
    target: Annotated[Text, _option("Z,Y,X", "What it looks at.  [default: the content's centre]")] = None,
    up: Annotated[Text, _option("AXIS", "z, -y or Z,Y,X.  [default: superior, or else -y]")] = None,
    fov: Annotated[Number, _option("DEGREES", "The vertical field of view.  [default: 30]")] = None,
    orthographic: Annotated[Switch, Option(help="Parallel rays.")] = None,
    memory: Annotated[str, _option("SIZE", "For the cache of decoded cubes.")] = "1GB",
    reading: Reading,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Render a picture or a fly-around, with no display."""
    options = {name: value for name, value in locals().items() if value is not None and value != []}
    for name in ("source", "dest", "reading", "quiet"):
        del options[name]
    options = parsed(options)

    from voxkit.jobs.rendering import render

    with working(quiet), reading.open(source) as volume:
        done = render(volume, dest, **options)
    if not quiet:
        facts = [f"{done.frames} frames"] * (done.frames > 1) + ["{}x{}".format(*done.size)]
        print(f"Wrote {dest} ({', '.join(facts + [f'preset {done.preset}'] * bool(done.preset))})")
        if any(done.levels) and level is None:
            used = " and ".join(map(str, done.levels))
            print(f"Used the coarser level {used}, as finer voxels are smaller than a pixel; --level 0 prevents that.")
        print(f"Cube cache: {done.cache.hits} hits, {done.cache.misses} misses, {done.cache.evictions} evictions")


def parsed(options: dict[str, Any]) -> dict[str, Any]:
    """From the flags' text to the library's values."""
    return options | {name: parse(options[name]) for name, parse in _PARSERS.items() if name in options}


def _numbers(text: str, separators: str = ",") -> list[float] | str:
    """Text that is no list of numbers stays text, for the library to accept as an axis or to refuse by name."""
    with contextlib.suppress(ValueError):
        return [float(part) for part in re.split(f"[{separators}]", text)]
    return text


def _size(text: str) -> tuple[int, int]:
    if not (sides := re.fullmatch(r"(\d{1,9})[xX×](\d{1,9})", text)):
        raise UsageError(f"--size cannot be {text!r}; give width and height as in 1280x720")
    return int(sides[1]), int(sides[2])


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
