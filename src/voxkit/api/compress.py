"""`voxkit.compress`."""

import contextlib
import dataclasses
import math
from typing import Annotated

from voxkit.codecs.options import (
    Bpv,
    CameraNoise,
    Color,
    Cube,
    Effort,
    MaxError,
    NoiseError,
    Psnr,
    Ratio,
    StoreCodec,
    Variant,
    make_options,
)
from voxkit.core.arguments import PathLike, SourceLike
from voxkit.core.options import Option, public
from voxkit.output.options import OmeVersion, Overwrite, Resume
from voxkit.runtime.options import Memory, Scheduler, Workers


@dataclasses.dataclass(frozen=True)
class Compressed:
    """What `compress` wrote. Sizes count labels and all images of a plate, and the error is the worst of any."""

    voxels: int
    raw_bytes: int
    """The size of the voxels in memory."""
    stored_bytes: int
    """The size of the store, with all its metadata."""
    source_bytes: int | None
    """The size of the source's files. None where it has none, or only a part of it was taken."""
    lossy: bool = False
    psnr: float = math.inf
    """In dB."""
    largest_error: float = 0.0
    error_estimated: bool = False
    """A store that was cut down knows its PSNR roughly, and only a bound on its largest error."""

    @property
    def bits_per_voxel(self) -> float:
        """Counting every byte of the store."""
        return 8 * self.stored_bytes / self.voxels


@public
def compress(
    source: SourceLike,
    dest: PathLike,
    *,
    codec: StoreCodec = "auto",
    effort: Effort = "default",
    cube: Cube = 32,
    bpv: Bpv = None,
    ratio: Ratio = None,
    psnr: Psnr = None,
    max_error: MaxError = None,
    noise_error: NoiseError = None,
    camera: CameraNoise = None,
    variant: Variant = None,
    color: Color = "auto",
    pyramid: Annotated[bool, Option("Add coarser levels, for viewers.")] = False,
    labels: Annotated[
        bool, Option("It is a label image. Coarser levels hold the commonest value, not the mean.")
    ] = False,
    ome_version: OmeVersion = "0.5",
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> Compressed:
    """Compress a volume into a store.

    It is lossless unless a lossy option is given. With `bpv` or `ratio`, a `source` that is a progressive store is cut
    down without being encoded again. `workers`, `memory`, `scheduler` and `resume` do not change the bytes written.

    Parameters
    ----------
    source : path, Volume or array
        Anything that `open` takes, or an OME-Zarr plate. An OME-Zarr that is written as one keeps its labels.
    dest : path
        The store, named `*.ome.zarr` or `*.h5`. It may be an fsspec URL. `IMAGE.ome.zarr/labels/NAME` attaches
        `source` to that image as labels.

    Returns
    -------
    Compressed
        The store's size, and its error if it is lossy.

    Examples
    --------
    >>> cells = voxkit.datasets.cells((16, 48, 48))
    >>> voxkit.compress(cells, "exact.ome.zarr").lossy
    False
    >>> voxkit.compress(cells, "near.ome.zarr", max_error=2).largest_error
    2.0
    """
    from voxkit.api.attach import LabelledImage
    from voxkit.api.compress_job import CompressJob, worst_error
    from voxkit.api.parts import opened_parts
    from voxkit.api.save import check_ome_version, is_zarr_name, save_parts
    from voxkit.core.location import locate, size_on_disk
    from voxkit.output.staging import staged
    from voxkit.runtime.budget import budget
    from voxkit.store.registry import require_store_name

    targets = {"bpv": bpv, "ratio": ratio, "psnr": psnr, "max_error": max_error, "noise_error": noise_error}
    options = make_options(codec, effort, cube, variant=variant, color=color, camera=camera, **targets)
    version: str = ome_version
    if image := LabelledImage.of(location := locate(dest)):
        options, pyramid, labels, version = image.coding(options), image.pyramid, True, image.ome_version
    else:
        require_store_name(location)
    store = image.store_name if image else location
    check_ome_version(version, store, options)
    with budget(workers, memory, scheduler), opened_parts(source, nested=not image and is_zarr_name(location)) as parts:
        job = CompressJob(parts, options, pyramid, labels, version, image.fitted if image else None)
        with image.listing() if image else contextlib.nullcontext():
            records = job.finished_records(location) if resume else None
            if records is None:
                in_place = not parts.groups and not image and version != "0.4"
                sources = image.without_image(parts.locations) if image else parts.locations
                with staged(location, overwrite, sources, job.fingerprint(resume), resume, in_place) as stage:
                    stage = dataclasses.replace(stage, destination=store)
                    records = save_parts(parts, stage, options, pyramid=pyramid, labels=labels, ome_version=version)
        sizes = job.raw_bytes, size_on_disk([location]), None if parts.cut else size_on_disk(parts.locations) or None
        return Compressed(job.voxels, *sizes, **worst_error(records))
