"""The one way to write a source, whether to a store or to a file."""

import dataclasses
import math
from typing import Any

from voxkit.api.parts import Parts, image_group
from voxkit.codecs.codec import CodingOptions
from voxkit.compression.labels import as_intensities, described
from voxkit.compression.pyramid import plan_levels
from voxkit.core.errors import UsageError, VoxkitError, option, warn
from voxkit.core.location import Location, is_hdf5_name, is_store_name, local
from voxkit.core.lossy_mark import marked
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import is_label_image
from voxkit.core.source import Source, unchanging
from voxkit.formats.common.subset import whole_of
from voxkit.formats.registry import find_writer
from voxkit.formats.zarr.groups import group_documents
from voxkit.output.staging import Stage
from voxkit.runtime.resources import current, using
from voxkit.store.differences import omissions

_LOSSLESS = CodingOptions()
# Bytes that a rate must allow a store before some are spent on windows. 8-bit values show well without.
_ROOM_FOR_WINDOWS, _ROOM_FOR_8_BIT_WINDOWS = 1 << 14, 1 << 16
_ROOM_FOR_A_CHANNEL = 1 << 11


def check_destination(location: Location) -> None:
    """Refuse, before any work, a name that nothing writes."""
    if not is_store_name(location):
        find_writer(local(location))


def is_zarr_name(location: Location) -> bool:
    return is_store_name(location) and not is_hdf5_name(location)


def check_ome_version(version: str, location: Location, coding: CodingOptions) -> None:
    if version != "0.4":
        return
    if not is_zarr_name(location):
        raise UsageError(f"{location} is no OME-Zarr; end its name in .ome.zarr, or leave out {option('ome_version')}")
    if not coding.codec.portable:
        raise UsageError(
            f"{location} can hold only standard chunks as OME-Zarr 0.4; give {option('codec', 'zstd')} too"
        )


def save(
    source: Source,
    stage: Stage,
    coding: CodingOptions = _LOSSLESS,
    *,
    pyramid: bool = False,
    labels: bool = False,
    ome_version: str = "0.5",
    origin: Source | None = None,
) -> dict[str, Any]:
    """Write in the format that the stage's destination names. The options are for stores, and so is the result:
    the record of their coding. Where `source` was made from an OME-Zarr, its `origin`, a warning names the labels and
    whatever else stays behind.
    """
    extended = source.dtype.kind in "fc" and source.dtype.itemsize > (16 if source.dtype.kind == "c" else 8)
    if extended and not is_hdf5_name(stage.destination):
        raise VoxkitError(f"{stage.destination} cannot hold the {source.dtype} values of {source.name}; convert them")
    origin = origin if origin and image_group(whole_of(origin)) else None
    for line in omissions(origin or source, stage.destination) if origin or is_store_name(stage.destination) else ():
        warn(line)
    labels, source = labels or is_label_image(source.meta), described(source, _stored_metadata(source, stage, coding))
    with unchanging(source), using(current().claiming(current().limit // 2 if source.computed else 0)):
        if not is_store_name(stage.destination):
            find_writer(local(stage.destination))(source, local(stage.path))
            return {}
        from voxkit.compression.display import WindowedSink, with_windows

        windowed = is_zarr_name(stage.destination) and _has_room_for_windows(source, coding)
        if windowed and source.in_memory and not coding.lossy:  # the same windows, with nothing to decode
            source.meta = with_windows(source)
        if coding.codec.portable:
            from voxkit.formats.zarr import writer

            writer.write(source, stage, plan_levels(source, pyramid), labels, ome_version, with_windows)
            return {}
        from voxkit.compression.pipeline import write_store
        from voxkit.store.registry import make_sink

        sink = WindowedSink(stage) if windowed and not source.meta.windows else make_sink(stage)
        return write_store(source, sink, coding, pyramid, labels).coding


def save_parts(parts: Parts, stage: Stage, coding: CodingOptions, **options: Any) -> list[dict[str, Any]]:
    """`save` each volume, and then the groups around them, the top last."""
    for line in parts.omissions(stage.destination):
        warn(line)
    records = []
    for path, part in parts.volumes.items():
        with part.open() as source:
            own: dict[str, Any] = (
                {"coding": label_coding(coding), "labels": True} if part.is_label else {"coding": coding}
            )
            records.append(save(source, stage.below(path), **options | own))
    children: dict[str, list[str]] = {}
    for path in filter(None, (*parts.volumes, *parts.groups)):
        parent, _, name = path.rpartition("/")
        children.setdefault(parent, []).append(name)
    for path in sorted(parts.groups, reverse=True):
        for name, data in group_documents(parts.groups[path], options["ome_version"], children.get(path, [])).items():
            stage.put(stage.path, f"{path}/{name}".lstrip("/"), data)
    return records


def label_coding(coding: CodingOptions) -> CodingOptions:
    """For the labels of an image that has this one. They stay exact."""
    return coding if coding.codec.portable else _LOSSLESS


def _stored_metadata(source: Source, stage: Stage, coding: CodingOptions) -> Metadata:
    """Only an OME-Zarr image keeps its windows, which somebody may have chosen. Others' may be stale."""
    meta = marked(source.meta, source.coding)
    kept = (
        meta.windows
        and is_zarr_name(stage.destination)
        and _has_room_for_windows(source, coding)
        and image_group(source)
    )
    meta = meta if kept else dataclasses.replace(meta, windows=None)
    return as_intensities(meta) if coding.lossy or source.dtype.kind not in "iu" else meta


def _has_room_for_windows(source: Source, coding: CodingOptions) -> bool:
    allowed = (
        coding.bpv * math.prod(source.shape) / 8
        if coding.bpv
        else source.nbytes / coding.ratio
        if coding.ratio
        else math.inf
    )
    room = _ROOM_FOR_8_BIT_WINDOWS if source.dtype.itemsize == 1 else _ROOM_FOR_WINDOWS
    return allowed >= max(room, _ROOM_FOR_A_CHANNEL * source.shape[1])
