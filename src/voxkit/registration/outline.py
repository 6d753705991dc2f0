"""Laying two slices over each other as wholes, by their plain squared difference.

Where a specimen tapers, no transform fits all its detail, and matching detail clings to one side. The plain difference
shares the misfit among all sides. It also places smooth blobs, which are larger than any patch.
"""

import numpy as np

from voxkit.kernels.jit import kernel
from voxkit.registration.overlap import geometry_at, invert, take_step
from voxkit.registration.patches import (
    COLUMNS,
    COUNT,
    COVARIANCE,
    CURVATURES,
    MEAN_A,
    MEAN_B,
    SCRATCH,
    SYMMETRIC,
    VARIANCE_A,
    VARIANCE_B,
    load_patches,
    normal_equations,
)
from voxkit.registration.pyramid import Band
from voxkit.registration.transform import Transform

_MOST_STEPS, _TOLERANCE = 20, 0.003


@kernel
def _difference_patches(
    fixed: np.ndarray,
    moving: np.ndarray,
    means: tuple[float, float],
    gains: tuple[float, float],
    patches: np.ndarray,
    geometry: tuple[complex, complex, complex],
    scratch: np.ndarray,
    table: np.ndarray,
) -> None:
    """Fill a row of `table` for each patch, with zeros if it does not overlap."""
    centre, turn, offset = geometry
    for patch, here in enumerate(patches):
        if load_patches(fixed, moving, here, turn, offset, scratch, table[patch]):
            normal_equations(scratch, means, gains, here - centre, table[patch])
        else:
            for column in range(COLUMNS):
                table[patch, column] = 0


def _levels(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each slice over the overlap, and the gain that gives it unit variance there."""
    shares, patch_means = table[:, COUNT] / max(table[:, COUNT].sum(), 1), table[:, [MEAN_A, MEAN_B]]
    means = shares @ patch_means
    variances = shares @ (table[:, [VARIANCE_A, VARIANCE_B]] + (patch_means - means) ** 2)
    return means, 1 / np.sqrt(variances + 1e-12)


def _share_of_light(table: np.ndarray, places: np.ndarray) -> float:
    """How much of the difference a smooth change of light would explain."""
    means, gains = _levels(table)
    a, b = ((table[:, [MEAN_A, MEAN_B]] - means) * gains).T
    inside = table[:, [VARIANCE_A, VARIANCE_B]] @ gains**2 - 2 * table[:, COVARIANCE] * gains.prod()
    y, x, root = places.real, places.imag, np.sqrt(table[:, COUNT])
    terms = np.stack([np.ones_like(y), y, x, y * y, x * x, x * y, (a + b) * y, (a + b) * x], 1) * root[:, None]
    explained = terms @ np.linalg.lstsq(terms, (b - a) * root)[0]
    return float(explained @ explained / (table[:, COUNT] @ (inside + (b - a) ** 2) + 1e-9))


def overlay(fixed: Band, moving: Band, transform: Transform, centre: complex, rigid: bool) -> tuple[Transform, float]:
    """The nearest move with the least difference, and the share of that difference that is due to light."""
    scratch, table = np.zeros(SCRATCH, np.float32), np.empty((len(fixed.patches), COLUMNS))
    scale = np.array([fixed.step, fixed.step, 1.0])

    def slopes(means: np.ndarray, gains: np.ndarray) -> np.ndarray:
        geometry = geometry_at(fixed.step, centre, transform)
        _difference_patches(
            fixed.values, moving.values, tuple(means), tuple(gains), fixed.patches, geometry, scratch, table
        )
        return table[:, :3].sum(0) / scale

    slopes(np.zeros(2), np.ones(2))
    slope = slopes(*_levels(table))
    inverse = invert(table.sum(0)[CURVATURES + SYMMETRIC] / np.outer(scale, scale), rigid)
    for _ in range(_MOST_STEPS):
        step = inverse @ slope
        transform, length = take_step(transform, step, centre, 2 * fixed.step)
        if length < _TOLERANCE:
            break
        step, before, slope = step / max(length, 1), slope, slopes(*_levels(table))
        # What only one slice holds makes Gauss-Newton steps far too short, so BFGS learns the true curvature.
        change = before - slope
        if (bend := change @ step) > 0:
            left = np.eye(3) - np.outer(step, change) / bend
            inverse = left @ inverse @ left.T + np.outer(step, step) / bend
    return transform, _share_of_light(table, fixed.patches * fixed.step / abs(centre) - centre / abs(centre))
