"""The preview's state and its painter, which need no window."""

import contextlib
import queue
import threading
import time

import numpy as np
import pytest
from pictures import frame_of
from scipy import ndimage

import voxkit
from voxkit.preview import render_thread
from voxkit.preview.controls import Controls
from voxkit.preview.render_thread import RenderRequest, RenderThread, frames
from voxkit.preview.slices import Pane
from voxkit.rendering.cpu.backend import CpuBackend
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.layer import Layer
from voxkit.rendering.scene.scene_file import make_scene, read_scene, scene_text
from voxkit.rendering.timeline import Timeline
from voxkit.rendering.upsampling import upsampled

SIZE = (48, 40)


def opened(data, scene=None, spacing=(2, 1, 1), **options):
    prepared = PreparedVolume(voxkit.open(data, spacing=spacing)._source)
    return prepared, Controls(
        prepared, make_scene(scene, {"size": SIZE} | options), [CpuBackend(prepared)], lambda _: ""
    )


def seen(controls):
    return next(frames(controls.request(), 1, threading.Event())).picture.astype(float)


def saved(controls, path):
    path.write_text(scene_text(controls.scene(), path.suffix))
    return path


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mode": "isosurface"},
        {"mode": "opacity", "range": (3000, 100)},
        {"preset": "solid", "orthographic": True, "up": "z"},
        {"transfer": [(100, 0, 0, 0, 0), (3000, 1, 1, 0, 0.3)], "position": (-70, 50, 90), "target": (9, 9, 9)},
    ],
)
def test_each_keyframe_renders_as_it_was_seen_also_after_reopening(blobs, tmp_path, options):
    pictures, path = [], None
    for sitting in (["", "]", "O"], ["x up", "= right", "x x x x"]):
        prepared, controls = opened(blobs, path, **({} if path else options))
        if path:
            assert abs(seen(controls) - pictures[-1]).mean() < 0.05
        for keys in sitting:
            for key in keys.split():
                controls.press(key)
            controls.drag(31, -4, False)
            controls.scroll(1)
            controls.press("k")
            pictures.append(seen(controls))
        controls.press("]")  # what comes after the last keyframe changes none
        path = saved(controls, tmp_path / f"scene.{'json' if path else 'toml'}")
    timeline = Timeline(prepared, read_scene(path))
    assert timeline.length == 48 * 5 + 1
    for number, picture in enumerate(pictures):
        assert picture.std() > 5
        assert abs(frame_of(timeline, 48 * number) - picture).mean() < 0.05


@pytest.mark.parametrize("position", [(-70, 50, 90), (9, -60, 9), (9, 70, 9), (10, 9, 9)])
def test_a_camera_given_by_position_is_taken_over(blobs, position):
    prepared, controls = opened(blobs, position=position, target=(9, 9, 9))
    timeline = Timeline(prepared, make_scene(None, {"size": SIZE, "position": position, "target": (9, 9, 9)}))
    assert controls.request().panes[0].camera.position == pytest.approx(position, abs=1e-3)
    assert abs(frame_of(timeline, 0) - seen(controls)).mean() < 0.5


def test_the_volume_follows_the_pointer_and_keys_leave_the_camera():
    data = np.zeros((21, 21, 21), np.uint8)
    data[:2, 10, 10] = 255  # on the near side
    view = {"position": (-60, 10, 10), "target": (10, 10, 10)}
    _, controls = opened(data, spacing=(1, 1, 1), mode="maximum", range=(0, 50), **view)

    def spot():
        return np.argwhere(seen(controls).sum(axis=2) > 0).mean(axis=0)

    start = spot()
    for panning in (True, False):
        controls.drag(6, 4, panning)
        assert (spot() - start > (2, 4)).all()
        controls.press("r")
        assert (spot() == start).all()
    camera = controls.request().panes[0].camera
    for key in "]]]=Om":
        controls.press(key)
    assert controls.request().panes[0].camera.position == pytest.approx(camera.position, abs=1e-3)


def test_slices_show_the_voxels_of_their_planes():
    data = np.random.default_rng(0).integers(0, 256, (7, 9, 11), np.uint8)
    _, controls = opened(data, spacing=(1, 1, 1), interpolation="nearest", range=(0, 255), size=(198, 178))
    controls.press("v")
    controls.press("up")
    picture, panes = seen(controls), controls.request().panes
    for pane, plane in zip(panes, (data[4], data[:, :, 5].T, data[:, 4]), strict=True):
        (left, top), (width, height) = pane.corner, pane.size
        centres = picture[top + 5 : top + height : 10, left + 5 : left + width : 10, 0]
        assert abs(centres - plane)[1:-1, 1:-1].max() <= 1
    controls.pointer = panes[0].corner[0] + 25, panes[0].corner[1] + 75
    controls.drag(0, 0, False)
    assert "z 4, y 7, x 2" in controls.status()
    assert controls.marks(controls.request())[0] == pytest.approx(controls.pointer, abs=1)


def test_no_key_breaks_any_kind_of_volume(blobs, tmp_path):
    keys = [*"mMilc019[]-=oOxvrks", "up", "down", "left", "right", "backspace"]
    labels = np.kron(np.arange(8, dtype="u1").reshape(2, 2, 2), np.ones((6, 6, 6), "u1"))
    for data in (blobs[..., :9, :9], labels, blobs[0, 0, :1], np.zeros((3, 3, 3), "f4")):
        prepared, controls = opened(data, size=(12, 9))
        for key in np.random.default_rng(1).choice(keys, 50):
            controls.press(str(key))
            assert seen(controls).shape == (9, 12, 3)
        Timeline(prepared, read_scene(saved(controls, tmp_path / "scene.toml")))


class Gated:
    """A way whose every picture waits for leave."""

    coarse = 4

    def __init__(self):
        self.leave, self.log = threading.Semaphore(0), queue.Queue()

    def pictures(self, look, camera, size, coarsest, cancel):
        for _ in range(coarsest.bit_length()):
            self.log.put(camera)
            self.leave.acquire()
            if cancel.is_set():
                return
            yield camera


def test_a_move_drops_the_sharpening_but_not_the_first_picture(monkeypatch):
    monkeypatch.setattr(render_thread, "_PATIENCE", 1e9)
    backend, woken = Gated(), threading.Semaphore(0)
    with contextlib.closing(RenderThread(woken.release, contextlib.nullcontext())) as thread:

        def ask(camera):
            thread.ask(RenderRequest(backend, [Pane(None, camera, SIZE)], SIZE))

        def next_frame():
            backend.leave.release()
            assert woken.acquire(timeout=60)
            return thread.take()[1:]

        try:
            ask("first")
            assert backend.log.get(timeout=60) == "first"
            ask("skipped")
            ask("last")
            assert next_frame() == ("first", 8)
            backend.leave.release()  # the second picture of the first camera, which is dropped
            assert [next_frame() for _ in range(4)] == [("last", stride) for stride in (8, 4, 2, 1)]
        finally:
            backend.leave.release(9)


@pytest.mark.parametrize("stride", [2, 4, 16])
def test_coarse_pictures_are_filled_in_bilinearly(stride):
    pixels = np.random.default_rng(2).integers(0, 256, (37, 50, 4), np.uint8)
    places = np.indices(pixels.shape) / np.reshape((stride, stride, 1), (3, 1, 1, 1))
    expected = ndimage.map_coordinates(pixels[::stride, ::stride], places, float, order=1, mode="nearest")
    assert abs(upsampled(pixels, stride) - expected).max() <= 1


def test_the_three_planes_read_out_what_is_under_the_mouse():
    z, y, x = np.indices((9, 10, 11))
    base, labels = (10000 * z + 100 * y + x).astype(np.int32), (x // 3).astype(np.uint8)
    layer = Layer("", voxkit.Look(preset="labels"), "cell")
    prepared = PreparedVolume(
        voxkit.open(base, spacing=(2, 1, 1), unit="um")._source, [(voxkit.open(labels)._source, layer)]
    )
    controls = Controls(prepared, voxkit.Scene(size=(200, 200)), [CpuBackend(prepared)], str)
    assert not controls.readout()
    controls.press("v")
    pane = controls.request().panes[0]
    controls.pointer = tuple(pane.corner + np.multiply(pane.size, (7.5 / 11, 2.5 / 10)))
    for _ in range(2000):
        if "…" in controls.readout():
            time.sleep(0.005)
    assert controls.readout() == "at 8,2,7 µm · value 40207 · cell 2"
    assert np.ptp(seen(controls), axis=2).max() > 50  # the labels' colours
