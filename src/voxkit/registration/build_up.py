"""Taking out the twist and drift that the errors of matches add up to along a stack of sections.

Sections are mounted one by one, so their true angles and places scatter about one mean, while the errors of the steps
between them add up as a random walk. The routes between two slices differ by about as much as a step is wrong. A slow
change is taken out only if it is more than the scatter gives by chance, and no more than those errors can explain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from voxkit.registration.links import Link
from voxkit.registration.transform import Transform, wrapped

_FEWEST = 8  # slices that can show a trend
_SIGNIFICANT, _CERTAIN = 3.0, 7.0  # gains in log likelihood that chance gives about once in 100, and in 10,000
# Of a step's variance against that between routes. Routes share their slices, and so part of their errors.
_FACTORS = 2.0 ** np.arange(-6, 3)
_SHARES = 2.0 ** np.arange(-10, 1)  # of the steps' mean square, that are tried for the scatter and for true drift


class _Fit(NamedTuple):
    likelihood: float  # its logarithm
    errors: np.ndarray  # the most probable, of each step
    scatter: float  # the variance of the mounting


def step_variances(links: Sequence[Link], misses: np.ndarray, count: int) -> np.ndarray:
    """For the step to each slice, the mean square of what the links across it miss by, and at least the usual one."""
    squares, weights, crossing = np.zeros((3, count))
    for (fixed, moving, match), miss in zip(links, np.abs(misses), strict=True):
        steps = slice(fixed + 1, moving + 1)
        crossing[steps] += 1
        if moving > fixed + 1:  # the solution follows the nearest links, so they tell little
            squares[steps] += match.confidence * miss**2
            weights[steps] += match.confidence
    if not (checked := (crossing > 1) & (weights > 0)).any():
        return np.zeros(count)
    known = squares[checked] / weights[checked]
    variances = np.full(count, known.mean())
    variances[checked] = known
    return np.maximum(variances, np.median(known))


def _fit(steps: np.ndarray, errors: np.ndarray, drift: float = 0.0) -> _Fit:
    """With these variances of each step's error and of true drift, and the scatter that suits them best."""
    fits = []
    for scatter in np.mean(steps**2) * _SHARES:
        root = cholesky_banded([np.full(len(steps), -scatter), 2 * scatter + errors + drift])
        weighted = cho_solve_banded((root, False), steps)
        likelihood = -np.vdot(steps, weighted) / 2 - steps.shape[1] * np.log(root[1]).sum()
        fits.append(_Fit(likelihood, errors[:, None] * weighted, scatter))
    return max(fits, key=lambda fit: fit.likelihood)


def _walk(steps: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, float]:
    """The errors in (step, axis) `steps`, or zeros if none are seen to build up; and the variance left in a place."""
    if np.mean(steps**2) < 1e-20:
        return 0 * steps, 0.0
    still = _fit(steps, 0 * variances)
    walk = max((_fit(steps, factor * variances) for factor in _FACTORS), key=lambda fit: fit.likelihood)
    drift = max(_fit(steps, variances, share * np.mean(steps**2)).likelihood for share in _SHARES)
    before = np.arange(1, len(steps) + 1) / (len(steps) + 1)
    left = float(variances @ (before * (1 - before)))  # of a walk about its mean
    if drift > walk.likelihood + _SIGNIFICANT:
        return still.errors, left
    left = min(left, np.sqrt(walk.scatter * variances).mean() / 2)  # the mounting bounds it, however long the series
    return walk.errors * np.interp(walk.likelihood - still.likelihood, (_SIGNIFICANT, _CERTAIN), (0, 1)), left


def without_walk(
    transforms: Transform, placed: np.ndarray, variances: np.ndarray, radius: float
) -> tuple[Transform, float]:
    """`transforms` less the errors that have added up, and by how many pixels (RMS) their slow part is in doubt.

    `variances` has `step_variances` of shift and of angle. Slices that are not `placed` go with their neighbours.
    """
    known, numbers = np.flatnonzero(placed), np.arange(len(placed))
    if len(known) < _FEWEST:
        return transforms, 0.0

    def built_up(steps: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, float]:
        errors, left = _walk(steps, np.diff(np.cumsum(variances)[known]))
        path = np.array([np.interp(numbers, known, np.r_[0, np.cumsum(axis)]) for axis in errors.T])
        return path, (path.var(1) + left).sum()

    (twist,), of_angle = built_up(wrapped(np.diff(transforms.angle[known]))[:, None], variances[:, 1])
    shift = transforms.shift + np.r_[0, np.cumsum(np.diff(transforms.shift) * np.expm1(-1j * twist[1:]))]
    steps = np.diff(shift[known])
    (y, x), of_shift = built_up(np.stack([steps.real, steps.imag], 1), variances[:, 0] / 2)
    return Transform(shift - y - 1j * x, transforms.angle - twist), float(np.sqrt(of_shift + radius**2 * of_angle))
