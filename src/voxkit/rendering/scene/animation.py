"""The look and camera of each frame of a scene."""

import bisect
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from voxkit.rendering.cpu.records import TABLE_SIZE
from voxkit.rendering.prepare.volume import Studio
from voxkit.rendering.scene.camera import Camera, View, default_angles, view_axes
from voxkit.rendering.scene.checks import naming, unit_vector
from voxkit.rendering.scene.look import Look, of_channel
from voxkit.rendering.scene.scene import ANIMATED, Keyframe, Scene

_EASINGS: dict[str, Callable[[float], float]] = {
    "smooth": lambda t: t * t * (3 - 2 * t),
    "linear": lambda t: t,
    "in": lambda t: t * t,
    "out": lambda t: t * (2 - t),
    "hold": lambda t: 0.0,
}


def _around(keys: Sequence[Keyframe], frame: int) -> tuple[Keyframe, Keyframe, float]:
    """The keyframes before and after, and the eased share of the way. Outside them the nearest one holds."""
    after = bisect.bisect_right(keys, frame, key=lambda key: key.frame)
    first, second = keys[max(after - 1, 0)], keys[min(after, len(keys) - 1)]
    share = 0.0 if first is second else (frame - first.frame) / (second.frame - first.frame)
    return first, second, _EASINGS[first.easing](share)


def _mix(first: Any, second: Any, share: float) -> Any:
    mixed = np.add(first, share * np.subtract(second, first))
    return mixed.clip(np.minimum(first, second), np.maximum(first, second)).tolist()


def _swing(first: Any, second: Any, share: float) -> list[float]:
    """A direction that turns from one to the other at constant speed."""
    first, second = unit_vector(first), unit_vector(second)
    across = second - (second @ first) * first
    angle = share * math.atan2(np.linalg.norm(across), second @ first)
    if np.linalg.norm(across) < 1e-9:
        across = np.cross(first, np.eye(3)[np.argmin(abs(first))])
    return (math.cos(angle) * first + math.sin(angle) * unit_vector(across)).tolist()


def _mix_transfers(first: Any, second: Any, share: float) -> Any:
    """Rows move where both have as many. Otherwise one function fades into the other."""
    if len(first) == len(second):
        rows = np.array(_mix(first, second, share))
        rows[:, 0] = np.maximum.accumulate(rows[:, 0])
        return rows
    both = np.array(first), np.array(second)
    values = np.union1d(both[0][:, 0], both[1][:, 0])
    if len(values) < TABLE_SIZE:
        values = np.union1d(values, np.nextafter(values[1:], -np.inf))  # so that a sudden step stays one
    else:
        values = values[:: len(values) // TABLE_SIZE]
    ends = (np.transpose([np.interp(values, rows[:, 0], part) for part in rows.T[1:]]).clip(0, 1) for rows in both)
    return np.column_stack([values, _mix(next(ends), next(ends), share)])


def _mix_field(name: str, first: Any, second: Any, share: float) -> Any:
    if not share:
        return first
    if name == "time":
        return math.floor(_mix(first, second, share) + 0.5)
    if name in ("translucency", "crop"):
        return _mix(first, second, share)
    pairs = [(of_channel(first, i), of_channel(second, i)) for i in range(max(len(first), len(second)))]
    if name == "cut":
        return [(_mix(a[0], b[0], share), _swing(a[1], b[1], share)) for a, b in pairs]
    mixed = [(_mix_transfers if name == "transfer" else _mix)(a, b, share) for a, b in pairs]
    return first if name == "range" and any(low == high for low, high in mixed) else mixed


def _mix_cameras(first: Camera, second: Camera, share: float) -> Camera:
    """The camera turns about one axis at constant speed, and keeps its distance from a target that moves straight."""
    from scipy.spatial.transform import Rotation, Slerp

    frames = Rotation.from_matrix([view_axes(camera)[[0, 2, 1]].T for camera in (first, second)])
    forward, down, _ = Slerp([0, 1], frames)(share).as_matrix().T
    near, far = (math.dist(camera.position, camera.target) for camera in (first, second))
    target = _mix(first.target, second.target, share)
    position = target - forward * near * (far / near) ** share
    fov = _mix(first.fov, second.fov, share)
    return Camera(position.tolist(), target, (-down).tolist(), fov, orthographic=first.orthographic)


class Film:
    """A scene on a volume. Each frame depends on its number alone, so frames can be made in any order or place."""

    def __init__(self, studio: Studio, scene: Scene) -> None:
        self._studio, self.scene = studio, scene
        self.length = scene.length(studio.source.shape[0])
        self._tracks = {name: keys for name in ANIMATED if (keys := [k for k in scene.keyframes if name in k.look])}
        self._cameras = [key for key in scene.keyframes if key.camera]
        with naming("look."):
            studio.style(scene.look)
        with naming("camera."):
            studio.camera(scene.camera, scene.look, scene.size)
        for i, key in enumerate(scene.keyframes):
            firsts = {name: keys[0].look[name] for name, keys in self._tracks.items() if keys[0].frame <= key.frame}
            with naming(f"keyframes[{i}].look."):
                studio.style(dataclasses.replace(scene.look, **firsts | key.look))
            with naming(f"keyframes[{i}].camera."):
                studio.camera(key.camera or scene.camera, scene.look, scene.size)

    def look(self, frame: int) -> Look:
        times = self._studio.source.shape[0]
        fields: dict[str, Any] = {"time": frame * times // self.length} if self.scene.play else {}
        for name, keys in self._tracks.items():
            first, second, share = _around(keys, frame)
            fields[name] = _mix_field(name, first.look[name], second.look[name], share)
        return dataclasses.replace(self.scene.look, **fields) if fields else self.scene.look

    def camera(self, frame: int) -> Camera:
        """It is framed on the scene's own look, so that keyframes of the look do not move it."""
        scene, studio = self.scene, self._studio
        turn = 360 * (frame % scene.orbit) / scene.orbit if scene.orbit else 0.0
        if not self._cameras:
            return studio.camera(scene.camera, scene.look, scene.size, turn)
        before, after, share = _around(self._cameras, frame)
        first, second = before.camera, after.camera
        assert first and second
        if share and (first.position or second.position or first.up != second.up):
            ends = [studio.camera(view, scene.look, scene.size, turn) for view in (first, second)]
            return _mix_cameras(ends[0], ends[1], share)
        return studio.camera(self._mix_views(first, second, share) if share else first, scene.look, scene.size, turn)

    def _mix_views(self, first: View, second: View, share: float) -> View:
        """Angles are mixed as they stand, so 0 to 360 is a whole turn."""
        content = self._studio.content(self.scene.look)
        (azimuth, elevation), centre = default_angles(self._studio.space, content), content.centre
        fields = {"fov": _mix(first.fov, second.fov, share)}
        for name, default in {"azimuth": azimuth, "elevation": elevation, "target": centre}.items():
            start, end = (default if getattr(view, name) is None else getattr(view, name) for view in (first, second))
            fields[name] = _mix(start, end, share)
        zoom = first.zoom * (second.zoom / first.zoom) ** share
        return dataclasses.replace(first, zoom=sorted((first.zoom, zoom, second.zoom))[1], **fields)

    def frame(self, number: int) -> np.ndarray:
        return self._studio.picture(self.look(number), self.camera(number), self.scene.size)
