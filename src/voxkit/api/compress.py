"""Compressing and decompressing, to files and in memory."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from voxkit.api.open import opened
from voxkit.codecs.interface import CodingOptions
from voxkit.codecs.registry import OFFERED, make_options
from voxkit.compression.pipeline import write_store
from voxkit.compression.pyramid import plan_levels
from voxkit.compression.resume import fingerprint
from voxkit.core.errors import UsageError, VoxkitError, require_choice
from voxkit.core.location import Location, PathLike, locate, size_on_disk
from voxkit.core.source import Source, require_image
from voxkit.formats.zarr import writer
from voxkit.output.staging import is_unfinished, staged, tidy
from voxkit.runtime.resources import budget
from voxkit.store.coding_record import recorded_error
from voxkit.store.registry import make_sink, require_store_name
from voxkit.store.source import StoreSource
from voxkit.store.verification import check_store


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
    location = locate(dest)
    if standard and options != make_options():
        raise UsageError("the codec zstd is lossless, with one effort and no cubes; leave those options out")
    if labels and not pyramid:
        raise UsageError("labels says how a pyramid's levels are made; give pyramid too, or leave labels out")
    require_store_name(location)
    with budget(workers, memory, scheduler), opened(source) as volume:
        require_image(volume, "compress")
        coding = _finished_coding(location, volume, None if standard else options, pyramid, labels) if resume else None
        if coding is None:
            job, coding = fingerprint(volume, (standard, options, pyramid, labels), resume), {}
            with staged(location, overwrite, volume.locations, job, resume) as stage:
                if standard:
                    writer.write(volume, stage, pyramid=pyramid, labels=labels)
                else:
                    coding = write_store(volume, make_sink(stage), options, pyramid, labels).coding
        source_bytes = size_on_disk(volume.locations) or None
        return Compressed(
            math.prod(volume.shape), volume.nbytes, size_on_disk([location]), source_bytes, **recorded_error(coding)
        )


def _finished_coding(
    location: Location, source: Source, options: CodingOptions | None, pyramid: bool, labels: bool
) -> dict[str, Any] | None:
    """That of the store at `location`, if it is what this job would write: the run to resume died after its last step."""
    if (
        labels
        or not location.exists()
        or is_unfinished(location)
        or location.resolve() in [p.resolve() for p in source.locations]
    ):
        return None  # a store does not record `labels`
    with contextlib.suppress(VoxkitError), opened(location) as store:
        if isinstance(store, StoreSource) and options:
            description = store.container.description
            coding = description.coding
            asked = {key: value for key, value in coding.items() if key not in ("progressive", "lossy", "noise")}
            levels = 1 + len(plan_levels(source)) * pyramid
            alike = (asked, len(description.levels), store.meta) == (options.to_json(), levels, source.meta)
            if alike and store.axes == source.axes and not check_store(store, source).problems:
                tidy(location)
                return coding
    return None
