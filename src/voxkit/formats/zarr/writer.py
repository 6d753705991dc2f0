"""OME-Zarr and HDF5 with standard codecs only, which open without voxkit.

As for a store, any thread or worker packs a file of its own, and one writer adds the rest at the end.
"""

import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from voxkit.core.downsampled import DownsampledSource, coarsened, halvings
from voxkit.core.geometry import Shape, on_axes, tile_counts, tiles
from voxkit.core.location import is_hdf5_name, written_locally
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import CHUNK_CHECKSUMS, ome_attributes
from voxkit.core.source import Source
from voxkit.formats.common.affine import in_unit
from voxkit.formats.common.export import KEY, pack
from voxkit.formats.zarr.chunks import LEVEL
from voxkit.formats.zarr.groups import documents, json_bytes
from voxkit.formats.zarr.staged_levels import DEFLATE_LEVEL, BloscLevel, DeflatedLevel, ShardedLevel, StagedLevel
from voxkit.output.staging import Stage
from voxkit.runtime.progress import tracked
from voxkit.runtime.resources import current, using
from voxkit.runtime.streaming import bytes_to_read, map_tiles

_FILE_COPIES, _CHUNK_COPIES = 4, 4  # that a thread holds


def write(
    source: Source, stage: Stage, plan: list[Shape], labels: bool, version: str, shown: Callable[[Source], Metadata]
) -> None:
    """`plan` has each level's factors. A level is made from the one before, so that the source is read once.

    `version` is that of OME-Zarr. `shown` gives the metadata for viewers, from the voxels that were written.
    """
    hdf5 = is_hdf5_name(stage.path)
    kind = DeflatedLevel if hdf5 else BloscLevel if version == "0.4" else ShardedLevel
    levels: list[StagedLevel] = [
        kind(stage, number, tile_counts(source.shape, factors), source.dtype, source.axes)
        for number, factors in enumerate(plan)
    ]
    held = max(_FILE_COPIES * math.prod(lvl.file_shape) + _CHUNK_COPIES * math.prod(lvl.chunk_shape) for lvl in levels)
    need = held * source.dtype.itemsize + source.scratch_bytes
    with using(current().for_threads(need, source.name, bytes_to_read(source))):
        _write_level(source, levels[0], 0, stage)
        for number in range(1, len(plan)):
            levels[number - 1].meta = Metadata(extra={"padding": source.meta.padding})
            halved = DownsampledSource(levels[number - 1], halvings(plan[number], plan[number - 1]), labels)
            _write_level(halved, levels[number], number, stage)
    if hdf5:
        _finish_hdf5(source, stage, plan, levels)
        return
    for number, level in enumerate(levels):
        stage.put(stage.path, f"{number}/{'.zarray' if version == '0.4' else 'zarr.json'}", _array_document(level))
    levels[0].meta = source.meta
    ome = ome_attributes(source.axes, source.dtype, shown(levels[0]), plan, version)
    for name, data in documents(ome, {KEY: pack(source)}, version).items():
        stage.put(stage.path, name, data)


def _write_level(source: Source, level: StagedLevel, number: int, stage: Stage) -> None:
    count, done = math.prod(level.counts), dict[Shape, int | None]()
    if stage.resumed:
        done.update(filter(None, tracked(current().map(level.find, np.ndindex(level.counts)), "Resuming", count)))
    written = map_tiles(level.put, source, level.file_shape, wanted=lambda index: index not in done)
    done.update(tracked(written, f"Level {number}" if number else "Writing", count - len(done)))
    if level.version == "0.4":
        checksums = np.array([done[index] for index in np.ndindex(level.counts)], "<u4")
        stage.put(stage.path, f"{number}/{CHUNK_CHECKSUMS}", checksums.tobytes())


def _array_document(level: StagedLevel) -> bytes:
    import numcodecs
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    shape, chunk, shard = (on_axes(sizes, level.axes) for sizes in (level.shape, level.chunk_shape, level.file_shape))
    layout: dict[str, Any]
    if level.version == "0.4":
        layout = {"zarr_format": 2, "compressors": numcodecs.Blosc("zstd", LEVEL, numcodecs.Blosc.SHUFFLE)}
        layout |= {"chunk_key_encoding": {"name": "v2", "separator": "/"}, "order": "C", "filters": None}
    else:
        blosc = BloscCodec(cname="zstd", clevel=LEVEL, shuffle="shuffle", typesize=level.dtype.itemsize)
        layout = {"zarr_format": 3, "shards": shard, "compressors": [blosc, Crc32cCodec()]}
        layout |= {"dimension_names": list(level.axes)}
    files: dict[str, Any] = {}
    dtype = level.dtype.newbyteorder("<")
    zarr.create_array(zarr.storage.MemoryStore(files), shape=shape, dtype=dtype, chunks=chunk, fill_value=0, **layout)
    return json_bytes(json.loads((files.get(".zarray") or files["zarr.json"]).to_bytes()))


def _finish_hdf5(source: Source, stage: Stage, plan: list[Shape], levels: list[StagedLevel]) -> None:
    from voxkit.core.hdf5_io import creating, dataset_name

    filters = {"shuffle": True, "compression": "gzip", "compression_opts": DEFLATE_LEVEL}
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
