"""Compressing and decompressing, to files and in memory."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from voxkit.api.open import opened
from voxkit.api.save import require_image
from voxkit.api.verify import Verdict, check_level, check_store, require_checksums
from voxkit.codecs.interface import Options
from voxkit.codecs.registry import OFFERED, make_options
from voxkit.compression.pipeline import write_store
from voxkit.compression.pyramid import plan_levels
from voxkit.compression.resume import fingerprint
from voxkit.core.errors import UsageError, VoxkitError, require_choice, warn
from voxkit.core.location import PathLike, Place, local, locate, size_on_disk
from voxkit.core.volume import Source, Volume, box_shape
from voxkit.formats.registry import find_writer
from voxkit.formats.zarr import writer
from voxkit.output.staging import has_work, staged, tidy
from voxkit.runtime.resources import granted, unbounded, using
from voxkit.store.blob import Blob, BlobSink
from voxkit.store.coding_record import recorded_error
from voxkit.store.damage import Salvaged
from voxkit.store.registry import is_store_name, make_sink, require_store_name
from voxkit.store.source import StoreSource
from voxkit.store.views.deblocked import Deblocked
from voxkit.store.views.reduced import Reduced
from voxkit.store.views.truncated import AtRate
from voxkit.store.views.zoomed import Zoomed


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
    memory: int | str | None = None,
    scheduler: Any = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Compressed:
    """Compress a path, a `Volume` or an array into the store `dest`, named `*.ome.zarr` or `*.h5`.

    `dest` may be an fsspec URL. `effort` trades speed for size. `cube` is the edge of the unit that decodes alone.
    `pyramid` adds coarser levels, which hold means, or with `labels` the commonest value. The codec "zstd" writes
    standard chunks that open without voxkit.

    `workers` is the number of threads, all cores by default. `memory` bounds what is held of the volume, in bytes or as
    text such as "2GB"; by default it is 1 GB, or 200 MB a thread if that is more. `scheduler` is the address of a Dask
    scheduler, or a `Client`, to do the work. `resume` takes up the bricks that an interrupted run left, provided that
    the source and the options are the same. None of these four changes the bytes written.

    It is lossless unless one of these is given: `bpv`, the most bits per voxel; `ratio`, raw over stored bytes; `psnr`,
    the least in dB; `max_error`, the largest difference of any voxel; `noise_error`, the same in standard deviations of
    the stack's shot noise. `variant` picks a wavelet or a block basis, and `color` the transform across channels.
    With `bpv` or `ratio`, a `source` that is a progressive store is cut down without being encoded again.
    """
    amounts = {"bpv": bpv, "ratio": ratio, "psnr": psnr, "max_error": max_error, "noise_error": noise_error}
    require_choice("codec", codec, (*OFFERED, "zstd"))
    standard = codec == "zstd"
    options = make_options("auto" if standard else codec, effort, cube, variant=variant, color=color, **amounts)
    place = locate(dest)
    if standard and options != make_options():
        raise UsageError("the codec zstd is lossless, with one effort and no cubes; leave those options out")
    if labels and not pyramid:
        raise UsageError("labels says how a pyramid's levels are made; give pyramid too, or leave labels out")
    require_store_name(place)
    with granted(workers, memory, scheduler), opened(source) as volume:
        require_image(volume, "compress")
        coding = _finished_coding(place, volume, None if standard else options, pyramid, labels) if resume else None
        if coding is None:
            job, coding = fingerprint(volume, (standard, options, pyramid, labels), resume), {}
            with staged(place, overwrite, volume.places, job, resume) as stage:
                if standard:
                    writer.write(volume, stage, pyramid=pyramid, labels=labels)
                else:
                    coding = write_store(volume, make_sink(stage), options, pyramid, labels).coding
        source_bytes = size_on_disk(volume.places) or None
        return Compressed(
            math.prod(volume.shape), volume.nbytes, size_on_disk([place]), source_bytes, **recorded_error(coding)
        )


def _finished_coding(
    place: Place, source: Source, options: Options | None, pyramid: bool, labels: bool
) -> dict[str, Any] | None:
    """That of the store at `place`, if it is what this job would write: the run to resume died after its last step."""
    if labels or not place.exists() or has_work(place) or place.resolve() in [p.resolve() for p in source.places]:
        return None  # a store does not record `labels`
    with contextlib.suppress(VoxkitError), opened(place) as store:
        if isinstance(store, StoreSource) and options:
            description = store.container.description
            coding = description.coding
            asked = {key: value for key, value in coding.items() if key not in ("progressive", "lossy", "noise")}
            levels = 1 + len(plan_levels(source)) * pyramid
            alike = (asked, len(description.levels), store.meta) == (options.to_json(), levels, source.meta)
            if alike and store.axes == source.axes and not check_store(store, source).problems:
                tidy(place)
                return coding
    return None


@dataclasses.dataclass(frozen=True)
class Decompressed:
    """What `decompress` had to leave out. Both are empty unless it salvaged a damaged store."""

    problems: tuple[str, ...] = ()
    """One line for each piece of damage."""
    lost: tuple[tuple[slice, ...], ...] = ()
    """The regions that were written as 0, each as an index into the volume."""


def decompress(
    source: Any,
    dest: PathLike,
    *,
    bpv: float | None = None,
    reduce: int = 1,
    zoom: float | None = None,
    deblock: bool = False,
    salvage: bool = False,
    workers: int | None = None,
    memory: int | str | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
) -> Decompressed:
    """Write a store, or any other volume, in the format that `dest`'s suffix names. No suffix means a folder.

    `bpv` reads a progressive store at a lower rate. `reduce` is 2, 4 or 8, for that much less resolution along z, y and
    x. `deblock` smooths the faces between lossy cubes; it leaves alone a store that has an error bound. `zoom`, up
    to 16, decodes a store of the codec wfa, fractal or fractal-dct with that many times the rows and columns.

    Damage is an error, unless `salvage` is given: then every sound cube is written and 0 for the others, which the
    result lists and a warning counts. `workers`, `memory` and `scheduler` are those of `compress`.
    """
    place, verdict = locate(dest), Verdict()
    write = None if is_store_name(place) else find_writer(local(place))
    if salvage and (bpv, reduce, zoom, deblock) != (None, 1, None, False):
        raise UsageError("salvage reads a store as it is; leave out bpv, reduce, zoom and deblock")
    with granted(workers, memory, scheduler), opened(source, lenient=salvage) as volume:
        require_image(volume, "write")
        view = _viewed(volume, bpv, reduce, zoom, deblock)
        with staged(place, overwrite, volume.places) as stage:
            if salvage:
                require_checksums(volume)
                view = Salvaged(volume, check_level(volume, None, verdict))
            if write:
                write(view, stage.path)
            else:
                writer.write(view, stage)
    if verdict.lost:
        count = sum(math.prod(box_shape(region)) for region in verdict.lost)
        warn(f"{volume.name} has lost {count} of its {math.prod(volume.shape)} voxels; they are 0 in {place}")
    elif verdict.problems:
        warn(f"{volume.name} has lost no voxel, but its metadata is damaged; check the spacing of {place}")
    return Decompressed(tuple(verdict.problems), tuple(verdict.lost))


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
    with using(unbounded(workers)), opened(array) as volume:
        write_store(volume, sink, options)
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
    recipe = source.recipe
    if bpv is not None or deblock:
        if not isinstance(source, StoreSource):
            raise UsageError(f"{source.name} is not a voxkit store; leave out bpv and deblock, or compress it first")
        store = source if bpv is None else AtRate(source, bpv)
        source = Deblocked(store) if deblock else store
    view = Zoomed(source, zoom) if zoom is not None else source if reduce == 1 else Reduced(source, reduce)
    view.recipe = view.recipe or (recipe and functools.partial(_viewed_again, recipe, bpv, reduce, zoom, deblock))
    return view


def _viewed_again(recipe: Callable[[], Source], *view: Any) -> Source:
    return _viewed(recipe(), *view)
