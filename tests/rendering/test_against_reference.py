import numpy as np
import pytest
from reference_raycaster import raycast
from scipy import ndimage

import voxkit

SPACING, SIZE = (2.0, 1.0, 1.5), (26, 22)
FIELD = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(37, 70, 66)), 2.5)
DATA = (FIELD / FIELD.std() * 70 - 10).clip(0, 255).astype(np.uint8)  # more than half is empty
GLASS = np.array([(20, 0.2, 0.1, 0, 0), (60, 1, 0.5, 0.2, 0.05), (200, 1, 1, 1, 0.3)])
RAMP = np.array([(0, 0, 0, 0, 1), (50, 0.6, 0.3, 0.1, 1), (220, 1, 1, 1, 1)])
OUTSIDE = voxkit.Camera((-150, -60, 160), (36, 35, 50))
MODES = {
    "composite": {"transfer": GLASS, "step": 0.7},
    "shaded": {"transfer": GLASS, "shading": True},
    "maximum": {"transfer": RAMP, "mode": "maximum"},
    "mean": {"transfer": RAMP, "mode": "mean"},
    "opacity": {"transfer": RAMP, "mode": "opacity", "threshold": 50, "translucency": 0.9, "smoothing": 1.5},
    "isosurface": {"transfer": GLASS, "mode": "isosurface", "threshold": 80, "step": 0.5, "shading": True},
}


def check(data, camera, spacing=SPACING, **look):
    expected = raycast(data, spacing, camera, SIZE, **look)
    volume = voxkit.open(data, spacing=spacing)
    errors = abs(voxkit.Renderer(volume, **look).render(camera, SIZE) - expected)
    assert expected.mean() > 20
    assert errors.mean() < 0.4
    assert np.quantile(errors, 0.99) < 1.5  # float32 may put a rare sample on the other side of a hard edge


@pytest.mark.parametrize("interpolation", ["nearest", "linear", "cosine", "cubic"])
@pytest.mark.parametrize("mode", MODES)
def test_every_mode_and_interpolation(mode, interpolation):
    check(DATA, OUTSIDE, interpolation=interpolation, **MODES[mode])


@pytest.mark.parametrize(
    ("dtype", "scale", "shift"),
    [
        ("i1", 0.5, -100),
        ("u2", 200, 9),
        ("i2", 100, -20000),
        ("i4", 1e6, -1e8),
        ("u8", 1e12, 0),
        ("f2", 1, 0),
        ("f4", 1e-9, 0),
        ("f8", 1, 1e9),
    ],
)
@pytest.mark.parametrize("more", [{}, {"interpolation": "cubic", "shading": True}])
def test_every_dtype(dtype, scale, shift, more):
    transfer = GLASS * (scale, 1, 1, 1, 1) + (shift, 0, 0, 0, 0)
    check((DATA * float(scale) + shift).astype(dtype), OUTSIDE, transfer=transfer, **more)


@pytest.mark.parametrize(
    "camera",
    [
        voxkit.Camera((30, 33, 47), (70, 10, 90), fov=100),
        voxkit.Camera((200, 150, -90), (36, 35, 50), "z", orthographic=True),
        voxkit.Camera((36, 35, 300), (36, 35, 50), fov=14, orthographic=True),
    ],
)
@pytest.mark.parametrize("mode", ["composite", "shaded", "maximum", "opacity"])
def test_cameras_inside_and_parallel(camera, mode):
    check(DATA, camera, **MODES[mode])


def test_negative_spacing():
    check(DATA, voxkit.Camera((150, -60, 160), (-36, 35, 50)), (-2.0, 1.0, 1.5), **MODES["shaded"])


FACING = voxkit.Camera((-100, 20, 20), (0, 20, 20), fov=10, orthographic=True)


@pytest.mark.parametrize("step", [0.25, 1, 2.5])
def test_a_slab_absorbs_by_its_thickness_at_any_step(step):
    slab, transfer = np.full((41, 41, 41), 7, np.uint8), [(0, 1, 1, 1, 0.03), (9, 1, 1, 1, 0.03)]
    image = voxkit.Renderer(slab, transfer=transfer, step=step, jitter=True).render(FACING, (16, 16))
    assert image.mean() == pytest.approx(255 * (1 - 0.97**40), abs=1)


@pytest.mark.parametrize("step", [0.25, 1, 2.5])
@pytest.mark.parametrize("translucency", [0, 0.8, 1])
def test_opacity_tracing_keeps_a_constant_value(step, translucency):
    look = {"transfer": [(0, 0, 0, 0, 1), (255, 1, 1, 1, 1)], "step": step, "translucency": translucency}
    image = voxkit.Renderer(np.full((41, 41, 41), 90, np.uint8), mode="opacity", **look).render(FACING, (8, 8))
    assert (image == 90).all()


BALL = 40 - np.linalg.norm(np.indices((81, 81, 81)) - 40, axis=0).astype(np.float32)  # 10 at a radius of 30
AT_BALL = voxkit.Camera((-60, 40, 40), (40, 40, 40), fov=2 * np.degrees(np.arctan(0.4)), orthographic=True)
RADII = np.hypot(*(np.indices((80, 80)) - 39.5))


def test_a_sphere_has_its_outline_and_its_shading():
    look = {"mode": "isosurface", "threshold": 10, "transfer": [(0, 0.8, 0.8, 0.8, 1), (40, 0.8, 0.8, 0.8, 1)]}
    image = voxkit.Renderer(BALL, **look).render(AT_BALL, (80, 80))[..., 0]
    assert image[RADII < 29.9].all()
    assert not image[RADII > 30].any()
    cosine = np.sqrt(1 - (RADII[RADII < 28] / 30) ** 2)
    assert abs(image[RADII < 28] - 255 * (0.8 * (0.25 + 0.75 * cosine) + 0.15 * cosine**16)).max() < 2


def test_jitter_turns_rings_into_fine_noise():
    look = {"transfer": [(9.9, 1, 1, 1, 0), (10.1, 1, 1, 1, 0.02)], "step": 6}
    exact = 255 * (1 - 0.98 ** (2 * np.sqrt((900 - RADII**2).clip(0))))
    images = (voxkit.Renderer(BALL, jitter=on, **look).render(AT_BALL, (80, 80))[..., 0] for on in (False, True))
    rings, noise = (ndimage.uniform_filter(image - exact, 3)[RADII < 25].std() for image in images)
    assert noise < rings / 2
