"""Compressing and decompressing, to files and in memory."""

import contextlib
import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.codecs.registry import make_options
from voxkit.destination import size_on_disk, staged
from voxkit.errors import UsageError, VoxkitError
from voxkit.formats.registry import find_writer
from voxkit.jobs.opening import PathLike, opened
from voxkit.store.blob import Blob, BlobSink
from voxkit.store.locating import is_store_name, make_sink, require_store_name
from voxkit.store.reading import StoreSource
from voxkit.store.writing import write_store
from voxkit.volume import Source, Volume


@dataclasses.dataclass(frozen=True)
class Compressed:
    """What `compress` wrote. `source_bytes` is None where the source was not a file."""

    voxels: int
    raw_bytes: int
    stored_bytes: int
    source_bytes: int | None

    @property
    def bits_per_voxel(self) -> float:
        return 8 * self.stored_bytes / self.voxels


def compress(
    source: Any,
    dest: PathLike,
    *,
    codec: str = "auto",
    effort: str = "default",
    cube: int = 32,
    pyramid: bool = False,
    labels: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
) -> Compressed:
    """Compress a path, a `Volume` or an array into the store `dest`, named `*.ome.zarr` or `*.h5`.

    `effort` trades speed for size. `cube` is the edge of the unit that decodes alone. `workers` is the number of
    threads, all cores by default; it does not change the bytes written. `pyramid` adds coarser levels, which hold
    means, or with `labels` the commonest value. The codec "zstd" writes standard chunks that open without voxkit.
    """
    standard = codec == "zstd"
    options, path = make_options("auto" if standard else codec, effort, cube), Path(dest)
    if standard and options != make_options():
        raise UsageError("the codec zstd is lossless, with one effort and no cubes; leave those options out")
    require_store_name(path)
    with opened(source, workers) as volume:
        _require_image(volume)
        with staged(path, overwrite, volume.files) as fresh:
            if standard:
                find_writer(path)(volume, fresh, pyramid=pyramid, labels=labels, workers=workers)
            else:
                with contextlib.closing(make_sink(fresh)) as sink:
                    write_store(volume, sink, options, workers, pyramid, labels)
        source_bytes = size_on_disk(volume.files) or None
        return Compressed(math.prod(volume.shape), volume.nbytes, size_on_disk([path]), source_bytes)


def decompress(source: Any, dest: PathLike, *, workers: int | None = None, overwrite: bool = False) -> None:
    """Write a store, or any other volume, in the format that `dest`'s suffix names. No suffix means a folder."""
    write = find_writer(Path(dest))
    with opened(source, workers) as volume:
        _require_image(volume)
        with staged(Path(dest), overwrite, volume.files) as fresh:
            write(volume, fresh, **({"workers": workers} if is_store_name(fresh) else {}))


def encode(
    array: Any, *, codec: str = "auto", effort: str = "default", cube: int = 32, workers: int | None = None
) -> bytes:
    """Compress an array into bytes that keep its shape and dtype. The options are those of `compress`."""
    options, sink = make_options(codec, effort, cube), BlobSink()
    with opened(array, workers) as volume:
        write_store(volume, sink, options, workers)
    return sink.data


def decode(blob: bytes | bytearray | memoryview, *, workers: int | None = None) -> np.ndarray:
    """The array that `encode` was given."""
    return np.asarray(Volume(StoreSource(Blob(blob), workers=workers)))


def _require_image(source: Source) -> None:
    if not source.axes.endswith("yx") or 0 in source.shape:
        raise VoxkitError(f"{source.name} holds no image; a volume needs a y and an x axis, and at least one voxel")
