"""A camera and a resolved look in the terms of one resolution, for the kernels and the shaders alike."""

import math
from typing import NamedTuple

import numpy as np

from voxkit.core.source import Resolution
from voxkit.rendering.prepare.optics import Tables, make_tables
from voxkit.rendering.prepare.presets import ResolvedLook
from voxkit.rendering.prepare.projection import pixel_slope, view_axes
from voxkit.rendering.prepare.space import Space
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look


class RaySetup(NamedTuple):
    """The first fields of `Rays`."""

    origins: np.ndarray
    directions: np.ndarray
    slant: float
    planes: np.ndarray
    to_view: np.ndarray


def coarseness(space: Space, factors: np.ndarray) -> float:
    """The smallest voxel edge under these factors, in finest edges."""
    edges = np.abs(np.diag(space.matrix)) * factors / space.edge
    return float(edges[space.size > 1].min()) if (factors != 1).any() and space.size.max() > 1 else 1.0


def tables_at(space: Space, resolution: Resolution, resolved: ResolvedLook) -> Tables:
    longest = np.linalg.norm(np.abs(space.matrix) @ space.size) / space.edge
    return make_tables(resolved, resolution.source, coarseness(space, np.array(resolution.factors)), float(longest))


def set_up_rays(space: Space, grid: np.ndarray, look: Look, camera: Camera, height: int) -> tuple[RaySetup, np.ndarray]:
    """The rays of a picture of this `height`, and a voxel from which they all move away.

    `grid` is 4×4, from the indices of the voxels that they sample to the finest ones.
    """
    assert look.step is not None
    factors, axes = np.diag(grid)[:3], view_axes(camera, space.mirrored)
    to_index, offset = space.inverse / factors[:, None], -grid[:3, 3] / factors
    slope, edge = pixel_slope(camera, height), space.edge * coarseness(space, factors)
    along, eye = axes @ to_index.T, to_index @ camera.position + offset
    origins, directions = np.array([eye, np.zeros(3), np.zeros(3)]), along * look.step * edge
    if camera.orthographic:
        origins[1:] = along[1:] * slope * math.dist(camera.position, camera.target)
        eye, slope = np.where(along[0] < 0, 1e15, -1e15), 0.0
    directions[1:] *= slope
    planes = space.planes(look) @ grid
    origins, directions, planes, to_view = (
        np.ascontiguousarray(part.clip(-1e18, 1e18), np.float32) for part in (origins, directions, planes, along * edge)
    )
    return RaySetup(origins, directions, slope, planes, to_view), eye
