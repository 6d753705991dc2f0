"""Interpolating looks and cameras between keyframes."""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from voxkit.rendering.prepare.projection import unit_vector, view_axes
from voxkit.rendering.prepare.records import TABLE_SIZE
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import ANNOTATIONS, of_channel
from voxkit.rendering.scene.scene import Keyframe

_EASINGS: dict[str, Callable[[float], float]] = {
    "smooth": lambda t: t * t * (3 - 2 * t),
    "linear": lambda t: t,
    "in": lambda t: t * t,
    "out": lambda t: t * (2 - t),
    "hold": lambda t: 0.0,
}


def keyframes_around(keys: Sequence[Keyframe], frame: int) -> tuple[Keyframe, Keyframe, float]:
    """The keyframes before and after, and the eased share of the way. Outside them the nearest one holds."""
    after = bisect.bisect_right(keys, frame, key=lambda key: key.frame)
    first, second = keys[max(after - 1, 0)], keys[min(after, len(keys) - 1)]
    share = 0.0 if first is second else (frame - first.frame) / (second.frame - first.frame)
    return first, second, _EASINGS[first.easing](share)


def mix(first: Any, second: Any, share: float) -> Any:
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
        rows = np.array(mix(first, second, share))
        rows[:, 0] = np.maximum.accumulate(rows[:, 0])
        return rows
    both = np.array(first), np.array(second)
    values = np.union1d(both[0][:, 0], both[1][:, 0])
    if len(values) < TABLE_SIZE:
        values = np.union1d(values, np.nextafter(values[1:], -np.inf))  # so that a sudden step stays one
    else:
        values = values[:: len(values) // TABLE_SIZE]
    ends = (np.transpose([np.interp(values, rows[:, 0], part) for part in rows.T[1:]]).clip(0, 1) for rows in both)
    return np.column_stack([values, mix(next(ends), next(ends), share)])


def mix_field(name: str, first: Any, second: Any, share: float) -> Any:
    if not share or name in ANNOTATIONS:
        return first
    if name == "time":
        return math.floor(mix(first, second, share) + 0.5)
    if name in ("translucency", "crop", "cut_box", "light"):
        return mix(first, second, share)
    if name in ("cut", "wedge"):
        return [
            (mix(a[0], b[0], share), *(_swing(*sides, share) for sides in zip(a[1:], b[1:], strict=True)))
            for a, b in zip(first, second, strict=True)
        ]
    pairs = [(of_channel(first, i), of_channel(second, i)) for i in range(max(len(first), len(second)))]
    mixed = [(_mix_transfers if name == "transfer" else mix)(a, b, share) for a, b in pairs]
    return first if name == "range" and any(low == high for low, high in mixed) else mixed


def mix_cameras(first: Camera, second: Camera, share: float) -> Camera:
    """The camera turns about one axis at constant speed, and keeps its distance from a target that moves straight."""
    from scipy.spatial.transform import Rotation, Slerp

    frames = Rotation.from_matrix([view_axes(camera)[[0, 2, 1]].T for camera in (first, second)])
    forward, down, _ = Slerp([0, 1], frames)(share).as_matrix().T
    near, far = (math.dist(camera.position, camera.target) for camera in (first, second))
    target = mix(first.target, second.target, share)
    position = target - forward * near * (far / near) ** share
    fov = mix(first.fov, second.fov, share)
    return Camera(position.tolist(), target, (-down).tolist(), fov, orthographic=first.orthographic)
