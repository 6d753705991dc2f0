import bz2
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from samples import assert_same, blobs, noise

import voxkit
from voxkit.core.geometry import tiles

CODECS = ["predict", "bwt", "auto"]
DTYPES = ["u1", "i1", "u2", "i2"]


def round_trip(data, **options):
    blob = voxkit.encode(data, **options)
    assert_same(voxkit.decode(blob), data)
    return len(blob)


@pytest.mark.parametrize("codec", CODECS)
@given(arrays.arrays(st.sampled_from(DTYPES), arrays.array_shapes(max_dims=5, max_side=6)))
def test_any_small_array(codec, data):
    round_trip(data, codec=codec, cube=8)


@pytest.mark.parametrize("codec", CODECS)
@given(
    shape=st.tuples(st.integers(1, 5), *[st.integers(1, 45)] * 3),
    dtype=st.sampled_from(DTYPES),
    cube=st.sampled_from([8, 16, 32]),
    effort=st.sampled_from(["fast", "default", "max"]),
)
def test_any_shape_and_setting(codec, shape, dtype, cube, effort):
    round_trip(blobs(shape, dtype), codec=codec, cube=cube, effort=effort)


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_extremes(codec, dtype):
    low, high, shape = np.iinfo(dtype).min, np.iinfo(dtype).max, (33, 40, 70)
    white = (low + noise(shape) * (high - low + 1)).astype(dtype)
    for effort in ("fast", "default"):
        round_trip(np.where(np.indices(shape).sum(axis=0) % 2, low, high).astype(dtype), codec=codec, effort=effort)
        round_trip(np.where(noise(shape) < 0.002, white, 0), codec=codec, effort=effort)
        assert round_trip(white, codec=codec, effort=effort) < 1.15 * white.nbytes
    assert round_trip(np.full(shape, high, dtype), codec=codec) < 150


def test_noise_costs_its_entropy():
    data = np.rint(np.random.default_rng(0).normal(1000, 20, (32, 128, 128))).astype("u2")
    entropy = np.log2(20 * np.sqrt(2 * np.pi * np.e))
    assert entropy < 8 * round_trip(data, codec="predict") / data.size < 1.02 * entropy


def test_a_stretch_and_a_padding_value_cost_little():
    data = blobs((32, 96, 96), "i2", top=200)
    plain = round_trip(data, codec="predict")
    assert round_trip(data * np.int16(150), codec="predict") < 1.01 * plain
    assert round_trip(np.where(data == 0, np.int16(-30000), data), codec="predict") < 1.03 * plain


def test_a_channel_is_predicted_from_earlier_ones():
    grey = (noise((16, 96, 96)) * 200).astype("u1")
    assert round_trip(np.stack([grey, grey + 9, grey + 30]), codec="predict") < 1.1 * round_trip(grey)


def test_auto_takes_the_smaller_codec():
    tiled = np.resize((noise(997) * 255).astype("u1"), (32, 64, 64))
    for data, winner in ((tiled, "bwt"), (blobs((32, 64, 64)), "predict")):
        sizes = {codec: round_trip(data, codec=codec) for codec in CODECS}
        assert sizes["auto"] == sizes[winner] < max(sizes.values())


def test_a_network_learns_what_no_linear_predictor_can():
    """Each voxel is the larger of two neighbours, less a little noise."""
    data = (noise((32, 128, 128)) * 4000).astype("u2") + 2000
    for y in range(1, 128):
        data[:, y] = np.maximum(data[:, y - 1], np.roll(data[:, y - 1], -1, axis=1)) - data[:, y] % 60 - 30 + y % 2
    assert round_trip(data, effort="max") < 0.97 * round_trip(data)


@pytest.mark.parametrize("effort", ["fast", "default"])
def test_a_cube_decodes_the_same_alone_and_among_others(tmp_path, effort):
    data = blobs((2, 40, 70, 75))
    data[:, :, :30, 20:] = 9
    data[0, 20:, 50:] //= 300
    voxkit.compress(data, tmp_path / "a.zarr", effort=effort)
    with voxkit.open(tmp_path / "a.zarr") as volume:
        assert_same(volume[...], data)
        for _, box in tiles(data.shape, (2, 32, 32, 32)):
            assert_same(volume[box], data[box])


def test_a_real_volume_beats_bzip2(corpus):
    data = corpus.load(next(entry for entry in corpus.core() if entry["name"] == "mri_t2_head"))
    assert round_trip(data) < round_trip(data, codec="bwt") < len(bz2.compress(data))


def test_workers_do_not_change_the_bytes():
    data = blobs((2, 1, 40, 360, 360), "u1")
    assert voxkit.encode(data, workers=1) == voxkit.encode(data, workers=3)


def test_a_generic_cpu_writes_the_same_bytes(tmp_path):
    data, settings = blobs((40, 100, 130)), [{"codec": "bwt"}, {"effort": "fast"}, {"effort": "max"}]
    settings += [{"effort": "fast", "noise_error": 2}, {"effort": "max", "psnr": 40}]
    np.save(tmp_path / "data.npy", data)
    code = (
        "import sys, numpy, voxkit; data = numpy.load('data.npy');"
        f"blobs = [voxkit.encode(data, **options) for options in {settings}];"
        "assert all((voxkit.decode(blob) == data).all() for blob in blobs[:3]);"
        "sys.stdout.buffer.write(b''.join(blobs))"
    )
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, check=True)
    assert done.stdout == b"".join(voxkit.encode(data, **options) for options in settings)


def test_every_flipped_bit_of_a_blob_is_noticed():
    blob = voxkit.encode(blobs((9, 10, 11), "u1"), cube=8)
    for position in range(len(blob)):
        damaged = bytearray(blob)
        damaged[position] ^= 1 << position % 8
        with pytest.raises(voxkit.VoxkitError):
            voxkit.decode(damaged)
