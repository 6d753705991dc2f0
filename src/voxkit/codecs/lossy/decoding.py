"""Decoding transform-coded cubes, at full or at reduced resolution."""

import numpy as np

from voxkit.codecs.interface import Grid, Payloads
from voxkit.codecs.lossy.bases import Basis, basis_of
from voxkit.codecs.lossy.extras import restore_specials, unpack_corrections
from voxkit.codecs.lossy.model import MIX_SCALE, Model, split_payload
from voxkit.codecs.lossy.planes import decode_planes
from voxkit.codecs.lossy.scan import SEGMENTS
from voxkit.errors import DamageError
from voxkit.kernels.scratch import scratch
from voxkit.transforms import color, wavelet
from voxkit.transforms.matrices import apply_matrix
from voxkit.transforms.separable import SIZE, apply_stages, as_cube


def working_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float32 if dtype.itemsize <= 2 else np.float64)


def limits(ranges: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The ranges drawn in to values that the dtype has."""
    if dtype.kind == "f":
        ranges = ranges.clip(float(np.finfo(dtype).min), float(np.finfo(dtype).max))
        inner = ranges.astype(dtype)
        outside = np.stack([inner[..., 0] < ranges[..., 0], inner[..., 1] > ranges[..., 1]], axis=-1)
        return np.where(outside, np.nextafter(inner, inner[..., ::-1]), inner).astype(np.float64)
    least, most = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    inner = np.stack([np.ceil(ranges[..., 0]), np.floor(ranges[..., 1])], axis=-1)
    return inner.clip(float(least), float(most) if float(most) == most else np.nextafter(float(most), 0))


def settle(values: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> None:
    """Put a channel's values, which are spent, within its bounds and into the voxels' dtype."""
    np.clip(values, *bounds.astype(values.dtype), out=values)
    np.copyto(out, values if out.dtype.kind == "f" else np.rint(values, out=values), "unsafe")


class CubeDecoder:
    """A `Decoder` that also knows its brick's ranges, to which it holds the voxels."""

    def __init__(self, model: Model, grid: Grid, ranges: np.ndarray) -> None:
        self.model, self._grid = model, grid
        with np.errstate(all="ignore"):
            self._offsets, self._bounds = model.offsets(ranges), limits(ranges, grid.dtype)

    def __call__(self, payloads: Payloads, numbers: np.ndarray, cubes: np.ndarray, factor: int = 1) -> None:
        """With a `factor` of 2, 4 or 8, each cube is that much smaller along every axis."""
        data = payloads.data.copy()  # the kernel that also encodes takes only writable arrays
        spans = zip(numbers.tolist(), payloads.starts.tolist(), payloads.ends.tolist(), strict=True)
        with np.errstate(all="ignore"):
            for cube, (number, start, end) in zip(cubes, spans, strict=True):
                self._decode(data, start, end, number, factor, cube)

    def _decode(self, data: np.ndarray, start: int, end: int, number: int, factor: int, cube: np.ndarray) -> None:
        model, extent = self.model, tuple(self._grid.extents[number].tolist())
        parts = split_payload(model, number, data, start, end)
        cube = cube[(slice(None), *(slice(-(-size // factor)) for size in extent))]
        values = scratch("components", cube.size, working_type(cube.dtype)).reshape(cube.shape)
        for component, spans in enumerate(parts.streams):
            if planes := int(model.planes[number, component]):
                basis = basis_of(extent, model.palette[model.modes[number, component]], model.family)
                self._synthesise(basis, planes, data, spans, factor, values[component])
            else:
                values[component] = 0
        if model.mixing is not None and model.family.reversible:
            values = color.from_reversible(values)
        elif model.mixing is not None:
            values = apply_matrix((model.mixing / MIX_SCALE).astype(values.dtype), values)
        for channel, (offset, bounds) in enumerate(zip(self._offsets[number], self._bounds[number], strict=True)):
            values[channel] += values.dtype.type(offset)
            settle(values[channel], bounds, cube[channel])
        for channel, (first, stop) in enumerate(parts.corrections if factor == 1 else ()):
            if stop > first and model.spacing is not None:
                fixed = cube[channel] + unpack_corrections(data, first, stop, extent) * model.spacing
                settle(fixed, self._bounds[number, channel], cube[channel])
        if parts.specials:
            restore_specials(parts.specials, extent, factor, cube)

    def _synthesise(
        self, basis: Basis, planes: int, data: np.ndarray, spans: np.ndarray, factor: int, out: np.ndarray
    ) -> None:
        model, values, reversible = self.model, scratch("coefficients", SIZE, np.float32), self.model.family.reversible
        needed = spans[: max(1, SEGMENTS + 1 - factor.bit_length())]
        decode_planes(basis.scan, values, basis.weights if reversible else None, model.passes, planes, data, needed)
        values /= basis.weights
        if reversible:
            np.trunc(values, out=values)
        if reversible and factor == 1:
            out[:] = wavelet.inverse(as_cube(values, out.shape), wavelet.REVERSIBLE53, basis.levels)
            return
        apply_stages(basis.synthesis(factor), values, values)
        np.multiply(as_cube(values, out.shape), out.dtype.type(1 if reversible else model.unit), out=out)


def decoder(model: memoryview, grid: Grid, ranges: np.ndarray | None = None) -> CubeDecoder:
    if ranges is None:
        raise DamageError("its brick claims a lossy codec inside a lossless one")
    if any(edge < size and edge % 8 for edge, size in zip(grid.cube, grid.shape[2:], strict=True)):
        raise DamageError("its brick claims a cube size that its codec does not have")
    return CubeDecoder(Model.read(model, grid), grid, ranges)
