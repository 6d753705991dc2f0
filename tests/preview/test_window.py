"""A real window, driven by X events and read back from the screen."""

import contextlib
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageGrab

WIDTH, HEIGHT, CLEAR = 280, 240, 130  # the rows from CLEAR on can have words over them
PATIENCE = 300  # seconds; kernels may have to be compiled on a busy machine

# The raycaster's reads wait for as long as the file `stall` exists, as those of a huge or distant store would.
STALLING = """
import os, time
from voxkit.core.source import ArraySource
def read(self, box, read=ArraySource.read):
    while os.path.exists("stall"):
        time.sleep(0.02)
    return read(self, box)
ArraySource.read = read
"""


def xdotool(*arguments):
    return subprocess.run(["xdotool", *map(str, arguments)], capture_output=True, text=True).stdout.strip()


class Desk:
    def __init__(self, process, screen):
        self.process, self._screen = process, screen
        self.window = self.until(lambda: xdotool("search", "--onlyvisible", "--name", " · "))
        xdotool("windowmove", self.window, 0, 0, "windowfocus", self.window, "mousemove", 140, 100)
        self._last = None

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (found := condition()):
            assert self.process.poll() is None, self.process.stderr.read()
            assert time.monotonic() < deadline
            time.sleep(0.03)
        return found

    def title(self):
        return xdotool("getwindowname", self.window)

    def pixels(self):
        return np.asarray(ImageGrab.grab((0, 0, WIDTH, CLEAR), xdisplay=self._screen), float)

    def changed(self, words=""):
        """Wait for a sharp picture that is not the last one, under a title with these words."""

        def sharp():
            before, title = self.pixels(), self.title()
            if words not in title or "…" in title or np.array_equal(before, self._last):
                return False
            time.sleep(0.1)
            return self.title() == title and np.array_equal(before, self.pixels())

        self.until(sharp)
        self._last = self.pixels()
        return self._last

    def settle(self):
        """Wait for a sharp picture, which may be the last one."""
        self._last = None
        return self.changed()

    def press(self, keys, words=""):
        xdotool("key", "--delay", 0, *keys.split())
        return self.changed(words)

    def drag(self, right, down, button=1):
        moves = ["mousemove", 140 + right // 2, 100 + down // 2, "mousemove", 140 + right, 100 + down]
        xdotool("mousemove", 140, 100, "mousedown", button, *moves, "mouseup", button)
        return self.changed()

    def quit(self, keys="q"):
        xdotool("key", *keys.split())
        assert self.process.wait(PATIENCE) == 0
        return self.process.stderr.read()


@pytest.fixture
def launch(screen):
    with contextlib.ExitStack() as stack:

        def start(*arguments, prelude=""):
            code = f"{prelude}\nfrom voxkit.cli import main; main()"
            command = [sys.executable, "-c", code, "view", *map(str, arguments), "--size", f"{WIDTH}x{HEIGHT}"]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
            stack.callback(process.kill)
            return Desk(process, screen)

        yield start


def test_a_movie_is_set_up_and_rendered_as_it_was_seen(launch, stack, run):
    Path("blobs.scene.toml").write_text("# the user's own")
    Path("slow.toml").write_text("fps = 1")
    desk = launch(stack, "--scene", "slow.toml")
    helped = desk.changed("GPU, level 0, 18×30×36")
    plain = desk.press("h")
    assert (helped[..., 0] > 200).sum() > 200 + (plain[..., 0] > 200).sum() / 2  # the help's letters
    for keys, words in [("m", "maximum"), ("M", "composite"), ("i", "cosine"), ("c", "channels 0"), ("1", "cosine")]:
        desk.press(keys, words)
    sliced = desk.press("v", "slices at z 9, y 15, x 18")
    xdotool("mousemove", 40, 30, "click", 4)
    assert not np.array_equal(desk.changed("slices at z 10, y 15, x 18"), sliced)
    xdotool("click", 1)
    desk.changed("slices at z 10")
    assert "y 15, x 18" not in desk.title()
    on_gpu = desk.press("v", "composite")
    xdotool("key", "g", "k")
    desk.until(lambda: "CPU" in desk.title() and "1 keyframe" in desk.title() and "…" not in desk.title())
    first = desk.settle()
    assert abs(first - on_gpu).mean() < 0.5
    xdotool("key", "g")
    desk.until(lambda: "GPU" in desk.title() and "…" not in desk.title())
    desk.settle()
    desk.drag(80, 20)
    desk.drag(-10, 14, button=3)
    xdotool("click", "--repeat", 2, "--delay", 1, 4)
    desk.changed()
    for keys in ("bracketright", "minus", "O", "x", "Up"):
        desk.press(keys)
    last = desk.press("Right", "time 1")
    assert "GPU" in desk.title()
    said = desk.quit("k k BackSpace q s q")  # the first q only warns, since the keyframes are not saved
    assert "Drawing on the GPU, level 0" in said
    assert "--scene blobs-2.scene.toml" in said
    assert Path("blobs.scene.toml").read_text() == "# the user's own"

    before, after = tomllib.loads(Path("blobs-2.scene.toml").read_text())["keyframes"]
    assert after["camera"]["azimuth"] - before["camera"]["azimuth"] == pytest.approx(-60)
    assert after["camera"]["elevation"] - before["camera"]["elevation"] == pytest.approx(15)
    assert after["camera"]["zoom"] > 1.1 * before["camera"]["zoom"]
    assert run("render", stack, "frames", "--scene", "blobs-2.scene.toml", "--quiet").status == 0
    for seen, number, tolerance in ((first, 0, 0.02), (last, 2, 0.3)):
        assert seen.mean() > 5
        assert abs(np.asarray(Image.open(f"frames/frame_{number:04}.png"))[:CLEAR] - seen).mean() < tolerance


def test_the_window_answers_while_reads_hang(launch, blobs):
    np.save("slow.npy", blobs)
    (stall := Path("stall")).touch()
    desk = launch("slow.npy", prelude=STALLING)
    assert "Reading" in desk.title()
    xdotool("key", "m")
    stall.unlink()
    desk.changed("maximum")
    stall.touch()
    for key, words in [("Right", "0% loaded"), ("g", "CPU"), ("i", "cosine"), ("k", "1 keyframe")]:
        xdotool("key", key)
        desk.until(lambda words=words: words in desk.title())
        assert "drawing…" in desk.title()
    stall.unlink()
    desk.changed("time 1")
    xdotool("windowsize", desk.window, 200, 150)
    desk.changed()
    desk.quit("s q")
    assert tomllib.loads(Path("slow.scene.toml").read_text())["size"] == [200, 150]
