import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from voxkit.core.errors import UsageError
from voxkit.transforms import color, dct, wavelet

NOISE = np.random.default_rng(0).normal(size=(9, 20, 33))


@pytest.mark.parametrize(("ours", "theirs"), [(wavelet.CDF97, "bior4.4"), (wavelet.CDF53, "bior2.2")])
@pytest.mark.parametrize("size", [20, 33])
def test_symmetric_wavelets_match_pywavelets_up_to_the_ends(ours, theirs, size):
    line, skip = NOISE[0, 0, :size], pywt.Wavelet(theirs).dec_len // 4
    low, high = pywt.dwt(line, theirs, mode="reflect")
    expected = np.concatenate([low[skip:][: -(-size // 2)], -high[skip:][: size // 2]])
    np.testing.assert_allclose(wavelet.analyse(line, ours), expected, atol=1e-9)


def test_daubechies_and_haar_match_pywavelets():
    line = NOISE[0, 0, :32]
    low, high = pywt.dwt(line, "db2", mode="zero")
    bands = wavelet.analyse(line, wavelet.DAUBECHIES4)
    np.testing.assert_allclose(bands[:15], low[1:16], atol=1e-9)
    np.testing.assert_allclose(abs(bands[17:]), abs(high[1:16]), atol=1e-9)
    cube = NOISE[:8, :16, :32]
    expected = pywt.coeffs_to_array(pywt.wavedecn(cube, "haar", level=3))[0]
    np.testing.assert_allclose(abs(wavelet.forward(cube, wavelet.HAAR, 3)), abs(expected), atol=1e-9)


@pytest.mark.parametrize("taps", [(0, 0, -7, -7), (-7, 0, 0, -7), (-2, 1, -3, -6), (1, -2, -6, -3), (3, 6, 2, -1)])
def test_any_orthogonal_filter_is_applied_as_given(taps):
    line, filters = NOISE[0, 0, :32], wavelet.orthogonal(taps)
    expected = np.correlate(line, taps / np.linalg.norm(taps))[::2]
    np.testing.assert_allclose(wavelet.analyse(line, filters)[:15], expected, atol=1e-9)
    np.testing.assert_allclose(wavelet.analyse(np.ones(9), filters)[5:], 0, atol=1e-9)
    np.testing.assert_allclose(wavelet.inverse(wavelet.forward(NOISE, filters, 3), filters, 3), NOISE, atol=1e-9)


@pytest.mark.parametrize("taps", [(1, 1, 1, 1), (0, 0, 0, 0), (1, 1), (np.nan, 1, 0, 0)])
def test_other_filters_are_refused(taps):
    with pytest.raises(UsageError, match="orthogonal"):
        wavelet.orthogonal(taps)


@given(st.lists(st.tuples(st.integers(1, 12), st.integers(0, 4)), min_size=1, max_size=3))
def test_the_reversible_wavelet_keeps_integers(axes):
    shape, levels = zip(*axes, strict=True)
    values = np.random.default_rng(1).integers(-40000, 40000, shape)
    bands = wavelet.forward(values, wavelet.REVERSIBLE53, levels)
    assert np.array_equal(bands, np.rint(bands))
    assert np.array_equal(wavelet.inverse(bands, wavelet.REVERSIBLE53, levels), values)


def test_dct_matches_scipy():
    np.testing.assert_allclose(dct.dct(NOISE), scipy.fft.dctn(NOISE, norm="ortho"), atol=1e-12)
    np.testing.assert_allclose(dct.idct(NOISE, [1]), scipy.fft.idct(NOISE, axis=1, norm="ortho"), atol=1e-12)


def test_hadamard_has_scipys_rows_in_sequency_order():
    signs = np.rint(dct.hadamard_matrix(16) * 4)
    assert sorted(signs.tolist()) == sorted(scipy.linalg.hadamard(16).tolist())
    assert np.count_nonzero(np.diff(signs), axis=1).tolist() == list(range(16))


def test_the_klt_of_a_random_walk_is_the_dct():
    overlaps = dct.klt_matrix(np.arange(1.0, 32), 32) @ dct.dct_matrix(32).T
    np.testing.assert_allclose(abs(overlaps), np.eye(32), atol=1e-9)
    np.testing.assert_allclose(dct.variogram(np.arange(4.0), 0, 5), [1, 4, 9, 9, 9])


def test_the_fitted_colour_matrix_matches_scipy():
    samples = np.array([[3, 1, 0], [2, 2, 1], [1, 0, 0.5]]) @ NOISE.reshape(3, -1)
    expected = scipy.linalg.eigh(samples @ samples.T)[1][:, ::-1]
    np.testing.assert_allclose(abs(color.fitted_matrix(samples)), abs(expected), atol=1e-9)


@pytest.mark.parametrize("name", ["opponent", "yuv", "yiq"])
def test_grey_has_no_chroma(name):
    synthesis, grey = color.synthesis_matrix(name, 4), np.array([5.0, 5, 5, 9])
    components = color.to_components(grey, synthesis)
    np.testing.assert_allclose(components, [5 * 3**0.5, 0, 0, 9], atol=1e-9)
    np.testing.assert_allclose(color.to_channels(components, synthesis), grey)


def test_the_reversible_colour_transform_is():
    pixels = np.random.default_rng(2).integers(0, 256, (4, 500))
    assert np.array_equal(color.from_reversible(color.to_reversible(pixels)), pixels)
