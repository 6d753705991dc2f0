"""The `fractal-dct` codec, after Wang: each range maps from the domain centred on it, so nothing is searched.

The paper takes the DCT of both blocks, keeps the range's DC term and fits the scale to the other terms. The DCT is
orthonormal, so that is the fit of the blocks less their means, which is how it is computed here.
"""

import numpy as np

from voxkit.codecs.classic.frame import Frame, SliceDecoder
from voxkit.codecs.classic.range_maps import (
    MEAN,
    Layout,
    centred_corner,
    encode_maps,
    halve_domain,
    maps_decoder,
    set_scale,
)
from voxkit.codecs.interface import Coded, Grid, Options
from voxkit.kernels.jit import kernel, uint64

LAYOUT = Layout(smallest=2, window=0, rounds=8)


def encode(cubes: np.ndarray, grid: Grid, options: Options) -> Coded:
    return encode_maps(cubes, grid, options, Frame.fit(cubes, grid, options), LAYOUT, fit_centred)


def decoder(model: bytes, grid: Grid) -> SliceDecoder:
    return maps_decoder(Frame.read(model, grid), grid, LAYOUT)


def fit_centred(plane: np.ndarray, size: int, window: int, fits: np.ndarray) -> None:
    _fit(plane, _blurred(plane) if size == 2 else plane, size, fits, np.empty((size, size), np.float32))


def _blurred(plane: np.ndarray) -> np.ndarray:
    """Mostly the means of 2×2 cells. The smallest domains straddle cells, whose detail a decoder knows only in part."""
    means = (plane[0::2, 0::2] + plane[0::2, 1::2] + plane[1::2, 0::2] + plane[1::2, 1::2]) * np.float32(0.25)
    return (plane + 7 * means.repeat(2, 0).repeat(2, 1)) / 8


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
