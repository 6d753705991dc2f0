"""The bytes of a portable store: Blosc chunks, and the shards of Zarr 3 that hold them."""

import math
from collections.abc import Iterable
from typing import Any

import imagecodecs
import numpy as np
from numcodecs.checksum32 import CRC32C

from voxkit.core.geometry import Shape, tile_counts

LEVEL = 5
_CHUNK, _FLAT_CHUNK = (1, 1, 64, 64, 64), (1, 1, 1, 512, 512)
_EVENED_CHUNKS = 4  # along an axis, up to which the padding of the last is worth avoiding
_LEAST_SHARD, _MOST_SHARD, _SHARDS = 1 << 23, 1 << 25, 256  # bytes of voxels; and how many before they grow
_ABSENT = 2**64 - 1
# Level, shuffle and block size. Each chunk's header says which it has, so every reader takes any mixture.
_TRIALS = ((LEVEL, 1, 0), (LEVEL, 2, 1 << 20), (1, 1, 1 << 20))
_SMALL_TRIALS = ((7, 1, 0), *_TRIALS)  # a chunk of less than half the usual size has less to learn from


def chunk_shape(shape: Shape) -> Shape:
    usual = _CHUNK if shape[2] > 1 else _FLAT_CHUNK
    evened = (
        side if count > _EVENED_CHUNKS else 4 * math.ceil(size / count / 4)
        for size, side, count in zip(shape, usual, tile_counts(shape, usual), strict=True)
    )
    return tuple(map(min, shape, usual, evened))


def shard_shape(shape: Shape, chunk: Shape, itemsize: int) -> Shape:
    """A shard is put together in memory. It grows within the slices first, since files are read slice by slice."""
    most = min(max(_LEAST_SHARD, math.prod(shape) * itemsize // _SHARDS), _MOST_SHARD) // (math.prod(chunk) * itemsize)
    counts, held = tile_counts(shape, chunk), [1] * len(shape)
    for axes in ((4, 3), (2,), (1,), (0,)):
        while (growing := [axis for axis in axes if held[axis] < counts[axis]]) and 2 * math.prod(held) <= most:
            axis = min(growing, key=held.__getitem__)
            held[axis] = min(2 * held[axis], counts[axis])
    return tuple(side * count for side, count in zip(chunk, held, strict=True))


def encode_chunk(voxels: np.ndarray) -> bytes:
    """Which shuffle is smaller depends on the noise, so each is tried. Threads would make the bytes vary."""
    common: dict[str, Any] = {"compressor": "zstd", "typesize": voxels.itemsize, "numthreads": 1}
    typed: Any = voxels  # of plain bytes, imagecodecs would ignore the typesize
    trials = _SMALL_TRIALS if 2 * voxels.size < math.prod(_CHUNK) else _TRIALS
    tried = (
        imagecodecs.blosc_encode(typed, n, shuffle=shuffle, blocksize=size, **common) for n, shuffle, size in trials
    )
    return bytes(min(tried, key=len))


def decode_chunk(data: bytes) -> bytes:
    return bytes(imagecodecs.blosc_decode(data, numthreads=1))


def pack_shard(counts: Shape, chunks: Iterable[tuple[Shape, bytes]]) -> bytes:
    """The chunks and then their index, each with a CRC-32C. A chunk that is not given is all 0."""
    index, pieces, size = np.full((*counts, 2), _ABSENT, "<u8"), [], 0
    for place, data in chunks:
        pieces.append(_sealed(data))
        index[place] = size, len(pieces[-1])
        size += len(pieces[-1])
    return b"".join([*pieces, _sealed(index.tobytes())])


def index_bytes(counts: Shape) -> int:
    return 16 * math.prod(counts) + 4


def chunk_range(index: bytes, counts: Shape, place: Shape) -> tuple[int, int] | None:
    """Where in its shard a chunk lies. None if it is all 0."""
    start, size = np.frombuffer(unsealed(index), "<u8").reshape(*counts, 2)[place].tolist()
    return None if start == _ABSENT else (start, start + size)


def _sealed(data: bytes) -> bytes:
    return bytes(CRC32C(location="end").encode(data))


def unsealed(data: bytes) -> bytes:
    """Raises `RuntimeError` or `ValueError` unless the checksum matches."""
    return bytes(CRC32C(location="end").decode(data))
