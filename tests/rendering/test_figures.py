"""Light, surfaces, cuts and layers, against closed forms."""

import json
import tracemalloc

import numpy as np
import pytest
from pictures import FLAT, SOLID, WHITE, described, flat, outline, placed
from PIL import Image
from scipy import ndimage

import voxkit
from voxkit.rendering.prepare.layer_records import SKY, SUN
from voxkit.rendering.prepare.layer_tables import make_layer_tables
from voxkit.rendering.prepare.light import LightVolume

Z, Y, X = np.indices((41, 41, 41))
RAMP = (50 + 2 * X + 3 * Z).astype(np.uint8)
RED, BLUE = ([(0, *color, 0), (100, *color, 0), (101, *color, 1)] for color in ((1, 0, 0), (0, 0, 1)))


def ball(centre, radius, shape=(41, 41, 41)):
    distances = np.linalg.norm(np.indices(shape).T - centre, axis=-1).T
    return (100 + 60 * (radius - distances)).clip(0, 200).astype(np.uint8)


def ball_on_a_slab():
    data = ball((30, 40, 40), 10, (64, 81, 81))
    data[56:] = 200
    return data


AT_SLAB = voxkit.Camera((-60, 40, 40), (40, 40, 40), fov=2 * np.degrees(np.arctan(0.4)), orthographic=True)


@pytest.mark.parametrize(("azimuth", "elevation"), [(-45, 0), (0, 45), (35, -30), (47, 0)])
def test_a_ball_casts_its_shadow_on_a_slab(azimuth, elevation):
    image = voxkit.Renderer(ball_on_a_slab(), transfer=WHITE, light=(azimuth, elevation)).render(AT_SLAB, 80)[..., 0]
    a, e = np.radians([azimuth, elevation])
    sun = np.array([-np.cos(e) * np.cos(a), -np.sin(e), np.cos(e) * np.sin(a)])
    y, x = np.indices((80, 80)) + 0.5 - 40
    from_ball = np.stack([np.full(y.shape, 25.5), y, x], axis=-1)
    missed_by, open_slab = np.linalg.norm(np.cross(from_ball, sun), axis=-1), np.hypot(y, x) > 12
    lit, shadow = image[open_slab & (missed_by > 17)], image[open_slab & (missed_by < 5)]
    assert np.median(lit) == pytest.approx(255 * (SKY - SUN * sun[0]), abs=12)
    assert np.median(lit) - np.median(shadow) > 0.85 * 255 * SUN * -sun[0]
    dark = image < (np.median(lit) + np.median(shadow)) / 2
    assert dark[open_slab & (missed_by < 7)].all()
    assert not dark[open_slab & (missed_by > 13)].any()


def test_what_is_cut_away_casts_no_shadow():
    def picture(data, **look):
        return voxkit.Renderer(data, transfer=WHITE, light=(-45, 0), **look).render(AT_SLAB, 40).astype(int)

    slab = ball_on_a_slab()
    slab[:50] = 0
    assert abs(picture(ball_on_a_slab(), cut_box=[(0, 48), (0, 99), (0, 99)]) - picture(slab)).max() <= 1
    assert abs(picture(ball_on_a_slab(), cut=[(48, 0, 0), "-z"]) - picture(slab)).max() <= 1


def test_light_stays_with_the_camera_or_the_specimen():
    def brighter_side(azimuth, **look):
        renderer = voxkit.Renderer(ball((20, 20, 20), 15), transfer=WHITE, light=(80, 0), **look)
        image = renderer.render(renderer.camera(azimuth=azimuth, elevation=0), 32).astype(int)
        return np.sign(image[:, 16:].sum() - image[:, :16].sum())

    assert [brighter_side(azimuth) for azimuth in (0, 180)] == [1, 1]
    assert [brighter_side(azimuth, light_fixed_to="specimen") for azimuth in (0, 180)] == [1, -1]


def test_light_does_not_jump_where_its_sweep_changes_axis():
    renderer, pictures = voxkit.Renderer(ball_on_a_slab(), transfer=WHITE), []
    for azimuth in (44.9, 45.1):
        renderer.update(light=(azimuth, 20))
        pictures.append(renderer.render(AT_SLAB, 40).astype(int))
    assert abs(pictures[0] - pictures[1]).mean() < 1


@pytest.mark.parametrize("step", [0.3, 1, 3])
def test_a_thin_shell_absorbs_alike_at_any_step(step):
    """It is a third of a voxel thick, so plain samples would hit or miss it."""
    shell = [(0, 1, 1, 1, 0), (99.99, 1, 1, 1, 0), (100, 1, 1, 1, 0.8), (101, 1, 1, 1, 0.8), (101.01, 1, 1, 1, 0)]
    image = flat(RAMP, transfer=shell, step=step, wedge=[(0, 0, 0), "-x"])
    assert abs(image[15:45, 12:28, 0] - 255 * (1 - 0.2 ** (1.01 / 3))).max() < 2


@pytest.mark.parametrize("name", ["mri_t1_forrest_dicom", "ct_head_dicom"])
@pytest.mark.filterwarnings("ignore::voxkit.VoxkitWarning")
def test_real_heads_need_no_finer_step(corpus, name):
    renderer = voxkit.Renderer(corpus.ROOT / name)
    usual = renderer.render(size=96).astype(float)
    renderer.update(step=0.06)
    assert abs(usual - renderer.render(size=96)).mean() < 0.7


def test_labels_have_smooth_surfaces_and_none_is_lost():
    labels = (ball((20, 20, 20), 15) > 100).astype(np.uint8)
    labels[20, 2, 2] = 2
    image = flat(labels, preset="labels").astype(float)
    radii = np.hypot(*(np.indices((60, 60)) - 29.5))
    cosine = np.sqrt(1 - (radii[radii < 13] / 15) ** 2)
    assert abs(image[radii < 13, 2] - 255 * (0.25 * (0.25 + 0.75 * cosine) + 0.15 * cosine**16)).mean() < 2.5
    assert voxkit.Renderer(labels, preset="labels").render(FLAT, 180)[30:40, 30:40].any()


@pytest.mark.parametrize("preset", ["mri", "confocal", "solid"])
@pytest.mark.parametrize("more", [{}, {"lighting": "soft"}])
def test_faces_show_the_voxels_values(preset, more):
    image = flat(RAMP, preset=preset, range=(0, 255), opacity=9, wedge=[(20, 0, 20), "-z", "x"], **more)
    assert abs(image[30, 31:49] - (110 + 2 * (np.arange(31, 49) - 9.5))[:, None]).max() <= 1


def test_wedges_and_boxes_remove_what_they_name():
    def seen(**look):
        return flat(SOLID, transfer=WHITE, **look)[10:50, 10:50, 0] > 0

    y, x = np.indices((40, 40)) + 0.5
    assert np.array_equal(seen(wedge=["centre", "x", "-y"]), ~((x > 20) & (y < 20)))
    assert np.array_equal(seen(wedge=[(0, 0, 0.2), (0, -1, 1), "y"]), x - 0.2 < y)
    assert np.array_equal(seen(cut_box=[(0, 99), (5.2, 11.2), (30.2, 99)]), ~((y > 5) & (y < 11) & (x > 30)))
    assert seen(cut_box=[(0, 30), (5, 11), (30, 99)]).all()  # its floor


@pytest.mark.parametrize(("steps", "order"), [((1, 1, 1), (0, 1, 2)), ((-1, 1, -1), (2, 0, 1))])
def test_cuts_along_the_patients_axes(steps, order):
    def seen(**look):
        volume = placed(SOLID, steps, np.eye(3)[:, order] @ np.multiply(steps, -20), order)
        renderer = voxkit.Renderer(volume, transfer=WHITE, **look)
        camera = renderer.camera(azimuth=0, elevation=0, orthographic=True, target=(20, 20, 20), zoom=1.3)
        return (renderer.render(camera, 40)[12::15, 12::15, 0] > 0).tolist()

    assert seen(wedge=["centre", "left", "superior"]) == [[True, False], [True, True]]  # facing the patient
    assert seen(cut=["centre", "inferior"]) == [[True, True], [False, False]]
    assert seen(cut=["R3,A0,S0", "left"]) == [[True, False], [True, False]]
    assert seen(cut=["L18,A0,S0", "left"]) == [[True, True], [True, True]]


@pytest.mark.parametrize("steps", [(2, 2, 2), (-0.5, 0.5, 2)])
def test_layers_lie_where_their_affines_say_and_hide_each_other(steps):
    """Two balls of radius 10 whose centres are 12 apart, and 4 in depth. The blue one reaches beyond the first grid."""
    shape = np.abs(np.divide(30, steps)).astype(int)
    origin = np.array([32, 20, 24]) - (shape - 1) / 2 * steps
    points = np.indices(shape[::-1]).T.swapaxes(0, 2)[..., ::-1] * steps + origin
    layer = placed(100 + 8 * (10 - np.linalg.norm(points - (32, 20, 24), axis=-1)), steps, origin)
    base = placed(ball((20, 20, 20), 10))
    image = flat(base, transfer=RED, layers=[{"source": layer, "transfer": BLUE}])
    y, x = np.indices((60, 60)) - 9.5
    with np.errstate(invalid="ignore"):
        red, blue = (z - np.sqrt(100 - (y - 20) ** 2 - (x - at) ** 2) for z, at in ((20, 20), (24, 32)))
    nearer = np.argmin(np.nan_to_num([red, blue], nan=99), axis=0) + 1 - np.isnan([red, blue]).all(axis=0)
    sure = ndimage.maximum_filter(nearer, 3) == ndimage.minimum_filter(nearer, 3)
    assert np.array_equal(((image[..., 0] > 200) + 2 * (image[..., 2] > 200))[sure], nearer[sure])
    assert image[30, 50, 2] > 200


@pytest.mark.parametrize(
    ("shape", "meta", "expected"),
    [
        (
            (10, 10, 10),
            {"spacing": dict.fromkeys("zyx", 2.0), "extra": {"translation": {"x": 5.5, "y": 0.5}}},
            (10, 29, 20, 39),
        ),
        (
            (10, 10, 10),
            {"spacing": dict.fromkeys("zyx", 2000.0), "units": dict.fromkeys("zyx", "nanometer")},
            (9, 28, 9, 28),
        ),
        ((10, 10, 10), {"spacing": dict.fromkeys("zyx", 4.1)}, (9, 50, 9, 50)),
    ],
)
def test_layers_without_an_orientation_are_placed_by_their_steps(shape, meta, expected):
    base = described(0 * SOLID, units=dict.fromkeys("zyx", "micrometer"))
    layer = {"source": described(np.full(shape, 200, np.uint8), **meta), "transfer": BLUE}
    assert np.allclose(outline(flat(base, transfer=RED, layers=[layer])), expected, atol=1)


def test_a_layer_follows_the_cuts_unless_it_has_its_own():
    look = {"transfer": RED, "cut": ["centre", "x"]}
    for own, span in (({}, (10, 29)), ({"cut": []}, (10, 49)), ({"cut": [(0, 0, 30), "-x"]}, (10, 49))):
        image = flat(SOLID, layers=[{"source": SOLID, "transfer": BLUE, **own}], **look)
        assert outline(image)[2:] == span
    assert image[30, [20, 35, 45]].tolist() == [[255, 0, 0], [0, 0, 0], [0, 0, 255]]


def test_a_map_is_warm_and_cool_beyond_its_threshold():
    values = np.where(Y < 35, (X - 20) / 4, np.nan).astype(np.float32)
    image = flat(RAMP, preset="solid", range=(0, 255), overlay=values, overlay_threshold=2.5).astype(int)
    warmth = image[..., 0] - image[..., 2]
    assert (warmth[30, 10:19] < -100).all() and (warmth[30, 41:50] > 100).all()
    assert not warmth[30, 21:39].any() and not warmth[46:].any()


def test_the_camera_does_not_frame_a_maps_blank_voxels():
    spots = np.zeros(SOLID.shape, np.float32)
    spots[18:20, 18:22, 18:22], spots[20:22, 18:22, 18:22] = 5, -5
    maps = (spots, np.where(spots == 0, np.nan, spots))
    zeros, blanks = (voxkit.Renderer(ball((20, 20, 20), 9), overlay=it).camera() for it in maps)
    assert zeros == blanks


def test_light_keeps_within_its_share_of_the_memory():
    volume = np.random.default_rng(0).integers(0, 256, (40, 400, 400), np.uint8).astype(np.float32)
    voxkit.Renderer(SOLID, transfer=RED, lighting="soft").render(FLAT, 4)  # loads the kernels
    prepared = voxkit.Renderer(volume, memory=24_000_000, workers=1)._prepared
    layers = prepared.resolve_layers(voxkit.Look(transfer=RED, lighting="soft", wedge=["centre", (1, 1, 0), "x"]))
    tables = make_layer_tables(prepared, layers, prepared.levels[0])
    tracemalloc.start()
    try:
        LightVolume(prepared).light(layers, tables, layers[0].given, FLAT)
        assert 1e6 < tracemalloc.get_traced_memory()[1] < 6e6
    finally:
        tracemalloc.stop()


def test_layers_lie_over_a_projection():
    labels = (ball((30, 20, 20), 6) > 100).astype(np.uint8)
    plain, both = (flat(RAMP, mode="maximum", **more).astype(int) for more in ({}, {"labels": labels}))
    assert np.allclose(outline(abs(both - plain) > 9), (24, 35, 24, 35), atol=1)


def test_the_picture_is_the_same_at_any_memory():
    cells = np.asarray(voxkit.datasets.cells((40, 70, 70)))
    look = {"labels": (cells[0] > np.quantile(cells[0], 0.9)) * 3, "wedge": ["centre", "x", "-z"], "shading": True}
    roomy, tight = (voxkit.Renderer(cells, memory=memory, **look) for memory in ("1GB", "800kB"))
    assert np.array_equal(roomy.render(size=48), tight.render(size=48))
    assert tight.cache.evictions


@pytest.mark.parametrize(
    ("layer", "words"),
    [
        (placed(SOLID, origin=(41, 0, 0)), "does not overlap"),
        (SOLID[1:], "has no geometry"),
        (described(SOLID[1:], spacing={"x": 2.0}), "has no geometry"),
    ],
)
def test_a_layer_that_cannot_be_placed_is_refused(layer, words, tmp_path):
    with pytest.raises(voxkit.VoxkitError, match=words):
        voxkit.render(placed(SOLID), tmp_path / "a.png", overlay=layer)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "look",
    [
        {"cut": ["centre", "left"]},
        {"cut": ["L1,P2,S3", "x"]},
        {"wedge": ["centre"]},
        {"wedge": ["middle", "x"]},
        {"wedge": ["centre", "x"], "mode": "maximum"},
        {"cut_box": [(50, 60), (0, 9), (0, 9)]},
        {"light": (1, 2), "lighting": "headlight"},
        {"lighting": "soft", "mode": "mean"},
        {"letters": True},
        {"title": 5},
        {"overlay_threshold": 2},
        {"layers": [{"color": "red"}]},
        {"layers": [{"source": SOLID, "channels": 3}]},
        {"layers": [{"source": SOLID, "mode": "mean"}]},
    ],
)
def test_a_bad_option_is_named(look):
    with pytest.raises(voxkit.UsageError, match=f"^{next(iter(look))}"):
        voxkit.Renderer(SOLID, **look)


def test_a_stores_own_labels_are_found(tmp_path, run):
    labels = (ball((20, 20, 20), 9) > 100).astype(np.uint8)
    voxkit.decompress(RAMP, store := tmp_path / "a.ome.zarr")
    assert run("render", store, tmp_path / "none.png", "--labels", "own").status == 2
    voxkit.decompress(labels, tmp_path / "b.ome.zarr")
    (store / "labels").mkdir()
    (tmp_path / "b.ome.zarr").rename(store / "labels/nuclei")
    group = {"zarr_format": 3, "node_type": "group", "attributes": {"ome": {"labels": ["nuclei"]}}}
    (store / "labels/zarr.json").write_text(json.dumps(group))
    assert "'nuclei'" in run("render", store, tmp_path / "hint.png", "--size", "8").out
    for name, given in {"own": "own", "named": "nuclei", "array": labels}.items():
        voxkit.slices(store, tmp_path / f"{name}.png", labels=given, size=(90, 30))
    own, named, array = (np.asarray(Image.open(tmp_path / f"{name}.png")) for name in ("own", "named", "array"))
    assert np.array_equal(own, array) and np.array_equal(named, array)
    assert np.ptp(array, axis=2).max() > 50


def test_one_slice_is_seen_as_an_image():
    cells = np.asarray(voxkit.datasets.cells((16, 40, 40)))[0]
    image = voxkit.Renderer(cells, crop=[(8, 9), (0, 99), (0, 99)]).render(FLAT, 240)[40:196:4, 40:196:4, 0]
    assert image.max() > 150
    assert np.corrcoef(image.ravel(), cells[8, :39, :39].ravel())[0, 1] > 0.9
    renderer = voxkit.Renderer(cells, crop=[(8, 9), (0, 99), (0, 99)])
    assert np.allclose(renderer.camera().position[1:], renderer.camera().target[1:])


@pytest.mark.parametrize("background", [0, 2, 100])
def test_sparse_puncta_stay_apart(background):
    spots = np.zeros((30, 120, 120))
    spots[15, 20::40, 20::40] = 4000
    data = np.random.default_rng(0).poisson(ndimage.gaussian_filter(spots, 1) + background).astype(np.uint16)
    data[3, 5, 5] = 60000  # a hot pixel
    image = voxkit.Renderer(data).render(size=200)[..., 0]
    assert ndimage.label(image > 100)[1] in (9, 10)
    assert (image > 10).mean() < 0.03


@pytest.mark.parametrize("mode", ["composite", "maximum"])
@pytest.mark.parametrize("channels", [0, slice(None)])
def test_fluorescence_shows_on_white(mode, channels):
    cells = np.asarray(voxkit.datasets.cells((16, 40, 40)))[channels]
    grey = voxkit.Renderer(cells, mode=mode, background="white").render(size=48) @ (0.3, 0.6, 0.1)
    assert np.quantile(grey, 0.03) < 140


def test_labels_follow_a_part_of_their_image(tmp_path):
    image = np.stack([RAMP, RAMP])
    labels = np.stack([ball((20, 20, 20), 9) > 100, ball((20, 30, 35), 6) > 100]).astype(np.uint8)
    voxkit.compress(voxkit.open(image, axes="tzyx"), store := tmp_path / "a.ome.zarr")
    voxkit.compress(voxkit.open(labels, axes="tzyx"), store / "labels/nuclei")
    with voxkit.open(store, time=1, region={"x": slice(15, None)}) as part:
        voxkit.slices(part, tmp_path / "part.png", labels="own", size=(90, 30))
    voxkit.slices(RAMP[..., 15:], tmp_path / "cut.png", labels=labels[1, ..., 15:], size=(90, 30))
    part, cut = (np.asarray(Image.open(tmp_path / f"{name}.png")) for name in ("part", "cut"))
    assert np.array_equal(part, cut) and np.ptp(cut, axis=2).max() > 50
