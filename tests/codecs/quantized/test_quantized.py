"""Error bounds keep means, masks and saturation."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from samples import assert_same, blobs

import voxkit
from voxkit.codecs.bounded import encode_bounded
from voxkit.codecs.brick import Brick
from voxkit.codecs.options import make_options
from voxkit.compression.pipeline import encode_blob
from voxkit.core.geometry import AXES
from voxkit.core.source import ArraySource

PHOTONS = np.array([0.5, 2, 10, 50, 200, 1000])
BOUNDS = [{"noise_error": 1}, {"noise_error": 2}, {"max_error": 8}, {"max_error": 8, "codec": "wavelet"}]


def photographed(photons, gain=1, offset=0, read_noise=0):
    random = np.random.default_rng(1)
    return np.rint(gain * random.poisson(photons) + random.normal(offset, read_noise, photons.shape)).astype("u2")


def round_trip(data, **options):
    return voxkit.decode(voxkit.encode(data, **options))


@pytest.mark.parametrize("options", BOUNDS, ids=str)
@pytest.mark.parametrize(("gain", "offset", "read_noise", "scale"), [(1, 0, 0, 1), (2.2, 100, 3, np.float32(0.7))])
def test_flat_regions_keep_their_mean(options, gain, offset, read_noise, scale):
    """The regions are 48 wide, so that most cubes hold two."""
    data = photographed(np.broadcast_to(PHOTONS.repeat(48), (16, 64, 288)), gain, offset, read_noise) * scale
    errors = (round_trip(data, **options).astype(float) - data).reshape(-1, 6, 48)
    allowed = scale * np.maximum(0.005 * gain * PHOTONS, 0.05 * np.sqrt(gain**2 * PHOTONS + read_noise**2))
    assert (abs(errors.mean(axis=(0, 2))) <= allowed).all()
    assert 5 < abs(errors).max() <= options.get("max_error", np.inf)


@pytest.mark.parametrize("options", BOUNDS, ids=str)
@pytest.mark.parametrize("photons", [1, 240])
def test_masks_and_saturation_stay(options, photons):
    z, y, x = np.indices((12, 100, 100))
    outside = (y - 50) ** 2 + (x - 45) ** 2 > (30 + z // 3) ** 2
    data = np.where(outside, 0, photographed(np.full(z.shape, photons)).clip(0, 255)).astype("u1")
    back = round_trip(data, **options)
    assert not back[outside].any()
    np.testing.assert_array_equal(back == 255, data == 255)
    assert back[~outside].mean() == pytest.approx(data[~outside].mean(), abs=0.05 * photons**0.5)
    assert (back != data).any()


Z, Y, X = np.indices((15, 64, 72))
THIN = {
    "rows": (Y == 0) | (Y == 63),
    "a column": X == 37,
    "a slice": Z == 6,
    "a frame": (np.minimum(Y, 63 - Y) < 3) | (np.minimum(X, 71 - X) < 3),
    "a wedge": 16 * Y < X,
    "shifted slices": Y < Z % 3,
}


@pytest.mark.parametrize("options", [{"max_error": 8}, {"noise_error": 2, "camera": (1, 0, 4)}], ids=str)
@pytest.mark.parametrize("thin", THIN)
def test_thin_padding_stays_amid_zeros_of_the_noise(options, thin):
    data = np.where(THIN[thin], 0, photographed(np.full(Z.shape, 1.5)))
    back = round_trip(data, **options)
    assert not back[THIN[thin]].any()
    assert back[data == 0].any()
    assert back.mean() == pytest.approx(data.mean(), abs=0.05)


@pytest.mark.parametrize("options", BOUNDS, ids=str)
def test_padding_stays(options):
    data = photographed(np.full((1, 1, 4, 40, 40), 30)).astype("i2")
    source = ArraySource("ct", data, AXES)
    source.meta = dataclasses.replace(source.meta, extra={"padding": [22, 24]})
    back, padding = voxkit.decode(encode_blob(source, make_options(**options))), (data >= 22) & (data <= 24)
    assert_same(back[padding], data[padding])
    assert (back != data).any()


def test_a_known_camera_replaces_the_fit(tmp_path):
    data = photographed(np.broadcast_to(np.linspace(0, 300, 64), (4, 64, 64)), 4, 100, 3)
    voxkit.compress(data, tmp_path / "a.zarr", noise_error=1, camera=(2, 100, 3))
    errors = abs(np.asarray(voxkit.open(tmp_path / "a.zarr")) - data.astype(float))
    deviations = np.sqrt(np.maximum(2 * (data - 100.0) + 9, 0))
    assert (errors <= deviations).all()
    assert errors.max() > 0.9 * deviations.max()
    assert voxkit.info(tmp_path / "a.zarr")["coding"]["noise"] == [[2, -191]]


@pytest.mark.parametrize("camera", [2, (2,), (0, 100), (2, 100, -1), (2, np.nan), "2,100"])
def test_a_bad_camera_is_refused(camera):
    with pytest.raises(voxkit.UsageError, match="give a gain"):
        voxkit.encode(blobs((2, 9, 9)), noise_error=1, camera=camera)


def test_a_camera_needs_noise_error():
    with pytest.raises(voxkit.UsageError, match="noise_error"):
        voxkit.encode(blobs((2, 9, 9)), max_error=1, camera=(2, 100))


def test_a_corrected_store_is_still_progressive():
    data = blobs((16, 40, 40))
    blob = voxkit.encode(data, codec="wavelet", max_error=20)
    coarse, finer, whole = (abs(voxkit.decode(blob, bpv=rate) - 1.0 * data).mean() for rate in (0.15, 0.3, None))
    assert 100 > coarse > finer > whole
    assert abs(voxkit.decode(blob, reduce=2) - data.reshape(8, 2, 20, 2, 20, 2).mean(axis=(1, 3, 5))).mean() < finer
    assert_same(voxkit.decode(blob, deblock=True), voxkit.decode(blob))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from(["u1", "i2", "u4", "i8", "f2", "f4", "f8"]).flatmap(
        lambda dtype: arrays(dtype, array_shapes(min_dims=4, max_dims=4, max_side=4))
    ),
    st.sampled_from([0.01, 1, 300, 1e12, 1e308]),
    st.sampled_from(["predict", "wavelet"]),
)
def test_any_voxels_keep_the_bound_and_their_cubes_ranges(data, bound, codec):
    brick = Brick.from_bytes(encode_bounded(data[None], make_options(codec, max_error=bound), bound))
    back, finite = brick.voxels()[0], np.isfinite(data)
    np.testing.assert_array_equal(back[~finite], data[~finite])
    assert all(abs(a - b) <= bound for a, b in zip(back[finite].tolist(), data[finite].tolist(), strict=True))
    for channel, (low, high) in zip(back.astype(float), brick.ranges[0], strict=True):
        assert all(low <= value <= high for value in channel[np.isfinite(channel)])
    moved = brick.codec.name in ("quantized", "corrected")
    assert not moved or (back[finite] != data[finite]).any()


@pytest.mark.parametrize("options", [{"max_error": 1e-3}, {"noise_error": 1e-3}])
def test_what_is_called_lossless_keeps_every_bit(tmp_path, options):
    data = np.where(np.arange(64).reshape(8, 8) % 3, np.float32(-0.0), np.float32(0.0))
    assert not voxkit.compress(data, tmp_path / "a.zarr", **options).lossy
    assert_same(voxkit.open(tmp_path / "a.zarr"), data)
