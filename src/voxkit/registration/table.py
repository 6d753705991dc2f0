"""The transforms of a whole stack, as they are saved and applied."""

from typing import NamedTuple

import numpy as np

from voxkit.registration.point_maps import FieldMap, MatrixMap, PointMap, rigid_matrix, shift_matrix, split_matrix
from voxkit.registration.transform import wrapped

# Transforms are rounded to these before use, so a file holds them exactly; 3 would look like thousands.
DECIMALS, SHAPE_DECIMALS = 4, 12


class ShiftTable(NamedTuple):
    """One row for each slice. It is bent, then changed in shape about the centre of the frame, turned, and shifted."""

    shifts: np.ndarray  # (dy, dx) in pixels
    angles: np.ndarray  # degrees
    confidence: np.ndarray
    flagged: np.ndarray
    dz: np.ndarray | None = None  # in planes, of a time point or a channel
    shapes: np.ndarray | None = None  # 3×3 matrices that leave the centre where it is
    fields: np.ndarray | None = None  # the displacements of `FieldMap`s from the bent slice to the original

    def centred_matrix(self, number: int) -> np.ndarray:
        rigid = rigid_matrix(complex(*self.shifts[number]), np.radians(self.angles[number]))
        return rigid if self.shapes is None else rigid @ self.shapes[number]

    def matrix(self, number: int, frame: tuple[int, int]) -> np.ndarray:
        """On (y, x, 1) in pixels."""
        centre = (np.array(frame) - 1) / 2
        return shift_matrix(centre) @ self.centred_matrix(number) @ shift_matrix(-centre)

    def to_original(self, number: int, frame: tuple[int, int]) -> PointMap:
        """From the pixels of an aligned slice, in the frame that it came in."""
        back = MatrixMap(self.matrix(number, frame)).inverse()
        return back if self.fields is None else FieldMap(self.fields[number], frame).after(back)

    def with_matrices(self, matrices: np.ndarray) -> "ShiftTable":
        """With these `centred_matrix`es."""
        shifts, angles, shapes = map(np.array, zip(*map(split_matrix, matrices), strict=True))
        shapes[:, :, 2] = 0, 0, 1
        shapes = shapes.round(SHAPE_DECIMALS) + 0.0
        return self._replace(
            shifts=rounded(np.stack([shifts.real, shifts.imag], 1)),
            angles=rounded(np.degrees(wrapped(angles))),
            shapes=None if (shapes == np.eye(3)).all() else shapes,
        )

    def in_whole_pixels(self) -> "ShiftTable":
        return self._replace(shifts=np.rint(self.shifts) + 0.0, dz=None if self.dz is None else np.rint(self.dz) + 0.0)

    def rescaled(self, factor: float) -> "ShiftTable":
        """For slices that have `factor` times as many pixels along y and x."""
        units = np.array([factor, factor, 1])
        return self._replace(
            shifts=rounded(self.shifts * factor),
            shapes=None if self.shapes is None else (self.shapes * (units[:, None] / units)).round(SHAPE_DECIMALS),
            fields=None if self.fields is None else self.fields * np.float32(factor),
        )


def rounded(values: np.ndarray) -> np.ndarray:
    return values.round(DECIMALS) + 0.0  # adding 0 turns -0 into 0
