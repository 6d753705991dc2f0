import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from samples import assert_same, blobs, noise

import voxkit

WIDE = ["u4", "i4", "u8", "i8", "f2", "f4", "f8"]
COUNTS = blobs((32, 80, 80))


def round_trip(data, **options):
    blob = voxkit.encode(data, **options)
    assert_same(voxkit.decode(blob), data)
    return len(blob)


@given(arrays.arrays(st.sampled_from([*WIDE, "?"]), arrays.array_shapes(max_dims=5, max_side=5)))
def test_any_small_array(data):
    round_trip(data, cube=8)


@pytest.mark.parametrize("codec", ["predict", "bwt"])
@pytest.mark.parametrize("dtype", WIDE)
def test_random_bits(codec, dtype):
    """As floats these hold NaNs of many payloads, and subnormals."""
    data = np.frombuffer(np.random.default_rng(0).bytes(2 * 40**3 * int(dtype[1])), dtype).reshape(2, 40, 40, 40)
    assert round_trip(data, codec=codec, cube=16) < 1.2 * data.nbytes


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
@pytest.mark.parametrize("scale", [1, 0.37])
def test_special_floats_among_measurements(dtype, scale):
    data = (COUNTS * scale + (scale != 1) * noise(COUNTS.shape)).astype(dtype)
    data[3, 4, 5:9] = -0.0, np.inf, -np.inf, np.nan
    data[:9, :9, 20:] = -7
    data.view(f"u{data.itemsize}")[3, 4, 8] += 5
    round_trip(data)


@pytest.mark.parametrize(
    "data",
    [
        COUNTS.astype("f4"),
        COUNTS.astype("f8") * 0.37 - 11,
        COUNTS.astype("i4") + -(2**31),
        COUNTS.astype("u8") * 2**52,
    ],
)
def test_few_values_cost_what_their_numbers_would(data):
    assert round_trip(data) < 1.02 * round_trip(COUNTS)


def test_float_noise_costs_its_entropy():
    data = np.random.default_rng(0).normal(0, 3, COUNTS.shape).astype("f4")
    density = np.exp(-((data / 3.0) ** 2) / 2) / (3 * np.sqrt(2 * np.pi))
    entropy = -np.log2(density * abs(np.spacing(data))).sum() / 8
    assert entropy < round_trip(data) < 1.015 * entropy
    assert round_trip(data.astype("f8")) < 1.02 * entropy


def test_a_mask():
    assert round_trip(COUNTS > 900) < COUNTS.size / 20
