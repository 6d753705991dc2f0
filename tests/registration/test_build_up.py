import numpy as np
import pytest

import voxkit
from voxkit.registration import estimation
from voxkit.registration.build_up import without_walk
from voxkit.registration.links import Link
from voxkit.registration.pairwise import Match
from voxkit.registration.solver import solve_chain
from voxkit.registration.transform import Transform, wrapped

COUNT, RADIUS = 60, 100


def mounted(seed, turn=0.05, count=COUNT):
    random = np.random.default_rng(seed)
    return Transform(random.normal(0, 4, (count, 2)) @ (1, 1j), random.uniform(-turn, turn, count))


def solved(truth, error):
    """From links that are off by `error` pixels along each axis and at the radius: before, after, and the doubt."""
    random = np.random.default_rng(9)

    def link(i, j):
        y, x, turn = random.normal(0, error, 3)
        step = truth.at(i).inverse().after(truth.at(j)).after(Transform(complex(y, x), turn / RADIUS))
        return Link(i, j, Match(step, 50, 50, 0.9, np.diag([1.0, 1, RADIUS**2])))

    found = solve_chain([link(i, j) for j in range(COUNT) for i in range(max(j - 3, 0), j)], COUNT, True, RADIUS)
    return found.transforms, *without_walk(found.transforms, found.placed, found.variances, RADIUS)


def place_error(found, truth):
    shift, angle = found.after(truth.inverse())
    return np.hypot(shift.std(), RADIUS * wrapped(angle - angle[0]).std())


@pytest.mark.parametrize("seed", range(3))
def test_the_errors_of_loose_links_do_not_add_up(seed):
    before, after, _ = solved(truth := mounted(seed), 3)
    assert place_error(after, truth) < min(5, 0.6 * place_error(before, truth))


@pytest.mark.parametrize(("error", "drift"), [(0, 0), (0.05, 0), (0.05, 0.5), (0.5, 3)])
def test_precise_links_and_the_drift_that_they_show_are_kept(error, drift):
    trend, (shift, angle) = drift * np.arange(COUNT), mounted(0)
    before, after, doubt = solved(Transform(shift + trend, angle + trend / RADIUS), error)
    np.testing.assert_allclose(after, before, atol=1e-9)
    assert doubt < 0.01 + 15 * error


def test_sections_at_any_angle_keep_their_angles_and_the_doubt_says_so():
    before, after, doubt = solved(truth := mounted(0, np.pi), 3)
    np.testing.assert_array_equal(after.angle, before.angle)
    assert doubt > 0.7 * place_error(after, truth)


def test_a_twist_from_loose_matches_is_taken_out_with_a_warning_but_not_from_time_points(views, monkeypatch):
    truth = mounted(1, count=16)
    stack = views(np.stack([truth.shift.real, truth.shift.imag], 1), np.degrees(truth.angle), (64, 64))

    def twisted(*arguments):
        found = solve_chain(*arguments)
        shift, angle = found.transforms
        return found._replace(
            transforms=Transform(shift, angle + 0.1 * np.arange(16)), variances=np.tile([0, 0.1**2], (16, 1))
        )

    monkeypatch.setattr(estimation, "solve_chain", twisted)
    with pytest.warns(voxkit.VoxkitWarning) as said:
        found = voxkit.align(stack, model="rigid")
    assert any("twist and slant are in doubt" in str(one.message) for one in said)
    assert (found.angles - np.degrees(truth.angle)).std() < 3
    assert (found.angles[0], *found.shifts[0]) == (0, 0, 0)
    with pytest.warns(voxkit.VoxkitWarning, match="agree less"):
        kept = voxkit.align(voxkit.open(stack, axes="tyx"), model="rigid")
    assert (kept.angles - np.degrees(truth.angle)).std() > 15
