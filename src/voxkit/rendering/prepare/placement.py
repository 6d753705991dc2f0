"""Where one volume's voxels lie among another's."""

import itertools

import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.core.ngff import translation
from voxkit.core.source import Source
from voxkit.formats.common.affine import in_unit

_SWAP = [2, 1, 0, 3]


def patient_matrix(source: Source, unit: str | None) -> np.ndarray | None:
    """4×4, from the indices (z, y, x, 1) to right, anterior and superior, if the file tells."""
    affine = in_unit(source.meta, unit).affine
    if affine is None or not np.isfinite(affine).all() or np.linalg.matrix_rank(np.array(affine)[:3, :3]) < 3:
        return None
    return np.array(affine, float)[:, _SWAP]


def moved(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def scaling(factors: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
    """4×4, from the indices of voxels that merge so many to those of the finer ones."""
    matrix = np.diag([*np.asarray(factors, float), 1.0])
    matrix[:3, 3] = (np.asarray(factors) - 1) / 2 if origin is None else origin
    return matrix


def outer_corners(size: np.ndarray) -> np.ndarray:
    return np.array(list(itertools.product(*((-0.5, n - 0.5) for n in size))))


def _steps(source: Source, unit: str | None) -> np.ndarray | None:
    """A file that has no voxel size often says 1."""
    meta = in_unit(source.meta, unit)
    steps = np.array([meta.spacing.get(axis, 1.0) for axis in "zyx"])
    return steps if meta.units.get("x") or (steps != 1).any() else None


def placement(base: Source, layer: Source) -> np.ndarray:
    """4×4, from the indices of `base` to those of `layer`."""
    unit, sizes = base.meta.units.get("x"), [np.array(source.shape[2:]) for source in (base, layer)]
    (first, second), same = (
        (patient_matrix(source, unit) for source in (base, layer)),
        base.shape[2:] == layer.shape[2:],
    )
    steps, own_steps = _steps(base, unit), _steps(layer, unit)
    starts = [translation(in_unit(source.meta, unit)) for source in (base, layer)]
    start, own_start = (np.array([found.get(axis, 0.0) for axis in "zyx"]) for found in starts)
    # A layer of the same shape with no translation was most likely saved by a tool that drops it.
    shifted = own_start.any() or (start.any() and not same)
    if first is not None and second is not None:
        matrix = np.linalg.solve(second, first)
    elif first is None and second is None and shifted:
        steps, own_steps = (np.ones(3) if found is None else found for found in (steps, own_steps))
        matrix = scaling(steps / own_steps, (start - own_start) / own_steps)
    elif same and (steps is None or own_steps is None or np.allclose(steps, own_steps, rtol=0.01)):
        matrix = np.eye(4)
    elif first is None and second is None and steps is not None and own_steps is not None:
        # With equal extents, one was resampled from the other and their outer faces agree. Else first voxels do.
        ratio = steps / own_steps
        alike = (abs(sizes[0] * ratio - sizes[1]) < np.maximum(ratio, 1)).all()
        matrix = scaling(ratio, None if alike else np.zeros(3))
    else:
        shapes = ["×".join(map(str, size)) for size in sizes]
        raise VoxkitError(
            f"{layer.name} ({shapes[1]}) has no geometry to place it in {base.name} ({shapes[0]}); "
            "both need an orientation, or both only a voxel size, or else the same voxels"
        )
    for to_other, (size, other) in ((matrix, sizes), (np.linalg.inv(matrix), sizes[::-1])):
        corners = moved(to_other, outer_corners(size))
        if (corners.max(axis=0) <= -0.5).any() or (corners.min(axis=0) >= other - 0.5).any():
            raise VoxkitError(f"{layer.name} does not overlap {base.name}; register it to that volume first")
    return matrix
