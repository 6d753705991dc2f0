"""The tables that the kernel and the shader for layers read.

A field is one drawn channel of one layer. A region is the part of space inside some planes.
"""

from typing import NamedTuple

import numpy as np

# The columns of `LayerOptics.fields`. The first three are channels of the cache: the field's own, the one whose
# gradient shades it, and the one with its labels or -1.
VALUES, SHAPE, LABELS, LAYER_BIT, INTERPOLATION, SHADED, TRUE_COLOR, ENDS_LAYER = range(8)
# Those of `LayerOptics.maps`: table entry = level × scale + shift, and the first and last entry that shows.
SCALE, SHIFT, FACE_SCALE, FACE_SHIFT, SHAPE_SCALE, FIRST_SHOWN, LAST_SHOWN = range(7)
# Those of `Regions.rows`. A layer shows inside all its regions that it keeps, and outside the others.
FIRST_PLANE, STOP_PLANE, REGION_BIT, KEEPS, HAS_FACES = range(5)

SKY, SUN, GLEAM = 0.55, 0.6, 0.1  # the shares of soft light
SHADOW_BIAS = 1.5  # light is looked up this many of its cells outside a surface, which would else shadow itself


class LayerOptics(NamedTuple):
    fields: np.ndarray  # (field, column) int32
    maps: np.ndarray  # (field, column) float32
    integrals: (
        np.ndarray
    )  # (field, TABLE_SIZE + 1): the running sum of optical depths of a step, as the bits of float32
    colors: np.ndarray  # (field, TABLE_SIZE, 4) uint16, by entry or by label, and not scaled by opacity
    faces: np.ndarray  # the same for cut faces, with their opacity
    channels: int  # of the cache
    normalize: bool
    fading: float  # the weight that the mean of the gradients along a ray loses with a step
    negligible: float  # a gradient with a smaller share in that mean is not computed


class Regions(NamedTuple):
    rows: np.ndarray  # (region, column) int32
    planes: np.ndarray  # (plane, 4): a point is inside where (z, y, x, 1) · plane ≥ 0


class Light(NamedTuple):
    """A coarse volume of light, with its axes in the order of the sun's sweep."""

    soft: bool  # otherwise there is a headlight, and the rest is unused
    cells: np.ndarray  # uint16: how much of the sun reaches each in the low byte, and of the sky in the high byte
    last: np.ndarray  # (3,) float32: the last cell that may be looked up
    to_cell: np.ndarray  # (3, 4), from a voxel's index
    from_view: np.ndarray  # (3, 3): from a direction as (forward, right, down) to one in cells
    toward: np.ndarray  # (2, 3): the direction to the sun as (forward, right, down), and that halfway to the camera
