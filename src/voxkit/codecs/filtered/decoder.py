"""Decoding filtered cubes."""

import dataclasses
import struct

import numpy as np

from voxkit.codecs.brick import Brick, pack_brick
from voxkit.codecs.filtered.features import CLASSES, FEATURES, apply_filter, padded
from voxkit.codecs.interface import Coded, Grid, Payloads
from voxkit.codecs.progressive.context_model import f32
from voxkit.codecs.progressive.decoder import clip_to_dtype, limits, read_wrapped, working_type
from voxkit.core.errors import DamageError
from voxkit.entropy.fields import FieldReader
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.scratch import scratch

WEIGHT_ONE, LARGEST_WEIGHT = 512, 4096
THRESHOLD = struct.Struct("<d")


class FilteredDecoder:
    """Like a `CubeDecoder`. At a reduced resolution the filter is left out."""

    def __init__(self, fields: FieldReader, grid: Grid, ranges: np.ndarray) -> None:
        self._codec, self._inner = read_wrapped(fields)
        self._grid, self._floats = grid, unrounded(grid)
        self._plain = self._codec.make_decoder(self._inner, grid, ranges)
        self._unrounded = self._codec.make_decoder(self._inner, self._floats, ranges)
        self.model, (self._threshold,) = self._plain.model, THRESHOLD.unpack(fields.raw(THRESHOLD.size))
        if not 1e-300 < self._threshold < 1e300:
            raise DamageError("its brick claims a filter that cannot be")
        sets = [fields.varint(CLASSES) for _ in range(grid.channels)]
        weights = [fields.signed(count * FEATURES, LARGEST_WEIGHT).reshape(count, FEATURES) for count in sets]
        self._weights = [
            np.ascontiguousarray(own[np.arange(CLASSES) % len(own)].T / WEIGHT_ONE, np.float32) if len(own) else None
            for own in weights
        ]
        with np.errstate(all="ignore"):
            self._bounds = limits(ranges, grid.dtype)

    def __call__(self, payloads: Payloads, numbers: np.ndarray, cubes: np.ndarray, factor: int = 1) -> None:
        if factor > 1:
            self._plain(payloads, numbers, cubes, factor)
            return
        floats = scratch("unfiltered", cubes.size, self._floats.dtype).reshape(cubes.shape)
        self._unrounded(payloads, numbers, floats)
        features = scratch("filter features", FEATURES * WIDTH, np.float32)
        changes, inverse = scratch("filter changes", 32**3, np.float32).reshape(32, 32, 32), 1 / self._threshold
        with np.errstate(all="ignore"):
            for at, number in enumerate(numbers.tolist()):
                extent = self._grid.extents[number]
                crop = tuple(map(slice, extent.tolist()))
                for channel, (weights, bounds) in enumerate(zip(self._weights, self._bounds[number], strict=True)):
                    values, out = floats[at, channel][crop], cubes[at, channel][crop]
                    special = values.copy() if self.model.specials else None
                    if weights is not None and bounds[0] < bounds[1]:
                        top = f32((bounds[1] - bounds[0]) * inverse)
                        apply_filter(padded(values, bounds[0], inverse), extent, top, weights, features, changes)
                        values += changes[crop] * values.dtype.type(self._threshold)
                    clip_to_dtype(values, bounds, out)
                    if special is not None:
                        np.copyto(out, special, "unsafe", ~np.isfinite(special))

    def unwrapped(self, brick: Brick) -> Brick:
        payloads = list(map(bytes, brick.payloads(np.arange(brick.grid.count))))
        return Brick.from_bytes(
            pack_brick(brick.grid, Coded(self._codec.name, bytes(self._inner), payloads), brick.ranges)
        )


def unrounded(grid: Grid) -> Grid:
    return dataclasses.replace(grid, dtype=working_type(grid.dtype))


def make_decoder(model: memoryview, grid: Grid, ranges: np.ndarray) -> FilteredDecoder:
    return FilteredDecoder(FieldReader(model), grid, ranges)
