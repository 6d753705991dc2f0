import nibabel
import numpy as np
import pytest
import tifffile
from pictures import FLAT, SOLID, described, outline, placed
from PIL import Image
from scipy import ndimage

import voxkit
from voxkit.core.metadata import Channel, Metadata
from voxkit.rendering.legends import make_caption, time_text
from voxkit.rendering.lettering import Lettering
from voxkit.rendering.scene.scene_file import read_scene, scene_text

NOISE = np.random.default_rng(0).integers(0, 256, (6, 8, 10), np.uint8)
TEXT = 'µ <b>&"$x$" {0} %s \\ \x7f\t😀\nsecond'


@pytest.fixture
def draw(tmp_path):
    def picture(volume, **options):
        voxkit.slices(volume, tmp_path / "a.png", overwrite=True, **options)
        return np.asarray(Image.open(tmp_path / "a.png"))

    return picture


def test_a_slice_shows_its_voxels(draw):
    image = draw(NOISE, axis="z", at=(4, 0, 0), range=(0, 255), size=(10, 8))
    assert np.array_equal(image[..., 0], NOISE[4])
    image = draw(
        NOISE,
        axis="z",
        at=(4, 2, 2),
        range=(0, 255),
        size=(12, 9),
        interpolation="nearest",
        crop=[(0, 9), (1, 4), (2, 6)],
    )
    assert np.array_equal(image[..., 0], np.kron(NOISE[4, 1:4, 2:6], np.ones((3, 3))))


def test_a_movie_goes_through_the_stack(tmp_path):
    assert voxkit.slices(NOISE, tmp_path / "frames", range=(0, 255), size=(10, 8)).frames == 6
    frames = [np.asarray(Image.open(path))[..., 0] for path in sorted((tmp_path / "frames").glob("*.png"))]
    assert np.array_equal(frames, NOISE)


def test_a_montage_is_spread_evenly_in_reading_order(draw):
    steps = np.broadcast_to(np.arange(8, dtype=np.uint8)[:, None, None] * 30, (8, 9, 9))
    assert draw(steps, montage=4, range=(0, 255), size=40)[10::20, 10::20, 0].tolist() == [[30, 90], [150, 210]]


@pytest.mark.parametrize(("steps", "order"), [((1, 1, 1), (0, 1, 2)), ((-1, 1, -1), (2, 0, 1))])
def test_three_planes_meet_at_the_point_and_are_upright(draw, steps, order):
    origin = np.eye(3)[:, order] @ np.multiply(steps, -20)
    spot = np.zeros((5, 5, 5), np.float32)
    spot[2, 2, 2] = 9
    overlay = placed(spot, (2, 2, 2), (-14, 6, 6))  # its middle is 10 to the left, the front and the top
    image = draw(placed(SOLID, steps, origin, order), at="L10,A10,S10", overlay=overlay, size=(250, 82), range=(0, 255))
    blobs, count = ndimage.label(np.ptp(image, axis=2) > 50)
    centres = sorted((x, y) for y, x in ndimage.center_of_mass(blobs > 0, blobs, range(1, count + 1)))
    # The left is on our right from the front and from below; from the left side, the front is on our left.
    assert np.allclose(centres, [(60.3, 20.6), (104.6, 20.6), (228.6, 20.6)], atol=1.5)


def test_labels_are_filled_or_outlined(draw):
    labels = np.zeros((1, 20, 20), np.uint16)
    labels[0, 4:16, 4:10], labels[0, 4:16, 10:16] = 1, 300
    filled, lined = (
        np.ptp(draw(SOLID[:1, :20, :20], labels=labels, outline=it, size=20), axis=2) > 9 for it in (False, True)
    )
    assert np.array_equal(filled, labels[0] > 0)
    assert np.array_equal(
        filled & ~lined, ndimage.binary_erosion(labels[0] == 1) | ndimage.binary_erosion(labels[0] > 1)
    )


def test_padding_is_not_mixed_into_a_slice(draw):
    data = np.where(np.indices((1, 8, 8))[2] < 4, 100, 30000).astype(np.int16)
    image = draw(described(data, extra={"padding": [30000, 30000]}), range=(0, 255), size=64, background="transparent")
    assert (image[:, :32] == (100, 100, 100, 255)).all()
    assert not image[:, 32:].any()


@pytest.mark.parametrize("options", [{"at": (6, 0, 0)}, {"at": "L1,P1,S1"}, {"axis": "axial"}, {"montage": 7}])
def test_planes_that_are_not_there_are_refused(draw, options, tmp_path):
    with pytest.raises(voxkit.UsageError, match=f"^{next(iter(options))}"):
        draw(NOISE, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("step", "unit", "count", "text"),
    [
        (2.5, "second", 9, "7.5 s"),
        (90, "second", 20, "4.5 min"),
        (2000, "millisecond", 17, "6 s"),
        (0.02, "second", 10, "60 ms"),
        (30, "minute", 48, "1.5 h"),
        (2, None, 9, "time point 3"),
    ],
)
def test_time_stamps(step, unit, count, text):
    assert time_text(Metadata(spacing={"t": step}, units={"t": unit} if unit else {}), 3, count) == text


def test_the_legend_and_the_colour_bar_tell_what_is_drawn():
    labels = np.zeros(SOLID.shape, np.uint8)
    labels[0, 0, 0], labels[9:, 9:, 9:] = 7, 2
    volume = described(np.stack([SOLID, SOLID]), channels=(Channel("DAPI"), Channel("actin")))
    look = {"color": ["blue", "red"], "range": (0, 400), "mode": "maximum", "legend": True, "color_bar": True}
    renderer = voxkit.Renderer(volume, layers=[{"source": labels, "preset": "labels", "names": ["a", "b"]}], **look)
    caption = make_caption(renderer._prepared, voxkit.Look(**look))
    assert [words for words, _ in caption.legend] == ["DAPI", "actin", "b", "7"]
    assert [color.tolist() for _, color in caption.legend[:2]] == [[0, 0, 1], [1, 0, 0]]
    assert [(bar.name, bar.ticks) for bar in caption.bars] == [("DAPI", (0, 400)), ("actin", (0, 400))]
    image = voxkit.Renderer(SOLID, mode="maximum", colormap="magma", range=(0, 400), color_bar=True).render(FLAT, 300)
    assert np.allclose(image[280, 70], image[150, 150], atol=2)  # the middle of the bar


def test_letters_stand_on_the_patients_sides(monkeypatch):
    written = {}
    monkeypatch.setattr(Lettering, "_write", lambda _, x, y, text, *more: written.update({text: (x, y)}))
    renderer = voxkit.Renderer(placed(SOLID, (-1, 1, 1), order=(2, 0, 1)), letters=True)
    renderer.render(renderer.camera(azimuth=0, elevation=0), 100)
    assert written["R"][0] < 20 < 80 < written["L"][0] and written["S"][1] < 20 < 80 < written["I"][1]
    assert "A" not in written


def test_a_title_is_keyframed_and_fits(tmp_path):
    keyframes = [{"frame": 1, "look": {"title": "word " * 12}}, {"frame": 3, "look": {"title": ""}}]
    with pytest.warns(voxkit.VoxkitWarning, match="nothing of"):
        voxkit.render(0 * SOLID, tmp_path / "a.tif", scene=voxkit.Scene(keyframes=keyframes), size=200)
    frames = tifffile.imread(tmp_path / "a.tif")
    assert frames.any(axis=(1, 2, 3)).tolist() == [False, True, True, False]
    assert 0 < outline(frames[1])[2] < outline(frames[1])[3] < 199


@pytest.mark.parametrize("size", [(200, 200), (320, 150), (150, 260)])
@pytest.mark.parametrize("words", [{"title": "a\nb", "time_stamp": True}, {"legend": True, "color_bar": True}, {}])
def test_annotations_lie_beside_the_specimen_all_the_way_round(size, words):
    volume, shown = placed(SOLID), {"transfer": [(0, 1, 0, 0, 1), (255, 1, 0, 0, 1)], "scale_bar": bool(words)}
    renderer = voxkit.Renderer(volume, letters=True, **shown, **words)
    bare, words_only = (
        voxkit.Renderer(volume, transfer=shown["transfer"]),
        voxkit.Renderer(volume, opacity=0, letters=True, **shown, **words),
    )
    for azimuth in (0, 45, 110):
        camera = renderer.camera(azimuth=azimuth, elevation=30, size=size)
        specimen, ink = (it.render(camera, size).any(axis=2) for it in (bare, words_only))
        assert ink.any() and not (specimen & ink).any()
        assert specimen.sum() > 0.06 * min(size) ** 2


def test_a_scale_bar_alone_leaves_the_camera_where_it_was():
    assert voxkit.Renderer(SOLID, scale_bar=True).camera() == voxkit.Renderer(SOLID).camera()


@pytest.mark.parametrize("plan", [{}, {"montage": 4}])
def test_letters_and_positions_lie_outside_the_slices(draw, plan):
    look = {"color": "red", "range": (0, 200), "size": (330, 240), **plan}
    image = draw(placed(SOLID), letters=True, positions=True, **look)
    slices, count = ndimage.label((image == (255, 0, 0)).all(axis=2))
    assert count == plan.get("montage", 3) and image[..., 1].any()
    assert all(slices[box].all() for box in ndimage.find_objects(slices))


def test_positions_are_the_patients_or_the_volumes(draw, monkeypatch):
    written = []
    monkeypatch.setattr(Lettering, "note", lambda _, box, text: written.append(text))
    draw(placed(SOLID, (-1, 2, 1), (20, -40, -20)), at="L3,P8,S5", positions=True, size=60)
    draw(
        described(NOISE, spacing={"z": 2.5}, units=dict.fromkeys("zyx", "micrometer")),
        montage=2,
        positions=True,
        size=60,
    )
    assert written == ["P 8.0", "L 3.0", "S 5.0", "z 2.5 µm", "z 10 µm"]


@pytest.mark.parametrize("interpolation", ["nearest", "linear"])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_slices_are_interpolated_as_scipy_does(draw, axis, interpolation):
    plane = NOISE.take(2, axis).astype(float)
    plane = plane.T if axis == 2 else plane
    expected = ndimage.zoom(plane, 3, order=int(interpolation == "linear"), mode="nearest", grid_mode=True)
    image = draw(
        NOISE, axis="zyx"[axis], at=(2, 2, 2), range=(0, 255), size=expected.shape[::-1], interpolation=interpolation
    )
    assert min(abs(image[..., 0] - side).max() for side in (expected, expected[::-1])) < 0.51


def test_a_white_channel_has_a_white_swatch():
    look = {"color": ["white", "red"], "legend": True}
    caption = make_caption(voxkit.Renderer(described(np.stack([NOISE, NOISE])))._prepared, voxkit.Look(**look), True)
    assert [color.tolist() for _, color in caption.legend] == [[1, 1, 1], [1, 0, 0]]


def test_labels_have_the_colours_and_names_of_their_file(draw):
    numbers = [7, 7 + 4095, 600_000_000, 3]  # the second would take the first's turn
    labels = np.repeat(np.array(numbers, np.uint32), 10) * np.ones((41, 41, 1), np.uint32)
    colors = [[255, 0, 0], [0, 200, 0], [10, 20, 250]]
    rows = [{"label-value": n, "rgba": [*color, 255]} for n, color in zip(numbers, colors, strict=False)]
    rows += [{"label-value": 3, "rgba": "red"}, {"label-value": "x"}, None]
    label = {"colors": rows, "properties": [{"label-value": 7, "name": "liver"}, {"label-value": 3, "class": "fat"}]}
    renderer = voxkit.Renderer(volume := described(labels, extra={"image-label": label}), shading=False)
    for row in (renderer.render(FLAT, 60)[30, 15:50:10], draw(volume, axis="z", size=(40, 41))[20, 5::10]):
        assert np.allclose(row[:3], colors, atol=1) and row[3].tolist() not in colors
    legend = dict(make_caption(renderer._prepared, voxkit.Look(legend=True)).legend)
    assert list(legend) == ["fat", "liver", "4102", "600000000"] and legend["liver"].tolist() == [1, 0, 0]


def test_layers_are_keyframed(tmp_path):
    heights = np.broadcast_to(np.arange(1.0, 9), (2, 8, 8))
    keyframes = [{"frame": n, "easing": "linear", "layers": [{}, {"threshold": at}]} for n, at in ((0, 0.5), (3, 6.5))]
    tifffile.imwrite(tmp_path / "map.tif", heights, metadata={"axes": "ZYX"}, photometric="minisblack")
    layers = [{"source": str(tmp_path / "map.tif"), "preset": "map", **own} for own in ({"opacity": 0}, {})]
    scene = voxkit.Scene(layers=layers, keyframes=keyframes, size=8, slices={"axis": "z"})
    (tmp_path / "a.toml").write_text(scene_text(scene, ".toml", tmp_path))
    assert read_scene(tmp_path / "a.toml") == scene
    voxkit.slices(0 * heights, tmp_path / "a.tif", scene=tmp_path / "a.toml")
    assert tifffile.imread(tmp_path / "a.tif")[:, 4].any(axis=2).sum(axis=1).tolist() == [8, 6, 4, 2]
    with pytest.raises(voxkit.UsageError, match=r"keyframes\[0\].layers"):
        voxkit.render(heights, tmp_path / "b.tif", scene=voxkit.Scene(layers=layers[:1], keyframes=keyframes))


@pytest.mark.parametrize("scale", [1e-315, 1e-300, 1e290, 1.7e308])
def test_extreme_floats_raise_no_warning_of_numpys(draw, scale):
    data = np.exp(-np.square(np.indices((8, 8, 8)) - 4).sum(axis=0) / 9) * scale
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        images = [voxkit.Renderer(data, workers=1, preset=it).render(size=16) for it in (None, "map")]
        draw(data, overlay=data, color_bar=True, size=40)
    assert all(image.any() for image in images) or scale < 1e-280


def test_a_missing_glyph_is_reported():
    with pytest.warns(voxkit.VoxkitWarning, match="the font has no '核'"):
        voxkit.Renderer(SOLID, title="核").render(size=20)


@pytest.mark.parametrize("command", ["render", "slices"])
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_picture_makes_itself_again(tmp_path, run, monkeypatch, command, suffix):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "figures").mkdir()
    for name, data in {"t1": NOISE, "map": NOISE - 100.0}.items():
        nibabel.save(nibabel.Nifti1Image(data, np.eye(4)), f"{name}.nii")
    flags = ["--overlay", "map.nii", "--title", TEXT, "--background", "transparent", "--size", "90x60", "--letters"]
    flags += ["--wedge", "left,superior", "--light", "9,9"] if command == "render" else ["--montage", "2"]
    assert run(command, "t1.nii", f"figures/a.{suffix}", *flags).status == 0
    monkeypatch.chdir(tmp_path / "figures")
    assert run(command, "../t1.nii", f"b.{suffix}", "--scene", f"a.{suffix}").status == 0
    first, second = (np.asarray(Image.open(f"{name}.{suffix}")) for name in "ab")
    assert first.shape == (60, 90, 4) and first.std() > 10
    assert np.array_equal(first, second)
    assert str(tmp_path) not in scene_text(read_scene(tmp_path / f"figures/a.{suffix}"))


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_scene_files_keep_layers_and_any_text(tmp_path, suffix):
    layers = [{"source": str(tmp_path / "sub/a.nii"), "name": TEXT, "cut": [], "wedge": ["centre", "left", "x"]}]
    scene = voxkit.Scene(look={"title": TEXT}, layers=layers, slices={"at": "L1,P2,S3"})
    (path := tmp_path / f"a{suffix}").write_text(scene_text(scene, suffix, tmp_path), "utf-8")
    assert read_scene(path) == scene


@pytest.mark.parametrize("name", ["plain.png", "plain.tif", "junk.png", "junk.tif"])
def test_a_picture_without_a_scene_is_refused(tmp_path, name):
    Image.new("RGB", (4, 4)).save(path := tmp_path / name)
    if "junk" in name:
        path.write_bytes(path.read_bytes()[:20])
    with pytest.raises(voxkit.UsageError, match="carries no scene"):
        voxkit.render(SOLID, tmp_path / "a.png", scene=path)


def test_a_layer_is_not_overwritten(tmp_path):
    tifffile.imwrite(path := tmp_path / "labels.tif", SOLID, metadata={"axes": "ZYX"})
    with pytest.raises(voxkit.VoxkitError):
        voxkit.render(SOLID, path, labels=path, overwrite=True)
    assert np.array_equal(tifffile.imread(path), SOLID)
