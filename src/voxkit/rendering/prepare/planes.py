"""The three planes of a volume's voxels, each seen upright: from the front, from the side and from below."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from voxkit.rendering.prepare.projection import unit_vector, view_axes
from voxkit.rendering.prepare.space import Space
from voxkit.rendering.scene.camera import Camera


class PlaneView(NamedTuple):
    axis: int  # of the voxels, across the plane
    outward: np.ndarray  # toward who looks
    top: np.ndarray


def plane_views(space: Space) -> list[PlaneView]:
    """Of a patient: coronal, sagittal and axial."""
    normals = np.array([unit_vector(row) for row in space.inverse])
    _, right, _ = view_axes(Camera(space.front.tolist(), (0, 0, 0), space.up.tolist()), space.mirrored)
    wanted = np.array([space.front, right, -space.up])
    axes = max(itertools.permutations(range(3)), key=lambda axes: abs(normals[[*axes]] * wanted).sum())
    outwards = [normals[a] * math.copysign(1, normals[a] @ o) for a, o in zip(axes, wanted, strict=True)]
    # Tops are along the voxels' own axes, so that an oblique scan does not lie askew.
    return list(map(PlaneView, axes, outwards, [-outwards[2], -outwards[2], outwards[0]]))
