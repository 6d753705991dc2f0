import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from voxkit.entropy import binary_coder, multirange
from voxkit.entropy.context_tree import code_weighted, new_trees
from voxkit.entropy.logarithm import log2


def code_all(stream, values):
    return [binary_coder.code_number(stream, 0, value, binary_coder.SIGNED) for value in values]


@given(st.lists(st.integers(-3, 3) | st.integers(-(2**30), 2**30), max_size=25))
def test_every_prefix_gives_the_first_values_and_then_zeros(values):
    stream = binary_coder.writer(1000, binary_coder.NUMBER_BITS)
    code_all(stream, values)
    data, known = np.frombuffer(binary_coder.finish(stream), np.uint8), 0
    for length in range(data.size + 1):
        stream = binary_coder.reader(data[:length], binary_coder.NUMBER_BITS)
        found = code_all(stream, [0] * len(values))
        right = next((n for n, pair in enumerate(zip(found, values, strict=True)) if pair[0] != pair[1]), len(values))
        assert right >= known
        assert not any(found[right:])
        known = right
    assert known == len(values)
    assert not binary_coder.spent(stream)


def test_estimate_matches_what_is_written():
    values = np.rint(np.random.default_rng(0).laplace(0, 4, 3000)).astype(int).tolist()
    estimate, stream = (
        binary_coder.estimator(binary_coder.NUMBER_BITS),
        binary_coder.writer(9000, binary_coder.NUMBER_BITS),
    )
    code_all(estimate, values)
    code_all(stream, values)
    assert binary_coder.bits_so_far(estimate) == pytest.approx(8 * len(binary_coder.finish(stream)), rel=0.003)
    assert binary_coder.bits_so_far(estimate) / len(values) == pytest.approx(math.log2(2 * math.e * 4), abs=0.1)


def test_logarithm():
    values = np.geomspace(1e-9, 1e12, 999)
    np.testing.assert_allclose(log2(values), np.log2(values), rtol=0, atol=1e-9)


def estimated(bits):
    """Brünken's 5.3."""
    halves = [Fraction(2 * n + 1, 2) for count in (bits.count(0), bits.count(1)) for n in range(count)]
    return math.prod(halves, start=Fraction(1)) / math.factorial(len(bits))


def weighted(pairs, depth):
    """Brünken's 5.19, over (context, bit) pairs."""
    own = estimated([bit for _, bit in pairs])
    if depth == 0:
        return own
    children = ([pair for pair in pairs if pair[0] >> (depth - 1) & 1 == side] for side in (0, 1))
    return (own + math.prod(weighted(child, depth - 1) for child in children)) / 2


@given(st.integers(0, 3), st.lists(st.tuples(st.integers(0, 7), st.integers(0, 1)), max_size=12))
def test_context_tree_weighting_gives_the_block_probability(depth, pairs):
    pairs = [(context % (1 << depth), bit) for context, bit in pairs]
    stream, tree = binary_coder.estimator(0), new_trees(1, depth)[0]
    for context, bit in pairs:
        code_weighted(stream, tree, depth, context, bit)
    assert binary_coder.bits_so_far(stream) == pytest.approx(-math.log2(weighted(pairs, depth)), abs=0.02)


def test_counts_are_halved_at_64_rounding_up():
    stream, tree = binary_coder.estimator(0), new_trees(1, 0)[0]
    for bit in [1] * 3 + [0] * 64:
        code_weighted(stream, tree, 0, 0, bit)
    assert tree[1, :2].tolist() == [32, 2]


def word(code, *arguments):
    """The bits that a prefix code writes, after checking that they read back."""
    data, cursor = np.zeros(16, np.uint8), multirange.new_cursor(writing=True)
    code(cursor, data, *arguments)
    assert code(multirange.new_cursor(writing=False), data, 0, *arguments[1:]) == arguments[0]
    return "".join(map(str, np.unpackbits(data)[: cursor[0]]))


@pytest.fixture
def plain_integers(monkeypatch):
    """The codes are helpers for kernels; run as Python they need Python's integers."""
    monkeypatch.setattr(multirange, "int64", int)


@pytest.mark.usefixtures("plain_integers")
def test_zhangs_tables():
    table = {0: "000000", 31: "011111", 32: "100000", 47: "101111", 48: "11000", 51: "11011", 52: "111"}
    assert {value: word(multirange.code_powers_of_two, value, 53) for value in table} == table
    assert [len(word(multirange.code_powers_of_two, v, 1000)) for v in (0, 512, 991, 992)] == [10, 10, 10, 8]
    lengths = [len(word(multirange.code_quadrangle, v, 1000)) for v in (0, 31, 32, 95, 96, 351, 352, 999)]
    assert lengths == [6, 6, 8, 8, 11, 11, 13, 13]
    assert [word(multirange.code_gamma, value) for value in (1, 2, 5)] == ["1", "010", "00101"]
