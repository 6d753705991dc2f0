import numpy as np
import pytest
from scipy import ndimage

import voxkit

DRIFT = np.array([(0, 0, 0), (1.3, -2, 1.5), (-2.6, 3.2, 0.4), (3.5, 1, -2)])


@pytest.fixture(scope="module")
def stacks():
    random = np.random.default_rng(0)
    beads = ndimage.gaussian_filter(1000.0 * (random.random((28, 70, 70)) < 0.004), 1.4)
    return np.array([ndimage.shift(beads, -drift)[4:-4, 5:-5, 5:-5] for drift in DRIFT], np.float32)


@pytest.mark.parametrize("along", ["t", "c"])
def test_drift_is_found_along_all_three_axes_and_saved(stacks, along, tmp_path):
    volume = voxkit.open(stacks, axes=along + "zyx")
    found = voxkit.align(
        volume, along=along, shifts=tmp_path / "s.csv", report=tmp_path / "r.png" if along == "c" else None
    )
    assert abs(np.c_[found.dz, found.shifts] - DRIFT).max() < 0.15
    assert not found.flagged.any()
    cropped = voxkit.align(volume, along=along, apply=tmp_path / "s.csv", frame="crop", fill=np.nan).volume[:]
    assert cropped.shape[1] == 13
    assert np.corrcoef(cropped.reshape(4, -1)).min() > 0.99
    assert found.to_aligned([5, 6, 7], 1) == pytest.approx(DRIFT[1] + (5, 6, 7), abs=0.15)


@pytest.mark.parametrize("memory", ["1GB", "100kB"])
def test_dz_means_what_it_does_in_scipy(stacks, tmp_path, memory):
    np.savetxt(tmp_path / "s.csv", DRIFT, delimiter=",", header="dz,dy,dx", comments="")
    moved = voxkit.align(voxkit.open(stacks, axes="tzyx"), along="t", apply=tmp_path / "s.csv", fill=0, memory=memory)
    expected = np.array([ndimage.shift(*pair) for pair in zip(stacks, DRIFT, strict=True)])
    assert abs(moved.volume[:] - expected)[:, 6:-6, 6:-6, 6:-6].max() < 0.04 * stacks.max()
    assert not moved.volume[3, :3].any()
    with pytest.raises(voxkit.VoxkitError, match="has a dz"):
        voxkit.align(stacks[0, :4], apply=tmp_path / "s.csv")


def test_a_stack_whose_planes_repeat_is_in_doubt(stacks):
    repeating = np.tile(stacks[0, ::5], (5, 1, 1))
    assert voxkit.align(voxkit.open(np.stack([repeating] * 2), axes="tzyx"), along="t").flagged[1]
