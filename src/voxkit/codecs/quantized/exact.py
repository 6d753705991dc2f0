"""Finding the voxels that are no measurements, and that an error bound therefore leaves as they are."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.ndimage import binary_dilation, binary_opening

from voxkit.codecs.interface import Grid
from voxkit.codecs.progressive.distortion import distances

Padding = tuple[float, float] | None

_TILE = 8
_SOLID = ((1, 3, 3), (3, 2, 2), (8, 1, 1))  # tiles along z, y and x: too many to be all zero by chance
_MOSTLY = 0.8  # of a value's voxels: if so many form regions, the rest are taken for their crumbs
_SPECKLED = 16  # edges for each lone voxel, below which the voxels of a value are noise and no region
_UNLIKELY = 14  # a patch is no accident if its chance is below e to the minus this: one in a million
_PATCHES = (8, 16, 32, 64, 128, 256, 512, 1024)  # voxels
_FRINGE = 2  # voxels beside a patch that go with it: the steps of a slanting edge


def find_exact(
    voxels: np.ndarray, grid: Grid, reach: Callable[[np.ndarray], np.ndarray], padding: Padding
) -> np.ndarray:
    """In a (t, z, y, x) channel: NaN and infinity, padding, saturated voxels, and masks of zero or the least value."""
    exact = ~np.isfinite(voxels) if voxels.dtype.kind == "f" else np.zeros(voxels.shape, bool)
    if padding is not None:
        exact |= (voxels >= np.float64(padding[0])) & (voxels <= np.float64(padding[1]))
    rest = voxels[~exact] if exact.any() else voxels
    if not rest.size:
        return exact
    low, high = float(rest.min()), float(rest.max())
    full_scale = high >= 127 and high % 1 == 0 and int(high).bit_count() == int(high).bit_length()
    if full_scale or high - low > 4 * reach(np.array(high)):
        exact |= voxels == rest.max()
    for value in np.unique(np.array([rest.min(), 0], voxels.dtype)):
        if (equal := voxels == value).any():
            margin = reach(np.array(value))
            alone = np.count_nonzero(distances(voxels, np.array([value])) <= margin) == np.count_nonzero(equal)
            exact |= equal if alone and margin >= 1 else _mask(equal, grid, value == rest.min())
    return exact


def _mask(equal: np.ndarray, grid: Grid, least: bool) -> np.ndarray:
    """Of the voxels that equal a value, those that form regions. In a dark stack most zeros are counts of photons."""
    mask, near_patches = equal & _near_solid(equal), functools.cache(functools.partial(_near_patches, equal))
    for number in range(grid.count):
        t, _, *space = grid.box(number)
        cube = equal[(t, *space)]
        if np.array_equal(cube, own := mask[(t, *space)]):
            continue
        if _is_region(cube[0], least):
            own[...] = cube
        elif size := _unlikely_size(cube[0]):
            own |= cube & near_patches(size)[(t, *space)]
    return equal if np.count_nonzero(mask) >= _MOSTLY * np.count_nonzero(equal) else mask


def _is_region(cube: np.ndarray, least: bool) -> bool:
    """Not speckled; nor, unless the value is the least, a thin contour where the signal crosses it."""
    across, down = cube[:, :, 1:] != cube[:, :, :-1], cube[:, 1:] != cube[:, :-1]
    lone = across[:, 1:-1, 1:] & across[:, 1:-1, :-1] & down[:, 1:, 1:-1] & down[:, :-1, 1:-1]
    edges = np.count_nonzero(across)
    return bool(_SPECKLED * np.count_nonzero(lone) <= edges and (least or np.count_nonzero(cube) >= edges))


def _unlikely_size(cube: np.ndarray) -> int:
    """How many voxels in a patch the cube's noise would not set by chance, or 0 if it might set any number.

    The chance is that of a set voxel's neighbour. A sheet raises that along two axes, so the least of the three counts.
    """
    lines = (cube.swapaxes(0, axis) for axis in range(3) if cube.shape[axis] > 1)
    chances = ((np.count_nonzero(own[1:] & own[:-1]) + 1) / (np.count_nonzero(own[1:] | own[:-1]) + 2) for own in lines)
    shared = min(chances, default=1.0)
    chance = 2 * shared / (1 + shared)
    return next((size for size in _PATCHES if size * math.log(chance) <= -_UNLIKELY), 0)


def _near_patches(equal: np.ndarray, size: int) -> np.ndarray:
    """In or beside a line or a flat rectangle of `size` voxels that is set throughout."""
    shapes: set[tuple[tuple[int, int], ...]] = {((axis, size),) for axis in (1, 2, 3)}
    for short, long in itertools.combinations(sorted((1, 2, 3), key=lambda axis: equal.shape[axis]), 2):
        if (side := min(equal.shape[short], math.isqrt(size))) > 1:
            shapes.add(((short, side), (long, -(-size // side))))
    found = np.zeros_like(equal)
    for sides in shapes:
        corners = equal
        for axis, length in sides:
            corners = _eroded(corners, axis, length)
        if corners.any():
            for axis, length in sides:
                corners = _dilated(corners, axis, length)
            found |= corners
    if not found.any():
        return found
    for axis in (1, 2, 3):
        found = _dilated(found, axis, 2 * _FRINGE + 1)
    return found[:, _FRINGE:-_FRINGE, _FRINGE:-_FRINGE, _FRINGE:-_FRINGE]


def _eroded(flags: np.ndarray, axis: int, length: int) -> np.ndarray:
    """Where a run of `length` starts; the axis gets shorter. Doubling is many times faster than scipy's filters."""
    flags, done = flags.swapaxes(0, axis), 1
    while step := min(done, length - done):
        flags, done = flags[step:] & flags[:-step], done + step
    return flags.swapaxes(0, axis)


def _dilated(flags: np.ndarray, axis: int, length: int) -> np.ndarray:
    """The runs of `length` that start at the flags; the axis gets longer."""
    widths = [(length - 1, length - 1) if own == axis else (0, 0) for own in range(flags.ndim)]
    return ~_eroded(~np.pad(flags, widths), axis, length)


def _near_solid(equal: np.ndarray) -> np.ndarray:
    """In or beside a large block that is set throughout."""
    height, width = equal.shape[2:]
    padded = np.pad(equal, ((0, 0), (0, 0), (0, -height % _TILE), (0, -width % _TILE)), "edge")
    rows = padded.view(np.uint64) == 0x0101010101010101
    tiles = rows.reshape(*rows.shape[:2], -1, _TILE, rows.shape[3]).all(axis=3)
    solid = np.logical_or.reduce([binary_opening(tiles, np.ones((1, *block), bool)) for block in _SOLID])
    solid = binary_dilation(solid, np.ones((1, 3, 3, 3), bool))
    return solid.repeat(_TILE, 2).repeat(_TILE, 3)[..., :height, :width]
