"""`voxkit.decompress`."""

import dataclasses
import math
from typing import Annotated

from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.registry import PORTABLE
from voxkit.core.arguments import PathLike, SourceLike
from voxkit.core.errors import UsageError, option, warn
from voxkit.core.options import Option, public
from voxkit.core.verdict import Verdict
from voxkit.output.options import OmeVersion, Overwrite
from voxkit.runtime.options import Memory, Scheduler, Workers
from voxkit.store.options import Deblock, ReadBpv, Reduce, Zoom


@dataclasses.dataclass(frozen=True)
class Decompressed:
    """What `decompress` had to leave out. Both are empty unless it salvaged a damaged store."""

    problems: tuple[str, ...] = ()
    """One line for each piece of damage."""
    lost: tuple[tuple[slice, ...], ...] = ()
    """The regions that were written as 0, each as an index into the volume."""


@public
def decompress(
    source: SourceLike,
    dest: PathLike,
    *,
    bpv: ReadBpv = None,
    reduce: Reduce = 1,
    zoom: Zoom = None,
    deblock: Deblock = False,
    salvage: Annotated[bool, Option("Write every sound cube of a damaged store, and 0 for the rest.")] = False,
    ome_version: OmeVersion = "0.5",
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> Decompressed:
    """Write a store, or any other volume, as a file that opens without voxkit.

    Damage is an error, unless `salvage` is given. What needs a newer voxkit is always an error.

    Parameters
    ----------
    source : path, Volume or array
        Anything that `open` takes. An OME-Zarr that is written as one keeps its labels, and may be a plate, unless
        `reduce` or another option changes the voxels.
    dest : path
        Its suffix picks the format. No suffix means a folder of slices. A NIfTI file gets the volume's BIDS
        sidecars beside it, if it has any: `.json`, `.bval` and `.bvec`.

    Returns
    -------
    Decompressed
        What `salvage` found to be lost.

    Examples
    --------
    >>> _ = voxkit.compress(voxkit.datasets.cells((16, 48, 48)), "cells.ome.zarr")
    >>> voxkit.decompress("cells.ome.zarr", "half.ome.tif", reduce=2).lost
    ()
    >>> voxkit.info("half.ome.tif")["shape"]
    (2, 8, 24, 24)
    """
    from voxkit.api.parts import opened_parts
    from voxkit.api.save import check_destination, check_ome_version, is_zarr_name, save, save_parts
    from voxkit.api.sidecars import staged_sidecars
    from voxkit.core.geometry import box_shape
    from voxkit.core.location import locate
    from voxkit.core.requirements import require_image
    from voxkit.output.staging import staged
    from voxkit.runtime.budget import budget
    from voxkit.store.damage import SalvagedSource
    from voxkit.store.verification import check_level, require_checksums
    from voxkit.store.views.selection import select_view

    check_destination(location := locate(dest))
    check_ome_version(ome_version, location, portable := CodingOptions(PORTABLE))
    as_it_is = (bpv, reduce, zoom, deblock) == (None, 1, None, False)
    if salvage and not as_it_is:
        others = ", ".join(map(option, ("bpv", "reduce", "zoom", "deblock")))
        raise UsageError(f"{option('salvage')} reads a store as it is; leave out {others}")
    verdict, nested = Verdict(), as_it_is and not salvage and is_zarr_name(location)
    with budget(workers, memory, scheduler), opened_parts(source, nested=nested, lenient=salvage) as parts:
        if parts.groups:
            with staged(location, overwrite, parts.locations, in_place=False) as stage:
                save_parts(parts, stage, portable, ome_version=ome_version)
            return Decompressed()
        with parts.volumes[""].open() as volume:
            require_image(volume, "write")
            view = select_view(volume, bpv, reduce, zoom, deblock)
            inputs = volume.locations
            with (
                staged_sidecars(view, location, overwrite, inputs),
                staged(location, overwrite, inputs, in_place=ome_version != "0.4") as stage,
            ):
                if salvage:
                    require_checksums(volume)
                    view = SalvagedSource(volume, check_level(volume, None, verdict))
                save(view, stage, portable, ome_version=ome_version, origin=volume)
    if verdict.lost:
        count = sum(math.prod(box_shape(region)) for region in verdict.lost)
        warn(f"{volume.name} has lost {count} of its {math.prod(volume.shape)} voxels; they are 0 in {location}")
    elif verdict.problems:
        warn(f"{volume.name} has lost no voxel, but its metadata is damaged; check the spacing of {location}")
    return Decompressed(tuple(verdict.problems), tuple(verdict.lost))
