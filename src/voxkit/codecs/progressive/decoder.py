"""Decoding transform-coded cubes, at full or at reduced resolution."""

import functools
import itertools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from voxkit.codecs.codec import Codec
from voxkit.codecs.interface import Grid, Payloads
from voxkit.codecs.progressive.bases import basis_of
from voxkit.codecs.progressive.bit_planes import decode_planes
from voxkit.codecs.progressive.extras import restore_specials, unpack_corrections
from voxkit.codecs.progressive.model import MIX_SCALE, TransformModel, split_payloads
from voxkit.codecs.progressive.scan import SEGMENTS
from voxkit.codecs.registry import codec_of
from voxkit.core.errors import DamageError
from voxkit.core.geometry import Shape
from voxkit.entropy.fields import FieldReader
from voxkit.kernels.jit import int64, kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import float_bits, lane_numbers, lane_sum, load, select, store
from voxkit.kernels.scratch import scratch
from voxkit.transforms import color, wavelet
from voxkit.transforms.matrices import apply_matrix
from voxkit.transforms.separable import PLANE, ROW, SIZE, apply_stages, as_cube

_UNMIXED = np.ones(1, np.float32)
_ROUNDER = np.float32(1.5 * 2**23)  # adding it rounds to even, and leaves the integer in the low bits


# It takes a unit's planes and the spans of its streams, and returns its values in the layout of `transforms.separable`.
Synthesiser: TypeAlias = Callable[[int, list[list[int]]], np.ndarray]
_Unit: TypeAlias = Callable[[], np.ndarray]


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


def clip_to_dtype(values: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> None:
    """Put a channel's values, which are spent, within its bounds and into the voxels' dtype."""
    np.clip(values, *bounds.astype(values.dtype), out=values)
    np.copyto(out, values if out.dtype.kind == "f" else np.rint(values, out=values), "unsafe")


class CubeDecoder:
    """A `Decoder` that also knows its brick's ranges, to which it holds the voxels."""

    segments = SEGMENTS  # streams in a unit

    def __init__(self, model: TransformModel, grid: Grid, ranges: np.ndarray) -> None:
        self.model, self._grid = model, grid
        with np.errstate(all="ignore"):
            self._offsets, self._bounds = model.offsets(ranges), limits(ranges, grid.dtype)
            self._scale = working_type(grid.dtype).type(1 if model.family.reversible else model.unit)
        self._narrow = grid.dtype.kind != "f" and grid.dtype.itemsize <= 2
        self._narrow &= model.mixing is None or not model.family.reversible

    def __call__(self, payloads: Payloads, numbers: np.ndarray, cubes: np.ndarray, factor: int = 1) -> None:
        """With a `factor` of 2, 4 or 8, each cube is that much smaller along every axis."""
        model, data = self.model, payloads.data.copy()  # the kernel that also encodes takes only writable arrays
        parts, extents = (
            split_payloads(model, numbers, payloads, self.segments),
            list(map(tuple, self._grid.extents[numbers].tolist())),
        )
        # All that Python can do ahead is done ahead: between kernels it would run with cold caches.
        synthesiser = functools.cache(lambda extent, mode: self._synthesiser(extent, mode, data, factor))
        facts = zip(
            extents,
            *(own.tolist() for own in (model.planes[numbers], model.modes[numbers], parts.streams)),
            strict=True,
        )
        units: list[list[_Unit]] = [
            [
                functools.partial(synthesiser(extent, mode), planes, spans) if planes else _zeros
                for planes, mode, spans in zip(*rest, strict=True)
            ]
            for extent, *rest in facts
        ]
        corrected = model.spacing is not None and factor == 1
        with np.errstate(all="ignore"):
            if self._narrow:
                self._decode_narrow(numbers, units, factor, cubes)
            else:
                for number, own, cube, extent in zip(numbers, units, cubes, extents, strict=True):
                    self._decode_any(number, own, _cropped(cube, extent, factor))
            for at, channel in np.argwhere(np.diff(parts.corrections)[..., 0]) if corrected else ():
                out = _cropped(cubes[at], extents[at], 1)[channel]
                start, end = parts.corrections[at, channel].tolist()
                counts = unpack_corrections(data, start, end, extents[at])
                clip_to_dtype(out + counts * (model.spacing or 0), self._bounds[numbers[at], channel], out)
        for at in np.flatnonzero(np.diff(parts.specials)) if model.specials else ():
            packed = data[slice(*parts.specials[at])].tobytes()
            restore_specials(packed, extents[at], factor, _cropped(cubes[at], extents[at], factor))

    def _synthesiser(self, extent: Shape, mode: int, data: np.ndarray, factor: int) -> Synthesiser:
        """For units of this extent, with the palette's mode of this number."""
        basis, segments = (
            basis_of(extent, self.model.palette[mode], self.model.family),
            max(1, SEGMENTS + 1 - factor.bit_length()),
        )
        values = scratch("coefficients", SIZE, np.float32)

        def synthesise(planes: int, spans: list[list[int]]) -> np.ndarray:
            decode_planes(basis, values, self.model.passes, planes, data, np.array(spans[:segments]))
            if basis.whole:
                np.trunc(values, out=values)
            if basis.whole and factor == 1:
                cube = as_cube(values, extent)
                cube[:] = wavelet.inverse(cube, wavelet.REVERSIBLE53, basis.levels)
            else:
                apply_stages(basis.synthesis(factor), values, values)
            return values

        return synthesise

    def _decode_narrow(self, numbers: np.ndarray, units: list[list[_Unit]], factor: int, cubes: np.ndarray) -> None:
        """What `_decode_any` gives, for 8- and 16-bit integers."""
        facts = np.empty((*cubes.shape[:2], 6), np.float32)
        facts[..., 0], facts[..., 1:3] = self._offsets[numbers], self._bounds[numbers]
        facts[..., 3:] = -(-self._grid.extents[numbers, None] // factor)
        outs = cubes.view(f"u{cubes.itemsize}")
        if self.model.mixing is None:
            each = itertools.chain.from_iterable(units), facts.reshape(-1, 6), outs.reshape(-1, *cubes.shape[2:])
            for unit, own, out in list(zip(*each, strict=True)):
                _clip_narrow(unit(), self._scale, _UNMIXED, own, out)
            return
        mixing, used = (self.model.mixing / MIX_SCALE).astype(np.float32), cubes.shape[2] * PLANE
        components = scratch("components", len(mixing) * SIZE, np.float32)
        for cube_units, cube_facts, cube in zip(units, facts, outs, strict=True):
            for start, unit in zip(range(0, components.size, SIZE), cube_units, strict=True):
                components[start : start + used] = unit()[:used]
            for shares, own, out in zip(mixing, cube_facts, cube, strict=True):
                _clip_narrow(components, self._scale, shares, own, out)

    def _decode_any(self, number: int, units: list[_Unit], cube: np.ndarray) -> None:
        model, components = self.model, scratch("components", cube.size, working_type(cube.dtype)).reshape(cube.shape)
        for unit, out in zip(units, components, strict=True):
            np.multiply(as_cube(unit(), out.shape), self._scale, out=out)
        if model.mixing is not None and model.family.reversible:
            components = color.from_reversible(components)
        elif model.mixing is not None:
            components = apply_matrix((model.mixing / MIX_SCALE).astype(components.dtype), components)
        for channel, offset, bounds, out in zip(
            components, self._offsets[number], self._bounds[number], cube, strict=True
        ):
            channel += channel.dtype.type(offset)
            clip_to_dtype(channel, bounds, out)


@functools.cache
def _zeros() -> np.ndarray:
    return np.zeros(SIZE, np.float32)


def _cropped(cube: np.ndarray, extent: Shape, factor: int) -> np.ndarray:
    return cube[(slice(None), *(slice(-(-size // factor)) for size in extent))]


@kernel
def _clip_narrow(values: np.ndarray, scale: float, shares: np.ndarray, facts: np.ndarray, out: np.ndarray) -> None:
    """A channel, from its `shares` of the components. `facts` are its offset, its bounds and its extent.

    A row's last lanes may spill into the next row, which comes later.
    """
    offset, low, high, (_, height, width) = facts[0], facts[1], facts[2], out.shape
    first, count, rows, columns = shares[0], shares.size, int64(facts[4]), int64(facts[5])
    for z in range(int64(facts[3])):
        for y in range(rows):
            for x in range(0, columns, WIDTH):
                source, at = z * PLANE + y * ROW + x, (z * height + y) * width + x
                mixed = load(values, source) * scale * first
                for component in range(1, count):
                    mixed += load(values, source + component * SIZE) * scale * shares[component]
                whole = float_bits(min(max(mixed + offset, low), high) + _ROUNDER)
                if at + WIDTH <= out.size:
                    store(out, at, whole)
                    continue
                for lane in range(min(width - x, WIDTH)):
                    out[z, y, x + lane] = lane_sum(select(lane_numbers() == lane, whole, 0))


def read_wrapped(fields: FieldReader) -> tuple[Codec, memoryview]:
    """The codec and the model of the transform-coded brick within a wrapper's."""
    codec = codec_of(fields.varint())
    if not codec.progressive or codec.wrapper:
        raise DamageError("its brick claims an inner codec that its codec does not have")
    return codec, fields.string()


def checked_ranges(grid: Grid, ranges: np.ndarray | None) -> np.ndarray:
    """Those of a brick that can be transform-coded."""
    if ranges is None:
        raise DamageError("its brick claims a lossy codec inside a lossless one")
    if any(edge < size and edge % 8 for edge, size in zip(grid.cube, grid.shape[2:], strict=True)):
        raise DamageError("its brick claims a cube size that its codec does not have")
    return ranges


def make_decoder(model: memoryview, grid: Grid, ranges: np.ndarray | None = None) -> CubeDecoder:
    ranges = checked_ranges(grid, ranges)
    return CubeDecoder(TransformModel.read(model, grid), grid, ranges)
