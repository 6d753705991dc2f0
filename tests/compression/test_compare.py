"""What `compare` says of a setting, against known errors and scikit-image."""

import json
import shlex

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import voxkit
from voxkit.compression.fidelity import Yardstick

RANDOM = np.random.default_rng(0)
PHOTONS = np.broadcast_to(np.repeat([10, 100, 900], 32), (1, 1, 8, 64, 96))
SAMPLE = (RANDOM.poisson(PHOTONS) + 100).astype("u2")


def test_a_second_exposure_differs_by_root_two_and_has_no_bias():
    found = Yardstick(SAMPLE, None).measure((RANDOM.poisson(PHOTONS) + 100).astype("u2"))
    assert found.noise_rms == pytest.approx(2**0.5, rel=0.1)
    assert found.largest_bias < 0.15  # the band of the brightest has 500 voxels, so its mean deviates by 0.06
    assert all(abs(bias) < 0.04 * (level - 100) ** 0.5 for _, level, bias in found.biases[:3])
    assert not found.within_noise


def test_a_shift_shows_in_its_own_band():
    found = Yardstick(SAMPLE, (1, 100, 0)).measure((SAMPLE - 2 * (PHOTONS == 100)).astype("u2"))
    np.testing.assert_allclose(found.biases[:3], [(0, 110, 0), (0, 200, -2), (0, 1000, 0)], rtol=0.005)
    assert found.largest_bias == pytest.approx(0.2, rel=0.01)
    assert not found.within_noise


def test_smoothing_is_no_bias_but_a_lost_spot_is_beyond_the_noise():
    yardstick, changed = Yardstick(SAMPLE, None), SAMPLE.copy()
    smooth = yardstick.measure((PHOTONS + 100).astype("u2"))
    assert all(abs(bias) < 0.03 * (level - 100) ** 0.5 for _, level, bias in smooth.biases[:3])
    assert smooth.largest_bias < 0.2  # the brightest, if chosen by their own values, would show 2
    assert yardstick.measure(changed).within_noise
    changed[0, 0, 4, 9, 9] += 20
    assert not yardstick.measure(changed).within_noise


@pytest.mark.parametrize(("kept", "within"), [(1, True), (0.88, False)])
def test_dimmed_spots_are_beyond_the_noise(kept, within):
    """The coding takes away half of the noise, which is no bias, and keeps a share of the spots."""
    spots = np.zeros((1, 1, 32, 96, 96))
    spots[..., 4::8, 6::12, 6::12] = 1
    spots = gaussian_filter(spots, (0, 0, 1, 1, 1))
    spots *= 6 / spots.max()
    sample = np.random.default_rng(2).poisson(2 + spots).astype("f4")
    found = Yardstick(sample, (1, 0, 0)).measure(2 + kept * spots + (sample - 2 - spots) / 2)
    _, level, bias = found.biases[-1]
    assert level > 5
    assert bias == pytest.approx((kept - 1) * (level - 2), abs=0.12)
    assert found.within_noise == within


def test_a_bound_that_no_codec_takes_is_refused():
    with pytest.raises(voxkit.UsageError, match="wavelet cannot aim at noise_error"):
        voxkit.compare(SAMPLE, codec="wavelet", noise_error=1)


def test_the_size_beside_the_command_is_that_of_the_store(tmp_path, run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    voxkit.decompress(SAMPLE[0, 0, :4, :32], "a.ome.tif")
    *_, said, command = run("compare", "a.ome.tif", "--codec", "predict", "--noise-error", "1").out.splitlines()
    assert run(*shlex.split(command)[1:]).status == 0
    size = sum(path.stat().st_size for path in (tmp_path / "a.ome.zarr").rglob("*") if path.is_file())
    assert float(said.split()[-4]) == pytest.approx(8 * size / (4 * 32 * 96), rel=0.05)


def test_ssim_is_that_of_scikit_image():
    metrics, decoded = pytest.importorskip("skimage.metrics"), SAMPLE // 40 * 40
    pairs = zip(SAMPLE[0, 0], decoded[0, 0], strict=True)
    theirs = np.mean([metrics.structural_similarity(*pair, data_range=np.ptp(SAMPLE)) for pair in pairs])
    assert Yardstick(SAMPLE, None).measure(decoded).ssim == pytest.approx(theirs, abs=1e-9)


def test_the_last_line_is_a_command_that_gives_the_smallest_result_within_the_noise(tmp_path, run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SAMPLE.tofile("my stack.raw")
    reading = ["my stack.raw", "--shape", "8,64,96", "--dtype", "uint16"]
    flags = [*reading, "--codec", "auto", "--bpv", "0.3", "--noise-error", "0.5,1,4", "--camera", "1,100"]
    command = shlex.split(run("compare", *flags).out.splitlines()[-1])
    assert command[:8] == shlex.split(
        "voxkit compress 'my stack.raw' 'my stack.ome.zarr' --noise-error 1 --camera 1,100"
    )
    assert run(*command[1:]).status == 0
    rows = json.loads(run("compare", *flags, "--json", "--overwrite").out)
    assert [row["bpv"] is None for row in rows] == [True, False, False, False, False]
    assert rows[3]["largest_error"] == voxkit.info("my stack.ome.zarr")["largest_error"]


def test_bounds_are_tried_unless_settings_are_named():
    trials = voxkit.compare(SAMPLE[..., :2, :32, :], codec="predict")
    assert [trial.noise_error for trial in trials if trial.noise_error] == [0.5, 1, 1.5, 2]
    assert all(trial.largest_error <= trial.max_error for trial in trials if trial.max_error)
    assert any(trial.max_error for trial in trials)
    assert len(voxkit.compare(SAMPLE[..., :2, :32, :], codec="predict", bpv=1)) == 1


@pytest.mark.parametrize(
    "data",
    [
        np.zeros((2, 9, 9), "u1"),
        np.full((4, 4), np.nan),
        SAMPLE[0, 0, :1, :1],
        SAMPLE[0, 0, :2] * 1e305,
        SAMPLE[0, 0, :2] > 200,
    ],
    ids=["constant", "nan", "a row", "huge", "bool"],
)
def test_degenerate_samples(data):
    _, trial = voxkit.compare(data, codec="predict", bpv=[], max_error=2)
    assert trial.largest_error <= 2
    assert 0 <= trial.ssim <= 1 + 1e-9
