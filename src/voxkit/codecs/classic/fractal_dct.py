"""The `fractal-dct` codec, after Wang: each range maps from the domain centred on it, so nothing is searched.

The paper takes the DCT of both blocks, keeps the range's DC term and fits the scale to the other terms. The DCT is
orthonormal, so that is the fit of the blocks less their means, which is how it is computed here.
"""

import numpy as np

from voxkit.codecs.classic.range_maps import (
    FLAT_ERROR,
    MAPPED_ERROR,
    MEAN,
    QuadtreeLayout,
    centred_corner,
    encode_maps,
    halve_domain,
    maps_decoder,
    set_scale,
)
from voxkit.codecs.classic.slice_model import SliceDecoder, SliceModel
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Grid
from voxkit.kernels.jit import kernel, uint64

LAYOUT = QuadtreeLayout(smallest=2, window=0, rounds=8)


def encode(cubes: np.ndarray, grid: Grid, options: CodingOptions) -> Coded:
    return encode_maps(cubes, grid, options, SliceModel.fit(cubes, grid, options), LAYOUT, fit_centred)


def make_decoder(model: bytes, grid: Grid) -> SliceDecoder:
    return maps_decoder(SliceModel.read(model, grid), grid, LAYOUT)


def fit_centred(plane: np.ndarray, size: int, window: int, fits: np.ndarray) -> None:
    _fit(plane, _as_decoded(plane, fits) if size == 2 else plane, size, fits, np.empty((size, size), np.float32))


def _as_decoded(plane: np.ndarray, fits: np.ndarray) -> np.ndarray:
    """The smallest domains straddle 2×2 cells, and a decoder has their detail only as far as the means explain it.

    Fitted to detail that it lacks, the maps would make fine stripes worse with every further bit.
    """
    means, trial = _doubled(fits[..., MEAN]), fits.copy()
    _fit(plane, means, 2, trial, np.empty((2, 2), np.float32))
    unexplained = _around(trial[..., MAPPED_ERROR]) / (_around(trial[..., FLAT_ERROR]) + np.float32(0.01))
    return plane + (means - plane) * _doubled(unexplained.clip(0, 1))


def _doubled(cells: np.ndarray) -> np.ndarray:
    return cells.repeat(2, 1).repeat(2, 0)


def _around(cells: np.ndarray) -> np.ndarray:
    """Sums over 3×3."""
    padded = np.pad(cells, 1, "edge")
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]


@kernel
def _fit(plane: np.ndarray, domains: np.ndarray, size: int, fits: np.ndarray, halved: np.ndarray) -> None:
    for row in range(fits.shape[0]):
        for column in range(fits.shape[1]):
            top, left = row * size, column * size
            corner = centred_corner(top, size, plane.shape[0]), centred_corner(left, size, plane.shape[1])
            mean, product, energy = halve_domain(domains, corner[0], corner[1], size, halved), 0.0, 0.0
            for y in range(size):
                for x in range(size):
                    value = halved[uint64(y), uint64(x)] - mean
                    product += value * (plane[uint64(top + y), uint64(left + x)] - fits[row, column, MEAN])
                    energy += value * value
            set_scale(fits, row, column, product, energy)
