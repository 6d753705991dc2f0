import numpy as np

import voxkit
from voxkit.core.metadata import Metadata
from voxkit.core.source import ArraySource
from voxkit.rendering.cpu.backend import CpuBackend

WHITE = [(0, 1, 1, 1, 0), (100, 1, 1, 1, 0), (101, 1, 1, 1, 1)]
SOLID = np.full((41, 41, 41), 200, np.uint8)
# One pixel is one unit, and in a picture of 60×60 pixel (row, column) sees (y, x) = (row - 9.5, column - 9.5).
FLAT = voxkit.Camera((-80, 20, 20), (20, 20, 20), fov=2 * np.degrees(np.arctan(0.3)), orthographic=True)


def described(data, **meta):
    return voxkit.Volume(ArraySource("made", data, "czyx"[-data.ndim :], Metadata(**meta)))


def flat(volume, **look):
    return voxkit.Renderer(volume, **look).render(FLAT, (60, 60))


def outline(image):
    rows, columns = np.nonzero(image.any(axis=2))
    return rows.min(), rows.max(), columns.min(), columns.max()


def placed(data, steps=(1, 1, 1), origin=(0, 0, 0), order=(0, 1, 2)):
    """The indices x, y and z step so far along these of right, anterior and superior."""
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = np.eye(3)[:, order] * steps, origin
    return described(data, affine=affine.tolist(), spacing=dict(zip("xyz", map(abs, steps), strict=True)))


def frame_of(timeline, number):
    return CpuBackend(timeline.prepared).picture(timeline.look(number), timeline.camera(number), timeline.scene.size)
