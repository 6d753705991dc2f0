import numpy as np
import pytest
from PIL import Image

import voxkit
from voxkit.registration.gaps import places_of


@pytest.fixture
def unmoved(tmp_path):
    def write(count):
        (tmp_path / "none.csv").write_text("dy,dx\n" + "0,0\n" * count)
        return tmp_path / "none.csv"

    return write


@pytest.mark.parametrize("bright", [True, False])
def test_stain_and_light_are_evened_out(section, unmoved, bright):
    stain, (y, x) = section[60:200, 60:200], np.mgrid[-1:1:140j, -1:1:140j]
    gains, slopes = np.array([[1, 0.6, 1.3, 0.8, 1.1], [0, 0.4, 0, -0.4, 0]])[..., None, None]
    stack = 200 + 20 * gains + 6 * slopes * y + (-100 if bright else 100) * stain * gains * (1 + slopes * x)
    even = voxkit.align(stack, apply=unmoved(5), normalize=True).volume[:]
    assert even.std(0)[stain > 0.3].mean() < 0.15 * stack.std(0)[stain > 0.3].mean()
    assert np.ptp(even[:, stain == 0]) < 1.5
    assert abs(np.corrcoef(even[1].ravel(), stain.ravel())[0, 1]) > 0.995


def test_a_slow_change_of_hue_is_kept_and_that_of_one_slice_is_not(section, unmoved, tmp_path):
    hues = np.linspace((0.7, 1, 1.4), (1.4, 1, 0.7), 24)
    stained = hues * np.where(np.arange(24)[:, None] == 12, (1.2, 1, 1 / 1.2), 1)
    (tmp_path / "cuts").mkdir()
    for z, hue in enumerate(stained):
        photo = 240 - 120 * section[80:180:2, 70:190:2, None] * hue
        Image.fromarray(photo.round().astype(np.uint8)).save(tmp_path / "cuts" / f"{z}.png")
    red, _, blue = 240.0 - voxkit.align(tmp_path / "cuts", apply=unmoved(24), normalize=True).volume[:, :, 24, 29]
    assert (red / blue)[20] > 1.8 * (red / blue)[3]
    assert (red / blue)[12] == pytest.approx(hues[12, 0] / hues[12, 2], rel=0.08)


def test_light_is_evened_out_where_tissue_fills_the_frame(scene, unmoved):
    stack = (scene + 300) * np.array([1, 0.7, 1.2])[:, None, None] * np.linspace(0.8, 1.2, 256)
    even = voxkit.align(stack, apply=unmoved(3), normalize=True).volume[:]
    assert even[..., :30].mean((1, 2)) == pytest.approx([even[..., -30:].mean()] * 3, rel=0.04)


def test_the_background_goes_and_the_tissue_stays(section, unmoved, scene):
    stain = section[60:200, 60:200]
    stack = np.stack([230 - 150 * stain] * 2).astype(np.uint8)
    stack[:, 8], stack[:, 120:135, 5:30] = 0, 50
    cleared = voxkit.align(stack, apply=unmoved(2), remove_background=True).volume[:]
    assert np.array_equal(cleared[:, stain > 0.3], stack[:, stain > 0.3])
    assert (cleared[:, stain == 0] == 230).all()
    with pytest.warns(voxkit.VoxkitWarning, match="nothing is removed"):
        assert np.array_equal(voxkit.align(scene, remove_background=True).volume, scene)


@pytest.mark.parametrize(
    ("numbers", "places"),
    [
        ((1, 2, 4, 5), (0, 1, 3, 4)),
        ((10, 20, 31, 41, 70), (0, 1, 2, 3, 6)),
        ((1, 2, 900), (0, 1, 2)),
        ((3, 1, 2), (0, 1, 2)),
    ],
)
def test_numbers_give_places(numbers, places):
    assert tuple(places_of([f"brain7_s{number}.jp2" for number in numbers])) == places


def test_missing_sections_keep_their_place(tmp_path, unmoved):
    (tmp_path / "cuts").mkdir()
    for number in (1, 2, 5, 6):
        Image.fromarray(np.pad(np.full((4, 4), 30 * number, np.uint8), 2)).save(tmp_path / "cuts" / f"s{number}.png")

    def middles(**options):
        return voxkit.align(tmp_path / "cuts", apply=unmoved(4), **options).volume[:, 4, 4].tolist()

    with pytest.warns(voxkit.VoxkitWarning) as caught:
        found = middles(), middles(fill_gaps=True), middles(fill_gaps=True, labels=True), middles(close_gaps=True)
    assert sum("2 of 6 planes" in str(warning.message) for warning in caught) == 1
    assert found[:2] == ([30, 60, 0, 0, 150, 180], [30, 60, 90, 120, 150, 180])
    assert found[2:] == ([30, 60, 60, 150, 150, 180], [30, 60, 150, 180])
    with pytest.warns(voxkit.VoxkitWarning):
        result = voxkit.align(tmp_path / "cuts", apply=unmoved(4))
    assert (result.files, result.shifts.shape) == (("s1.png", "s2.png", "s5.png", "s6.png"), (4, 2))
    assert result.volume[:, 4, 4][result.planes].tolist() == [30, 60, 150, 180]


def test_values_near_the_limits_of_their_type_stay_finite_or_are_refused(section, unmoved):
    stack = section[60:200, 60:200] * np.array([1, 1, 0.5])[:, None, None] * 65000
    stack[2, 70, 70] = 65000
    assert np.isfinite(voxkit.align(stack.astype(np.float16), apply=unmoved(3), normalize=True).volume).all()
    assert np.isfinite(voxkit.align((stack * 1e25).astype(np.float32), apply=unmoved(3), normalize=True).volume).all()
    with pytest.raises(voxkit.VoxkitError, match="beyond 1e30"):
        voxkit.align(stack * 1e30, apply=unmoved(3), normalize=True)
