"""Comparing the detail of two slices where they overlap: how well it agrees under a transform, and how to improve that.

Each patch of each band is compared alone, at its own brightness and contrast, and has a say in proportion to how well
it correlates. So the bands and regions that two slices share decide, whichever those are, and noise, light and
whatever is in one slice only do not.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voxkit.kernels.jit import kernel
from voxkit.registration.patches import (
    COLUMNS,
    COUNT,
    COVARIANCE,
    CURVATURES,
    MEAN_A,
    MEAN_B,
    PATCH,
    SCRATCH,
    SYMMETRIC,
    VARIANCE_A,
    VARIANCE_B,
    load_patches,
    normal_equations,
)
from voxkit.registration.pyramid import Band
from voxkit.registration.transform import Transform

# A band's totals: slopes and curvatures as for a patch, the six products of the slopes, and these.
_SCATTER, _EVIDENCE, _PATCHES, _LOCAL_GAIN, _RESIDUAL, _TOTALS = 9, 15, 16, 17, 18, 19
_PIXEL_POWERS = np.array([1, 1, 0, *[2, 2, 1, 2, 1, 0] * 2, 0, 0, 0, 0])  # how each scales with the band's pixel
_CHANCE = 0.15  # the spread of the correlation between two unrelated patches
_MISFIT = 0.03  # of a patch's energy never matches: no patch may outweigh the rest for being nearly perfect


class OverlapFit(NamedTuple):
    transform: Transform
    evidence: float  # a log-likelihood ratio against unrelated slices, for which it is near 0
    coverage: float  # the share of the fixed slice's patches that could be compared
    significance: float  # the evidence against its spread by chance, over those bands where that is highest
    strain: float  # the share of the residual that would go if each patch could shift alone
    information: np.ndarray  # 3×3: the inverse covariance of (dy, dx, angle), up to a factor
    scatter: np.ndarray  # 3×3: the covariance of the patches' pull


@kernel
def _correlate_patches(
    fixed: np.ndarray,
    moving: np.ndarray,
    floors: tuple[float, float],
    patches: np.ndarray,
    geometry: tuple[complex, complex, complex],
    scratch: np.ndarray,
    table: np.ndarray,
) -> int:
    """Fill a row of `table` for each patch that overlaps, with its correlation as COVARIANCE. Returns how many."""
    (centre, turn, offset), count = geometry, 0
    for here in patches:
        sums = table[count]
        if load_patches(fixed, moving, here, turn, offset, scratch, sums):
            gains = 1 / math.sqrt(sums[VARIANCE_A] + floors[0]), 1 / math.sqrt(sums[VARIANCE_B] + floors[1])
            sums[COVARIANCE] = min(max(sums[COVARIANCE] * gains[0] * gains[1], -1.0), 1.0)
            normal_equations(scratch, (sums[MEAN_A], sums[MEAN_B]), gains, here - centre, sums)
            count += 1
    return count


@kernel
def _weigh_patches(table: np.ndarray, total: np.ndarray) -> None:
    mean = 0.0
    for sums in table:
        total[_PATCHES] += sums[COUNT] / PATCH**2
        mean += sums[COUNT] / PATCH**2 * sums[COVARIANCE]
    mean = max(mean / total[_PATCHES] - 2 * _CHANCE / math.sqrt(total[_PATCHES]), 0.0)
    for sums in table:
        found, share = sums[COVARIANCE], sums[COUNT] / PATCH**2
        ry, rx, yy, yx, xx = sums[0], sums[1], sums[CURVATURES], sums[CURVATURES + 1], sums[CURVATURES + 3]
        # Smooth patches and straight edges correlate by chance: they hold few independent values.
        freedom = 0.05 * share + 3 * math.sqrt(max(yy * xx - yx * yx, 0.0)) / PATCH**2
        total[_EVIDENCE] -= math.copysign(freedom, found) * math.log(1 - 0.9 * found * found)
        # One patch's correlation is a noisy guess: believe it only as far as it stands out from the band's.
        chance = _CHANCE * (1 - found * found) / math.sqrt(share)
        likely = max(min(max(mean, found - chance), found + chance), 0.0)
        weight = likely / (1 + _MISFIT - likely * likely)
        shared = (0.2 + 1.8 * likely) / (1 + likely)  # noise steepens gradients, yet adds no curvature
        for i in range(3):
            total[i] += weight * sums[i]
            for j in range(i, 3):
                total[CURVATURES + SYMMETRIC[i, j]] += weight * shared * sums[CURVATURES + SYMMETRIC[i, j]]
                total[_SCATTER + SYMMETRIC[i, j]] += weight * weight * sums[i] * sums[j]
        ridge = 0.02 * (yy + xx) + 1e-9
        yy, xx = yy + ridge, xx + ridge
        total[_LOCAL_GAIN] += weight * (ry * ry * xx - 2 * ry * rx * yx + rx * rx * yy) / (yy * xx - yx * yx)
        total[_RESIDUAL] += weight * 2 * sums[COUNT] * (1 - found)


def geometry_at(step: int, centre: complex, transform: Transform) -> tuple[complex, complex, complex]:
    """For a level: the centre of turning, and the turn and offset that lead from the fixed slice to the moving one."""
    back = transform.inverse()
    return centre / step, complex(np.exp(1j * back.angle)), complex(back.of(-centre) + centre) / step


@kernel
def _invert(curvature: np.ndarray, rigid: bool, out: np.ndarray) -> None:
    """By cofactors, as a call to LAPACK takes longer than comparing small slices."""
    ridge = 1e-4 * (curvature[0, 0] + curvature[1, 1]) + 1e-12
    a, b, d = curvature[0, 0] + ridge, curvature[0, 1], curvature[1, 1] + ridge
    c, e, f = (curvature[0, 2], curvature[1, 2], curvature[2, 2] + ridge) if rigid else (0.0, 0.0, 1.0)
    scale = 1 / (a * (d * f - e * e) + b * (c * e - b * f) + c * (b * e - c * d))
    out[0, 0], out[1, 1], out[2, 2] = (d * f - e * e) * scale, (a * f - c * c) * scale, (a * d - b * b) * scale * rigid
    out[0, 1] = out[1, 0] = (c * e - b * f) * scale
    out[0, 2] = out[2, 0] = (b * e - c * d) * scale
    out[1, 2] = out[2, 1] = (b * c - a * e) * scale


def invert(curvature: np.ndarray, rigid: bool) -> np.ndarray:
    """The 3×3 inverse over the free unknowns. A ridge keeps still what nothing decides, such as along stripes."""
    inverse = np.empty((3, 3))
    _invert(curvature, rigid, inverse)
    return inverse


def take_step(transform: Transform, step: np.ndarray, centre: complex, longest: float) -> tuple[Transform, float]:
    """`transform` and then at most `longest` pixels of (dy, dx, angle). Also the length asked for, in units of that."""
    shift = complex(step[0], step[1])
    length = math.hypot(abs(shift), step[2] * abs(centre) / 2) / longest
    return Transform(shift / max(length, 1), step[2] / max(length, 1)).after(transform), length


class Overlap:
    """The bands of two slices, ready to be compared. `centre` is the pixel that moves turn about."""

    def __init__(self, fixed: Sequence[Band], moving: Sequence[Band], centre: complex, rigid: bool) -> None:
        self._pairs = list(zip(fixed, moving, strict=False))
        self._centre, self._rigid = centre, rigid
        self._scratch = np.zeros(SCRATCH, np.float32)
        self._table = np.empty((max(len(band.patches) for band in fixed), COLUMNS))
        self._scales = np.array([[float(band.step)] for band, _ in self._pairs]) ** -_PIXEL_POWERS

    def improve(self, transform: Transform, level: int, steps: int, tolerance: float = 0.05) -> OverlapFit:
        """Gauss-Newton steps on the bands from `level` up, until one is below `tolerance` pixels of that band."""
        level = min(level, len(self._pairs) - 1)
        for _ in range(steps):
            sums = self._compare(transform, level)
            total = sums[-1]
            information = total[CURVATURES + SYMMETRIC]
            step = invert(information, self._rigid) @ total[:3]
            transform, length = take_step(transform, step, self._centre, 1 << level)
            if length < tolerance:
                break
        significance = (sums[:, _EVIDENCE] / np.sqrt(sums[:, _PATCHES] + 10)).max()
        coverage = total[_PATCHES] / max(sum(len(band.patches) for band, _ in self._pairs[level:]), 1)
        strain = total[_LOCAL_GAIN] / (total[_RESIDUAL] + 1e-9)
        return OverlapFit(
            transform, total[_EVIDENCE], coverage, significance, strain, information, total[_SCATTER + SYMMETRIC]
        )

    def _compare(self, transform: Transform, level: int) -> np.ndarray:
        """The running totals from the coarsest band down to `level`."""
        totals = np.zeros((len(self._pairs), _TOTALS))
        centre, turn, offset = geometry_at(1, self._centre, transform)
        for (a, b), total in zip(self._pairs[level:], totals[level:], strict=True):
            geometry = centre / a.step, turn, offset / a.step
            floors = a.floor, b.floor
            count = _correlate_patches(a.values, b.values, floors, a.patches, geometry, self._scratch, self._table)
            _weigh_patches(self._table[:count], total)
        return (totals * self._scales)[level:][::-1].cumsum(0)
