import itertools
import warnings

import matplotlib
import numpy as np
import pytest
from pictures import FLAT, SOLID, WHITE, described, flat, outline
from PIL import Image
from scipy import ndimage

import voxkit
from voxkit.rendering.scene.colors import color


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("hsv(30, 1, 1)", (1, 0.5, 0)),
        ("HLS(210,0.25,1)", (0, 0.25, 0.5)),
        ("cmy(0,0.25,1)", (1, 0.75, 0)),
        ("#ff0033", (1, 0, 0.2)),
        ("green", (0, 1, 0)),
        ("0.1,0.2,0.3", (0.1, 0.2, 0.3)),
        ("6500K", (1, 0.976, 0.992)),
        ("3000K", (1, 0.72, 0.43)),
    ],
)
def test_colors(text, expected):
    assert color("color", text) == pytest.approx(expected, abs=0.02 if "K" in text else 1e-9)


@pytest.mark.parametrize(
    "look",
    [
        {"color": "hsv(0,2,1)"},
        {"color": "grene"},
        {"color": ["red", "blue"]},
        {"colormap": "viridi"},
        {"range": (1, 1)},
        {"step": 0},
        {"step": float("nan")},
        {"transfer": [(2, 0, 0, 0, 0), (1, 1, 1, 1, 1)]},
        {"channels": 1},
        {"time": 1},
        {"crop": [(50, 60), (0, 9), (0, 9)]},
        {"cut": [(0, 0, 0), (0, 0, 0)]},
        {"preset": "photo"},
        {"colour": "red"},
    ],
)
def test_a_bad_option_is_named(look):
    with pytest.raises(voxkit.UsageError, match=f"^{next(iter(look))}"):
        voxkit.Renderer(SOLID, **look)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("flips", [(1, 1, 1), (1, 1, -1), (-1, 1, -1), (1, -1, 1)])
def test_anatomy_is_upright_and_not_mirrored(order, flips):
    body = np.zeros((3, 20, 20, 20), np.uint8)  # its axes run to the right, to the front and up
    body[0, 15:19, 2:6, 2:6] = body[1, 2:6, 2:6, 14:18] = 255  # the right foot in red, the left shoulder in green
    body[2, 15:19, 12:18, 2:6] = 255  # a blue shoe before the foot
    stored = body.transpose(0, *np.add(order, 1))[:, :: flips[0], :: flips[1], :: flips[2]]
    affine = np.eye(4)
    affine[:3, :3] = (np.eye(3)[:, order] * flips)[:, ::-1]
    look = {"color": ["red", "green", "blue"], "range": (0, 255), "opacity": 20}
    renderer = voxkit.Renderer(described(stored, affine=affine.tolist()), **look)

    def places(azimuth):
        image = renderer.render(renderer.camera(azimuth=azimuth, elevation=0, orthographic=True), (32, 32))
        return [ndimage.center_of_mass(part) if part.max() > 200 else None for part in np.moveaxis(image, 2, 0)]

    foot, shoulder, shoe = places(0)
    assert foot is None
    assert shoulder[0] < 16 < shoe[0]
    assert shoe[1] < 16 < shoulder[1]  # facing us, the patient's right is on our left
    foot, _, shoe = places(90)
    assert shoe[1] < foot[1]  # seen from the patient's left, the front is on our left


def test_tilted_and_uneven_slices_keep_a_sphere_round():
    heights = np.cumsum([0] + [1.0] * 20 + [2.5] * 8)
    z, y, x = np.meshgrid(heights, np.arange(70), np.arange(41), indexing="ij")
    data = (100 + 5 * (15 - np.sqrt((z - 20) ** 2 + (y + 0.5 * z - 45) ** 2 + (x - 20) ** 2))).astype(np.float32)
    step = heights[-1] / 28
    affine = [[1, 0, 0, 0], [0, 1, 0.5 * step, 0], [0, 0, step, 0], [0, 0, 0, 1]]
    volume = described(data, spacing={"z": step}, affine=affine, positions=[[0, h / 2, h] for h in heights])
    camera = voxkit.Camera((20, 45, -80), (20, 45, 20), fov=FLAT.fov, orthographic=True)
    seen = voxkit.Renderer(volume, transfer=WHITE).render(camera, (60, 60))[..., 0] > 127
    radii = np.hypot(*(np.indices((60, 60)) - 29.5))
    assert seen[radii < 14.3].all()
    assert not seen[radii > 15.3].any()


@pytest.mark.parametrize(
    "scaling",
    [{"slope": 2.0, "intercept": -1024.0}, {"slope": -1.0, "intercept": -424.0}, {"slice_scaling": [[2, -1024]] * 41}],
)
def test_values_are_measured_ones(scaling):
    image = flat(described(SOLID, **scaling), mode="maximum", transfer=[(-724, 0, 0, 0, 1), (-469, 1, 1, 1, 1)])
    assert (image[30, 30] == 100).all()


def test_ct_presets_show_bone_or_skin():
    radii = np.linalg.norm(np.indices((41, 41, 41)) - 20, axis=0)
    ct = described((np.select([radii < 8, radii < 18], [900, 40], -1000) + 1024).astype(np.uint16), intercept=-1024.0)
    assert np.allclose(outline(flat(ct)), (22, 37, 22, 37), atol=1)
    assert np.allclose(outline(flat(ct, preset="ct-soft")), (12, 47, 12, 47), atol=1)


@pytest.mark.parametrize("backdrop", [0, 255])
def test_photographs_keep_their_colour_and_lose_their_backdrop(backdrop):
    slices = np.full((3, 41, 41, 41), backdrop, np.uint8)
    slices[:, :, 10:30, 10:30] = np.reshape((190, 90, 60), (3, 1, 1, 1))
    image = flat(described(slices, rgb=True), background="transparent")
    assert np.allclose(image[30, 30], (190, 90, 60, 255), atol=2)
    assert not image[12:17, 12:48].any()


def test_labels_get_distinct_unmixed_colours():
    labels = np.zeros((41, 41, 41), np.uint32)
    for i, label in enumerate([1, 2, 3, 700, 70000, 4_000_000_000]):
        labels[:, 2 + 6 * i : 8 + 6 * i, 5:35] = label
    colors = np.unique(flat(labels).reshape(-1, 3), axis=0).astype(int)
    assert len(colors) == 7
    assert min(abs(a - b).max() for a, b in itertools.combinations(colors, 2)) > 20


def test_channels_add_and_saturate_or_keep_their_hue():
    both = np.stack([SOLID, SOLID // 2])
    look = {"mode": "maximum", "color": ["red", "yellow"], "range": [(0, 200), (0, 200)]}
    assert np.allclose(flat(both, **look)[30, 30], (255, 128, 0), atol=1)
    assert np.allclose(flat(both, normalize=True, **look)[30, 30], (255, 85, 0), atol=1)
    assert np.allclose(flat(both, channels=1, **look)[30, 30], (128, 128, 0), atol=1)


def test_a_colour_map():
    image = flat(SOLID, mode="maximum", colormap="viridis", range=(0, 400))
    assert np.allclose(image[30, 30], 255 * np.array(matplotlib.colormaps["viridis"](0.5)[:3]), atol=2)


def test_background_and_transparency():
    look = {"mode": "maximum", "transfer": [(0, 1, 0.5, 0, 0.4)]}
    assert np.allclose(flat(SOLID, background="blue", **look)[[30, 0], 30], [(102, 51, 153), (0, 0, 255)], atol=1)
    assert np.allclose(
        flat(SOLID, background="transparent", **look)[[30, 0], 30], [(255, 128, 0, 102), (0,) * 4], atol=1
    )


def test_cuts_and_crops():
    assert outline(flat(SOLID, transfer=WHITE)) == (10, 49, 10, 49)
    assert outline(flat(SOLID, transfer=WHITE, crop=[(0, 41), (10, 21), (30, 99)])) == (20, 29, 40, 49)
    assert outline(flat(SOLID, transfer=WHITE, cut=[((0, 0, 15), "x"), ((0, 30, 0), "-y")])) == (40, 49, 10, 24)
    slanted = flat(SOLID, transfer=WHITE, cut=[(0, 20.2, 20), (0, 1, 1)])[10:50, 10:50, 0] > 0
    assert np.array_equal(slanted, np.add(*np.indices((40, 40))) <= 39)


def test_a_cut_face_shows_its_values_unshaded():
    ramp = np.broadcast_to(np.arange(41, dtype=np.uint8) * 5, (41, 41, 41))  # its gradient is across the view
    look = {"transfer": [(0, 0, 0, 0, 1), (255, 1, 1, 1, 1)], "shading": True}
    assert flat(ramp, cut=[(20, 0, 0), "-z"], **look)[30, 41, 0] == pytest.approx(157.5, abs=1)
    assert flat(ramp, **look)[30, 41, 0] < 157.5 / 3


def test_supersampling_gives_an_edge_its_coverage():
    image = flat(SOLID, transfer=WHITE, cut=[(0, 0, 15.25), "x"], supersample=4)
    assert image[30, 24:27, 0].tolist() == [255, 64, 0]


def test_the_scale_bar_is_true_and_the_box_lies_on_the_edges():
    empty = described(0 * SOLID, units=dict.fromkeys("zyx", "micrometer"))
    bar = voxkit.Renderer(empty, scale_bar=True).render(FLAT, (300, 300))[..., 0]
    assert np.count_nonzero(bar[np.flatnonzero(bar.any(axis=1))[-1]]) == 50  # 10 µm at 5 pixels each
    box = flat(empty, box=True)
    assert np.allclose(outline(box), (9.5, 49.5, 9.5, 49.5), atol=0.5)
    assert not box[12:48, 12:48].any()


def test_content_in_a_corner_is_framed_from_every_side():
    data = np.random.default_rng(0).poisson(3, (60, 120, 120)).astype(np.uint16)
    data[8:20, 90:112, 10:36] += 400
    renderer = voxkit.Renderer(data)
    for azimuth in range(0, 360, 40):
        top, bottom, left, right = outline(renderer.render(renderer.camera(azimuth=azimuth), (60, 60)) > 40)
        assert min(top, left) > 0 < 59 - max(bottom, right)
        assert bottom - top > 30


@pytest.mark.parametrize("value", [0, 5, -5, np.nan, np.inf, 1e300])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 9, 9), (9, 1, 9), (5, 6, 7)])
def test_constant_and_thin_volumes(shape, value):
    image = voxkit.Renderer(np.full(shape, value, float)).render(size=(9, 9))
    assert (image[4, 4].max() > 100) == (abs(value) in (5, 1e300))


def test_every_real_volume_is_framed_and_contrasted(corpus):
    for entry in corpus.entries():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", voxkit.VoxkitWarning)
            with voxkit.open(corpus.ROOT / entry["path"]) as volume:
                image = voxkit.Renderer(volume).render(size=(96, 96))
        top, bottom, left, right = outline(image > 30)
        lit = image.max(axis=2)[image.max(axis=2) > 10]
        assert max(bottom - top, right - left) > 48, entry["name"]
        assert np.quantile(lit, 0.99) > 140, entry["name"]
        assert lit.std() > 15, entry["name"]
        assert (lit == 255).mean() < 0.3, entry["name"]


@pytest.mark.parametrize("mode", ["composite", "maximum", "mean", "opacity", "isosurface"])
@pytest.mark.parametrize("depth", [slice(None), slice(8, 9)])
def test_inverted_data_looks_like_its_negative(mode, depth):
    data = np.asarray(voxkit.datasets.cells((16, 40, 40)))[0, depth].astype(np.uint16)
    plain, inverted = (
        voxkit.Renderer(volume, mode=mode).render(size=40).astype(int)
        for volume in (described(data), described(60000 - data, extra={"inverted": True}))
    )
    assert plain.std() > 10
    assert abs(plain - inverted).mean() < 0.5


@pytest.mark.parametrize("look", [{}, {"mode": "mean"}, {"mode": "maximum"}, {"preset": "solid"}])
@pytest.mark.parametrize("more", ["plain", "uneven", "scaled"])
def test_padding_never_shows(look, more):
    z, y, x = np.indices((12, 41, 41))
    data = np.where(np.hypot(np.hypot(y - 20, x - 20), 2 * z - 11) < 10, 900 + 9 * x, 50).astype(np.int16)
    meta = {
        "uneven": {"affine": np.eye(4).tolist(), "positions": [[0, 0, h**1.3] for h in range(12)]},
        "scaled": {"slice_scaling": [[1 + h / 50, 0] for h in range(12)]},
    }.get(more, {})
    outside = np.hypot(y - 20, x - 20) > 15 + z % 3
    low, high = (
        flat(described(np.where(outside, value, data).astype("i2"), extra={"padding": [value] * 2}, **meta), **look)
        for value in (-2000, 30000)
    )
    assert np.array_equal(low, high)
    assert not low[11:14, 11:14].any()
    assert look == {"preset": "solid"} or low[30, 30].max() > 100


def test_channels_have_the_colours_of_their_dyes(tmp_path):
    voxels = np.zeros((3, 8, 16, 48), np.uint8)
    for channel in range(3):
        voxels[channel, ..., 16 * channel : 16 * channel + 16] = 200
    with voxkit.create(
        store := tmp_path / "a.ome.zarr", shape=voxels.shape, dtype="u1", channels=["DAPI", "GFP", "mCherry"]
    ) as out:
        out[...] = voxels
    voxkit.slices(store, tmp_path / "a.png", axis="z", size=(96, 32))
    assert np.asarray(Image.open(tmp_path / "a.png"))[16, [20, 48, 76], :3].argmax(axis=1).tolist() == [2, 1, 0]


def test_noise_that_spans_all_floats_is_drawn(tmp_path):
    voxels = np.random.default_rng(0).uniform(-1, 1, (6, 40, 40)) * np.finfo("f8").max
    voxkit.slices(voxels, tmp_path / "a.png", axis="z")
    assert np.asarray(Image.open(tmp_path / "a.png")).any()
