"""`voxkit view --screenshot` beside `voxkit render`, whose own oracle is tests/reference_raycaster.py."""

import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import voxkit
from voxkit.preview.controls import Controls
from voxkit.preview.display import current, display, hidden_window
from voxkit.preview.render_thread import frames
from voxkit.rendering.cpu.backend import CpuBackend
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.scene import Scene

pytestmark = pytest.mark.filterwarnings("ignore:.*does not name all its axes")


@pytest.fixture
def compare(screen, run):
    def both(source, *flags, view=(), render=()):
        """The message, and the mean difference over the pixels that show something."""
        flags = [*flags, "--size", "72x56", "--overwrite"]
        seen = run("view", source, "--screenshot", "gpu.png", *flags, *view)
        assert (seen.status, run("render", source, "cpu.png", *flags, *render).status) == (0, 0), seen.err
        gpu, cpu = (np.asarray(Image.open(name), float) for name in ("gpu.png", "cpu.png"))
        shows = (cpu != cpu[0, 0]).any(axis=2) | (gpu != cpu[0, 0]).any(axis=2)
        assert shows.mean() > 0.1
        assert cpu[shows].std() > 10
        return seen.err, abs(gpu - cpu)[shows].mean()

    return both


@pytest.mark.parametrize("interpolation", ["nearest", "linear", "cosine", "cubic"])
@pytest.mark.parametrize("mode", ["composite", "maximum", "mean", "opacity", "isosurface"])
def test_every_mode_and_interpolation_agrees(compare, stack, mode, interpolation):
    message, difference = compare(stack, "--mode", mode, "--interpolation", interpolation)
    assert "GPU, level 0, 18×30×36" in message
    assert difference < 0.5  # the interpolations are more than this apart, and the promise is 3


@pytest.mark.parametrize(
    "flags",
    [
        "--shading --opacity 6 --cut 18,15,18:-z --crop :,4:,: --time 1 --channels 1 --box --background white",
        "--orthographic --supersample 2 --range 3000,200 --background transparent --normalize",
        "--position 10,12,9 --target 20,15,30 --fov 70 --transfer 0,0,0,0,0;3000,1,.5,0,.4",
        "--mode opacity --smoothing 0 --translucency 0 --elevation 90",
    ],
)
def test_other_options_agree(compare, stack, flags):
    assert compare(stack, *flags.split())[1] < 0.5


@pytest.mark.parametrize(
    "flags",
    [
        "--lighting soft --opacity 9 --wedge x,-y,-z --cut-box 2:9,20:,:9 --title µ --legend --color-bar",
        "--light 70,10 --light-fixed-to specimen --preset mri --channels 0 --overlay map.npy --overlay-threshold 2",
        "--labels labels.npy --cut 18,15,18:-z --jitter",
        "--labels labels.npy --outline --background white",
    ],
)
def test_layers_cuts_and_light_agree(compare, stack, blobs, flags):
    np.save("map.npy", (blobs[1, 0] - blobs[1, 1].astype("f4")) / 500)
    np.save("labels.npy", (blobs[1, 0] > 900) * (1 + np.arange(36, dtype="u1") // 9))
    message, difference = compare(stack, *flags.split())
    assert "GPU" in message
    assert difference < 1


@pytest.mark.parametrize("kind", ["u1", "i2", "f4", "labels", "rgb", "image"])
def test_other_data_agrees(compare, blobs, kind):
    data = blobs[0, 0, :, :, :35]  # an odd width, whose rows are not aligned
    data, flags = {
        "u1": ((data // 300).astype("u1"), []),
        "i2": (data.astype("i2") - 2000, []),
        "f4": (np.where(data == 7, np.nan, data * 1e-6).astype("f4"), []),
        "labels": ((data // 700).astype("u1"), ["--preset", "labels"]),
        "rgb": ((np.array([data, data // 2, blobs[0, 1, ..., :35]]) // 16).astype("u1"), ["--preset", "photo"]),
        "image": (data[9], []),
    }[kind]
    np.save("data.npy", data)
    assert compare("data.npy", *flags)[1] < 1


def test_the_finest_level_that_fits_memory_is_drawn_and_named(compare, blobs):
    voxkit.compress(np.kron(blobs[0, 0], np.ones((2, 2, 2), "u2")), "big.ome.zarr", effort="fast", pyramid=True)
    message, difference = compare("big.ome.zarr", view=["--memory", "100kB"], render=["--level", "1"])
    assert "level 1, 18×30×36, to fit the memory limit" in message
    assert difference < 0.5
    message, difference = compare("big.ome.zarr", "--mode", "mean", view=["--memory", "30kB"])
    assert "level 1 reduced to 9×15×18, to fit the memory limit" in message
    assert difference < 15


def test_only_the_axis_beyond_the_texture_limit_is_reduced(compare, blobs):
    np.save("long.npy", np.repeat(blobs[0, 0, :4, :6], 120, axis=2))
    message, difference = compare("long.npy", "--spacing", "1,1,0.0016", "--step", "8", "--mode", "maximum")
    assert "reduced to 4×6×" in message
    assert "texture limit" in message
    assert difference < 3


def test_one_context_follows_every_change(screen, blobs):
    """A screenshot starts afresh, but a window keeps its programs and textures from one picture to the next."""
    prepared = PreparedVolume(voxkit.open(blobs.astype("f4"), spacing=(2, 1, 1))._source)
    with display(), current(hidden_window((16, 16))):
        from voxkit.preview.gpu import GpuBackend

        controls = Controls(prepared, Scene(size=(61, 47)), [GpuBackend(prepared), CpuBackend(prepared)], str)
        for keys in ("", "x", "right", "c", "c", "m", "- " * 16, "c", "v", "up", "v M"):
            for key in keys.split():
                controls.press(key)
            controls.drag(9, 3, False)
            pictures = []
            for _ in range(2):
                pictures.append([frame.picture for frame in frames(controls.request(), 4, threading.Event())])
                controls.press("g")
            assert np.std(pictures[1]) > 5
            assert abs(np.subtract(*pictures, dtype=float)).mean() < 0.2, keys


def test_only_the_command_imports_the_preview():
    root, pattern = Path(__file__).parents[2], r"(import|from) (voxkit\.preview|vispy|OpenGL|glfw)"
    paths = [path for folder in ("src", "cli", "datasets") for path in (root / folder).rglob("*.py")]
    importers = [path for path in paths if re.search(pattern, path.read_text("utf-8"))]
    assert [path.name for path in importers if path.parent.name != "preview"] == ["view.py"]


def test_the_cpu_way_is_the_raycaster(compare, stack):
    message, difference = compare(stack, view=["--draw", "cpu"])
    assert "CPU, level 0" in message
    assert difference < 0.01


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("--screenshot a.mp4", 2, "end the name in .png"),
        ("--screenshot old.toml --draw fast", 2, "gpu, cpu"),
        ("--save old.toml", 1, "--overwrite"),
        ("--save a.txt", 2, ".toml or .json"),
        ("--channels 5", 2, "numbered from 0 to 1"),
        ("--screenshot a.png --mode maximum --overlay STACK", 1, "draw on the CPU"),
        ("--level 2", 2, "no pyramid"),
        ("--screenshot a.png --memory 1", 2, "raise --memory"),
    ],
)
def test_bad_requests_get_one_line(screen, run, stack, tmp_path, flags, status, words):
    (tmp_path / "old.toml").write_text("fps = 3")
    outcome = run("view", stack, *flags.replace("STACK", str(stack)).split())
    assert (outcome.status, outcome.err.count("\n")) == (status, 1)
    assert words in outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["old.toml"]


def refusal(stack, prelude="", **environment):
    code = f"import sys; {prelude}\nfrom voxkit.cli import main; main()"
    variables = {name: value for name, value in (os.environ | environment).items() if value}
    done = subprocess.run([sys.executable, "-c", code, "view", stack], env=variables, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert "voxkit render" in done.stderr
    return done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_no_display(stack):
    assert "no display" in refusal(stack, DISPLAY="", WAYLAND_DISPLAY="", XDG_SESSION_TYPE="x11")


def test_no_extra(stack):
    assert "view extra is not installed (no vispy)" in refusal(stack, "sys.modules['vispy'] = None")


def test_no_usable_gl(screen, stack):
    assert "no usable OpenGL" in refusal(stack, MESA_GL_VERSION_OVERRIDE="1.4")
