"""What a transform-coded brick stores besides its streams, and how a cube's payload is laid out."""

import dataclasses
import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voxkit.codecs.interface import Grid, Payloads
from voxkit.codecs.progressive.bases import BLOCKS, DYADIC, MOST_DEPTH, Axis, Family, Mode
from voxkit.codecs.progressive.bit_planes import PASSES, PLANES
from voxkit.codecs.progressive.scan import SEGMENTS
from voxkit.codecs.variants import BLOCK_BASES, WAVELETS
from voxkit.core.errors import DamageError, UsageError
from voxkit.entropy.fields import FieldReader, FieldWriter
from voxkit.kernels.jit import int64, kernel
from voxkit.transforms.separable import EDGE

MEAN_STEPS = 128
MIX_SCALE = 127
MOST_MODES = 64
REVERSIBLE_UNIT = 0.5  # its weights are twice the lengths of the basis vectors
_SPECIALS, _BOUNDED, _MIXED = 1, 2, 4
_LIFTINGS = (*WAVELETS, "taps")


@dataclasses.dataclass(frozen=True)
class TransformModel:
    family: Family
    unit: float  # the threshold of the last plane, in the voxels' units
    passes: int  # decoding stops after this many
    mixing: np.ndarray | None  # from components to channels, times `MIX_SCALE`; with cdf53 any means YCoCg-R
    palette: tuple[Mode, ...]
    modes: np.ndarray  # (cube, component): numbers in the palette
    planes: np.ndarray  # (cube, component): the bit length of the largest coefficient, 0 where nothing is coded
    means: np.ndarray  # (cube, channel): what is taken off before the transform, in `MEAN_STEPS` of the cube's range
    growth: np.ndarray  # the rounded square root of the bytes that each of the last passes adds
    specials: bool = False  # payloads say which voxels are NaN or infinite
    spacing: float | None = None  # of the corrections, where there is an error bound

    @property
    def first_level(self) -> int:
        return first_level(self.unit)

    @property
    def threshold(self) -> float:
        """About the least coefficient that the brick keeps."""
        return self.unit * threshold_after(self.passes)

    def offsets(self, ranges: np.ndarray) -> np.ndarray:
        return cube_offsets(ranges, self.means, self.family.reversible)

    def to_bytes(self) -> bytes:
        fields, family = FieldWriter(), self.family
        flags = _SPECIALS * self.specials + _BOUNDED * (self.spacing is not None) + _MIXED * (self.mixing is not None)
        fields.varint(flags, _LIFTINGS.index(family.lifting), BLOCK_BASES.index(family.blocks), self.passes)
        fields.raw(np.array([self.unit, *family.taps, *[self.spacing] * (self.spacing is not None)], "<f8").tobytes())
        fields.raw(np.array(family.variograms, "<u2").tobytes())
        fields.raw(b"" if self.mixing is None else self.mixing.astype(np.int8).tobytes())
        fields.varint(len(self.palette), *(8 * kind + depth for mode in self.palette for kind, depth in mode))
        fields.signed(np.diff(self.planes.T.ravel(), prepend=0))
        fields.unsigned(self.modes[self.planes > 0] if len(self.palette) > 1 else [])
        fields.unsigned(self.means.T)
        fields.varint(self.growth.size)
        fields.unsigned(self.growth)
        return bytes(fields.data)

    @classmethod
    def read(cls, data: bytes | memoryview, grid: Grid) -> "TransformModel":
        fields, channels, units = FieldReader(data), grid.channels, grid.count * grid.channels
        flags, lifting = fields.varint(7), _LIFTINGS[fields.varint(len(_LIFTINGS) - 1)]
        blocks, passes = BLOCK_BASES[fields.varint(len(BLOCK_BASES) - 1)], fields.varint(PASSES)
        unit = _read_float(fields)
        taps = tuple(_read_float(fields) for _ in range(4 * (lifting == "taps")))
        spacing = _read_float(fields) if flags & _BOUNDED else None
        variograms = np.frombuffer(fields.raw(6 * (EDGE - 1) * (blocks == "klt")), "<u2").reshape(3, -1)
        family = Family(lifting, blocks, taps, tuple(map(tuple, variograms.tolist())))
        mixing = np.frombuffer(fields.raw(channels**2), np.int8).reshape(channels, -1) if flags & _MIXED else None
        palette = tuple(tuple(_read_axis(fields) for _ in range(3)) for _ in range(fields.varint(MOST_MODES)))
        planes = np.cumsum(fields.signed(units, PLANES)).reshape(channels, -1).T
        modes = np.zeros(planes.shape, np.int64)
        if len(palette) > 1:
            modes[planes > 0] = fields.unsigned(int(np.count_nonzero(planes > 0)), len(palette) - 1)
        means = fields.unsigned(units, MEAN_STEPS).reshape(channels, -1).T
        growth = fields.unsigned(fields.varint(passes), 1 << 16)
        model = cls(
            family, unit, passes, mixing, palette, modes, planes, means, growth, bool(flags & _SPECIALS), spacing
        )
        if not model._fits(grid):
            raise DamageError("its brick claims a transform that cannot be")
        return model

    def _fits(self, grid: Grid) -> bool:
        try:
            self.family.filters()
        except (UsageError, OverflowError):
            return False
        if self.family.reversible and (
            any(axis.kind != DYADIC for mode in self.palette for axis in mode)
            or (self.mixing is not None and grid.channels < 3)
        ):
            return False
        in_range = self.planes.min() >= 0 and self.planes.max() <= PLANES and self.unit > 0 and max(grid.cube) <= EDGE
        return bool(self.palette and in_range and (grid.dtype.kind == "f" or not self.specials))


def first_level(unit: float) -> int:
    """The level before a brick's first pass. Levels count passes alike in all bricks: 3m ends the plane near 2⁻ᵐ."""
    return -PASSES - 3 * (math.frexp(unit)[1] - 1)


def threshold_after(passes: float) -> float:
    """In units, and evenly between the planes."""
    planes_left = PLANES - min(max(passes, 0), PASSES) / 3
    return math.ldexp(1 + planes_left % 1, int(planes_left))


def cube_offsets(ranges: np.ndarray, means: np.ndarray, whole: bool) -> np.ndarray:
    shares = means / MEAN_STEPS
    offsets = ranges[..., 0] * (1 - shares) + ranges[..., 1] * shares
    return np.rint(offsets) if whole else offsets


def _read_float(fields: FieldReader) -> float:
    (value,) = struct.unpack("<d", fields.raw(8))
    if not math.isfinite(value):
        raise DamageError("a header field is out of range")
    return float(value)


def _read_axis(fields: FieldReader) -> Axis:
    axis = Axis(*divmod(fields.varint(8 * BLOCKS + MOST_DEPTH), 8))
    if axis.depth > MOST_DEPTH:
        raise DamageError("its brick claims a transform that cannot be")
    return axis


class PayloadParts(NamedTuple):
    """Where the parts of some cubes' payloads start and end in their data."""

    specials: np.ndarray  # (cube, 2)
    corrections: np.ndarray  # (cube, channel, 2): the number of planes in one byte, then a stream
    streams: np.ndarray  # (cube, component, segment, 2)


def join_payload(model: TransformModel, specials: bytes, streams: Sequence[bytes]) -> bytes:
    """`streams` are those of the cube's coded components."""
    parts = [*[specials] * model.specials, *streams]
    if not any(parts):
        return b""
    fields = FieldWriter()
    fields.varint(*map(len, parts[:-1]))
    return b"".join([fields.data, *parts])


def split_payloads(
    model: TransformModel, numbers: np.ndarray, payloads: Payloads, segments: int = SEGMENTS
) -> PayloadParts:
    channels = model.planes.shape[1]
    present = np.empty((numbers.size, 1 + channels + segments * channels), bool)
    present[:, 0], present[:, 1 : 1 + channels] = model.specials, model.spacing is not None
    present[:, 1 + channels :] = (model.planes[numbers] > 0).repeat(segments, axis=1)
    spans = np.zeros((*present.shape, 2), np.int64)
    if not _find_parts(payloads.data, payloads.starts.copy(), payloads.ends.copy(), present, spans):
        raise DamageError("a cube does not decode to its own length")
    streams = np.ascontiguousarray(spans[:, 1 + channels :]).reshape(numbers.size, channels, segments, 2)
    return PayloadParts(spans[:, 0], spans[:, 1 : 1 + channels], streams)


@kernel
def _find_parts(data: np.ndarray, starts: np.ndarray, ends: np.ndarray, present: np.ndarray, spans: np.ndarray) -> bool:
    """A payload is empty, or the lengths of all its parts but the last, then the parts."""
    for cube in range(starts.size):
        at, end, last = starts[cube], ends[cube], -1
        for part in range(present.shape[1] if end > at else 0):
            if present[cube, part] and last >= 0:
                for shift in range(0, 35, 7):
                    if at == end:
                        return False
                    spans[cube, last, 1] |= (int64(data[at]) & 127) << shift
                    at += 1
                    if data[at - 1] < 128:
                        break
            last = part if present[cube, part] else last
        for part in range(last + 1):
            stop = end if part == last else at + spans[cube, part, 1]
            if stop > end:
                return False
            spans[cube, part, 0], spans[cube, part, 1], at = at, stop, stop
        if at != end:
            return False
    return True
