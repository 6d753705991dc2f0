import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from voxkit import DamageError
from voxkit.entropy import arithmetic, cumulative, rans, window
from voxkit.entropy.bitmap_rle import decode_bitmap, encode_bitmap
from voxkit.entropy.fields import FieldReader, FieldWriter
from voxkit.kernels.jit import kernel


@given(st.lists(st.integers(-(2**30), 2**30)), st.integers(0, 2**62), st.binary())
def test_fields_come_back(values, number, text):
    writer = FieldWriter()
    writer.signed(values)
    writer.varint(number)
    writer.string(text)
    reader = FieldReader(bytes(writer.data))
    assert (reader.signed(len(values), 2**30).tolist(), reader.varint(), reader.string()) == (values, number, text)
    with pytest.raises(DamageError):
        reader.varint()


@given(st.lists(st.tuples(st.booleans(), st.integers(1, 300)), min_size=1))
def test_bitmaps_come_back(runs):
    bits = np.repeat(*zip(*runs, strict=True))
    np.testing.assert_array_equal(decode_bitmap(encode_bitmap(bits), bits.size), bits)


def test_a_sparse_bitmap_is_small():
    assert len(encode_bitmap(np.arange(65536) == 1234)) <= 6


@kernel
def tree_sums(tree, starts, counts, sums, found):
    cumulative.init_tree(tree, starts, counts.size)
    for symbol in range(counts.size):
        cumulative.change(tree, starts, symbol, counts[symbol] - 1)
    for symbol in range(counts.size):
        sums[symbol] = cumulative.sum_below(tree, starts, symbol)
        found[symbol] = cumulative.find(tree, starts, sums[symbol] + counts[symbol] - 1)[0]


@pytest.mark.parametrize("size", [1, 16, 17, 300, 65536])
def test_the_tree_is_a_cumulative_sum(size):
    counts = np.random.default_rng(size).integers(1, 50, size)
    sums, found = np.zeros((2, size), np.int64)
    tree_sums(np.zeros(cumulative.TREE_SIZE, np.int32), np.zeros(cumulative.STARTS_SIZE, int), counts, sums, found)
    np.testing.assert_array_equal(sums, np.cumsum(counts) - counts)
    np.testing.assert_array_equal(found, np.arange(size))


@kernel
def there_and_back(symbols, alphabet, room, data, back):
    arithmetic.begin_encoding(room.coder, 0)
    window.encode(symbols, alphabet, room, data)
    size = arithmetic.end_encoding(room.coder, data)
    arithmetic.begin_decoding(room.coder, data, 0, size)
    return size if window.decode(back, alphabet, room, data) else -1


def window_bits(symbols):
    symbols, back = symbols.astype(np.uint16), np.zeros(symbols.size, np.uint16)
    size = there_and_back(symbols, int(symbols.max()) + 1, window.new_workspace(), np.zeros(1 << 18, np.uint8), back)
    np.testing.assert_array_equal(back, symbols)
    return 8 * size


def test_the_window_coder_nears_the_entropy():
    symbols = np.random.default_rng(0).poisson(30, 30000)
    assert 0.99 < window_bits(symbols) / symbols.size / scipy.stats.poisson(30).entropy() * np.log(2) < 1.02


def test_the_window_follows_a_drift():
    symbols = np.random.default_rng(0).integers(0, 8, 32768) + 8 * (np.arange(32768) // 4096)
    assert 3 < window_bits(symbols) / symbols.size < 3.6  # a fixed table needs 6


def test_a_run_costs_a_few_bytes():
    assert 0 < window_bits(np.full(32768, 5)) < 80


@given(st.lists(st.integers(0, 10**6), min_size=1, max_size=129).filter(any))
def test_rans_frequencies_fill_the_slots(counts):
    frequencies = rans.frequencies_from(rans.count_roots(np.array([counts])))[0]
    assert frequencies.sum() == rans.SLOTS
    np.testing.assert_array_equal(frequencies > 0, np.array(counts) > 0)
