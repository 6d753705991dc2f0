"""United Imaging: grids of slices, and diffusion."""

import numpy as np

from voxkit.formats.dicom.acquisition import Acquisition
from voxkit.formats.dicom.tags import Private, Tags

_HEADER = "Image Private Header"
GRID_SLICES = Private(_HEADER, 0x00651051, "SQ")
_B_VALUE, _GRADIENT = Private(_HEADER, 0x00651009, "FD"), Private(_HEADER, 0x00651037, "FD")


def amend(acquisition: Acquisition, tags: Tags, shape: tuple[int, int]) -> None:
    if (b_value := tags.number(_B_VALUE)) is not None:
        acquisition.b_value = b_value
    gradient, directions = tags.numbers(_GRADIENT, 3), tags.numbers("ImageOrientationPatient", 6)
    if gradient and directions:  # it is along the image's axes
        x, y = np.reshape(directions, (2, 3))
        acquisition.gradient = tuple((np.array(gradient) @ [x, y, np.cross(x, y)]).tolist())
