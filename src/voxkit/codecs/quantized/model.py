"""What a quantized brick stores for each channel."""

import math
import struct
import zlib
from typing import NamedTuple

import numpy as np

from voxkit.codecs.quantized.rungs import BITS, NODES, ONE
from voxkit.core.errors import DamageError
from voxkit.entropy.fields import FieldReader, FieldWriter

MOST_SYMBOLS = 1 << 16
WIDEST_STEP = 1 << 36
HIGHEST = 1 << 53
_FLOATS = struct.Struct("<3d")


class ChannelQuantizer(NamedTuple):
    """Symbols stand for `exact[:below]`, then for the rungs, then for the rest of `exact`."""

    unit: float  # a height of 1, in the voxels' units
    low: float  # the range of the voxels that are rungs
    high: float
    ladder: np.ndarray  # the height of each rung
    exact: np.ndarray  # float64
    below: int
    offsets: np.ndarray  # by cube
    blocks: np.ndarray  # cube × NODES + node, ascending, of the blocks that add to their cube's offset
    shifts: np.ndarray  # what each of those adds

    def write(self, fields: FieldWriter) -> None:
        fields.raw(_FLOATS.pack(self.unit, self.low, self.high))
        first = int(self.ladder[0])
        fields.varint(self.ladder.size - 2, first < 0, abs(first), self.exact.size, self.below, self.blocks.size)
        steps = np.diff(self.ladder)
        changes = np.flatnonzero(np.diff(steps, prepend=0))
        fields.varint(changes.size)
        fields.unsigned(np.diff(changes, prepend=-1) - 1)
        fields.signed(np.diff(steps[changes], prepend=0))
        fields.string(zlib.compress(self.exact.astype("<f8").tobytes(), 9, -15) if self.exact.size else b"")
        fields.signed(np.diff(self.offsets, prepend=0))
        exponents = np.frexp(self.shifts & -self.shifts)[1] - 1
        fields.unsigned(np.diff(self.blocks, prepend=-1) - 1)
        fields.signed(np.diff(exponents, prepend=0))
        fields.signed(self.shifts >> exponents + 1)

    @classmethod
    def read(cls, fields: FieldReader, cubes: int) -> "ChannelQuantizer":
        unit, low, high = _FLOATS.unpack(fields.raw(_FLOATS.size))
        rungs = fields.varint(MOST_SYMBOLS - 2) + 2
        first = (1 - 2 * fields.varint(1)) * fields.varint(HIGHEST)
        kept = fields.varint(MOST_SYMBOLS - rungs)
        below, moved = fields.varint(kept), fields.varint(cubes * NODES)
        changes = _ascending(fields, fields.varint(rungs - 1), rungs - 1)
        steps = np.zeros(rungs - 1, np.int64)
        steps[changes] = fields.signed(changes.size, WIDEST_STEP)
        steps = np.cumsum(steps)
        exact = _inflate(fields.string(), kept)
        offsets = np.cumsum(fields.signed(cubes, 2 * ONE))
        blocks, exponents = _ascending(fields, moved, cubes * NODES), np.cumsum(fields.signed(moved, BITS))
        odd = 2 * fields.signed(moved, ONE) + 1
        if not (
            0 < unit < math.inf
            and -math.inf < low <= high < math.inf
            and 0 < steps.min() <= steps.max() <= WIDEST_STEP
            and 0 <= exponents.min(initial=0) <= exponents.max(initial=0) <= BITS
        ):
            raise DamageError("its brick claims a quantizer that cannot be")
        ladder = first + np.concatenate([[0], np.cumsum(steps)])
        return cls(unit, low, high, ladder, exact, below, offsets, blocks, odd << exponents)


def _ascending(fields: FieldReader, count: int, stop: int) -> np.ndarray:
    numbers = np.cumsum(fields.unsigned(count, stop) + 1) - 1
    if count and not 0 <= numbers.min() <= numbers.max() < stop:
        raise DamageError("a header list is cut off or out of range")
    return numbers


def _inflate(data: memoryview, count: int) -> np.ndarray:
    try:
        return np.frombuffer(zlib.decompressobj(-15).decompress(data, 8 * count + 1), "<f8", count).astype(np.float64)
    except (zlib.error, ValueError):
        raise DamageError("its brick's table of values is malformed") from None
