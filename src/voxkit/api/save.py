"""The one way to write a source, whether to a store or to a file."""

import copy
from typing import Any

from voxkit.codecs.codec import CodingOptions
from voxkit.compression.pyramid import plan_levels
from voxkit.core.errors import VoxkitError, warn
from voxkit.core.location import Location, is_hdf5_name, is_store_name, local
from voxkit.core.lossy_mark import marked
from voxkit.core.source import Source, unchanging
from voxkit.formats.registry import find_writer
from voxkit.output.staging import Stage
from voxkit.runtime.resources import current, using
from voxkit.store.differences import omissions

_LOSSLESS = CodingOptions()


def check_destination(location: Location) -> None:
    """Refuse, before any work, a name that nothing writes."""
    if not is_store_name(location):
        find_writer(local(location))


def save(
    source: Source, stage: Stage, coding: CodingOptions = _LOSSLESS, *, pyramid: bool = False, labels: bool = False
) -> dict[str, Any]:
    """Write in the format that the stage's destination names. The options are for stores, and so is the result:
    the record of their coding.
    """
    extended = source.dtype.kind in "fc" and source.dtype.itemsize > (16 if source.dtype.kind == "c" else 8)
    if extended and not is_hdf5_name(stage.destination):
        raise VoxkitError(f"{stage.destination} cannot hold the {source.dtype} values of {source.name}; convert them")
    if "lossy" in source.coding:
        source = copy.copy(source)
        source.meta = marked(source.meta, source.coding)
    for line in omissions(source, stage.destination) if is_store_name(stage.destination) else ():
        warn(line)
    with unchanging(source), using(current().claiming(current().limit // 2 if source.computed else 0)):
        if not is_store_name(stage.destination):
            find_writer(local(stage.destination))(source, local(stage.path))
            return {}
        if coding.codec.portable:
            from voxkit.formats.zarr import writer

            writer.write(source, stage, plan_levels(source, pyramid), labels)
            return {}
        from voxkit.compression.pipeline import write_store
        from voxkit.store.registry import make_sink

        return write_store(source, make_sink(stage), coding, pyramid, labels).coding
