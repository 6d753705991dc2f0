import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from voxkit.kernels import lanes, pairs
from voxkit.kernels.box_copy import copy_boxes
from voxkit.kernels.jit import kernel

SHORTS = arrays(np.int16, 32, elements=st.sampled_from([-32768, 32767, 0]) | st.integers(-32768, 32767))


@kernel
def operations(first, second, table, shorts, ints):
    a, b = pairs.load_pairs(first, 0), pairs.load_pairs(second, 0)
    results = (pairs.add_pairs(a, b), pairs.distance_of_pairs(a, b), pairs.equal_pairs(a, b), pairs.pair_up(a, b))
    for row in range(len(results)):
        pairs.store_pairs(shorts, 32 * row, results[row])
    lanes.store(ints, 0, pairs.dot_pairs(a, b))
    lanes.store(ints, 16, lanes.next_lanes(a))
    lanes.store(ints, 32, lanes.lookup4(table, 1, a))


@given(SHORTS, SHORTS, arrays(np.int32, 5))
def test_pairs_match_numpy(first, second, table):
    shorts, ints = np.zeros((4, 32), np.int16), np.zeros((3, 16), np.int32)
    operations(first, second, table, shorts, ints)
    a, b, words = first.astype(int), second.astype(int), first.view(np.int32)
    expected = [(a + b).clip(-32768, 32767), abs(a - b).clip(0, 32767), -1 * (a == b), np.ravel([a[::2], b[::2]], "F")]
    np.testing.assert_array_equal(shorts, expected)
    dots = (a * b).reshape(16, 2).sum(axis=1).astype(np.int32)
    np.testing.assert_array_equal(ints, [dots, [*words[1:], words[-1]], table[1 + words % 4]])


@given(st.integers(0, 99), st.sampled_from(["u1", "f8"]), st.sampled_from([1, -1, 2]), st.integers(1, 20))
def test_boxes_are_copied_as_slices_would_be(seed, dtype, step, count):
    random = np.random.default_rng(seed)
    source = random.integers(1, 255, (2, 2, 5, 6, 80)).astype(dtype)[..., ::step]
    sizes = np.column_stack([np.full(count, 2), random.integers(1, [3, 3, 30], (count, 3))])
    starts = random.integers(0, [2, 1, 3, 4, 10], (count, 5))
    places = np.arange(count)[:, None] * [1, 0, 0, 0, 0] + [0, 0, 1, 0, 2]
    found, expected = np.zeros((2, count, 2, 4, 4, 32), dtype)
    copy_boxes(source, starts, found, places, sizes)
    for cube, (t, _, z, y, x), (_, depth, height, width) in zip(expected, starts, sizes, strict=True):
        cube[:, 1 : 1 + depth, :height, 2 : 2 + width] = source[t, :, z : z + depth, y : y + height, x : x + width]
    np.testing.assert_array_equal(found, expected)
