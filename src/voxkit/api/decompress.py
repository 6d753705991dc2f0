"""`voxkit.decompress`."""

import dataclasses
import math
from typing import Any

from voxkit.api.open import opened
from voxkit.core.errors import UsageError, warn
from voxkit.core.geometry import box_shape
from voxkit.core.location import PathLike, is_store_name, local, locate
from voxkit.core.source import require_image
from voxkit.formats.registry import find_writer
from voxkit.formats.zarr import writer
from voxkit.output.staging import staged
from voxkit.runtime.resources import budget
from voxkit.store.damage import SalvagedSource
from voxkit.store.verification import Verdict, check_level, require_checksums
from voxkit.store.views.selection import select_view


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
    location, verdict = locate(dest), Verdict()
    write = None if is_store_name(location) else find_writer(local(location))
    if salvage and (bpv, reduce, zoom, deblock) != (None, 1, None, False):
        raise UsageError("salvage reads a store as it is; leave out bpv, reduce, zoom and deblock")
    with budget(workers, memory, scheduler), opened(source, lenient=salvage) as volume:
        require_image(volume, "write")
        view = select_view(volume, bpv, reduce, zoom, deblock)
        with staged(location, overwrite, volume.locations) as stage:
            if salvage:
                require_checksums(volume)
                view = SalvagedSource(volume, check_level(volume, None, verdict))
            if write:
                write(view, stage.path)
            else:
                writer.write(view, stage)
    if verdict.lost:
        count = sum(math.prod(box_shape(region)) for region in verdict.lost)
        warn(f"{volume.name} has lost {count} of its {math.prod(volume.shape)} voxels; they are 0 in {location}")
    elif verdict.problems:
        warn(f"{volume.name} has lost no voxel, but its metadata is damaged; check the spacing of {location}")
    return Decompressed(tuple(verdict.problems), tuple(verdict.lost))
