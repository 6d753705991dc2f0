"""Maps of points that compose and invert: a matrix, of which a shift is one kind, and a field of displacements.

Points are arrays whose last axis holds (y, x) or (z, y, x).
"""

import dataclasses
from abc import ABC, abstractmethod

import numpy as np
from scipy import ndimage

STEEPEST = 0.95  # below a slope of 1 a field cannot fold, and its inverse is found by iteration


class PointMap(ABC):
    @abstractmethod
    def __call__(self, points: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def inverse(self) -> "PointMap": ...

    def after(self, first: "PointMap") -> "PointMap":
        return ChainedMap(first, self)


@dataclasses.dataclass(frozen=True, eq=False)
class ChainedMap(PointMap):
    first: PointMap
    second: PointMap

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.second(self.first(points))

    def inverse(self) -> PointMap:
        return ChainedMap(self.second.inverse(), self.first.inverse())


@dataclasses.dataclass(frozen=True, eq=False)
class MatrixMap(PointMap):
    matrix: np.ndarray  # on homogeneous coordinates

    def __call__(self, points: np.ndarray) -> np.ndarray:
        images = points @ self.matrix[:, :-1].T + self.matrix[:, -1]
        return images[..., :-1] / images[..., -1:]

    def inverse(self) -> "MatrixMap":
        return MatrixMap(np.linalg.inv(self.matrix))


@dataclasses.dataclass(frozen=True, eq=False)
class StackMap(PointMap):
    """Shifts z, and maps each plane alike."""

    dz: float
    plane: PointMap

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([points[..., :1] + self.dz, self.plane(points[..., 1:])], -1)

    def inverse(self) -> "StackMap":
        return StackMap(-self.dz, self.plane.inverse())


def shift_matrix(shift: np.ndarray | tuple[float, ...]) -> np.ndarray:
    matrix = np.eye(len(shift) + 1)
    matrix[:-1, -1] = shift
    return matrix


def rigid_matrix(shift: complex, angle: float) -> np.ndarray:
    """That of a `Transform`."""
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin, shift.real], [sin, cos, shift.imag], [0, 0, 1]])


def split_matrix(matrix: np.ndarray) -> tuple[complex, float, np.ndarray]:
    """The shift, the angle, and the change of shape that comes before those and keeps the origin where it is."""
    shift = MatrixMap(matrix)(np.zeros(2))
    rest = shift_matrix(-shift) @ matrix / matrix[2, 2]
    (a, b), (c, d) = rest[:2, :2] * (1, np.sign(np.linalg.det(rest[:2, :2])))
    angle = float(np.arctan2(c - b, a + d))
    return complex(*shift), angle, rigid_matrix(0j, -angle) @ rest


def grid_points(nodes: tuple[int, ...], frame: tuple[float, ...]) -> np.ndarray:
    """Where the nodes of a field lie: evenly from edge to edge of the frame."""
    axes = (np.linspace(-0.5, side - 0.5, count) for count, side in zip(nodes, frame, strict=True))
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def sample_grid(values: np.ndarray, frame: tuple[float, ...], points: np.ndarray, order: int = 1) -> np.ndarray:
    """(k, rows, columns) `values` at `grid_points`, interpolated as (..., k). Outside, they are as at the edge."""
    last = np.array(values.shape[1:]) - 1
    places = np.clip((points.reshape(-1, 2) + 0.5) * last / frame, 0, last).T
    planes = [ndimage.map_coordinates(plane, places, float, order, "nearest") for plane in values]
    return np.stack(planes, -1).reshape(*points.shape[:-1], len(values))


@dataclasses.dataclass(frozen=True, eq=False)
class FieldMap(PointMap):
    """Adds to each point a displacement that is bilinear between nodes."""

    displacements: np.ndarray  # (2, rows, columns), at `grid_points`
    frame: tuple[float, float]
    inverted: bool = False

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if not self.inverted:
            return points + sample_grid(self.displacements, self.frame, points)
        found = points
        for _ in range(400):
            before, found = found, points - sample_grid(self.displacements, self.frame, found)
            if not (np.abs(found - before) > 1e-7).any():
                break
        return found

    def inverse(self) -> "FieldMap":
        return dataclasses.replace(self, inverted=not self.inverted)

    def slopes(self) -> np.ndarray:
        """For each cell, the most by which the displacement changes over one pixel in any direction."""
        down, across = (
            np.diff(self.displacements.astype(float), axis=1 + axis) * (self.displacements.shape[1 + axis] - 1) / side
            for axis, side in enumerate(self.frame)
        )
        corners = [(y, x) for y in (down[..., :-1], down[..., 1:]) for x in (across[:, :-1], across[:, 1:])]
        norms = [np.hypot(a + d, c - b) + np.hypot(a - d, c + b) for (a, c), (b, d) in corners]
        return np.max(norms, 0) / 2
