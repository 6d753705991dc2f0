import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from voxkit.kernels import gather, lanes
from voxkit.kernels.jit import kernel
from voxkit.kernels.lanes import load, select, store
from voxkit.kernels.transpose import transpose

INTS = arrays(np.int32, 16)
FLOATS = arrays(np.float32, 16, elements=st.floats(-(2.0**20), 2.0**20, width=32))


@kernel
def integer_operations(first, second, out):
    a, b = load(first, 0), load(second, 0)
    results = (a + b, a - 3, a * b, a & b, a | b, a ^ b, a << b, a >> b, -a, ~a, abs(a), min(a, b), max(a, 7))
    for row in range(len(results)):
        store(out, 16 * row, results[row])
    store(out, 16 * 13, select((a < b) & ~(a == 0), a, 5))
    store(out, 16 * 14, lanes.shift_right_unsigned(a, b))
    store(out, 16 * 15, lanes.lane_numbers() + lanes.lane_sum(a))
    return lanes.any_lane(a > b)


@given(INTS, INTS)
def test_integers_match_numpy(a, b):
    out, count = np.zeros((16, 16), np.int32), b & 31
    assert integer_operations(a, b, out) == (a > b).any()
    expected = [a + b, a - 3, a * b, a & b, a | b, a ^ b, a << count, a >> count, -a, ~a, abs(a)]
    expected += [np.minimum(a, b), np.maximum(a, 7), np.where((a < b) & (a != 0), a, 5)]
    expected += [(a.view("u4") >> count.view("u4")).view("i4"), np.arange(16, dtype="i4") + a.sum(dtype="i4")]
    np.testing.assert_array_equal(out, expected)


@kernel
def float_operations(first, second, out):
    a, b = load(first, 0), load(second, 0)
    whole, same = lanes.to_float(lanes.to_int(a)), lanes.float_from_bits(lanes.float_bits(a))
    results = (a + b, a * b - a, a / (abs(b) + 1.0), lanes.floor(a), lanes.sqrt(abs(a)), whole, same, min(a, b))
    for row in range(len(results)):
        store(out, 16 * row, results[row])


@given(FLOATS, FLOATS)
def test_floats_round_as_numpy_does(a, b):
    out = np.zeros((8, 16), np.float32)
    float_operations(a, b, out)
    expected = [a + b, a * b - a, a / (abs(b) + 1), np.floor(a), np.sqrt(abs(a)), np.trunc(a), a, np.minimum(a, b)]
    np.testing.assert_array_equal(out, expected)


@kernel
def memory_operations(narrow, table, places, out, scattered, turned):
    at = load(places, 0)
    store(out, 0, gather.gather(narrow, at))
    store(out, 16, gather.gather_word(narrow, at))
    store(out, 32, lanes.lookup8(table, 3, at))
    store(out, 48, lanes.lookup4(table, 3, at))
    store(out, 64, load(narrow, 5))
    gather.scatter(scattered, at, lanes.lane_numbers())
    transpose(narrow, 0, 16, turned, 0, 16)


@given(arrays(np.int16, 256), arrays(np.int32, 19), arrays(np.int32, 16, elements=st.integers(0, 254), unique=True))
def test_memory_access_matches_numpy(narrow, table, at):
    out, scattered, turned = np.zeros((5, 16), np.int32), np.zeros(256, np.uint8), np.zeros((16, 16), np.int16)
    memory_operations(narrow, table, at, out, scattered, turned)
    words = np.stack([narrow[at], narrow[at + 1]], axis=1).view(np.int32)[:, 0]
    np.testing.assert_array_equal(out, [narrow[at], words, table[3 + at % 8], table[3 + at % 4], narrow[5:21]])
    np.testing.assert_array_equal(scattered[at], np.arange(16))
    np.testing.assert_array_equal(turned, narrow.reshape(16, 16).T)
