"""The keyframes so far, and the scene that shows each of them as it was seen."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from voxkit.core.checks import refuse
from voxkit.preview.pose import Pose, pose_of
from voxkit.rendering.prepare.projection import unit_vector
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.camera import View
from voxkit.rendering.scene.look import CUTS, DEFAULT_LIGHT, Look
from voxkit.rendering.scene.scene import ANIMATED, MOST_FRAMES, MOST_KEYFRAMES, Keyframe, Scene
from voxkit.rendering.timeline import Timeline

_SECONDS = 2  # from one keyframe to the next


class _EditedKeyframe(NamedTuple):
    key: Keyframe  # as the first scene has it, or with only its frame
    look: Look
    pose: Pose | None  # None where the key's own camera stays
    new: bool


class KeyframeEditor:
    """It starts with the keyframes of a scene. `look` and `pose` are where that scene ends."""

    def __init__(self, prepared: PreparedVolume, scene: Scene) -> None:
        self._prepared, self._first = prepared, scene
        timeline = Timeline(prepared, scene._replace(play=False))

        def posed(view: View) -> Pose:
            return pose_of(prepared, view, scene.look, scene.size)

        self._entries = [
            _EditedKeyframe(
                key,
                timeline.own_look(key.frame),
                posed(key.camera) if key.camera and not key.camera.position else None,
                False,
            )
            for key in timeline.scene.keyframes
        ]
        self.look = self._entries[-1].look if self._entries else timeline.scene.look
        self.pose = posed(next((key.camera for key in reversed(scene.keyframes) if key.camera), scene.camera))

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, look: Look, pose: Pose) -> int:
        """Return the new keyframe's frame."""
        frame = self._entries[-1].key.frame + max(1, round(_SECONDS * self._first.fps)) if self._entries else 0
        if len(self) == MOST_KEYFRAMES or frame >= MOST_FRAMES:
            refuse("frame", frame, f"a scene has at most {MOST_KEYFRAMES} keyframes and {MOST_FRAMES} frames")
        self._entries.append(_EditedKeyframe(Keyframe(frame), look, pose, True))
        return frame

    def remove(self) -> None:
        del self._entries[-1:]

    def scene(self, look: Look, pose: Pose, size: tuple[int, int]) -> Scene:
        """What keyframes cannot change, such as the mode, is as in `look` throughout."""
        tracked = {name for entry in self._entries for name in entry.key.look}
        changed = {
            name for name in ANIMATED for entry in self._entries if getattr(entry.look, name) != getattr(look, name)
        }
        if "range" in changed and look.mode in ("isosurface", "opacity"):
            changed.add("threshold")  # which would follow the range
        if look.lighting != "soft" and not look.light:
            changed.discard("light")
        if self._first.play:
            changed.discard("time")
        looks = [
            entry.key.look | self._values(entry.look, look, tracked | changed if entry.new else changed - tracked)
            for entry in self._entries
        ]
        self._even_cuts([values for values in looks if "cut" in values])
        keyframes = tuple(
            dataclasses.replace(
                entry.key,
                look=values,
                camera=entry.pose.view(self._prepared, look, size) if entry.pose else entry.key.camera,
            )
            for entry, values in zip(self._entries, looks, strict=True)
        )
        frames = self._first.frames
        if frames and any(entry.new for entry in self._entries):
            frames = max(frames, keyframes[-1].frame + 1)
        camera = pose.view(self._prepared, look, size)
        return self._first._replace(look=look, camera=camera, keyframes=keyframes, size=size, frames=frames)

    def _values(self, seen: Look, final: Look, names: set[str]) -> dict[str, Any]:
        """A keyframe cannot leave a value to be chosen, so it gets the one that was."""
        look = final._replace(**{name: getattr(seen, name) for name in ANIMATED})
        chosen = {
            "range": lambda: shown_ranges(self._prepared, look),
            "threshold": lambda: tuple(map(float, self._prepared.resolve(look).thresholds)),
            "opacity": lambda: (1.0,),
            "light": lambda: DEFAULT_LIGHT,
            **dict.fromkeys(CUTS, tuple),
        }
        values = {name: getattr(look, name) for name in ANIMATED if name in names}
        return {name: chosen[name]() if value is None else value for name, value in values.items()}

    def _even_cuts(self, looks: list[dict[str, Any]]) -> None:
        """All keyframes need as many planes. One that is lacking waits outside the volume, and so moves in."""
        fullest = max((values["cut"] for values in looks), key=len, default=())
        corners, edge = self._prepared.space.corners(Look()), self._prepared.space.edge
        for values in looks:
            for point, normal in fullest[len(values["cut"]) :]:
                outward = unit_vector(normal)
                beyond = np.add(point, outward * (((corners - point) @ outward).max() + edge))
                values["cut"] = (*values["cut"], (tuple(beyond.tolist()), normal))


def shown_ranges(prepared: PreparedVolume, look: Look) -> tuple[tuple[float, float], ...]:
    """The `range` that gives each channel the transfer function that it has now."""
    return tuple(prepared.resolve(look).ranges)
