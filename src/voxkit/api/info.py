"""`voxkit.info`."""

import contextlib
import dataclasses
import math
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

from voxkit.api.open import opened
from voxkit.archives.members import archive_at
from voxkit.core.arguments import SourceLike
from voxkit.core.geometry import on_axes
from voxkit.core.location import size_on_disk
from voxkit.core.volume import Volume
from voxkit.formats.common.subset import whole_of
from voxkit.store.bricks import bricks_of
from voxkit.store.coding_record import recorded_error
from voxkit.store.validation import check_coding


class Info(TypedDict):
    """The keys of `voxkit info --json`."""

    path: str
    axes: str
    shape: tuple[int, ...]
    dtype: str
    spacing: dict[str, float]
    units: dict[str, str]
    rgb: bool
    channels: list[dict[str, object]]
    affine: list[list[float]] | None
    slope: float
    intercept: float
    raw_bytes: int
    stored_bytes: int
    slice_scaling: list[list[float]] | None
    positions: list[list[float]] | None
    bits_per_voxel: float
    coding: NotRequired[dict[str, object]]
    brick: NotRequired[tuple[int, ...]]
    lossy: NotRequired[bool]
    psnr: NotRequired[float]
    largest_error: NotRequired[float]
    error_estimated: NotRequired[bool]
    lossy_before: NotRequired[bool]
    levels: NotRequired[list[tuple[int, ...]]]
    finished: NotRequired[bool]
    unwritten: NotRequired[list[list[list[int]]]]
    volumes: NotRequired[list[dict[str, object]]]
    files: NotRequired[list[dict[str, object]]]


def info(source: SourceLike) -> Info:
    """The facts of a volume, from its headers alone: what `voxkit info --json` prints.

    Parameters
    ----------
    source : path, Volume or array
        Anything that `open` takes.

    Returns
    -------
    dict
        `path`, `axes`, `shape`, `dtype`, `spacing`, `units`, `rgb`, `channels`, `affine`, `slope`, `intercept`,
        `slice_scaling`, `positions`, `raw_bytes`, `stored_bytes` and `bits_per_voxel`. A store also has `coding`,
        `brick`, `levels` and `lossy`, and a lossy one `psnr`, `largest_error` and `error_estimated`.
        It is `finished` unless `create` has not closed it, and `unwritten` has the regions that were never written,
        each as a start and a stop along every axis.
        A volume whose voxels were lossy before it was written has `lossy` and `lossy_before`, and the figures of the
        error if they are known.
        An archive has only `path`, `raw_bytes`, `stored_bytes`, `volumes` (each with `name`, `detail` and `files`) and
        `files` (each with `path`, `size`, `sha256` and `gunzipped`).

    Examples
    --------
    >>> _ = voxkit.compress(voxkit.datasets.cells((16, 48, 48)), "cells.ome.zarr")
    >>> facts = voxkit.info("cells.ome.zarr")
    >>> facts["axes"], facts["shape"], facts["lossy"]
    ('czyx', (2, 16, 48, 48), False)
    """
    if archive := archive_at(source):
        return cast(Info, _archive_facts(archive))
    with opened(source) as inner:
        volume, meta, size = Volume(inner), inner.meta, size_on_disk(inner.locations)
        facts: dict[str, Any] = {"path": inner.name, "axes": volume.axes, "shape": volume.shape}
        facts |= {"dtype": volume.dtype.name, "spacing": volume.spacing, "units": volume.units, "rgb": meta.rgb}
        facts |= {"channels": [dataclasses.asdict(channel) for channel in meta.channels], "affine": meta.affine}
        facts |= {"slope": meta.slope, "intercept": meta.intercept, "raw_bytes": volume.nbytes, "stored_bytes": size}
        facts |= {"slice_scaling": meta.slice_scaling, "positions": meta.positions}
        facts["bits_per_voxel"] = 8 * size / max(1, math.prod(whole_of(inner).shape))
        if inner.coding:
            facts |= {"coding": dict(inner.coding), "brick": volume.chunks, **recorded_error(inner.coding)}
            facts["levels"] = [on_axes(level.shape, inner.axes) for level in inner.pyramid()]
        if bricks := bricks_of(inner):
            description = bricks.container.description
            gaps = description.written.unwritten if description.written else ()
            facts["finished"] = not description.unfinished
            facts["unwritten"] = [[[part.start, part.stop] for part in on_axes(box, inner.axes)] for box in gaps]
        if "lossy" in meta.extra:
            facts |= {"lossy": True, "lossy_before": True}
            if "lossy" not in inner.coding:
                with contextlib.suppress(LookupError, TypeError, ValueError):  # the mark need not have figures
                    check_coding(mark := {"lossy": meta.extra["lossy"]})
                    facts |= recorded_error(mark)
        return cast(Info, facts)


def _archive_facts(path: Path) -> dict[str, Any]:
    from voxkit.archives.reader import Archive

    manifest = Archive(path).manifest
    sizes = [manifest.contents[entry.data].size for entry in manifest.files()]
    return {
        "path": str(path),
        "raw_bytes": sum(sizes),
        "stored_bytes": size_on_disk([path]),
        "volumes": [{"name": v.name, "detail": v.detail, "files": list(v.files)} for v in manifest.volumes],
        "files": [
            {"path": entry.path, "size": size, "sha256": entry.data, "gunzipped": entry.gunzipped}
            for entry, size in zip(manifest.files(), sizes, strict=True)
        ],
    }
