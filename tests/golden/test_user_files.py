"""Scene files and shifts that users keep must mean the same for ever. Never change one of these."""

from pathlib import Path

import numpy as np
import pytest

import voxkit
from voxkit.core.source import ArraySource
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.scene_file import read_scene
from voxkit.rendering.timeline import Timeline

FOLDER = Path(__file__).parent / "v1-files"


@pytest.mark.parametrize("name", ["tour.toml", "tour.json"])
def test_a_golden_scene_plays_as_it_did(name):
    scene = read_scene(FOLDER / name)
    timeline = Timeline(PreparedVolume(ArraySource("ones", np.ones((8, 8, 8), np.uint8), "zyx")), scene)
    assert (timeline.length, scene.size, scene.fps) == (8, (48, 32), 12.5)
    look, camera = timeline.look(2), timeline.camera(2)
    assert (look.interpolation, look.background, look.crop[1], look.box) == ("cosine", (0, 0, 1), (1, 7), True)
    assert (look.transfer[0][1], look.opacity, look.cut) == ((100, 1, 0.5, 0, 0.25), (2,), (((4, 4, 4), (0, 0, 1)),))
    # Halfway from a distance of 24 to one of 6 is 12. A quarter of the orbit has taken it from -x to +y.
    assert [*camera.position, *camera.up, camera.fov] == pytest.approx([4, 16, 4, -1, 0, 0, 40], abs=1e-9)


def test_golden_shifts_move_as_they_did():
    stack = np.arange(1, 76, dtype=np.uint8).reshape(3, 5, 5)
    found, expected = voxkit.align(stack, apply=FOLDER / "shifts.csv", fill=0, whole_pixels=True), np.zeros_like(stack)
    expected[0], expected[1, 2:, :-1], expected[2, :, 1:] = stack[0], stack[1, :-2, 1:], np.rot90(stack[2])[:, :-1]
    assert np.array_equal(found.volume, expected)
    assert found.flagged.tolist() == [False, True, False]
    np.testing.assert_equal(found.confidence, [0.98, 0.25, np.nan])
