"""`voxkit.compress`."""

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
from voxkit.core.errors import UsageError, option
from voxkit.core.options import Option, public
from voxkit.output.options import Overwrite, Resume
from voxkit.runtime.options import Memory, Scheduler, Workers


@dataclasses.dataclass(frozen=True)
class Compressed:
    """What `compress` wrote."""

    voxels: int
    raw_bytes: int
    """The size of the voxels in memory."""
    stored_bytes: int
    """The size of the store, with all its metadata."""
    source_bytes: int | None
    """The size of the source's files. None where it has none."""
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
    labels: Annotated[bool, Option("Coarser levels hold the commonest value, not the mean.")] = False,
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
        Anything that `open` takes.
    dest : path
        The store, named `*.ome.zarr` or `*.h5`. It may be an fsspec URL.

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
    from voxkit.api.open import opened
    from voxkit.api.save import save
    from voxkit.compression.resume import finished_coding
    from voxkit.core.location import locate, size_on_disk
    from voxkit.core.requirements import require_image
    from voxkit.output.fingerprint import fingerprint
    from voxkit.output.staging import staged
    from voxkit.runtime.budget import budget
    from voxkit.store.coding_record import recorded_error
    from voxkit.store.registry import require_store_name

    targets = {"bpv": bpv, "ratio": ratio, "psnr": psnr, "max_error": max_error, "noise_error": noise_error}
    options = make_options(codec, effort, cube, variant=variant, color=color, camera=camera, **targets)
    if labels and not pyramid:
        raise UsageError(
            f"{option('labels')} says how a pyramid is made; give {option('pyramid')} too, or leave it out"
        )
    require_store_name(location := locate(dest))
    with budget(workers, memory, scheduler), opened(source) as volume:
        require_image(volume, "compress")
        coding = finished_coding(location, volume, options, pyramid, labels) if resume else None
        if coding is None:
            job = fingerprint(volume, (options, pyramid, labels), resume)
            with staged(location, overwrite, volume.locations, job, resume) as stage:
                coding = save(volume, stage, options, pyramid=pyramid, labels=labels)
        sizes = volume.nbytes, size_on_disk([location]), size_on_disk(volume.locations) or None
        return Compressed(math.prod(volume.shape), *sizes, **recorded_error(coding))
