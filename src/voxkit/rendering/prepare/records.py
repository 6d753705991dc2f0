"""The tables that the raycasting kernels and the shaders read."""

from typing import NamedTuple

import numpy as np

TABLE_SIZE = 4096
COMPOSITE, MAXIMUM, MEAN, OPACITY = range(4)  # an isosurface is composited from a table with one hard edge
NEAREST, LINEAR, COSINE, CUBIC = range(4)


class Optics(NamedTuple):
    mode: int
    interpolation: int
    shading: bool
    true_color: bool  # the channels add up to one colour, which their joint opacity scales
    normalize: bool
    tables: np.ndarray  # (channel, TABLE_SIZE, 4) uint16: red, green, blue and opacity
    scales: np.ndarray  # table entry = level × scale + shift; 0 for a hidden channel
    shifts: np.ndarray
    floors: np.ndarray  # for the mean, the level that is skipped; for opacity tracing, the entry that ends the skipping
    taps: np.ndarray  # the Gaussian along the ray
    fade: np.ndarray  # (2, steps): translucency to the power of each distance, and its running sum
    face_steps: float  # how deep a cut face stays unshaded
