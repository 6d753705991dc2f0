"""A store as one byte string, for `voxkit.encode` and `voxkit.decode`. It keeps shape and dtype, and no metadata."""

import math
import zlib
from collections.abc import Iterable

import numpy as np

from voxkit.codecs.brick import DTYPES, Brick, ReadRange, dtype_of, head_checksum
from voxkit.core.errors import DamageError, UnsupportedFormatError, needs_newer
from voxkit.core.geometry import AXES, Shape, box_shape, tile_counts, tiles
from voxkit.core.metadata import Metadata
from voxkit.entropy.fields import FieldReader, FieldWriter
from voxkit.store.container import Container, Description, Level, Sink
from voxkit.store.features import VERSION
from voxkit.store.validation import is_possible

_MAGIC = b"VXK"
_TRUSTED_VOXELS = 64  # to a byte; a higher claim is held against the bricks' own heads before an array is made for it


def _head(description: Description, entries: Iterable[tuple[int, int]]) -> bytes:
    """`entries` are each brick's length and head checksum."""
    fields, level = FieldWriter(), description.levels[0]
    fields.raw(_MAGIC)
    axes = sum(1 << AXES.index(axis) for axis in description.axes)
    version = VERSION if description.required else 1
    fields.varint(version, axes, DTYPES.index(description.dtype), *level.shape, *level.brick)
    for length, checksum in entries:
        fields.varint(length)
        fields.raw(checksum.to_bytes(4, "little"))
    return bytes(fields.data) + zlib.crc32(fields.data).to_bytes(4, "little")


class _InMemory(Container):
    name = "the encoded data"

    def overhead(self, description: Description) -> int:
        level = description.levels[0]
        return len(_head(description, [(16 * math.prod(level.brick) + 4096, 0)] * level.heads.size))


class BlobSink(_InMemory, Sink):
    keeps_record = False

    def __init__(self) -> None:
        self._bricks: dict[Shape, bytes] = {}
        self.data = b""

    def put(self, level: int, index: Shape, data: bytes) -> None:
        self._bricks[index] = data

    def brick(self, level: int, index: Shape) -> ReadRange:
        return lambda start, stop: self._bricks[index][start:stop]

    def finish(self, description: Description) -> None:
        bricks = [self._bricks[index] for index in sorted(self._bricks)]
        self.data = b"".join([_head(description, [(len(brick), head_checksum(brick)) for brick in bricks]), *bricks])


class Blob(_InMemory):
    def __init__(self, data: bytes | bytearray | memoryview) -> None:
        self._data = memoryview(data).cast("B")
        if self._data[:3] != _MAGIC:
            raise DamageError(f"{self.name} did not come from voxkit.encode; open files with voxkit.open")
        try:
            self._read_head(FieldReader(self._data))
        except DamageError as error:
            raise DamageError(f"{self.name} is damaged: {error}; get a sound copy") from None
        except UnsupportedFormatError as error:
            raise UnsupportedFormatError(f"{self.name}: {error}") from None

    def _read_head(self, fields: FieldReader) -> None:
        fields.raw(len(_MAGIC))
        if (version := fields.varint()) > VERSION:
            raise needs_newer(f"it has format version {version}")
        axes, dtype_number = fields.varint(31), fields.varint()
        shape, brick = (tuple(fields.varint() for _ in AXES) for _ in range(2))
        named = "".join(axis for bit, axis in enumerate(AXES) if axes >> bit & 1)
        if not is_possible(named, shape, brick):
            raise DamageError("it claims an impossible shape")
        counts = tile_counts(shape, brick)
        entries = [(fields.varint(1 << 40), bytes(fields.raw(4))) for _ in range(math.prod(counts))]
        if zlib.crc32(self._data[: fields.position]) != int.from_bytes(fields.raw(4), "little"):
            raise DamageError("its head fails its checksum")
        dtype = dtype_of(dtype_number)
        self._bounds = np.cumsum([fields.position, *(length for length, _ in entries)]).tolist()
        if self._bounds[-1] != len(self._data):
            raise DamageError(f"it has {len(self._data)} bytes, not {self._bounds[-1]}")
        heads = np.frombuffer(b"".join(head for _, head in entries), "<u4").reshape(counts)
        self.description = Description(named, dtype, (Level(shape, brick, heads),), Metadata(), {})
        for index, box in tiles(shape, brick) if math.prod(shape) > _TRUSTED_VOXELS * len(self._data) else ():
            if Brick(self.brick(0, index)).grid.shape != box_shape(box):
                raise DamageError("it claims a shape that its bricks do not have")

    def brick(self, level: int, index: Shape) -> ReadRange:
        number = int(np.ravel_multi_index(index, self.description.levels[0].heads.shape))
        data = self._data[self._bounds[number] : self._bounds[number + 1]]
        return lambda start, stop: data[start:stop]
