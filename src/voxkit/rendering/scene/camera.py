"""The camera, and where to put it to see what a volume holds."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from voxkit.core.errors import UsageError
from voxkit.rendering.prepare.projection import unit_vector
from voxkit.rendering.scene.checks import Check, direction, flag, number, point, refuse, settle

_CHECKS: dict[str, Check] = {
    "position": point,
    "target": point,
    "up": direction,
    "fov": number(0.01, 179),
    "orthographic": flag,
}


@dataclasses.dataclass(frozen=True)
class Camera:
    """Points are (z, y, x) in physical units; `fov` is the vertical angle in degrees. It may stand inside the volume.

    An `orthographic` camera has parallel rays, and shows the plane through `target` as large as a perspective one.
    """

    position: Sequence[float]
    target: Sequence[float]
    up: Sequence[float] = (0.0, -1.0, 0.0)
    fov: float = 30.0
    orthographic: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        settle(self, _CHECKS)
        if math.dist(self.position, self.target) < 1e-30:
            refuse("position", self.position, "the camera stands on its target, so move one of them")
        if abs(np.cross(unit_vector(np.subtract(self.target, self.position)), unit_vector(self.up))).max() < 1e-9:
            refuse("up", self.up, "the camera looks along it, so give another up direction")


@dataclasses.dataclass(frozen=True)
class View:
    """A camera as a scene gives it: by angles around the content, or by `position`. What is None is chosen."""

    azimuth: float | None = None  # degrees from the front; the camera moves to its right as this grows
    elevation: float | None = None  # degrees above the horizon
    zoom: float = 1.0
    position: Sequence[float] | None = None
    target: Sequence[float] | None = None
    up: Any = None  # three numbers, or an axis such as "-y"
    fov: float = 30.0
    orthographic: bool = False

    def __post_init__(self) -> None:
        angle = number(-1e6, 1e6)
        settle(self, _CHECKS | {"azimuth": angle, "elevation": angle, "zoom": number(1e-3, 1e3)})
        if self.position and (self.azimuth is not None or self.elevation is not None):
            raise UsageError("position cannot go with azimuth or elevation; give the one or the others")
