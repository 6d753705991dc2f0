"""Changed bricks whose checksums are right, and every way to read one."""

import dataclasses
import math
import zlib
from pathlib import Path

import numpy as np
from fuzzing.mutations import change_bytes, change_fields, find_fields, other_size

from voxkit.codecs.brick import DTYPES, Brick
from voxkit.entropy.fields import FieldWriter

SEEDS = Path(__file__).parent / "seeds"
MOST_DECODED = 1 << 17  # voxels of a case; a few sound bytes can stand for millions, which only take time


def with_checksum(data):
    return data + zlib.crc32(data).to_bytes(4, "little")


def sealed(fields, payloads):
    return with_checksum(b"VXB\1" + len(fields).to_bytes(4, "little") + fields) + payloads


@dataclasses.dataclass
class Parts:
    """Of a brick, as docs/format/stores.md has them."""

    codec: int
    dtype: int
    shape: list[int]
    cube: list[int]
    model: bytes
    payloads: list[bytes]
    ranges: bytes

    @classmethod
    def of(cls, data):
        brick = Brick.from_bytes(data)
        grid, payloads = brick.grid, list(map(bytes, brick.payloads(np.arange(brick.grid.count))))
        form = brick.codec.number, DTYPES.index(grid.dtype), list(grid.shape), list(grid.cube)
        return cls(*form, bytes(brick.model), payloads, bytes(brick._range_fields))

    def fields(self):
        fields = FieldWriter()
        fields.varint(self.codec, self.dtype, *self.shape, *self.cube)
        fields.string(self.model)
        fields.unsigned([len(payload) for payload in self.payloads])
        fields.raw(b"".join(with_checksum(payload)[-4:] for payload in self.payloads if payload))
        return bytes(fields.data) + self.ranges

    def packed(self):
        return sealed(self.fields(), b"".join(self.payloads))


class CodecTarget:
    def __init__(self, codec):
        self.seeds = [path.read_bytes() for path in sorted(SEEDS.glob(f"{codec}.*.vxb"))]
        self._parts = [Parts.of(seed) for seed in self.seeds]
        self._fields = [
            find_fields(parts.model, lambda seed=seed: Brick.from_bytes(seed).decoder)
            for seed, parts in zip(self.seeds, self._parts, strict=True)
        ]

    def mutant(self, random):
        seed, fields = random.choice(list(zip(self._parts, self._fields, strict=True)))
        parts = dataclasses.replace(seed, shape=seed.shape[:], cube=seed.cube[:], payloads=seed.payloads[:])
        kinds = ["field"] * 3 + ["model"] + ["payload"] * 5 + ["graft", "size", "size", "dtype", "ranges"]
        kinds = random.sample(kinds, random.choice([1, 1, 1, 2, 3]))
        if "field" in kinds:
            parts.model = change_fields(random, parts.model, fields)
        for kind in kinds:
            cube = random.randrange(len(parts.payloads))
            if kind == "payload":
                parts.payloads[cube] = change_bytes(random, parts.payloads[cube])
            elif kind == "graft":
                parts.payloads[cube] = random.choice(random.choice(self._parts).payloads)
            elif kind == "size":
                _resize(random, parts)
            elif kind == "dtype":
                parts.dtype = random.randrange(len(DTYPES))
            elif kind != "field":
                setattr(parts, kind, change_bytes(random, getattr(parts, kind)))
        return parts.packed()

    def read(self, data):
        """In one of several ways, which the bytes choose, so that a case can be replayed from them alone."""
        brick, way = Brick.from_bytes(data), zlib.crc32(data) % 8
        grid, entry = brick.grid, brick.codec
        voxels = grid.channels * math.prod(grid.cube)
        if way == 0:
            assert brick.ranges.shape == (grid.count, grid.channels, 2)
        if voxels > MOST_DECODED:
            assert brick.decoder
        elif way == 1 or voxels * grid.count > MOST_DECODED:
            brick.cubes(np.array([brick.checksum % grid.count]))
        elif way in (2, 3, 4) and entry.progressive:
            brick.cubes(np.arange(grid.count), 1 << way - 1)
        elif way == 2 and brick.codec.zoomable:
            brick.decoder.zoomed(brick.payloads(np.array([0]))[0], 0, 2 << brick.checksum % 2)
        elif way == 5 and (entry.progressive or entry.embedded):
            _cut(brick)
        else:
            assert brick.voxels().shape == grid.shape


def _resize(random, parts):
    """Mostly so that the number of cubes stays, or nothing past the head would be read."""
    if random.random() < 0.03 and len(parts.payloads) == 1:  # the largest cube, which fills the work arrays
        parts.shape[2:], parts.cube = [32] * 3, [32] * 3
        return
    axis = random.randrange(5)
    size = other_size(random, parts.shape[axis])
    if axis >= 2 and parts.cube[axis - 2] and random.random() < 0.8:
        parts.cube[axis - 2] = -(-size // max(1, -(-parts.shape[axis] // parts.cube[axis - 2])))
    parts.shape[axis] = size


def _cut(brick):
    from voxkit.codecs.progressive.streams import stored_curve
    from voxkit.codecs.rate_control import BrickBudget, truncate_brick

    level = stored_curve(brick).levels[-1] - 2 if brick.codec.progressive else 0
    truncate_brick(brick, BrickBudget((brick.head_size + brick.size) // 2, level=float(level)))


class BrickTarget(CodecTarget):
    """The head itself, byte by byte."""

    def __init__(self):
        super().__init__("rice")
        self._heads = [parts.fields() for parts in self._parts]
        self._fields = [
            find_fields(head, lambda seed=seed: Brick.from_bytes(seed).ranges)
            for seed, head in zip(self.seeds, self._heads, strict=True)
        ]

    def mutant(self, random):
        number = random.randrange(len(self.seeds))
        head, fields = self._heads[number], self._fields[number]
        if random.random() < 0.1:
            return change_bytes(random, self.seeds[number])
        head = change_bytes(random, head) if random.random() < 0.5 else change_fields(random, head, fields)
        return sealed(head, b"".join(self._parts[number].payloads))
