"""OME-Zarr and HDF5 with standard codecs only, which open without voxkit.

As for a store, any thread or worker packs a chunk into a file of its own, and one writer adds the rest at the end.
"""

import contextlib
import functools
import math
import zlib
from typing import Any

import numpy as np

from voxkit.core.downsampled import DownsampledSource, coarsened, halvings
from voxkit.core.errors import DamageError
from voxkit.core.geometry import Box, Shape, box_shape, on_axes, overlap, tile_counts, tiles, within
from voxkit.core.location import is_hdf5_name, read_or_empty, written_locally
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import chunk_name, ome_attributes
from voxkit.core.source import Source
from voxkit.formats.common.affine import in_unit
from voxkit.formats.common.export import KEY, pack
from voxkit.output.staging import Stage
from voxkit.runtime.progress import tracked
from voxkit.runtime.resources import current, using
from voxkit.runtime.streaming import bytes_to_read, map_tiles

_CHUNK, _FLAT_CHUNK = (1, 1, 32, 128, 128), (1, 1, 1, 512, 512)
_DEFLATE_LEVEL, _ZSTD_LEVEL = 4, 5
_COPIES = 8  # of a chunk, that a thread holds


class _StagedLevel(Source):
    """The staged chunks of one resolution. HDF5 gets shuffle and deflate, since zstd would need a plugin there."""

    def __init__(self, stage: Stage, number: int, shape: Shape, dtype: np.dtype, axes: str) -> None:
        super().__init__(stage.path.name, shape, dtype, axes, Metadata())
        self._stage, self._number, self._shuffled = stage, number, is_hdf5_name(stage.path)
        self._root = stage.work / "chunks" if self._shuffled else stage.path
        self.chunk_shape = tuple(map(min, shape, _CHUNK if shape[2] > 1 else _FLAT_CHUNK))
        self.counts = tile_counts(shape, self.chunk_shape)
        self.reopen = functools.partial(_StagedLevel, stage, number, shape, dtype, axes)

    def put(self, index: Shape, voxels: np.ndarray, _: None) -> None:
        padded = np.zeros(self.chunk_shape, self.dtype.newbyteorder("<"))
        padded[tuple(map(slice, voxels.shape))] = voxels
        if self._shuffled:
            data = zlib.compress(padded.reshape(-1, 1).view(np.uint8).T.tobytes(), _DEFLATE_LEVEL)
        else:
            data = _zstd().encode(padded.tobytes())
        self._stage.put(self._root, chunk_name(self._number, index, self.axes), data)

    def packed(self, index: Shape) -> bytes:
        return read_or_empty(self._root / chunk_name(self._number, index, self.axes))

    def _chunk(self, index: Shape) -> np.ndarray:
        data = self.packed(index)
        try:
            plain = np.frombuffer(zlib.decompress(data) if self._shuffled else _zstd().decode(data or b"?"), np.uint8)
            ordered = plain.reshape(self.dtype.itemsize, -1).T.ravel() if self._shuffled else plain
            return ordered.view(self.dtype.newbyteorder("<")).reshape(self.chunk_shape)
        except (zlib.error, RuntimeError, ValueError):
            raise DamageError(f"{self.name}: a chunk just written does not read back; check the disk") from None

    def has(self, index: Shape) -> bool:
        with contextlib.suppress(DamageError):
            return bool(self._chunk(index).size)
        return False

    def read(self, box: Box) -> np.ndarray:
        out = np.empty(box_shape(box), self.dtype)
        for index, tile in tiles(self.shape, self.chunk_shape, box):
            out[within(overlap(tile, box), box)] = self._chunk(index)[within(overlap(tile, box), tile)]
        return out


def _zstd() -> Any:
    import numcodecs

    return numcodecs.Zstd(_ZSTD_LEVEL, checksum=True)


def write(source: Source, stage: Stage, plan: list[Shape], labels: bool) -> None:
    """`plan` has each level's factors. A level is made from the one before, so that the source is read once."""
    levels = [
        _StagedLevel(stage, number, tile_counts(source.shape, factors), source.dtype, source.axes)
        for number, factors in enumerate(plan)
    ]
    need = _COPIES * math.prod(levels[0].chunk_shape) * source.dtype.itemsize + source.scratch_bytes
    with using(current().for_threads(need, source.name, bytes_to_read(source))):
        _write_level(source, levels[0], "Writing", stage.resumed)
        for number in range(1, len(plan)):
            levels[number - 1].meta = Metadata(extra={"padding": source.meta.padding})
            halved = DownsampledSource(levels[number - 1], halvings(plan[number], plan[number - 1]), labels)
            _write_level(halved, levels[number], f"Level {number}", stage.resumed)
    (_finish_hdf5 if is_hdf5_name(stage.path) else _finish_zarr)(source, stage, plan, levels)


def _write_level(source: Source, level: _StagedLevel, label: str, resumed: bool) -> None:
    done = np.zeros(level.counts, bool)
    if resumed:
        done.flat[:] = list(tracked(current().map(level.has, np.ndindex(level.counts)), "Resuming", done.size))
    written = map_tiles(level.put, source, level.chunk_shape, wanted=lambda index: not done[index])
    for _ in tracked(written, label, done.size - int(done.sum())):
        pass


def _finish_zarr(source: Source, stage: Stage, plan: list[Shape], levels: list[_StagedLevel]) -> None:
    import zarr
    from zarr.codecs import ZstdCodec

    documents: dict[str, Any] = {}
    attributes = {"ome": ome_attributes(source.axes, source.dtype, source.meta, plan), KEY: pack(source)}
    group = zarr.create_group(zarr.storage.MemoryStore(documents), zarr_format=3, attributes=attributes)
    for number, level in enumerate(levels):
        group.create_array(
            str(number),
            shape=on_axes(level.shape, level.axes),
            dtype=level.dtype,
            chunks=on_axes(level.chunk_shape, level.axes),
            compressors=ZstdCodec(level=_ZSTD_LEVEL, checksum=True),
            dimension_names=list(level.axes),
        )
    for name in sorted(documents, key=lambda name: "/" not in name):  # the group's comes last
        stage.put(stage.path, name, documents[name].to_bytes())


def _finish_hdf5(source: Source, stage: Stage, plan: list[Shape], levels: list[_StagedLevel]) -> None:
    from voxkit.core.hdf5_io import creating, dataset_name

    filters = {"shuffle": True, "compression": "gzip", "compression_opts": _DEFLATE_LEVEL}
    with written_locally(stage.path) as path, creating(path) as (file, check):
        for number, (factors, level) in enumerate(zip(plan, levels, strict=True)):
            shape, chunk = (on_axes(sizes, level.axes) for sizes in (level.shape, level.chunk_shape))
            dtype = level.dtype.newbyteorder("<")
            dataset = file.create_dataset(dataset_name(number), shape, dtype, chunks=chunk, **filters)
            dataset.attrs.update(_hdf5_attributes(source, factors) | ({} if number else {KEY: pack(source)}))
            for index, box in tracked(tiles(level.shape, level.chunk_shape), "Packing", math.prod(level.counts)):
                dataset.id.write_direct_chunk(on_axes([part.start for part in box], level.axes), level.packed(index))
                check()


def _hdf5_attributes(source: Source, factors: Shape) -> dict[str, Any]:
    meta = coarsened(source.meta, factors)
    attributes = {"axes": source.axes, "spacing": [meta.spacing.get(axis, 1.0) for axis in source.axes]}
    if "x" in meta.units:  # for Fiji and ilastik
        steps = in_unit(meta, "micrometer").spacing
        attributes["element_size_um"] = [steps.get(axis, 1.0) for axis in "zyx"]
    return attributes
