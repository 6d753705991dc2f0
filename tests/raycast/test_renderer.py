import numpy as np
import pytest
from samples import blobs
from scipy import ndimage

import voxkit

DATA, SPACING = blobs((40, 70, 100), "u1"), np.array([2.0, 1, 1])
TRANSFER = np.array([(30, 0, 0, 0, 0), (60, 1, 0.5, 0.2, 0.03), (100, 1, 1, 1, 0.2)])
CAMERA = voxkit.Camera((-150, -60, 130), (39, 35, 50), (0, -1, 0))


def composite_by_hand(size):
    forward = np.subtract(CAMERA.target, CAMERA.position)
    right = np.cross(CAMERA.up, forward)
    forward, right, down = (v / np.linalg.norm(v) for v in (forward, right, np.cross(right, forward)))
    y, x = (np.indices((size, size))[..., None] - (size - 1) / 2) * 2 * np.tan(np.radians(15)) / size
    rays = forward + x * right + y * down
    rays /= np.linalg.norm(rays, axis=2, keepdims=True) * SPACING
    origin = CAMERA.position / SPACING
    walls = np.stack([-origin / rays, (np.array(DATA.shape) - 1 - origin) / rays])
    enter, leave = walls.min(axis=0).max(axis=2), walls.max(axis=0).min(axis=2)
    image, clear = np.zeros((size, size, 3)), np.ones((size, size))
    for step in range(150):
        points = np.moveaxis(origin + rays * (enter + step)[..., None], 2, 0)
        values = ndimage.map_coordinates(DATA, points, float, order=1, mode="nearest")
        *color, opacity = (np.interp(values, TRANSFER[:, 0], column) for column in TRANSFER.T[1:])
        opacity *= enter + step <= leave
        image += np.stack(color, axis=2) * (clear * opacity)[..., None]
        clear *= 1 - opacity
    return 255 * image


@pytest.mark.parametrize("memory", ["1GB", "700kB"])
def test_compositing_from_a_store_matches_scipy(tmp_path, memory):
    voxkit.compress(voxkit.open(DATA, spacing=SPACING.tolist()), tmp_path / "a.ome.zarr")
    image = voxkit.Renderer(tmp_path / "a.ome.zarr", transfer=TRANSFER, memory=memory).render(CAMERA, size=(48, 48))
    expected = composite_by_hand(48)
    assert expected.mean() > 20
    assert abs(image - expected).max() < 2


def test_maximum_projection_finds_a_hidden_core():
    data = np.full((40, 40, 40), 50, np.uint8)
    data[18:22, 18:22, 18:22] = 200
    renderer = voxkit.Renderer(data, mode="maximum", transfer=[(0, 0, 0, 0, 1), (255, 1, 1, 1, 1)])
    image = renderer.render(voxkit.Camera((-100, 19.5, 19.5), (0, 19.5, 19.5)), size=(33, 33))
    assert (image[16, 16, 0], image[16, 20, 0], image[0, 0, 0]) == (200, 50, 0)
