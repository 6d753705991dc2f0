import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from voxkit import UsageError
from voxkit.filters import convolve

PADDING = {"cyclic": "wrap", "repeat": "edge", "reflect": "symmetric", "mirror": "reflect"}


def test_the_worked_examples_of_the_paper():
    values, kernel = [0.1, 0.7, 0.2, 0.3, 0.8], [0.1, 0.2, 0.4, 0.2, 0.1]
    assert convolve(values, kernel, boundary="cyclic") == pytest.approx([0.39, 0.45, 0.37, 0.40, 0.49])
    assert convolve(values, kernel, boundary="renormalize") == pytest.approx([2 / 7, 37 / 90, 0.37, 39 / 90, 4 / 7])


@given(st.sampled_from(list(PADDING)), st.lists(st.integers(1, 4), min_size=1, max_size=3))
def test_each_rule_is_plain_convolution_of_the_extended_image(boundary, sizes):
    random = np.random.default_rng(0)
    image, kernel = random.integers(0, 256, (4, 5, 6), np.uint8), random.normal(size=sizes)
    full = kernel.reshape((1,) * (3 - kernel.ndim) + kernel.shape)
    padded = np.pad(image, [((n - 1) // 2, n // 2) for n in full.shape], PADDING[boundary])
    assert np.allclose(convolve(image, kernel, boundary=boundary), signal.convolve(padded, full, "valid"))


def test_renormalizing_keeps_a_flat_image_flat_and_refuses_a_high_pass():
    assert np.allclose(convolve(np.full((4, 5), 3), [[1, 2, 4], [0, 1, 2]], boundary="renormalize"), 30)
    with pytest.raises(UsageError, match="sums to zero"):
        convolve(np.ones(5), [1, -2, 1], boundary="renormalize")
