"""Where voxels lie in space, and which way is up."""

import itertools
from typing import Any

import numpy as np

from voxkit.core.source import Source
from voxkit.formats.common.affine import in_unit
from voxkit.rendering.prepare.projection import unit_vector
from voxkit.rendering.scene.look import Look


class Space:
    """Points are `matrix` @ (z, y, x): index × spacing, sheared along y and x where slices are tilted."""

    def __init__(self, source: Source) -> None:
        meta = in_unit(source.meta, source.meta.units.get("x"))
        self.size = np.array(source.shape[2:])
        self.matrix = np.diag([meta.spacing.get(axis, 1.0) for axis in "zyx"])
        self.edge = float(np.abs(np.diag(self.matrix))[self.size > 1 if self.size.max() > 1 else slice(None)].min())
        self.unit = meta.units.get("x")
        self.up, self.front = np.array([0.0, -1, 0]), np.array([-1.0, 0, 0])  # as an image viewer shows a slice
        self.mirrored = False  # the indices are left-handed in the patient, so the picture must be turned over
        self.oriented, self.patient = False, np.zeros((3, 3))  # the directions of right, anterior and superior
        extent = self.size * np.abs(np.diag(self.matrix))
        if meta.rgb and extent[0] > 0.3 * extent[1:].min():  # a tall pile of photographs stands, its first on top
            self.up, self.front = np.array([-1.0, 0, 0]), np.array([0.0, 1, 0])
        if meta.affine is not None and np.isfinite(meta.affine).all():
            turn, shear = np.linalg.qr(np.array(meta.affine)[:3, :3] * np.sign(np.diag(self.matrix))[::-1])
            if (abs(lengths := np.diag(shear)) > 1e-9 * abs(shear).max()).all():
                turn, shear = turn * np.sign(lengths), shear * np.sign(lengths)[:, None] / abs(lengths)
                self.matrix = np.where(abs(shear) > 1e-4, shear, 0)[::-1, ::-1] @ self.matrix
                self.front, self.up = turn[1:, ::-1]
                self.patient = turn[:, ::-1]
                self.mirrored, self.oriented = bool(np.linalg.det(turn) < 0), True
        self.inverse = np.linalg.inv(self.matrix)

    def _ends(self, look: Look | None) -> np.ndarray:
        ends = np.array([np.zeros(3), self.size - 1])
        return (np.transpose(look.crop) - [[0], [1]]).clip(*ends) if look and look.crop else ends

    def bounds(self, look: Look | None = None) -> np.ndarray:
        """(2, 3): the first and last index to show. They are voxel centres, but a single layer is one voxel thick.

        One that is cropped from an opaque block is a thin sheet, or its face would be half its neighbour's.
        """
        ends = self._ends(look)
        half = np.where((self.size > 1) & bool(look and look.preset == "solid"), 0.005, 0.5)
        return ends + np.where(ends[1] <= ends[0], [-half, half], 0)

    def flat_axis(self, look: Look | None = None) -> int | None:
        """That across which only one slice shows, if any."""
        first, last = self._ends(look)
        return int(np.argmax(last <= first)) if (last <= first).any() else None

    def is_cut(self, look: Look) -> bool:
        """Whether its crop or its planes remove anything."""
        corners = np.array(list(itertools.product(*self.bounds().T, [1])))
        return bool((self.planes(look) @ corners.T < 0).any())

    def corners(self, look: Look) -> np.ndarray:
        return np.array(list(itertools.product(*self.bounds(look).T))) @ self.matrix.T

    def planes(self, look: Look) -> np.ndarray:
        """(plane, 4): what shows has (z, y, x, 1) · plane ≥ 0, by index."""
        return np.vstack([box_planes(self.bounds(look)), *(self.plane(*cut) for cut in look.cut or ())])

    def plane(self, point: Any, normal: Any) -> np.ndarray:
        """The row that keeps what lies behind `point`, as seen along `normal`."""
        outward = unit_vector(normal) / self.edge
        return np.append(-outward @ self.matrix, outward @ point)


def box_planes(ends: np.ndarray) -> np.ndarray:
    return np.vstack([np.column_stack([np.eye(3), -ends[0]]), np.column_stack([-np.eye(3), ends[1]])])
