import numpy as np
import pytest
from scipy import ndimage

import voxkit
from voxkit.registration.links import Link
from voxkit.registration.pairwise import Match
from voxkit.registration.solver import solve_chain
from voxkit.registration.tears import find_torn
from voxkit.registration.transform import Transform, wrapped


def test_a_symmetric_section_is_in_doubt(views, section):
    stack = views([(0, 0), (3, 1), (-2, 4)], [0, 100, -70], (120, 120), section + section[::-1, ::-1])
    assert voxkit.align(stack, model="rigid").confidence[1:].max() < 0.5


def test_a_repeating_pattern_is_in_doubt(views, scene):
    stack = views([(0, 0), (3, 1)], image=np.tile(scene[:16, :16], (16, 16)))
    assert voxkit.align(stack).flagged[1]


def test_a_coarse_pattern_is_in_doubt_though_one_period_on_it_overlaps_far_less(views):
    board = ndimage.gaussian_filter(np.indices((256, 256)) // 25 % 2 * 1.0, (0, 1, 1))
    stack = views([(0, 0), (22, 24)], size=(140, 140), image=(board[0] - 0.5) * (board[1] - 0.5))
    assert voxkit.align(stack).flagged[1]


def test_a_slice_that_most_of_its_links_want_elsewhere_is_in_doubt():
    def link(i, j):
        angle = 0.5 * (j + 2 * i - 14) if 5 in (i, j) else 0.0
        return Link(i, j, Match(Transform(0j, angle), 100, 100, 0.99, np.eye(3)))

    found = solve_chain([link(i, j) for j in range(11) for i in range(max(j - 3, 0), j)], 11, True, 100)
    assert np.flatnonzero(found.flagged).tolist() == [5]


def test_a_doubtful_slice_is_not_left_far_turned_in_a_series_that_twists():
    def link(i, j):
        wild = 2.0 * ((j == 6) - (i == 6))
        return Link(i, j, Match(Transform(0j, 0.15 * (j - i) + wild), 50, 50, 0.2 if wild else 0.99, np.eye(3)))

    found = solve_chain([link(i, j) for j in range(14) for i in range(max(j - 3, 0), j)], 14, True, 100)
    assert abs(wrapped(found.transforms.angle - 0.15 * np.arange(14))).max() < 0.01


@pytest.mark.parametrize("torn", [0, 1, 5, 10, 11])
def test_a_slice_whose_matches_are_all_somewhat_weak_is_torn_even_at_an_end(torn):
    def link(i, j):
        quality = (100 + j) / (j - i) * (0.7 if torn in (i, j) else 1)
        return Link(i, j, Match(Transform(), quality, quality, 0.99, np.eye(3)))

    links = [link(i, j) for j in range(12) for i in range(max(j - 3, 0), j)]
    assert np.flatnonzero(find_torn(links, 12)).tolist() == [torn]


@pytest.mark.parametrize("misled", [1, 4, 7])
def test_the_series_overrules_a_pair_that_prefers_a_half_turn(misled):
    angles = np.random.default_rng(0).uniform(-3, 3, 8)

    def link(i, j):
        right = Match(Transform(0j, angles[j] - angles[i]), 100, 100, 0.99, np.eye(3))
        wrong = Match(Transform(0j, angles[j] - angles[i] + np.pi), 60, 60, 0.99, np.eye(3))
        if (i, j) == (misled - 1, misled):
            return Link(i, j, wrong._replace(evidence=120, rivals=(right,)))
        return Link(i, j, right._replace(rivals=(wrong,)))

    found = solve_chain([link(i, j) for j in range(8) for i in range(max(j - 3, 0), j)], 8, True, 40).transforms
    assert abs(wrapped(np.diff(found.angle) - np.diff(angles))).max() < 1e-3


def test_neighbours_that_agree_less_than_before_are_named(views, scene):
    """Fine detail has moved and decides the match, but the coarse shapes, which are far stronger, have not."""
    detail = views([(0, 0), (14, -12)], image=np.random.default_rng(0).normal(size=scene.shape))
    coarse = ndimage.gaussian_filter(scene, 5)[:97, :115]
    with pytest.warns(voxkit.VoxkitWarning, match="slice 1 and the one before agree less"):
        assert voxkit.align(coarse + 6 * detail, mask=np.ones((97, 115))).flagged[1]
