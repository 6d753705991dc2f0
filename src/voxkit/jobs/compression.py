"""Compressing and decompressing, to files and in memory."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.codecs.registry import make_options
from voxkit.destination import size_on_disk, staged
from voxkit.errors import UsageError, VoxkitError, require_choice
from voxkit.formats.registry import find_writer
from voxkit.jobs.opening import PathLike, opened
from voxkit.store.blob import Blob, BlobSink
from voxkit.store.cutting import AtRate
from voxkit.store.deblocking import Deblocked
from voxkit.store.locating import is_store_name, make_sink, require_store_name
from voxkit.store.reading import StoreSource
from voxkit.store.record import recorded_error
from voxkit.store.reducing import Reduced
from voxkit.store.writing import write_store
from voxkit.store.zooming import Zoomed
from voxkit.volume import Source, Volume


@dataclasses.dataclass(frozen=True)
class Compressed:
    """What `compress` wrote. `source_bytes` is None where the source was not a file."""

    voxels: int
    raw_bytes: int
    stored_bytes: int
    source_bytes: int | None
    lossy: bool = False
    psnr: float = math.inf
    largest_error: float = 0.0
    error_estimated: bool = False  # a store that was cut down knows its PSNR roughly, and a bound on its largest error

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
    bpv: float | None = None,
    ratio: float | None = None,
    psnr: float | None = None,
    max_error: float | None = None,
    noise_error: float | None = None,
    variant: str | Sequence[str] | None = None,
    color: str = "auto",
    pyramid: bool = False,
    labels: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
) -> Compressed:
    """Compress a path, a `Volume` or an array into the store `dest`, named `*.ome.zarr` or `*.h5`.

    `effort` trades speed for size. `cube` is the edge of the unit that decodes alone. `workers` is the number of
    threads, all cores by default; it does not change the bytes written. `pyramid` adds coarser levels, which hold
    means, or with `labels` the commonest value. The codec "zstd" writes standard chunks that open without voxkit.

    It is lossless unless one of these is given: `bpv`, the most bits per voxel; `ratio`, raw over stored bytes; `psnr`,
    the least in dB; `max_error`, the largest difference of any voxel; `noise_error`, the same in standard deviations of
    the stack's shot noise. `variant` picks a wavelet or a block basis, and `color` the transform across channels.
    With `bpv` or `ratio`, a `source` that is a progressive store is cut down without being encoded again.
    """
    amounts = {"bpv": bpv, "ratio": ratio, "psnr": psnr, "max_error": max_error, "noise_error": noise_error}
    standard = codec == "zstd"
    options = make_options("auto" if standard else codec, effort, cube, variant=variant, color=color, **amounts)
    path, coding = Path(dest), {}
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
                    coding = write_store(volume, sink, options, workers, pyramid, labels).coding
        source_bytes = size_on_disk(volume.files) or None
        return Compressed(
            math.prod(volume.shape), volume.nbytes, size_on_disk([path]), source_bytes, **recorded_error(coding)
        )


def decompress(
    source: Any,
    dest: PathLike,
    *,
    bpv: float | None = None,
    reduce: int = 1,
    zoom: float | None = None,
    deblock: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write a store, or any other volume, in the format that `dest`'s suffix names. No suffix means a folder.

    `bpv` reads a progressive store at a lower rate. `reduce` is 2, 4 or 8, for that much less resolution along z, y and
    x. `deblock` smooths the faces between lossy cubes; it leaves alone a store that has an error bound. `zoom`, up
    to 16, decodes a store of the codec wfa, fractal or fractal-dct with that many times the rows and columns.
    """
    write = find_writer(Path(dest))
    with opened(source, workers) as volume:
        _require_image(volume)
        view = _viewed(volume, bpv, reduce, zoom, deblock)
        with staged(Path(dest), overwrite, volume.files) as fresh:
            write(view, fresh, **({"workers": workers} if is_store_name(fresh) else {}))


def encode(
    array: Any,
    *,
    codec: str = "auto",
    effort: str = "default",
    cube: int = 32,
    bpv: float | None = None,
    ratio: float | None = None,
    psnr: float | None = None,
    max_error: float | None = None,
    noise_error: float | None = None,
    variant: str | Sequence[str] | None = None,
    color: str = "auto",
    workers: int | None = None,
) -> bytes:
    """Compress an array into bytes that keep its shape and dtype. The options are those of `compress`."""
    amounts = {"bpv": bpv, "ratio": ratio, "psnr": psnr, "max_error": max_error, "noise_error": noise_error}
    options, sink = make_options(codec, effort, cube, variant=variant, color=color, **amounts), BlobSink()
    with opened(array, workers) as volume:
        write_store(volume, sink, options, workers)
    return sink.data


def decode(
    blob: bytes | bytearray | memoryview,
    *,
    bpv: float | None = None,
    reduce: int = 1,
    zoom: float | None = None,
    deblock: bool = False,
    workers: int | None = None,
) -> np.ndarray:
    """The array that `encode` was given. The options are those of `decompress`."""
    return np.asarray(Volume(_viewed(StoreSource(Blob(blob), workers=workers), bpv, reduce, zoom, deblock)))


def _viewed(source: Source, bpv: float | None, reduce: int, zoom: float | None, deblock: bool) -> Source:
    require_choice("reduce", reduce, (1, 2, 4, 8))
    if deblock and reduce != 1:
        raise UsageError("deblock works at full resolution only; leave out deblock or reduce")
    if zoom is not None and (deblock or reduce != 1):
        raise UsageError("zoom goes with neither reduce nor deblock; leave them out")
    if bpv is not None or deblock:
        if not isinstance(source, StoreSource):
            raise UsageError(f"{source.name} is not a voxkit store; leave out bpv and deblock, or compress it first")
        store = source if bpv is None else AtRate(source, bpv)
        source = Deblocked(store) if deblock else store
    if zoom is not None:
        return Zoomed(source, zoom)
    return source if reduce == 1 else Reduced(source, reduce)


def _require_image(source: Source) -> None:
    if not source.axes.endswith("yx") or 0 in source.shape:
        raise VoxkitError(f"{source.name} holds no image; a volume needs a y and an x axis, and at least one voxel")
