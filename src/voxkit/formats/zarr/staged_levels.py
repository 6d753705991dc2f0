"""One resolution of a portable store while it is written. Any thread or worker may put a file, or read one."""

import contextlib
import functools
import zlib
from abc import abstractmethod

import numpy as np

from voxkit.core.errors import DamageError
from voxkit.core.geometry import Box, Shape, box_shape, overlap, tile_box, tile_counts, tiles, within
from voxkit.core.location import Location, Url, read_or_empty, read_range
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import chunk_name
from voxkit.core.source import Source
from voxkit.formats.zarr import chunks
from voxkit.output.staging import Stage

DEFLATE_LEVEL = 4
_HDF5_CHUNK, _FLAT_HDF5_CHUNK = (1, 1, 32, 128, 128), (1, 1, 1, 512, 512)


class StagedLevel(Source):
    version = "0.5"  # of OME-Zarr, by which its files are named
    file_shape: Shape  # a chunk, or a shard of them

    def __init__(self, stage: Stage, number: int, shape: Shape, dtype: np.dtype, axes: str) -> None:
        super().__init__(stage.path.name, shape, dtype, axes, Metadata())
        self._stage, self._number, self._root = stage, number, stage.path
        self.reopen = functools.partial(type(self), stage, number, shape, dtype, axes)
        self._lay_out()
        self.counts = tile_counts(shape, self.file_shape)

    @abstractmethod
    def _lay_out(self) -> None:
        """Set the shapes of chunks and files."""

    @abstractmethod
    def _encode(self, voxels: np.ndarray) -> bytes:
        """A file."""

    @abstractmethod
    def _decode(self, index: Shape) -> bytes:
        """A chunk's voxels, little-endian."""

    def put(self, index: Shape, voxels: np.ndarray, _: None) -> tuple[Shape, int | None]:
        """Write a file. The result has its CRC-32, where the format has no checksum of its own."""
        self._stage.put(self._root, self._name(index), self._encode(voxels))
        return index, None

    def find(self, index: Shape) -> tuple[Shape, int | None] | None:
        """As `put` returned it, if an earlier run left the file whole."""
        with contextlib.suppress(DamageError):
            for place, _ in tiles(self.shape, self.chunk_shape, tile_box(self.shape, self.file_shape, index)):
                self._chunk(place)
            return index, None
        return None

    def packed(self, index: Shape) -> bytes:
        return read_or_empty(self._root / self._name(index))

    def read(self, box: Box) -> np.ndarray:
        out = np.empty(box_shape(box), self.dtype)
        for index, tile in tiles(self.shape, self.chunk_shape, box):
            out[within(overlap(tile, box), box)] = self._chunk(index)[within(overlap(tile, box), tile)]
        return out

    def _name(self, index: Shape) -> str:
        return chunk_name(self._number, index, self.axes, self.version)

    def _padded(self, voxels: np.ndarray) -> np.ndarray:
        padded = np.zeros(self.chunk_shape, self.dtype.newbyteorder("<"))
        padded[tuple(map(slice, voxels.shape))] = voxels
        return padded

    def _chunk(self, index: Shape) -> np.ndarray:
        try:
            return np.frombuffer(self._decode(index), self.dtype.newbyteorder("<")).reshape(self.chunk_shape)
        except (zlib.error, RuntimeError, ValueError, FileNotFoundError):
            raise DamageError(f"{self.name}: a chunk just written does not read back; check the disk") from None


class DeflatedLevel(StagedLevel):
    """For HDF5, where zstd would need a plugin."""

    def _lay_out(self) -> None:
        usual = _HDF5_CHUNK if self.shape[2] > 1 else _FLAT_HDF5_CHUNK
        self.chunk_shape = self.file_shape = tuple(map(min, self.shape, usual))
        self._root = self._stage.work / "chunks"

    def _encode(self, voxels: np.ndarray) -> bytes:
        return zlib.compress(self._padded(voxels).reshape(-1, 1).view(np.uint8).T.tobytes(), DEFLATE_LEVEL)

    def _decode(self, index: Shape) -> bytes:
        return np.frombuffer(zlib.decompress(self.packed(index)), np.uint8).reshape(self.dtype.itemsize, -1).T.tobytes()


class ShardedLevel(StagedLevel):
    """For Zarr 3."""

    def _lay_out(self) -> None:
        self.chunk_shape = chunks.chunk_shape(self.shape)
        self.file_shape = chunks.shard_shape(self.shape, self.chunk_shape, self.dtype.itemsize)
        self._held = tile_counts(self.file_shape, self.chunk_shape)

    def _encode(self, voxels: np.ndarray) -> bytes:
        padded = ((place, self._padded(voxels[box])) for place, box in tiles(voxels.shape, self.chunk_shape))
        filled = ((place, chunks.encode_chunk(chunk)) for place, chunk in padded if chunk.view(np.uint8).any())
        return chunks.pack_shard(self._held, filled)

    def _decode(self, index: Shape) -> bytes:
        shard, place = zip(*map(divmod, index, self._held), strict=True)
        file = self._root / self._name(shard)
        if span := chunks.chunk_range(_tail(file, chunks.index_bytes(self._held)), self._held, place):
            return chunks.decode_chunk(chunks.unsealed(read_range(file, *span)))
        return np.zeros(self.chunk_shape, self.dtype).tobytes()


def _tail(file: Location, count: int) -> bytes:
    size = (file.size() or 0) if isinstance(file, Url) else file.stat().st_size
    return read_range(file, size - count, size) if size >= count else b""


class BloscLevel(StagedLevel):
    """For Zarr 2, which has no shards and no checksums."""

    version = "0.4"

    def _lay_out(self) -> None:
        self.chunk_shape = self.file_shape = chunks.chunk_shape(self.shape)

    def _encode(self, voxels: np.ndarray) -> bytes:
        return chunks.encode_chunk(self._padded(voxels))

    def _decode(self, index: Shape) -> bytes:
        return chunks.decode_chunk(self.packed(index))

    def put(self, index: Shape, voxels: np.ndarray, _: None) -> tuple[Shape, int | None]:
        data = self._encode(voxels)
        self._stage.note(f"checksums/{self._name(index)}", checksum := zlib.crc32(data))
        self._stage.put(self._root, self._name(index), data)
        return index, checksum

    def find(self, index: Shape) -> tuple[Shape, int | None] | None:
        checksum = self._stage.noted(f"checksums/{self._name(index)}")
        return (index, checksum) if checksum == zlib.crc32(self.packed(index)) else None
