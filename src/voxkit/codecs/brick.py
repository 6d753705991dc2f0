"""The brick: a box of cubes as one self-describing byte string. docs/format/stores.md has the layout."""

import functools
import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from imagecodecs import deflate_crc32

from voxkit.codecs.codec import Codec, CodingOptions
from voxkit.codecs.interface import Coded, Grid, Payloads
from voxkit.codecs.ranges import measure_ranges, read_ranges, write_ranges
from voxkit.codecs.registry import CODECS, codec_of
from voxkit.core.errors import DamageError, needs_newer
from voxkit.core.geometry import Box, Shape, tile_counts, whole
from voxkit.entropy.fields import FieldReader, FieldWriter
from voxkit.kernels.scratch import scratch

VERSION = 1
MOST_CHANNELS = 4
MOST_VOXELS = 1 << 27  # with padding; a head that claims more is refused before anything is allocated
DTYPES = tuple(map(np.dtype, ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", "?")))

ReadRange: TypeAlias = Callable[[int, int], bytes | memoryview]  # start and stop; comes up short at the end

_crc32: Callable[[Any], int] = deflate_crc32  # the checksum of zlib, only faster
_MAGIC = b"VXB"
_LEAD = struct.Struct("<3sBI")  # magic, version, length of the head's fields
_CHECKSUM = struct.Struct("<I")
_FIRST_READ = 8192  # holds most heads, so that opening a remote brick takes one request
_WANTED_VOXELS = 96 * 32**3  # for each channel: enough to pay for a model and to fill the lanes


def brick_shape(shape: Shape, options: CodingOptions) -> Shape:
    """Bricks of about 32×256×256 that divide a volume evenly; deeper, then longer in time, where slices are small."""

    def share(size: int, most: int, unit: int) -> int:
        units = -(-size // unit)
        parts = -(-units // max(1, most // unit))
        return min(size, -(-units // parts) * unit)

    edge = options.cube
    side = max(352, math.isqrt(_WANTED_VOXELS // min(shape[2], 32)))
    height, width = (share(size, side, edge) for size in shape[3:])
    depth = share(shape[2], max(32, _WANTED_VOXELS // (height * width)), edge)
    times = share(shape[0], _WANTED_VOXELS // (depth * height * width), 1) if depth == shape[2] else 1
    return min(times, 256), share(shape[1], MOST_CHANNELS, 1), depth, height, width


def make_grid(shape: Shape, dtype: np.dtype, options: CodingOptions) -> Grid:
    slices = options.codec.slices
    return Grid(dtype, shape, tuple(map(min, (slices, *shape[3:]) if slices else (options.cube,) * 3, shape[2:])))


def encode_brick(voxels: np.ndarray, options: CodingOptions) -> bytes:
    """Compress a (t, c, z, y, x) array."""
    grid = make_grid(voxels.shape, voxels.dtype, options)
    cubes = grid.split(voxels)
    coded = options.codec.encode(cubes, grid, options)
    return pack_brick(grid, coded, measure_ranges(cubes if coded.decoded is None else coded.decoded))


def pack_brick(grid: Grid, coded: Coded, ranges: np.ndarray) -> bytes:
    number = CODECS[coded.codec].number
    assert number is not None
    fields = FieldWriter()
    fields.varint(number, DTYPES.index(grid.dtype), *grid.shape, *grid.cube)
    fields.string(coded.model)
    fields.unsigned([len(payload) for payload in coded.payloads])
    fields.raw(np.array([_crc32(payload) for payload in coded.payloads if len(payload)], "<u4").tobytes())
    write_ranges(fields, ranges)
    head = _LEAD.pack(_MAGIC, VERSION, len(fields.data)) + fields.data
    return b"".join([head, _CHECKSUM.pack(_crc32(head)), *coded.payloads])


def most_overhead(grid: Grid) -> int:
    """A bound on the bytes of a brick besides `Coded.size`."""
    fields = FieldWriter()
    fields.varint(0, 0, *grid.shape, *grid.cube, MOST_VOXELS)
    return (
        _LEAD.size + len(fields.data) + _CHECKSUM.size + 4 + 20 * grid.channels + grid.count * (7 + 3 * grid.channels)
    )


def brick_codec(brick: bytes) -> Codec:
    return codec_of(FieldReader(memoryview(brick)[_LEAD.size :]).varint())


def head_checksum(brick: bytes) -> int:
    """Identifies a brick: the head that it covers holds the checksum of every cube."""
    return int(_CHECKSUM.unpack_from(brick, _LEAD.size + _LEAD.unpack_from(brick)[2])[0])


class CubeDamageError(DamageError):
    """One cube is damaged; the others of its brick may be sound."""

    def __init__(self, cause: str, box: Box) -> None:
        super().__init__(cause, box)
        self.cause, self.box = cause, box

    def __str__(self) -> str:
        return self.cause


class Brick:
    """A brick's checked head. Cubes are fetched, checked and decoded only when asked for."""

    def __init__(self, read: ReadRange) -> None:
        self._read = read
        head, self.checksum = _read_head(read)
        fields = FieldReader(head)
        self.codec = codec_of(fields.varint())
        self.grid = _read_grid(fields)
        self.model = fields.string()
        lengths = fields.unsigned(self.grid.count, 1 << 31)
        self._checksums = np.zeros(lengths.size, np.uint32)
        self._checksums[lengths > 0] = np.frombuffer(fields.raw(4 * int(np.count_nonzero(lengths))), "<u4")
        self._range_fields = head[fields.position :]
        self._bounds = np.concatenate([[0], np.cumsum(lengths)]) + _LEAD.size + len(head) + _CHECKSUM.size
        self.head_size, self.size = int(self._bounds[0]), int(self._bounds[-1])

    @classmethod
    def from_bytes(cls, data: bytes | memoryview) -> "Brick":
        view = memoryview(data)
        return cls(lambda start, stop: view[start:stop])

    @functools.cached_property
    def ranges(self) -> np.ndarray:
        """(cube, channel, 2): bounds on each cube's finite values, known without decoding it."""
        return read_ranges(FieldReader(self._range_fields), self.grid.count, self.grid.channels)

    @functools.cached_property
    def decoder(self) -> Any:
        """A `Decoder`; for a progressive codec, a `progressive.decoder.CubeDecoder`."""
        ranges = [self.ranges] if self.codec.progressive else []
        return self.codec.make_decoder(self.model, self.grid, *ranges)

    def to_bytes(self) -> bytes:
        return b"".join([self._read(0, self.head_size), *self.payloads(np.arange(self.grid.count))])

    def payloads(self, numbers: np.ndarray) -> list[memoryview]:
        """The checked payloads of these cubes, fetching each run of neighbours at once."""
        parts = []
        for run in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1) if numbers.size > 1 else [numbers]:
            bounds = self._bounds[run[0] : run[-1] + 2].tolist()
            data = memoryview(self._read(bounds[0], bounds[-1]) if bounds[-1] > bounds[0] else b"")
            for number, start, stop in zip(run.tolist(), bounds, bounds[1:], strict=False):
                part = data[start - bounds[0] : stop - bounds[0]]
                if len(part) != stop - start:
                    raise CubeDamageError("its brick is cut short", self.grid.box(number))
                if _crc32(part) != self._checksums[number]:
                    raise CubeDamageError("a cube fails its checksum", self.grid.box(number))
                parts.append(part)
        return parts

    def cubes(self, numbers: np.ndarray, factor: int = 1) -> np.ndarray:
        """These cubes as (cube, channel, z, y, x), valid until this thread next decodes.

        A reducible codec can give them at a resolution lower by a `factor` of 2, 4 or 8.
        """
        shape = (numbers.size, self.grid.channels, *self.grid.reduced(factor).cube)
        cubes = scratch("decoded cubes", math.prod(shape), self.grid.dtype).reshape(shape)
        self.decoder(Payloads.join(self.payloads(numbers)), numbers, cubes, *[factor] * (factor > 1))
        return cubes

    def read(self, parts: Sequence[tuple[Box, np.ndarray]], factor: int = 1) -> None:
        """Fill each array with its box of the brick, decoding the cubes that the boxes touch and no others."""
        grid = self.grid.reduced(factor)
        touched = [grid.touching(box) for box, _ in parts]
        numbers = touched[0] if len(parts) == 1 else np.unique(np.concatenate(touched))
        cubes = self.cubes(numbers, factor)
        for (box, out), own in zip(parts, touched, strict=True):
            grid.join(cubes, np.searchsorted(numbers, own), own, box, out)

    def voxels(self) -> np.ndarray:
        out = np.empty(self.grid.shape, self.grid.dtype)
        self.read([(whole(out.shape), out)])
        return out


def _read_head(read: ReadRange) -> tuple[memoryview, int]:
    data = read(0, _FIRST_READ)
    if len(data) < _LEAD.size or data[:3] != _MAGIC:
        raise DamageError("it does not begin like a voxkit brick")
    _, version, length = _LEAD.unpack_from(data)
    end = _LEAD.size + length
    if end + _CHECKSUM.size > len(data) and length <= MOST_VOXELS:
        data = read(0, end + _CHECKSUM.size)
    if end + _CHECKSUM.size > len(data):
        raise DamageError("its brick is cut short")
    (checksum,) = _CHECKSUM.unpack_from(data, end)
    if _crc32(data[:end]) != checksum:
        raise DamageError("its brick's head fails its checksum")
    if version > VERSION:
        raise needs_newer(f"it has a brick of format version {version}")
    if version < 1:
        raise DamageError("its brick claims format version 0")
    return memoryview(bytes(data[_LEAD.size : end])), checksum


def dtype_of(number: int) -> np.dtype:
    if number >= len(DTYPES):
        raise needs_newer(f"it holds data type number {number}")
    return DTYPES[number]


def _read_grid(fields: FieldReader) -> Grid:
    dtype = dtype_of(fields.varint())
    shape, cube = (tuple(fields.varint(MOST_VOXELS) for _ in range(count)) for count in (5, 3))
    if 0 in shape + cube or shape[1] > MOST_CHANNELS or any(e > size for e, size in zip(cube, shape[2:], strict=True)):
        raise DamageError("its brick claims an impossible shape")
    if math.prod((*shape[:2], *tile_counts(shape[2:], cube), *cube)) > MOST_VOXELS:
        raise DamageError(f"its brick claims more than the limit of {MOST_VOXELS} voxels")
    return Grid(dtype, shape, cube)
