"""OME-Zarr and HDF5 with standard codecs only, which open without voxkit."""

import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.formats.carrying import KEY, pack
from voxkit.formats.space import in_unit
from voxkit.store.ome import ome_attributes
from voxkit.store.pyramid import Halved, halvings, plan_levels
from voxkit.streaming import read_tiles
from voxkit.tasks import run_tasks, tracked
from voxkit.volume import AXES, ArraySource, Box, Shape, Source, on_axes, tile_counts

_CHUNK, _FLAT_CHUNK = (1, 1, 32, 128, 128), (1, 1, 1, 512, 512)
_DEFLATE_LEVEL, _ZSTD_LEVEL = 4, 5


def write(
    source: Source, path: Path, *, pyramid: bool = False, labels: bool = False, workers: int | None = None
) -> None:
    """`pyramid` and `labels` are as for a store."""
    plan = [(1,) * len(AXES), *(plan_levels(source) if pyramid else ())]
    (_write_zarr if path.suffix.lower() == ".zarr" else _write_hdf5)(source, path, plan, labels, workers)


def _write_levels(source: Source, plan: list[Shape], labels: bool, write_level: Callable[[int, Source], Any]) -> None:
    """Each level is made from the array that `write_level` returned for the one before, so the source is read once."""
    for number, factors in enumerate(plan):
        array = write_level(number, source)
        if number + 1 < len(plan):
            written = ArraySource(source.name, array, source.axes, source.meta)
            source = Halved(written, halvings(plan[number + 1], factors), labels)


def _chunk(source: Source) -> Shape:
    return tuple(map(min, source.shape, _CHUNK if source.shape[2] > 1 else _FLAT_CHUNK))


def _each_chunk(source: Source, number: int, work: Callable[[Box, np.ndarray], Any], workers: int | None) -> Any:
    """The results of `work` on each chunk's box and voxels, both on the source's own axes."""
    chunk = _chunk(source)

    def task(tile: tuple[Shape, np.ndarray]) -> Any:
        index, voxels = tile
        box = [slice(i * step, i * step + size) for i, step, size in zip(index, chunk, voxels.shape, strict=True)]
        return work(on_axes(box, source.axes), voxels.reshape(on_axes(voxels.shape, source.axes)))

    results = run_tasks(task, read_tiles(source, chunk), workers)
    return tracked(results, f"Level {number}" if number else "Writing", math.prod(tile_counts(source.shape, chunk)))


def _write_zarr(source: Source, path: Path, plan: list[Shape], labels: bool, workers: int | None) -> None:
    import zarr
    from zarr.codecs import ZstdCodec

    attributes = {"ome": ome_attributes(source.axes, source.dtype, source.meta, plan), KEY: pack(source)}
    group = zarr.create_group(path, zarr_format=3, attributes=attributes)

    def write_level(number: int, level: Source) -> Any:
        array = group.create_array(
            str(number),
            shape=on_axes(level.shape, level.axes),
            dtype=level.dtype,
            chunks=on_axes(_chunk(level), level.axes),
            compressors=ZstdCodec(level=_ZSTD_LEVEL, checksum=True),
            dimension_names=list(level.axes),
            config={"write_empty_chunks": True},  # so that a lost chunk can be told from an empty one
        )
        for _ in _each_chunk(level, number, array.__setitem__, workers):
            pass
        return array

    _write_levels(source, plan, labels, write_level)


def _write_hdf5(source: Source, path: Path, plan: list[Shape], labels: bool, workers: int | None) -> None:
    """With shuffle and deflate: zstd would need a plugin. Chunks are packed here, to use all threads."""
    import h5py

    def write_level(number: int, level: Source) -> Any:
        chunk, shape = on_axes(_chunk(level), level.axes), on_axes(level.shape, level.axes)
        filters = {"shuffle": True, "compression": "gzip", "compression_opts": _DEFLATE_LEVEL}
        dataset = file.create_dataset(
            f"level{number}" if number else "volume", shape, level.dtype, chunks=chunk, **filters
        )
        dataset.attrs.update(_hdf5_attributes(level) | ({} if number else {KEY: pack(level)}))

        def packed(box: Box, voxels: np.ndarray) -> tuple[Shape, bytes]:
            padded = np.pad(voxels, [(0, full - size) for full, size in zip(chunk, voxels.shape, strict=True)])
            shuffled = np.ascontiguousarray(padded).reshape(-1, 1).view(np.uint8).T.tobytes()
            return tuple(part.start for part in box), zlib.compress(shuffled, _DEFLATE_LEVEL)

        for corner, data in _each_chunk(level, number, packed, workers):
            dataset.id.write_direct_chunk(corner, data)
        return dataset

    with h5py.File(path, "w", locking=False) as file:
        _write_levels(source, plan, labels, write_level)


def _hdf5_attributes(level: Source) -> dict[str, Any]:
    attributes = {"axes": level.axes, "spacing": [level.meta.spacing.get(axis, 1.0) for axis in level.axes]}
    if "x" in level.meta.units:  # for Fiji and ilastik
        steps = in_unit(level.meta, "micrometer").spacing
        attributes["element_size_um"] = [steps.get(axis, 1.0) for axis in "zyx"]
    return attributes
