"""Where to put the camera to see what a volume holds."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from voxkit.rendering.prepare.projection import unit_vector
from voxkit.rendering.prepare.space import Space
from voxkit.rendering.scene.camera import Camera, View

_FILL = 0.92  # of the picture's width or height, by the content
_MOST_POINTS = 6000
_LEAST_FILL = 0.45  # however much room annotations take

# Of boxes to keep clear, the corner nearest the picture's middle, as shares of the way to the side and to the top.
Corners: TypeAlias = Sequence[tuple[float, float]]


class Content(NamedTuple):
    """What a camera should frame, in physical units."""

    centre: np.ndarray
    points: np.ndarray  # (point, 3), from the centre
    margin: float
    flat_axis: int | None  # across a single slice


def find_content(space: Space, indices: np.ndarray, gaps: np.ndarray, bounds: np.ndarray, flat: int | None) -> Content:
    """From the `indices` of samples that show, leaving out stray ones. Too few of them stand for the whole box."""
    indices = indices[((indices >= bounds[0]) & (indices <= bounds[1])).all(axis=1)]
    if len(indices) < 8:
        indices, gaps = np.stack(np.meshgrid(*bounds.T), axis=-1).reshape(-1, 3), np.zeros(3)
    ends = np.quantile(indices, [0.001, 0.999], axis=0, method="nearest")
    middle = ends.mean(axis=0)
    offsets = indices.clip(*ends) - middle
    grown = (middle + offsets + np.sign(offsets) * gaps / 2).clip(*bounds)
    points = (grown - middle) @ space.matrix.T
    outermost = np.argsort(np.linalg.norm(points, axis=1), kind="stable")[-_MOST_POINTS // 8 :]
    return Content(
        space.matrix @ middle,
        np.vstack([points[outermost], points[:: len(points) // _MOST_POINTS + 1]]),
        space.edge / 2,
        flat,
    )


def default_angles(space: Space, content: Content) -> tuple[float, float]:
    """Azimuth and elevation. A slab that lies flat is seen from higher up, and a single slice straight on."""
    if content.flat_axis is not None:
        return 0.0, 0.0
    lies_flat = np.ptp(content.points @ space.up) < 0.7 * np.linalg.norm(content.points, axis=1).max()
    return 30.0, 45.0 if lies_flat else 15.0


def place_camera(view: View, space: Space, content: Content, aspect: float, turn: float, corners: Corners) -> Camera:
    """The camera of a view, carried `turn` degrees further around the up direction."""
    up, front = space.up, space.front
    if (flat := content.flat_axis) is not None:  # a single slice is seen from its face
        front = -unit_vector(space.inverse[flat])
        up = np.array([-1.0, 0, 0] if flat == 1 else [0, -1.0, 0])
        up = space.up if abs(space.up @ front) < 0.7 else up
    up = unit_vector(view.up or up)
    target = np.array(view.target or content.centre)
    if view.position:
        outward = (np.array(view.position) - target) / view.zoom
        level = outward - (outward @ up) * up
        position = target + outward - level + _turned(level, up, turn, space.mirrored)
        if not view.up and np.linalg.norm(level) <= 1e-6 * np.linalg.norm(outward):
            up = -front
        return Camera(position.tolist(), target.tolist(), up.tolist(), view.fov, orthographic=view.orthographic)
    if abs(front @ up) > 0.99:
        front = space.up if abs(space.up @ up) < 0.99 else space.front
    azimuth, elevation = default_angles(space, content)
    azimuth = azimuth if view.azimuth is None else view.azimuth
    tilt = elevation if view.elevation is None else view.elevation
    level = _turned(unit_vector(front - (front @ up) * up), up, azimuth + turn, space.mirrored)
    cos, sin = math.cos(math.radians(tilt)), math.sin(math.radians(tilt))
    distance = _distance(view, content, up, cos, sin, aspect, corners) / view.zoom
    position, top = target + distance * (cos * level + sin * up), cos * up - sin * level
    return Camera(position.tolist(), target.tolist(), top.tolist(), view.fov, orthographic=view.orthographic)


def _turned(level: np.ndarray, up: np.ndarray, degrees: float, mirrored: bool) -> np.ndarray:
    angle = math.radians(-degrees if mirrored else degrees)
    return math.cos(angle) * level + math.sin(angle) * np.cross(level, up)


def _distance(
    view: View, content: Content, up: np.ndarray, cos: float, sin: float, aspect: float, corners: Corners
) -> float:
    """The least at which the content is in the picture from every azimuth, so that an orbit keeps its distance."""
    heights = content.points @ up
    radii = np.linalg.norm(content.points - np.outer(heights, up), axis=1) + content.margin
    slope = math.tan(math.radians(view.fov / 2))
    near = 0.0 if view.orthographic or content.flat_axis is not None else 1.0
    filled = _FILL * slope
    # A point goes round a circle. Against each side of the picture, its worst place on that circle has a closed form.
    needs = [near * sin * heights + radii * math.hypot(near * cos, 1 / (filled * aspect))]
    for side in (1 / filled, -1 / filled):
        needs.append(heights * (near * sin + side * cos) + radii * abs(near * cos - side * sin))
    least = float(np.max(needs))
    if corners:  # against these, some places on it are tried
        across, toward = (np.outer(part(np.linspace(0, math.pi, 19)), radii) for part in (np.sin, np.cos))
        depth, seen = near * (sin * heights + cos * toward), (across / aspect, cos * heights - sin * toward)
        clear = (
            depth + np.min([part / (share * slope) for part, share in zip(seen, corner, strict=True) if share], axis=0)
            for corner in corners
            if any(corner)
        )
        least = min(max([least, *(float(each.max()) for each in clear)]), least * _FILL / _LEAST_FILL)
    reach = float(np.hypot(radii, heights).max())
    return max(least, 1.01 * reach * (1 - near))
