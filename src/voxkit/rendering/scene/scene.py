"""Scenes: a look, a camera and keyframes for both, as a value and as the tables of a file."""

import dataclasses
import difflib
import json
from typing import Any

from voxkit.core.errors import UsageError
from voxkit.rendering.scene.camera import View
from voxkit.rendering.scene.checks import choice, flag, naming, number, numbers_of, refuse, settle
from voxkit.rendering.scene.look import Look

MOST_FRAMES, MOST_KEYFRAMES = 100_000, 2000
EASINGS = ("smooth", "linear", "in", "out", "hold")
ANIMATED = ("transfer", "color", "range", "opacity", "threshold", "translucency", "time", "cut", "crop")


@dataclasses.dataclass(frozen=True)
class Keyframe:
    frame: int
    camera: View | None = None
    look: dict[str, Any] = dataclasses.field(default_factory=dict)  # those of the `ANIMATED` fields that it sets
    easing: str = "smooth"  # of the way from here to the next keyframe

    def __post_init__(self) -> None:
        settle(self, {"frame": number(0, MOST_FRAMES - 1, whole=True), "easing": choice(EASINGS)})


@dataclasses.dataclass(frozen=True)
class Scene:
    look: Look = dataclasses.field(default_factory=Look)
    camera: View = dataclasses.field(default_factory=View)
    keyframes: tuple[Keyframe, ...] = ()
    size: tuple[int, int] = (768, 768)
    fps: float = 24.0
    frames: int | None = None  # by default those of the orbit, the keyframes or the time points
    orbit: int | None = None  # the frames of one turn, on top of the camera's other motion
    play: bool = False  # go through all time points

    def __post_init__(self) -> None:
        count = number(1, MOST_FRAMES, whole=True)
        settle(self, {"fps": number(0.1, 240), "frames": count, "orbit": count, "play": flag})
        object.__setattr__(self, "size", checked_size("size", self.size, self.look.supersample))
        shapes: dict[str, int] = {}
        for i, key in enumerate(self.keyframes):
            if i and key.frame <= self.keyframes[i - 1].frame:
                refuse(f"keyframes[{i}].frame", key.frame, "give a later frame than that of the keyframe before")
            if "cut" in key.look and shapes.setdefault("cut", len(key.look["cut"])) != len(key.look["cut"]):
                refuse(f"keyframes[{i}].look.cut", key.look["cut"], "give as many planes in every keyframe")
            if "time" in key.look and self.play:
                refuse(f"keyframes[{i}].look.time", key.look["time"], "play sets the time, so leave one of them out")

    def length(self, times: int) -> int:
        """The number of frames, for a volume with this many time points."""
        keyed = self.keyframes[-1].frame + 1 if self.keyframes else 0
        return self.frames or max(self.orbit or 0, keyed) or (min(times, MOST_FRAMES) if self.play else 1)


def _names(record: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(record))


def _table(value: Any, where: str, names: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(value, dict):
        refuse(where.rstrip(".") or "the scene", value, "give a table of keys and values")
    for name in value:
        if name not in names:
            close = difflib.get_close_matches(str(name)[:40], names, 1)
            advice = f"did you mean {close[0]}?" if close else f"use {', '.join(names)}"
            raise UsageError(f"{where}{json.dumps(str(name)[:40])[1:-1]} is unknown there; {advice}")
    return {name: part for name, part in value.items() if part is not None}


def known_fields(options: Any, where: str, *kinds: Any, but: tuple[str, ...] = ()) -> dict[str, Any]:
    """Those of `options` that are not None. Each must be a field of one of these dataclasses."""
    return _table(options, where, tuple(name for kind in kinds for name in _names(kind) if name not in but))


def _changed(record: Any, where: str, fields: dict[str, Any]) -> Any:
    with naming(where):
        return dataclasses.replace(record, **fields)


def changed_view(view: View, fields: dict[str, Any], where: str = "") -> View:
    """`view` with these fields. Angles take the place of a position, and a position that of angles and zoom."""
    if "position" in fields:
        fields = {"azimuth": None, "elevation": None, "zoom": 1.0} | fields
    elif "azimuth" in fields or "elevation" in fields:
        fields = {"position": None} | fields
    return _changed(view, where, fields)


def parse_scene(data: Any) -> Scene:
    """From the tables of a scene file. A keyframe's camera keeps from the one before what it does not give."""
    top = known_fields(data, "", Scene)
    look = _changed(Look(), "look.", known_fields(top.pop("look", {}), "look.", Look))
    camera = view = changed_view(View(), known_fields(top.pop("camera", {}), "camera.", View), "camera.")
    listed, keyframes = top.pop("keyframes", []), []
    if not isinstance(listed, list) or len(listed) > MOST_KEYFRAMES:
        refuse("keyframes", listed, f"give a list of at most {MOST_KEYFRAMES} tables")
    for i, item in enumerate(listed):
        fields = known_fields(item, where := f"keyframes[{i}].", Keyframe)
        if "frame" not in fields:
            raise UsageError(f"{where}frame is missing; give the number of the frame, from 0")
        if "camera" in fields:
            given = known_fields(fields["camera"], f"{where}camera.", View)
            fields["camera"] = view = changed_view(view, given, f"{where}camera.")
        given = _table(fields.get("look", {}), f"{where}look.", ANIMATED)
        keyed = _changed(Look(), f"{where}look.", given)
        fields["look"] = {name: getattr(keyed, name) for name in given}
        keyframes.append(_changed(Keyframe(0), where, fields))
    return Scene(look, camera, tuple(keyframes), **top)


def _differences(record: Any, base: Any) -> dict[str, Any]:
    values = {name: getattr(record, name) for name in _names(record)}
    return {name: value for name, value in values.items() if value is not None and value != getattr(base, name)}


def scene_tables(scene: Scene) -> dict[str, Any]:
    """What `parse_scene` takes. Cameras in keyframes are written in full, but keep a target or up that they lack."""
    keyframes = []
    for key in scene.keyframes:
        keyframes.append({"frame": key.frame, "easing": key.easing} | ({"look": key.look} if key.look else {}))
        if key.camera:
            keyframes[-1]["camera"] = {name: v for name, v in dataclasses.asdict(key.camera).items() if v is not None}
    parts = {"look": _differences(scene.look, Look()), "camera": _differences(scene.camera, View())}
    return _differences(scene, Scene()) | {"size": scene.size} | parts | {"keyframes": keyframes}


LARGEST_SIDE, MOST_RAYS = 16384, 1 << 27


def checked_size(name: str, size: Any, supersample: int = 1) -> tuple[int, int]:
    advice = f"give a width and a height from 1 to {LARGEST_SIDE}"
    width, height = numbers_of(2, advice, number(1, LARGEST_SIDE, whole=True))(name, size)
    if width * height * supersample**2 > MOST_RAYS:
        refuse(name, size, f"a picture has at most {MOST_RAYS} rays, so lower the size or supersample")
    return width, height
