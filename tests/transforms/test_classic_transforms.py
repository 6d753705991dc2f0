import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from samples import blobs

import voxkit
from voxkit.transforms import overlap_hierarchy, two_ten, wavelet
from voxkit.transforms.four_taps import quantised_filters, thresholding_loss

shapes = st.tuples(st.integers(1, 3), st.integers(1, 21), st.integers(1, 21))


@given(shapes, st.integers(0, 99))
def test_integer_transforms_are_exact(shape, seed):
    planes = np.random.default_rng(seed).integers(-65535, 65536, shape)
    np.testing.assert_array_equal(two_ten.inverse(two_ten.forward(planes, 6), 6), planes)
    np.testing.assert_array_equal(overlap_hierarchy.recompose(overlap_hierarchy.decompose(planes), shape), planes)


def test_two_ten_follows_its_formulas_on_brunkens_row():
    row = np.array([162, 162, 162, 161, 162, 157, 163, 161, 166, 162, 162, 160, 155, 163, 160, 155, 157, 156])
    means, details = two_ten.forward(row[None], 1).reshape(2, -1)
    assert means.tolist() == [162, 161, 159, 162, 164, 161, 159, 157, 156]  # his example 3.1, rounded down
    slopes = (np.correlate(np.pad(means, 2, "symmetric"), [3, -22, 0, 22, -3]) + 32) // 64
    np.testing.assert_array_equal(details, row[0::2] - row[1::2] + slopes)


def test_two_ten_leaves_no_detail_in_a_cubic():
    assert not two_ten.forward(128 * np.arange(24)[None] ** 3, 1)[0, 14:22].any()


def test_hierarchy_has_zhangs_filters():
    responses = np.array(
        [overlap_hierarchy.decompose(4096 * impulse[None, None]) for impulse in np.eye(16, dtype=int)]
    ).T
    np.testing.assert_array_equal(responses[8, :4] / 4096, [3 / 4, -1 / 2, -1 / 4, 0])
    np.testing.assert_array_equal(responses[10, 1:8] / 4096, [0, -1 / 8, -1 / 4, 3 / 4, -1 / 4, -1 / 8, 0])
    assert overlap_hierarchy.decompose(np.full((1, 4, 4), 7)).tolist() == [7 * 16] + [0] * 15


def test_guessing_unsent_surprises_beats_leaving_them_at_zero():
    planes = np.rint(1000 * np.outer(*np.sin(np.arange(64) / [[5], [7]])))[None].astype(int)
    nodes = overlap_hierarchy.decompose(planes)
    nodes[256:] = 0
    plain, guessed = (overlap_hierarchy.recompose(nodes, planes.shape, limits) for limits in (None, np.full(4096, 999)))
    assert np.square(guessed - planes).sum() < 0.5 * np.square(plain - planes).sum()


def test_the_search_finds_novys_filters():
    table = [
        *[(0, 0, -7, -7), (-7, 0, 0, -7), (-2, 1, -3, -6), (-3, 1, -2, -6), (1, -2, -6, -3), (-6, -2, 1, -3)],
        *[(1, -3, -6, -2), (-6, -3, 1, -2), (3, 6, 2, -1), (2, 6, 3, -1), (0, -7, -7, 0), (-7, -7, 0, 0)],
    ]
    lowest = [tuple(np.array(taps) // np.gcd.reduce(taps) * np.sign(sum(taps))) for taps in table]
    assert sorted(quantised_filters(4)) == sorted(lowest)
    assert len(quantised_filters(7)) == 68
    assert {(35, 63, 18, -10), (15, 35, 14, -6), (5, 45, 36, -4)} < set(quantised_filters(7))


@pytest.mark.parametrize("taps", quantised_filters(4))
def test_a_found_filter_transforms_as_pywavelets_does(taps):
    low, line = np.array(taps) / np.linalg.norm(taps), np.random.default_rng(0).normal(size=32)
    theirs = pywt.dwt(line, pywt.Wavelet(filter_bank=pywt.orthogonal_filter_bank(low)), "zero")[0]
    np.testing.assert_allclose(wavelet.analyse(line, wavelet.orthogonal(taps))[:14], theirs[1:15], atol=1e-12)


def test_thresholding_loses_what_it_zeroes():
    board = (np.indices((1, 8, 8)).sum(0) % 2 * 2 + 99).astype(float)
    assert thresholding_loss(board, (1, 1, 0, 0), 10) == pytest.approx((0.75, 1))


def test_searching_from_the_command_line(run, tmp_path):
    smooth = 100 * np.outer(*np.sin(np.arange(96) / [[4], [6]]))
    scores = voxkit.search_wavelets(smooth)
    assert scores[0].taps in [(3, 6, 2, -1), (-1, 2, 6, 3), (2, 6, 3, -1), (-1, 3, 6, 2)]  # near Daubechies' own
    assert scores[0].mse < min(score.mse for score in scores if 0 in score.taps)
    np.save(tmp_path / "in.npy", blobs((40, 40)))
    outcome = run("wavelets", tmp_path / "in.npy")
    assert (outcome.status, len(outcome.out.splitlines())) == (0, 14)
    assert f"--variant={voxkit.search_wavelets(tmp_path / 'in.npy')[0].variant}\n" in outcome.out
    assert run("wavelets", tmp_path / "in.npy", "--bits", 12).status == 2
    with pytest.raises(voxkit.VoxkitError, match="blank"):
        voxkit.search_wavelets(np.full((9, 9), np.nan))
