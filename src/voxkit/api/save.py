"""Writing a source whose slices are computed as they are read, to any format or to a store, in bounded memory."""

import math
import numbers
from collections.abc import Callable

import numpy as np

from voxkit.codecs.registry import make_options
from voxkit.compression.pipeline import write_store
from voxkit.core.errors import UsageError, VoxkitError
from voxkit.core.location import Place, local
from voxkit.core.volume import Source
from voxkit.formats.registry import find_writer
from voxkit.output.staging import Stage
from voxkit.runtime.resources import current, using
from voxkit.store.registry import is_store_name, make_sink


def find_saver(dest: Place) -> Callable[[Source, Stage], None]:
    """What writes a source in the format that `dest` names. A store is lossless, with the default codec."""
    write = None if is_store_name(dest) else find_writer(local(dest))

    def save(source: Source, stage: Stage) -> None:
        source.serial = True  # it has threads of its own, and gives them half of the memory
        with using(current().claiming(current().limit // 2)):
            if write:
                write(source, stage.path)
            else:
                write_store(source, make_sink(stage), make_options())

    return save


def require_image(source: Source, verb: str) -> None:
    if not source.axes.endswith("yx") or 0 in source.shape:
        raise VoxkitError(f"{source.name} holds no image to {verb}; it needs a y and an x axis, and at least one voxel")


def require_real_image(source: Source, verb: str) -> None:
    require_image(source, verb)
    if source.dtype.kind not in "biuf" or source.dtype.itemsize > 8:
        raise VoxkitError(f"{source.name} holds {source.dtype} values; convert them to integers or floats")


def require_storable(source: Source, option: str, value: float | None) -> None:
    if value is None:
        return
    with np.errstate(invalid="ignore", over="ignore"):
        stored = np.array(float(value)).astype(source.dtype).item() if isinstance(value, numbers.Real) else None
    if stored is None or not (stored == value or (source.dtype.kind == "f" and not math.isinf(stored))):
        raise UsageError(
            f"{option} cannot be {value!r}; give a value that the {source.dtype} of {source.name} can hold"
        )
