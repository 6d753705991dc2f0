"""The camera, and where to put it to see a whole volume."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from voxkit.errors import UsageError


@dataclasses.dataclass(frozen=True)
class Camera:
    """A perspective camera. Points are (z, y, x) in physical units; `fov` is the vertical angle in degrees."""

    position: Sequence[float]
    target: Sequence[float]
    up: Sequence[float] = (0.0, -1.0, 0.0)
    fov: float = 30.0

    def __post_init__(self) -> None:
        for name in ("position", "target", "up"):
            point = np.asarray(getattr(self, name), float)
            if point.shape != (3,) or not np.isfinite(point).all():
                raise UsageError(f"the camera's {name} cannot be {getattr(self, name)}; give three numbers, (z, y, x)")
            object.__setattr__(self, name, tuple(point.tolist()))
        if not 0 < self.fov < 180:
            raise UsageError(f"fov cannot be {self.fov}; give an angle between 0 and 180 degrees")
        if not np.cross(np.subtract(self.target, self.position), self.up).any():
            raise UsageError("the camera looks along its up direction, or stands on its target; move one of them")


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)


def view_axes(camera: Camera) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Forward, right and down. Looking along +z with -y up shows a slice as an image viewer does."""
    forward = _unit(np.subtract(camera.target, camera.position))
    right = _unit(np.cross(camera.up, forward))
    return forward, right, np.cross(right, forward)


def orbit_camera(extent: np.ndarray, affine: list[list[float]] | None, azimuth: float, aspect: float) -> Camera:
    """A camera on a circle from all of which the box from 0 to `extent` is in view."""
    up, front = np.array([0.0, -1, 0]), np.array([-1.0, 0, 0])
    if affine is not None:
        _, anterior, superior = np.array(affine)[:3, 2::-1]
        if np.cross(anterior, superior).any():
            up = np.eye(3)[np.argmax(abs(superior))] * np.sign(superior[np.argmax(abs(superior))])
            level = anterior * (up == 0)
            front = np.eye(3)[np.argmax(abs(level))] * (np.sign(level[np.argmax(abs(level))]) or 1)
    turn, tilt, fov = math.radians(azimuth + 25), math.radians(15), 30.0
    outward = math.cos(tilt) * (math.cos(turn) * front + math.sin(turn) * np.cross(front, up)) + math.sin(tilt) * up
    height, radius = abs(extent @ up) / 2, np.linalg.norm(extent * (up == 0)) / 2
    slope = math.tan(math.radians(fov / 2))
    distance = max((height + radius * math.sin(tilt)) / slope + 0.4 * radius, 1.05 * radius / (slope * aspect), 1e-6)
    return Camera((extent / 2 + distance * outward).tolist(), (extent / 2).tolist(), up.tolist(), fov)
