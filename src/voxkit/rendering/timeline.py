"""The look and the camera of each frame of a scene."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from typing import Any

from voxkit.core.checks import naming, refuse
from voxkit.rendering.prepare.animation import keyframes_around, mix, mix_cameras, mix_field
from voxkit.rendering.prepare.framing import default_angles
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.room import framed_camera
from voxkit.rendering.scene.camera import Camera, View
from voxkit.rendering.scene.layer import LAYER_ANIMATED, KeyedLook
from voxkit.rendering.scene.look import ANNOTATIONS, Look
from voxkit.rendering.scene.scene import ANIMATED, Keyframe, Scene, frame_count


class Timeline:
    """A scene on a volume. Each frame depends on its number alone, so frames can be made in any order or place."""

    def __init__(self, prepared: PreparedVolume, scene: Scene) -> None:
        self.prepared, self.scene = prepared, (scene := _in_numbers(prepared, scene))
        self.length = frame_count(scene, prepared.source.shape[0])
        self._tracks = _tracks(scene.keyframes, ANIMATED)
        self._layer_tracks = [
            _tracks(
                [dataclasses.replace(key, look=key.layers[n]) for key in scene.keyframes if key.layers[n:]],
                LAYER_ANIMATED,
            )
            for n in range(len(prepared.layers))
        ]
        self._cameras = [key for key in scene.keyframes if key.camera]
        fullest = {
            name: max([getattr(scene.look, name), *(key.look[name] for key in keys)], key=_room)
            for name, keys in self._tracks.items()
            if name in ANNOTATIONS and name != "box"
        }
        self._framed = scene.look._replace(**fullest)
        with naming("look."):
            prepared.resolve(scene.look)
        prepared.resolve_layers(scene.look)
        with naming("camera."):
            framed_camera(prepared, scene.camera, scene.look, scene.size)
        for i, key in enumerate(scene.keyframes):
            firsts = {name: keys[0].look[name] for name, keys in self._tracks.items() if keys[0].frame <= key.frame}
            with naming(f"keyframes[{i}].look."):
                prepared.resolve(scene.look._replace(**firsts | key.look))
            with naming(f"keyframes[{i}]."):
                if key.layers[len(prepared.layers) :]:
                    refuse(
                        "layers", key.layers, f"give at most one table for each of the {len(prepared.layers)} layers"
                    )
                if key.layers:
                    prepared.resolve_layers(self.look(key.frame))
            with naming(f"keyframes[{i}].camera."):
                framed_camera(prepared, key.camera or scene.camera, scene.look, scene.size)

    def own_look(self, frame: int) -> Look:
        """That of the first volume alone."""
        times = self.prepared.source.shape[0]
        fields = ({"time": frame * times // self.length} if self.scene.play else {}) | _values(self._tracks, frame)
        return self.scene.look._replace(**fields) if fields else self.scene.look

    def look(self, frame: int) -> Look:
        if not any(self._layer_tracks):
            return self.own_look(frame)
        layers = zip(self.prepared.layers, self._layer_tracks, strict=True)
        looks = [placed.layer.look._replace(**_values(tracks, frame)) for placed, tracks in layers]
        return KeyedLook()._replace(**vars(self.own_look(frame)), layer_looks=looks)

    def camera(self, frame: int) -> Camera:
        """It is framed on the scene's own look, with room for the annotations of all keyframes, so that it stays."""
        scene, prepared = self.scene, self.prepared
        turn = 360 * (frame % scene.orbit) / scene.orbit if scene.orbit else 0.0
        if not self._cameras:
            return framed_camera(prepared, scene.camera, self._framed, scene.size, turn)
        before, after, share = keyframes_around(self._cameras, frame)
        first, second = before.camera, after.camera
        assert first and second
        if share and (first.position or second.position or first.up != second.up):
            ends = [framed_camera(prepared, view, self._framed, scene.size, turn) for view in (first, second)]
            return mix_cameras(ends[0], ends[1], share)
        return framed_camera(
            prepared, self._mix_views(first, second, share) if share else first, self._framed, scene.size, turn
        )

    def _mix_views(self, first: View, second: View, share: float) -> View:
        """Angles are mixed as they stand, so 0 to 360 is a whole turn."""
        content = self.prepared.content(self.scene.look)
        (azimuth, elevation), centre = default_angles(self.prepared.space, content), content.centre
        fields = {"fov": mix(first.fov, second.fov, share)}
        for name, default in {"azimuth": azimuth, "elevation": elevation, "target": centre}.items():
            start, end = (default if getattr(view, name) is None else getattr(view, name) for view in (first, second))
            fields[name] = mix(start, end, share)
        zoom = first.zoom * (second.zoom / first.zoom) ** share
        return first._replace(zoom=sorted((first.zoom, zoom, second.zoom))[1], **fields)


def _tracks(keyframes: Sequence[Keyframe], names: Sequence[str]) -> dict[str, list[Keyframe]]:
    return {name: keys for name in names if (keys := [key for key in keyframes if name in key.look])}


def _values(tracks: dict[str, list[Keyframe]], frame: int) -> dict[str, Any]:
    fields = {}
    for name, keys in tracks.items():
        if name not in ANNOTATIONS or frame >= keys[0].frame:  # a title does not show before its keyframe
            first, second, share = keyframes_around(keys, frame)
            fields[name] = mix_field(name, first.look[name], second.look[name], share)
    return fields


def _room(annotation: str | bool) -> int:
    return len(annotation.splitlines()) if isinstance(annotation, str) else annotation


def _in_numbers(prepared: PreparedVolume, scene: Scene) -> Scene:
    """Words for places and directions cannot be interpolated."""
    keyframes = []
    for i, key in enumerate(scene.keyframes):
        with naming(f"keyframes[{i}].look."):
            keyframes.append(dataclasses.replace(key, look=key.look | prepared.in_numbers(key.look)))
    with naming("look."):
        return scene._replace(look=scene.look._replace(**prepared.in_numbers(vars(scene.look))), keyframes=keyframes)


def locating_mistakes(prepared: PreparedVolume, scene: Scene, file: object) -> contextlib.AbstractContextManager[None]:
    """What in `scene` does not fit the volume is named as a key of its `file` or, where there is none, as an option."""
    if isinstance(file, str | os.PathLike):
        return naming(f"{file}: ")
    prepared.resolve(scene.look)
    return contextlib.nullcontext()
