import json
import math
import re
import subprocess
from pathlib import Path

import imageio_ffmpeg
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from pictures import frame_of
from PIL import Image, ImageSequence

import voxkit
from voxkit.rendering.prepare.projection import view_axes
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.camera import View
from voxkit.rendering.scene.look import Look
from voxkit.rendering.scene.scene import ANIMATED, Scene, parse_scene
from voxkit.rendering.scene.scene_file import read_scene, scene_text
from voxkit.rendering.timeline import Timeline

DATA = np.zeros((3, 1, 16, 18, 20), np.uint8)
DATA[:, 0, 2:9, 3:15, 4:9] = DATA[:, 0, 9:14, 3:7, 4:17] = np.reshape([200, 100, 50], (3, 1, 1, 1))
TOUR = """
size = [24, 20]
[look]
mode = "maximum"
background = "hsv(240, 1, 0.2)"
[camera]
fov = 20
[[keyframes]]
frame = 0
easing = "linear"
camera = { azimuth = 0, elevation = 0 }
look = { time = 0, range = [0, 100], cut = [[8, 9, 10], "x"] }
[[keyframes]]
frame = 4
camera = { azimuth = 360, zoom = 4 }
look = { time = 2, range = [40, 300], cut = [[8, 9, 18], "y"] }
[[keyframes]]
frame = 8
camera = { position = [8, 9, -50] }
"""


def timeline(tables):
    return Timeline(PreparedVolume(voxkit.open(DATA)._source), parse_scene(tables))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    voxkit.decompress(DATA, "a.ome.tif")
    Path("tour.toml").write_text(TOUR)
    return tmp_path


def test_an_orbit_has_constant_speed_and_no_doubled_frame():
    orbit = timeline({"orbit": 7})
    places = [orbit.camera(n).position for n in range(orbit.length)]
    steps = [math.dist(a, b) for a, b in zip(places, [*places[1:], places[0]], strict=True)]
    assert steps[0] > 1
    assert steps == pytest.approx([steps[0]] * 7)


def test_keyframes(folder):
    tour = Timeline(PreparedVolume(voxkit.open(DATA)._source), read_scene(folder / "tour.toml"))
    middle, start, half = tour.look(2), tour.camera(0), tour.camera(2)
    assert (tour.length, middle.time, middle.range) == (9, 1, ((20, 200),))
    assert np.allclose(middle.cut, [[(8, 9, 14), (0, 0.5**0.5, 0.5**0.5)]])
    assert np.allclose(np.subtract(half.position, half.target), np.subtract(start.target, start.position) / 2)
    assert np.allclose(tour.camera(8).position, (8, 9, -50))
    assert tour.look(8) == tour.look(4)
    forwards = [frame_of(tour, n) for n in range(9)]
    assert all(np.array_equal(frame_of(tour, n), forwards[n]) for n in (7, 2, 0, 5))


@pytest.mark.parametrize(
    ("easing", "share"), [("linear", 0.25), ("smooth", 0.15625), ("in", 1 / 16), ("out", 7 / 16), ("hold", 0)]
)
def test_a_camera_rotates_about_its_target_with_easing(easing, share):
    first = {"frame": 0, "easing": easing, "camera": {"position": [-50, 0, 0], "target": [0, 0, 0]}}
    camera = timeline({"keyframes": [first, {"frame": 4, "camera": {"position": [0, 0, 50]}}]}).camera(1)
    angle = share * np.pi / 2
    assert np.allclose(camera.position, (-50 * np.cos(angle), 0, 50 * np.sin(angle)))
    assert np.allclose(view_axes(camera)[2], (0, 1, 0))


def test_transfer_functions_of_different_lengths_fade():
    ends = [[0, 0, 0, 0, 0], [100, 1, 0, 0, 1]], [[0, 0, 0, 0, 0], [50, 0, 0, 1, 1], [100, 0, 0, 1, 0]]
    keys = [{"frame": 2 * i, "look": {"transfer": rows}} for i, rows in enumerate(ends)]
    rows = np.array(timeline({"keyframes": keys}).look(1).transfer[0])
    assert [np.interp(50, rows[:, 0], column) for column in rows.T[1:]] == pytest.approx([0.25, 0, 0.5, 0.75])


def test_exposure_stays_fixed_through_time():
    series = timeline({"play": True, "size": [20, 20], "look": {"mode": "maximum"}})
    assert [frame_of(series, n).max() for n in range(series.length)] == pytest.approx([255, 128, 64], abs=1)


@pytest.mark.parametrize("suffix", [".toml", ".json"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_written_scene_reads_back(folder, suffix, encoding):
    scene = read_scene(folder / "tour.toml")
    (path := folder / f"again{suffix}").write_text(scene_text(scene, suffix), encoding, newline="\r\n")
    assert read_scene(path) == scene


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[look]\ncolour = 'red'", "look.colour is unknown there; did you mean color?"),
        ("[camera]\nzoom = 'big'", "camera.zoom cannot be"),
        ("orbit = 1000000000", "orbit cannot be"),
        ("size = [16000, 16000]", "size cannot be"),
        ("[[keyframes]]\nframe = 3\n[[keyframes]]\nframe = 2", "keyframes[1].frame"),
        ("[[keyframes]]\nframe = 0\nlook.time = 9", "keyframes[0].look.time"),
        ("[[keyframes]]\nframe = 0\nlook.mode = 'mean'", "keyframes[0].look.mode"),
        (
            "[[keyframes]]\nframe = 0\ncamera = {position = [1, 1, 1], target = [1, 1, 1]}",
            "keyframes[0].camera.position",
        ),
        ("[look]\nchannels = [4]", "channels cannot be"),
        ("[look]\ntransfer = [[0, 0, 0, 0, 0], [1, 2, 0, 0, 0]]", "look.transfer[1]"),
        ('{"fps": 1, "fps": 2}', "twice"),
        ("size = [", "not valid TOML"),
    ],
)
def test_a_mistake_in_a_scene_is_named(folder, run, text, words):
    Path("bad.toml").write_text(text)
    outcome = run("render", "a.ome.tif", "out.gif", "--scene", "bad.toml")
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert words in outcome.err
    assert "bad.toml" in outcome.err
    assert not list(folder.glob("*out*")) + list(folder.glob(".*"))


NUMBERS = st.sampled_from([0, 1, 2, -1, 0.5, 3, 1e-30, 1e30, -1e30, 10**400, math.nan, math.inf])
WORDS = st.sampled_from(
    ["", "red", "x", "-y", "mean", "opacity", "labels", "transparent", "blackbody", "hold", "\0", "centre"]
)
VALUES = st.one_of(
    NUMBERS,
    st.booleans(),
    WORDS,
    st.lists(NUMBERS, min_size=2, max_size=3),
    st.lists(st.lists(NUMBERS, min_size=2, max_size=5), max_size=3),
    st.recursive(
        NUMBERS | WORDS | st.none(), lambda inner: st.lists(inner) | st.dictionaries(WORDS, inner), max_leaves=4
    ),
)


def tables(names):
    return st.dictionaries(st.sampled_from(list(names)), VALUES, max_size=1)


KEYFRAMES = st.fixed_dictionaries(
    {"frame": st.integers(0, 3)}, optional={"camera": tables(View.__dataclass_fields__), "look": tables(ANIMATED)}
)


@settings(max_examples=400)
@given(
    tables(Scene.__dataclass_fields__)
    | st.fixed_dictionaries({"look": tables(Look.__dataclass_fields__)})
    | st.fixed_dictionaries({"camera": tables(View.__dataclass_fields__)})
    | st.fixed_dictionaries({"keyframes": st.lists(KEYFRAMES, max_size=2)})
)
def test_any_scene_renders_or_is_refused(or_refused, scene):
    with or_refused(voxkit.UsageError, ran=30, refused=30):
        made = timeline({"size": [3, 2]} | scene)
        assert frame_of(made, 1).shape[:2] == made.scene.size[::-1]


def test_every_output_holds_the_same_frames(folder, run):
    options = ["--orbit", 3, "--size", "32x24", "--color", "hsv(30,1,1)", "--fps", 30]
    for dest in (["pngs/"], ["tifs", "--frame-format", "tif"], ["all.tif"], ["a.gif"], ["a: b%d.mp4"]):
        assert run("render", "a.ome.tif", *dest, *options).status == 0
    frames = np.stack([Image.open(path) for path in sorted(Path("pngs").iterdir())])
    assert frames.shape == (3, 24, 32, 3)
    assert np.array_equal([tifffile.imread(path) for path in sorted(Path("tifs").glob("*.tif"))], frames)
    assert np.array_equal(tifffile.imread("all.tif"), frames)
    with Image.open("a.gif") as gif:
        assert abs(np.stack([f.convert("RGB") for f in ImageSequence.Iterator(gif)]) - frames.astype(int)).mean() < 1
    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-i", "file:a: b%d.mp4", "-f", "rawvideo", "-pix_fmt", "rgb24", "-"]
    decoded = subprocess.run(command, capture_output=True, check=True)
    assert re.search(rb"Video: h264.* yuv420p.* 30 fps", decoded.stderr)
    assert abs(np.frombuffer(decoded.stdout, np.uint8).reshape(frames.shape) - frames.astype(int)).mean() < 5


def test_an_odd_mp4_is_made_even(folder):
    with pytest.warns(voxkit.VoxkitWarning, match="even"):
        assert voxkit.render(DATA, "a.mp4", orbit=2, size=(33, 21)).size == (34, 22)


def test_flags_are_the_keywords_and_go_before_the_scene(folder, run):
    Path("s.json").write_text(json.dumps({"size": [30, 20], "look": {"mode": "mean", "box": True}}))
    flags = "--mode maximum --range 0,150 --cut 0,0,12:x --crop 2:,:12,: --time 1 --azimuth -40 --up=-z"
    assert (
        run("render", "a.ome.tif", "a.png", "--scene", "s.json", "--background", "transparent", *flags.split()).status
        == 0
    )
    look = {"range": (0, 150), "cut": [(0, 0, 12), "x"], "crop": [(2, 16), (0, 12), (0, 20)], "time": 1, "box": True}
    renderer = voxkit.Renderer(DATA, mode="maximum", background="transparent", **look)
    expected = renderer.render(renderer.camera(azimuth=-40, up="-z", size=(30, 20)), (30, 20))
    assert np.array_equal(Image.open("a.png"), expected)


@pytest.mark.parametrize(
    "arguments",
    [
        "a.png --orbit 2",
        "a.mp4 --background transparent",
        "a.gif --size 8000x8000",
        "a.avi",
        "a.png --size 99999x2",
        "a.mp4 --orbit 0",
        "a.png --position 1,2",
        "a.png --crop 1:2",
        "a.png --level 3",
        "a.gif --scene tour.toml --zoom 2",
    ],
)
def test_bad_usage_gets_one_line_and_no_output(folder, run, arguments):
    outcome = run("render", "a.ome.tif", *arguments.split())
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert sorted(path.name for path in folder.iterdir()) == ["a.ome.tif", "tour.toml"]
