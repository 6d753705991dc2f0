"""A brick made ready for transforms: each cube less its mean, with decorrelated channels."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Grid
from voxkit.codecs.progressive.decoder import working_type
from voxkit.codecs.progressive.model import MEAN_STEPS, MIX_SCALE, REVERSIBLE_UNIT, cube_offsets
from voxkit.codecs.ranges import measure_ranges, stored_ranges
from voxkit.core.geometry import Shape
from voxkit.kernels.scratch import scratch
from voxkit.transforms import color
from voxkit.transforms.matrices import apply_matrix, invert
from voxkit.transforms.separable import SIZE, as_cube

Item = TypeVar("Item")

_RANGE_BITS = 20  # of a voxel's range above the unit; a transform adds up to ten
_COLOR_SAMPLE = 24  # cubes
_WORTH_MIXING = 0.9  # of the variances' geometric mean


class Components:
    def __init__(self, voxels: np.ndarray, grid: Grid, options: CodingOptions, base: float = 1.0) -> None:
        """The thresholds of the planes will be `base` times powers of two."""
        self.grid, self._voxels, self.reversible = grid, voxels, options.reversible
        self.cubes = [voxels[grid.box(number)][0] for number in range(grid.count)]
        exact, centres = self._measure()
        self.ranges = stored_ranges(exact)
        halves = self.ranges[..., 1] / 2 - self.ranges[..., 0] / 2
        shares = np.divide(centres / 2 - self.ranges[..., 0] / 2, halves, out=np.zeros_like(halves), where=halves > 0)
        self.means = np.rint(shares.clip(0, 1) * MEAN_STEPS).astype(np.int64)
        self._offsets = cube_offsets(self.ranges, self.means, self.reversible)
        self.varied = np.flatnonzero((halves > 0).any(axis=1)).tolist()
        least = -100 if working_type(grid.dtype) == np.float32 else -1000
        exponent = max(least, math.frexp(float(halves.max()))[1] + 1 - _RANGE_BITS)
        self.unit = REVERSIBLE_UNIT if self.reversible else math.ldexp(base, exponent)
        self.mixing: np.ndarray | None = None
        if grid.channels > 1 and self.varied and options.color != "none":
            self._choose_mixing(options.color)

    def _measure(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cube's range and, from a lattice of its voxels, its mean."""
        grid, voxels = self.grid, self._voxels
        if grid.dtype.kind == "f":
            self.finite = [bool(np.isfinite(cube).all()) for cube in self.cubes]
            ranges = np.concatenate([measure_ranges(cube[None]) for cube in self.cubes])
        else:
            self.finite = [True] * grid.count
            ranges = np.stack([_by_cube(ends, voxels, grid.cube) for ends in (np.minimum, np.maximum)], -1)
        steps = [1, *(4 if edge == 32 else 1 for edge in grid.cube[1:])]
        lattice = voxels[..., :: steps[0], :: steps[1], :: steps[2]].astype(np.float64)
        good, cube = np.isfinite(lattice), tuple(edge // step for edge, step in zip(grid.cube, steps, strict=True))
        sums, counts = (
            _by_cube(np.add, part, cube) for part in (np.where(good, lattice, 0) * 2.0**-16, good * 2.0**-16)
        )
        return ranges.astype(np.float64), sums / counts.clip(2.0**-16)

    def _choose_mixing(self, name: str) -> None:
        channels = self.grid.channels
        if name in color.MATRICES and not self.reversible:
            matrix = color.synthesis_matrix(name, channels)
        else:
            steps = np.concatenate([_steps(self.components(n)) for n in self.sample(_COLOR_SAMPLE)], axis=1)
            if self.reversible and channels < 3:
                return
            matrix = np.eye(channels) if self.reversible else color.fitted_matrix(steps)
            mixed = color.to_reversible(steps) if self.reversible else apply_matrix(matrix.T, steps)
            if name == "auto" and _spread(mixed) >= math.prod([_WORTH_MIXING] * channels) * _spread(steps):
                return
        self.mixing = np.rint(matrix * MIX_SCALE)
        self._unmixing = invert(self.mixing / MIX_SCALE).astype(np.float32)

    def sample(self, count: int) -> list[int]:
        return spread_sample(self.varied, count)

    def extent(self, number: int) -> Shape:
        return self.cubes[number].shape[1:]

    def components(self, number: int) -> np.ndarray:
        """(component, z, y, x) as float32, valid until this thread's next call. NaN and infinity become 0."""
        cube, kind = self.cubes[number], working_type(self.grid.dtype)
        values = scratch("unit values", cube.size, kind).reshape(cube.shape)
        scale = kind.type(1 if self.reversible else 1 / self.unit)
        with np.errstate(all="ignore"):
            np.multiply(cube, scale, out=values, casting="unsafe")
            values -= (self._offsets[number].astype(kind) * scale)[:, None, None, None]
            values = values.astype(np.float32, copy=False)
        if self.grid.dtype.kind == "f":
            np.nan_to_num(values, copy=False, posinf=0, neginf=0)
        if self.mixing is None:
            return values
        return color.to_reversible(values) if self.reversible else apply_matrix(self._unmixing, values)


def spread_sample(cubes: Sequence[Item], count: int) -> list[Item]:
    """About `count` of them, spread evenly but in no step with the brick's rows."""
    places = (np.arange(min(count, len(cubes))) * 0.6180339887498949 + 0.5) % 1 * len(cubes)
    return list(cubes) if count >= len(cubes) else [cubes[place] for place in sorted(set(map(int, places)))]


def _by_cube(operation: np.ufunc, voxels: np.ndarray, cube: Shape) -> np.ndarray:
    """(cube, channel): a reduction over each cube."""
    for axis, edge in enumerate(cube, 2):
        parts = np.split(voxels, range(edge, voxels.shape[axis], edge), axis)
        voxels = np.stack([operation.reduce(part, axis) for part in parts], axis)
    return np.moveaxis(voxels, 1, -1).reshape(-1, voxels.shape[1])


def _steps(components: np.ndarray) -> np.ndarray:
    """Differences between neighbours, which is where the bits go."""
    flat = components.reshape(len(components), -1)
    stride = flat.shape[1] // 1024 | 1
    return (flat[:, 1::stride] - flat[:, :-1:stride]).astype(np.float64)


def _spread(steps: np.ndarray) -> float:
    return math.prod(np.cumsum(np.pad(steps * steps, ((0, 0), (1, 0)), constant_values=1e-9), axis=1)[:, -1].tolist())


def lay_out(component: np.ndarray) -> np.ndarray:
    flat = scratch("unit", SIZE, np.float32)
    as_cube(flat, component.shape)[:] = component
    return flat
