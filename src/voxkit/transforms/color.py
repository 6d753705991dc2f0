"""Transforms across channels, which lie along the first axis. Channels after red, green and blue pass through."""

import numpy as np

from voxkit.transforms.dct import dct_matrix
from voxkit.transforms.matrices import apply_matrix, column_norms, invert, principal_axes

_LUMA = (0.299, 0.587, 0.114)
MATRICES = {
    "none": np.eye(3),
    "opponent": dct_matrix(3),
    "yuv": np.array([_LUMA, (-0.147, -0.289, 0.436), (0.615, -0.515, -0.100)]),
    "yiq": np.array([_LUMA, (0.596, -0.274, -0.322), (0.212, -0.523, 0.311)]),
}


def synthesis_matrix(name: str, channels: int) -> np.ndarray:
    """From components to channels. Its columns have length 1, so an error costs the same in every component."""
    matrix = np.eye(channels)
    if channels >= 3:
        matrix[:3, :3] = invert(MATRICES[name])
    return matrix / column_norms(matrix)


def fitted_matrix(samples: np.ndarray) -> np.ndarray:
    """The synthesis matrix of the KLT of (channel, sample) values whose mean is zero."""
    products = samples[:, None].astype(np.float64) * samples
    return principal_axes(np.cumsum(products, axis=-1)[..., -1]).T


def to_components(channels: np.ndarray, synthesis: np.ndarray) -> np.ndarray:
    return apply_matrix(invert(synthesis), channels)


def to_channels(components: np.ndarray, synthesis: np.ndarray) -> np.ndarray:
    return apply_matrix(synthesis, components)


def to_reversible(channels: np.ndarray) -> np.ndarray:
    """YCoCg-R, which maps whole numbers to whole numbers. The dtype must be signed, with a bit to spare."""
    red, green, blue = channels[:3]
    orange = red - blue
    purple = blue + orange // 2
    return np.stack([purple + (green - purple) // 2, orange, green - purple, *channels[3:]])


def from_reversible(components: np.ndarray) -> np.ndarray:
    luma, orange, green_excess = components[:3]
    purple = luma - green_excess // 2
    blue = purple - orange // 2
    return np.stack([blue + orange, green_excess + purple, blue, *components[3:]])
