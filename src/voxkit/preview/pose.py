"""The camera as the mouse moves it, and as a scene's `View` gives it."""

import dataclasses
import math
from typing import Any

import numpy as np

from voxkit.rendering.prepare.framing import default_angles
from voxkit.rendering.prepare.projection import pixel_slope, unit_vector, view_axes
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.room import framed_camera
from voxkit.rendering.scene.camera import Camera, View
from voxkit.rendering.scene.look import Look

_MOST_ZOOM = 1e3  # as in a `View`


@dataclasses.dataclass(frozen=True)
class Pose:
    """A `View`'s distance follows the look, the elevation and the size. That of a pose stays until the wheel turns."""

    angles: View  # with azimuth, elevation and target, at zoom 1
    distance: float

    def view(self, prepared: PreparedVolume, look: Look, size: tuple[int, int]) -> View:
        """The view that puts the camera here, in a scene of this look and size."""
        zoom = _distance(framed_camera(prepared, self.angles, look, size)) / self.distance
        return self.angles._replace(zoom=float(f"{np.clip(zoom, 1 / _MOST_ZOOM, _MOST_ZOOM):.6g}"))

    def turned(self, right: float, up: float) -> "Pose":
        """By degrees. Whole turns are kept, so that keyframes go round the way that the user dragged."""
        assert self.angles.azimuth is not None and self.angles.elevation is not None
        highest = max(90.0, abs(self.angles.elevation))
        elevation = np.clip(self.angles.elevation + up, -highest, highest)
        return self._with(azimuth=round(self.angles.azimuth + right, 2), elevation=round(elevation, 2))

    def panned(self, camera: Camera, mirrored: bool, height: int, right: float, down: float) -> "Pose":
        """So that what lies at the target moves by these pixels."""
        shift = np.array([right, down]) @ view_axes(camera, mirrored)[1:] * pixel_slope(camera, height)
        return self._with(target=(camera.target - shift * _distance(camera)).tolist())

    def zoomed(self, camera: Camera, factor: float) -> "Pose":
        """From the camera's own distance, which is within the limits of a zoom."""
        return dataclasses.replace(self, distance=_distance(camera) / factor)

    def _with(self, **fields: Any) -> "Pose":
        return dataclasses.replace(self, angles=self.angles._replace(**fields))


def _distance(camera: Camera) -> float:
    return math.dist(camera.position, camera.target)


def pose_of(prepared: PreparedVolume, view: View, look: Look, size: tuple[int, int]) -> Pose:
    camera = framed_camera(prepared, view, look, size)
    azimuth, elevation = default_angles(prepared.space, prepared.content(look))
    angles = view._replace(
        azimuth=azimuth if view.azimuth is None else view.azimuth,
        elevation=elevation if view.elevation is None else view.elevation,
        zoom=1.0,
        position=None,
        target=camera.target,
    )
    if view.position:

        def outward(azimuth: float, elevation: float) -> np.ndarray:
            placed = framed_camera(prepared, angles._replace(azimuth=azimuth, elevation=elevation), look, size)
            return unit_vector(np.subtract(placed.position, placed.target))

        front, side, up = (outward(*pair) for pair in ((0, 0), (90, 0), (0, 90)))
        seen = np.subtract(camera.position, camera.target)
        level = math.hypot(seen @ front, seen @ side)
        azimuth = math.atan2(seen @ side, seen @ front) if level > 1e-6 * _distance(camera) else 0.0
        if (
            level <= 1e-6 * _distance(camera) and seen @ up < 0
        ):  # `place_camera` puts the back at the top, from below too
            azimuth = math.pi
        elevation = math.atan2(seen @ up, level)
        angles = angles._replace(azimuth=math.degrees(azimuth), elevation=math.degrees(elevation))
    return Pose(angles, _distance(camera))
