"""A camera's axes and the size of its pixels."""

import math
from typing import Any

import numpy as np

from voxkit.rendering.scene.camera import Camera


def view_axes(camera: Camera, mirrored: bool = False) -> np.ndarray:
    """Rows of forward, right and down. Looking along +z with -y up shows a slice as an image viewer does."""
    forward = unit_vector(np.subtract(camera.target, camera.position))
    right = unit_vector(np.cross(unit_vector(camera.up), forward))
    return np.array([forward, -right if mirrored else right, np.cross(right, forward)])


def pixel_slope(camera: Camera, height: int) -> float:
    """The size of a pixel at unit distance."""
    return 2 * math.tan(math.radians(camera.fov / 2)) / height


def pixel_size(camera: Camera, height: int) -> float:
    """In the plane through the camera's target."""
    return pixel_slope(camera, height) * math.dist(camera.position, camera.target)


def unit_vector(vector: Any) -> np.ndarray:
    scaled = np.asarray(vector, float) / np.abs(vector).max()
    return scaled / np.linalg.norm(scaled)
