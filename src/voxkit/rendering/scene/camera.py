"""Cameras: one that is placed, and one that a scene describes."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, TypedDict, Unpack

from voxkit.core.checks import check_fields, direction, flag, number, point, refuse
from voxkit.core.errors import UsageError, option
from voxkit.core.options import Option, Record, parse_numbers

_FOV, _ANGLE = number(0.01, 179), number(-1e6, 1e6)


@dataclasses.dataclass(frozen=True)
class Camera:
    """Where a picture is taken from. It may stand inside the volume. `Renderer.camera` makes one that frames it.

    Parameters
    ----------
    position, target : sequence of float
        Where it stands and what it looks at, as (z, y, x) in physical units.
    up : sequence of float, default (0, -1, 0)
        The direction that is up in the picture.
    fov : float, default 30
        The vertical field of view, in degrees.
    orthographic : bool, default False
        Parallel rays. The plane through `target` is as large as with perspective.

    Examples
    --------
    >>> voxkit.Camera(position=(-200, 32, 32), target=(16, 32, 32)).up
    (0.0, -1.0, 0.0)
    """

    position: Sequence[float]
    target: Sequence[float]
    up: Sequence[float] = (0.0, -1.0, 0.0)
    fov: float = 30.0
    orthographic: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_fields(self, {"position": point, "target": point, "up": direction, "fov": _FOV, "orthographic": flag})
        if math.dist(self.position, self.target) < 1e-30:
            refuse("position", self.position, "the camera stands on its target, so move one of them")
        if _are_parallel([to - at for at, to in zip(self.position, self.target, strict=True)], self.up):
            refuse("up", self.up, "the camera looks along it, so give another up direction")


def _are_parallel(first: Sequence[float], second: Sequence[float]) -> bool:
    a, b = ([part / math.hypot(*vector) for part in vector] for vector in (first, second))
    return max(abs(a[i] * b[i - 1] - a[i - 1] * b[i]) for i in range(3)) < 1e-9


class CameraOptions(TypedDict, total=False):
    """Each is a field of `View`, a keyword, a flag of `render` and `view`, and a key in a scene file's `camera`."""

    azimuth: Annotated[
        float | None, Option("Around the volume, from its front to the camera's right.", _ANGLE, "DEGREES", unset="30°")
    ]
    elevation: Annotated[
        float | None, Option("Above the horizon.", _ANGLE, "DEGREES", unset="15°, or 45° for a flat slab")
    ]
    zoom: Annotated[float, Option("2 halves the distance.", number(1e-3, 1e3), "X", 1.0)]
    position: Annotated[
        Sequence[float] | None,
        Option("The camera's place in physical units, in place of the angles.", point, "Z,Y,X", parse=parse_numbers),
    ]
    target: Annotated[
        Sequence[float] | None,
        Option("What it looks at.", point, "Z,Y,X", unset="the content's centre", parse=parse_numbers),
    ]
    up: Annotated[
        Sequence[float] | str | None,
        Option(
            "An axis such as z or -y, or a direction.",
            direction,
            "AXIS",
            unset="superior, or else -y",
            parse=parse_numbers,
        ),
    ]
    fov: Annotated[float, Option("The vertical field of view.", _FOV, "DEGREES", 30.0)]
    orthographic: Annotated[bool, Option("Parallel rays.", default=False)]


class View(Record, keys=CameraOptions):
    """A camera as a scene gives it: by angles around the content, or by `position`. What is None is chosen."""

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[CameraOptions]) -> None: ...

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.position and (self.azimuth is not None or self.elevation is not None):
            angles = f"{option('azimuth')} or {option('elevation')}"
            raise UsageError(f"{option('position')} cannot go with {angles}; give the one or the others")

    def overridden(self, **fields: Any) -> "View":
        """With these fields. Angles take the place of a position, and a position that of angles and zoom."""
        if "position" in fields:
            fields = {"azimuth": None, "elevation": None, "zoom": 1.0} | fields
        elif "azimuth" in fields or "elevation" in fields:
            fields = {"position": None} | fields
        return self._replace(**fields)
