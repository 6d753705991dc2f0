"""Scenes: a look, a camera and keyframes for both, as a value and as the tables of a file."""

import dataclasses
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Required, TypeAlias, TypedDict, Unpack, get_args

from voxkit.core.checks import check_fields, choice, is_number, naming, number, numbers_of, refuse
from voxkit.core.errors import UsageError
from voxkit.core.options import Option, Record, declarations, known_keys
from voxkit.rendering.scene.camera import CameraOptions, View
from voxkit.rendering.scene.layer import LAYER_ANIMATED, MOST_LAYERS, LayersOption, OverlayOptions, layer_table
from voxkit.rendering.scene.look import ANNOTATIONS, CUTS, ImageOptions, Look, LookOptions
from voxkit.rendering.scene.slice_options import PlaneOptions, SliceChoice

MOST_FRAMES, MOST_KEYFRAMES = 100_000, 2000
LARGEST_SIDE, MOST_RAYS = 16384, 1 << 27
ANIMATED = (
    "transfer",
    "color",
    "range",
    "opacity",
    "threshold",
    "translucency",
    "time",
    "crop",
    "light",
    *CUTS,
    *ANNOTATIONS,
)
Easing: TypeAlias = Literal["smooth", "linear", "in", "out", "hold"]
Size: TypeAlias = int | tuple[int, int]
_FRAME_COUNT = number(1, MOST_FRAMES, whole=True)


def checked_size(name: str, size: Any, supersample: int = 1) -> tuple[int, int]:
    """(width, height). One number gives a square."""
    side, advice = number(1, LARGEST_SIDE, whole=True), f"give a width and a height from 1 to {LARGEST_SIDE}"
    width, height = [side(name, size)] * 2 if is_number(size) else numbers_of(2, advice, side)(name, size)
    if width * height * supersample**2 > MOST_RAYS:
        refuse(name, size, f"a picture has at most {MOST_RAYS} rays, so lower the size or supersample")
    return width, height


def _parse_size(text: str) -> tuple[int, int]:
    if not (sides := re.fullmatch(r"(\d{1,9})(?:[xX×](\d{1,9}))?", text)):
        refuse("size", text, "give width and height as in 1280x720")
    return int(sides[1]), int(sides[2] or sides[1])


@dataclasses.dataclass(frozen=True)
class Keyframe:
    frame: int
    camera: View | None = None
    look: dict[str, Any] = dataclasses.field(default_factory=dict)  # those of the `ANIMATED` fields that it sets
    easing: str = "smooth"  # of the way from here to the next keyframe
    layers: tuple[dict[str, Any], ...] = ()  # for each layer, those of the `LAYER_ANIMATED` fields that it sets

    def __post_init__(self) -> None:
        check_fields(self, {"frame": number(0, MOST_FRAMES - 1, whole=True), "easing": choice(get_args(Easing))})


class KeyframeOptions(TypedDict, total=False):
    frame: Required[int]
    camera: CameraOptions
    look: LookOptions
    easing: Easing
    layers: Sequence[LookOptions]


class SizeOption(TypedDict, total=False):
    size: Annotated[
        Size,
        Option(
            "Width and height in pixels; one number gives a square.",
            checked_size,
            "WxH",
            (768, 768),
            unset="768x768",
            parse=_parse_size,
        ),
    ]


class MovieOptions(SizeOption, total=False):
    orbit: Annotated[
        int | None,
        Option(
            "Fly once around the volume in this many frames.",
            _FRAME_COUNT,
            "FRAMES",
            unset="120 in a movie where nothing else moves",
        ),
    ]
    play: Annotated[bool, Option("Go through all time points.", default=False)]
    frames: Annotated[
        int | None,
        Option("The length.", _FRAME_COUNT, "N", unset="that of the orbit, the keyframes or the time points"),
    ]
    fps: Annotated[float, Option("Frames a second.", number(0.1, 240), "N", 24.0)]


class PictureOptions(SizeOption, LookOptions, CameraOptions, OverlayOptions, total=False):
    """What `view` lays over a scene."""


class RenderOptions(MovieOptions, LookOptions, CameraOptions, OverlayOptions, total=False):
    """What `render` lays over a scene."""


class SliceOptions(PlaneOptions, ImageOptions, OverlayOptions, total=False):
    """What `slices` lays over a scene."""

    size: Annotated[
        Size | None,
        Option("Width and height in pixels.", checked_size, "WxH", unset="to fit the slices", parse=_parse_size),
    ]
    play: Annotated[bool, Option("Go through the time points, not through the stack.", default=False)]
    fps: Annotated[float, Option("Frames a second.", number(0.1, 240), "N", 24.0)]


def _slices(name: str, value: Any) -> SliceChoice:
    if isinstance(value, SliceChoice):
        return value
    given = known_keys(value, f"{name}.", declarations(PlaneOptions))
    with naming(f"{name}."):
        return SliceChoice(**given)


def _look(name: str, value: Any) -> Look:
    if isinstance(value, Look):
        return value
    given = known_keys(value, f"{name}.", declarations(LookOptions))
    with naming(f"{name}."):
        return Look(**given)


def _view(name: str, value: Any, before: View | None = None) -> View:
    if isinstance(value, View):
        return value
    given = known_keys(value, f"{name}.", declarations(CameraOptions))
    with naming(f"{name}."):
        return (before or View()).overridden(**given)


def _keyframes(listed: Any, view: View) -> tuple[Keyframe, ...]:
    """A keyframe's camera keeps from the one before what it does not give."""
    if not isinstance(listed, list | tuple) or len(listed) > MOST_KEYFRAMES:
        refuse("keyframes", listed, f"give a list of at most {MOST_KEYFRAMES} tables")
    keyframes = []
    for i, item in enumerate(listed):
        keyframes.append(item if isinstance(item, Keyframe) else _keyframe(f"keyframes[{i}].", item, view))
        view = keyframes[-1].camera or view
    return tuple(keyframes)


def _keyed(where: str, table: Any, names: Sequence[str]) -> dict[str, Any]:
    look = _look(where, given := known_keys(table, f"{where}.", names))
    return {name: getattr(look, name) for name in given}


def _keyframe(where: str, table: Any, view: View) -> Keyframe:
    fields = known_keys(table, where, KeyframeOptions.__annotations__)
    if "frame" not in fields:
        raise UsageError(f"{where}frame is missing; give the number of the frame, from 0")
    if "camera" in fields:
        fields["camera"] = _view(f"{where}camera", fields["camera"], view)
    fields["look"] = _keyed(f"{where}look", fields.get("look", {}), ANIMATED)
    if not isinstance(layers := fields.get("layers", ()), list | tuple) or len(layers) > MOST_LAYERS:
        refuse(f"{where}layers", layers, "give a list with a table for each layer")
    fields["layers"] = tuple(_keyed(f"{where}layers[{i}]", table, LAYER_ANIMATED) for i, table in enumerate(layers))
    with naming(where):
        return Keyframe(**fields)


class SceneOptions(MovieOptions, LayersOption, total=False):
    look: Annotated[Look | LookOptions, Option("How the volume is drawn.", _look, default=Look())]
    camera: Annotated[
        CameraOptions | View, Option("A dict with the options of `Renderer.camera`.", _view, default=View())
    ]
    slices: Annotated[
        PlaneOptions | SliceChoice,
        Option("A dict with `at`, `axis`, `montage` or `positions`, for `slices`.", _slices, default=SliceChoice()),
    ]
    keyframes: Annotated[
        Sequence[KeyframeOptions | Keyframe],
        Option("Dicts with a `frame` and any of `camera`, `look`, `layers` and `easing`.", default=()),
    ]


class Scene(Record, keys=SceneOptions):
    """A look, a camera, further layers, and what changes over a movie: what a scene file holds, for `render`.

    A scene is checked when it is made, and cannot be changed. Each option is also an attribute.

    Parameters
    ----------

    Examples
    --------
    >>> scene = voxkit.Scene(
    ...     look=voxkit.Look(mode="maximum"),
    ...     keyframes=[{"frame": 0, "camera": {"azimuth": 0}}, {"frame": 5, "camera": {"azimuth": 90}}],
    ...     size=64,
    ... )
    >>> voxkit.render(voxkit.datasets.cells((16, 48, 48)), "turn.gif", scene=scene).frames
    6
    """

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[SceneOptions]) -> None: ...

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_size("size", self.size, self.look.supersample)
        object.__setattr__(self, "keyframes", _keyframes(self.keyframes, self.camera))
        shapes: dict[str, list[int]] = {}
        for i, key in enumerate(self.keyframes):
            with naming(f"keyframes[{i}]."):
                if i and key.frame <= self.keyframes[i - 1].frame:
                    refuse("frame", key.frame, "give a later frame than that of the keyframe before")
                for name in (name for name in CUTS if name in key.look):
                    if shapes.setdefault(name, shape := [*map(len, key.look[name])]) != shape:
                        refuse(f"look.{name}", key.look[name], "give as many planes in every keyframe")
                if "time" in key.look and self.play:
                    refuse("look.time", key.look["time"], "play sets the time, so leave one of them out")


def frame_count(scene: Scene, times: int) -> int:
    """For a volume with this many time points."""
    keyed = scene.keyframes[-1].frame + 1 if scene.keyframes else 0
    return int(scene.frames or max(scene.orbit or 0, keyed) or (min(times, MOST_FRAMES) if scene.play else 1))


def parse_scene(tables: Any) -> Scene:
    """From the tables of a scene file."""
    return Scene(**known_keys(tables, "", declarations(SceneOptions)))


def scene_tables(scene: Scene) -> dict[str, Any]:
    """What `parse_scene` takes. Cameras in keyframes are written in full, but keep a target or up that they lack."""
    keyframes = []
    for key in scene.keyframes:
        keyframes.append({"frame": key.frame, "easing": key.easing} | ({"look": key.look} if key.look else {}))
        if key.layers:
            keyframes[-1]["layers"] = list(key.layers)
        if key.camera:
            keyframes[-1]["camera"] = {name: value for name, value in vars(key.camera).items() if value is not None}
    parts = {"look": scene.look._changes(), "camera": scene.camera._changes(), "keyframes": keyframes}
    if scene.slices._changes():
        parts["slices"] = scene.slices._changes()
    if scene.layers:
        parts["layers"] = [layer_table(layer) for layer in scene.layers]
    return {"size": scene.size} | scene._changes() | parts
