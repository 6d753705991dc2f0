"""From whatever a user passes as a volume to a `Source`."""

import contextlib
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from voxkit.errors import UsageError
from voxkit.formats.registry import open_file
from voxkit.formats.request import Request
from voxkit.store.locating import open_container
from voxkit.store.reading import StoreSource
from voxkit.volume import ArraySource, Metadata, Source, Volume, default_axes

PathLike: TypeAlias = str | os.PathLike[str]
Spacing: TypeAlias = Mapping[str, float] | Sequence[float]


def open(
    source: Any,
    *,
    select: str | int | None = None,
    axes: str | None = None,
    spacing: Spacing | None = None,
    unit: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
) -> Volume:
    """Open a file, a folder of slices, a store or an array as a lazy `Volume`.

    `axes` names the data's axes in its own order, such as "zyxc", where it names them wrongly or not at all. An array
    without it has the last axes of "tczyx". `spacing` is (z, y, x) or a mapping by axis, and overrides the file's.
    """
    request = Request(axes and axes.lower(), _spacing_by_axis(spacing), unit, select, shape and tuple(shape), dtype)
    if isinstance(source, Volume):
        if request != Request():
            raise UsageError(f"{source._source.name} is already open; give axes and spacing when you first open it")
        return source
    if not isinstance(source, str | os.PathLike):
        array = source if hasattr(source, "shape") and hasattr(source, "dtype") else np.asarray(source)
        order = request.axes or default_axes("the array", len(array.shape))
        return Volume(ArraySource("the array", array, order, Metadata(request.spacing or {})))
    path = Path(source)
    if not (container := open_container(path)):
        return Volume(open_file(path, request))
    if request != Request():
        raise UsageError(f"{path} is a store, which knows its axes and spacing; leave those options out")
    return Volume(StoreSource(container))


@contextlib.contextmanager
def opened(source: Any, workers: int | None = None) -> Iterator[Source]:
    """The source behind a path, a `Volume` or an array. What is opened here is closed here."""
    volume = open(source)
    inner = volume._source
    if isinstance(inner, StoreSource) and workers is not None:
        inner = StoreSource(inner.container, inner.level_number, workers)
    try:
        yield inner
    finally:
        if volume is not source:
            volume.close()


def _spacing_by_axis(spacing: Spacing | None) -> dict[str, float] | None:
    if spacing is None:
        return None
    steps = dict(spacing) if isinstance(spacing, Mapping) else dict(zip("xyzt?", reversed(spacing), strict=False))
    if not all(axis in ("t", "z", "y", "x") and math.isfinite(step) and step for axis, step in steps.items()):
        raise UsageError(f"spacing cannot be {spacing}; give steps other than 0 for z, y and x")
    return {axis: float(step) for axis, step in steps.items()}
