"""From whatever a user passes as a volume to a `Source`."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from voxkit.core.errors import UsageError, VoxkitError
from voxkit.core.geometry import AXES, default_axes
from voxkit.core.location import Location, Url, locate
from voxkit.core.metadata import Metadata
from voxkit.core.source import ArraySource, Source
from voxkit.core.volume import Volume
from voxkit.formats.common.affine import respaced
from voxkit.formats.common.file_set import is_glob
from voxkit.formats.common.file_source import axis_names
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.units import METERS, unit_names
from voxkit.formats.registry import open_file
from voxkit.formats.zarr.remote import open_url
from voxkit.output.staging import partial_folder
from voxkit.store.registry import open_container
from voxkit.store.source import StoreSource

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

    A path may be a glob, or the fsspec URL of a store. `select` picks one of several scenes, series or datasets, by
    name or by number from 0.
    `axes` names the data's axes, slowest first, such as "zyxc", where it names them wrongly or not at all. An array
    without names has the last axes of "tczyx". `spacing` is (z, y, x) or a mapping by axis, in `unit` or else in the
    file's unit, and overrides the file's. A raw file needs `shape` and `dtype`.
    """
    options = ReadOptions(
        None if select is None else str(select),
        axes.lower() if axes else None,
        _spacing_by_axis(spacing),
        _length_unit(unit),
        *_raw_form(shape, dtype),
    )
    if isinstance(source, Volume):
        if options != ReadOptions():
            raise UsageError(f"{source._source.name} is already open; give axes and spacing when you first open it")
        return source
    return Volume(_source(source, options))


def _source(source: Any, options: ReadOptions, lenient: bool = False) -> Source:
    if isinstance(source, str | os.PathLike | Url):
        location = locate(source)
        inner = _placed_source(location, options, lenient)
        inner.reopen = functools.partial(_reopened, location.absolute(), options, lenient, (inner.shape, inner.dtype))
        inner.request = repr(options)
    else:
        inner = _array_source(source, options)
    if options.spacing or options.unit:
        inner.meta = respaced(inner.meta, inner.axes, options.spacing, options.unit)
    return inner


def _reopened(location: Location, options: ReadOptions, lenient: bool, form: tuple[Any, ...]) -> Source:
    if isinstance(location, Path) and not location.exists() and not is_glob(location):
        raise VoxkitError(f"{location} is not there for a worker; keep it in a folder that all workers share")
    source = _source(location, options, lenient)
    if (source.shape, source.dtype) != form:
        raise VoxkitError(f"{location} holds another volume for a worker; keep it in a folder that all workers share")
    return source


def _placed_source(path: Location, options: ReadOptions, lenient: bool) -> Source:
    try:
        container = open_container(path, lenient)
    except OSError as error:
        raise VoxkitError(f"{path} cannot be read: {error.strerror}; check the name and your access") from error
    if not container:
        _require_finished(path)
        return open_file(path, options) if isinstance(path, Path) else open_url(path, options)
    if (
        options.select not in (None, "0")
        or options.shape
        or options.dtype
        or options.axes not in (None, container.description.axes)
    ):
        container.close()
        raise UsageError(
            f"{path} is a store, which knows its axes and shape; of the reading options it takes --spacing"
        )
    store = StoreSource(container)
    store.files, store.url = ((path.absolute(),), None) if isinstance(path, Path) else ((), path)
    return store


def _require_finished(path: Location) -> None:
    if isinstance(path, Path) and not path.exists() and (folder := partial_folder(path)).exists():
        raise VoxkitError(
            f"{path} does not exist: writing it has not finished, and what there is lies in {folder.name}; "
            "wait, or run that command again (compress and render take --resume)"
        )


def _array_source(source: Any, options: ReadOptions) -> Source:
    if options.select or options.shape or options.dtype:
        raise UsageError("select, shape and dtype are for files; leave them out for an array")
    array = source if hasattr(source, "shape") and hasattr(source, "dtype") else np.asarray(source)
    if not all(isinstance(size, int | np.integer) for size in array.shape):
        raise UsageError("the array does not know its shape; for dask, call compute_chunk_sizes() first")
    names = "".join(str(name).lower() for name in axis_names(array))
    named = len(array.shape) == len(names) == len(set(names) & set(AXES))
    order = options.axes or (named and names) or default_axes("the array", len(array.shape))
    rgb = order.endswith("c") and array.shape[-1:] in ((3,), (4,)) and array.dtype == np.uint8
    return ArraySource("the array", array, order, Metadata(rgb=rgb))


@contextlib.contextmanager
def opened(source: Any, workers: int | None = None, *, lenient: bool = False) -> Iterator[Source]:
    """The source behind a path, a `Volume` or an array. What is opened here is closed here.

    A store that is opened `lenient` notes damage to its metadata, where it can go on without.
    """
    volume = (
        Volume(_source(source, ReadOptions(), True)) if lenient and not isinstance(source, Volume) else open(source)
    )
    inner = volume._source
    if isinstance(inner, StoreSource) and workers is not None:
        inner = inner.at_level(inner.level_number, workers)
    try:
        yield inner
    finally:
        if volume is not source:
            volume.close()


def _length_unit(unit: str | None) -> str | None:
    name = unit_names({"x": unit}).get("x")
    if unit is not None and name not in METERS:
        raise UsageError(f"the unit cannot be {unit!r}; give one of length, such as nm, um or mm")
    return name


def _raw_form(shape: Sequence[int] | None, dtype: Any) -> tuple[tuple[int, ...] | None, str | None]:
    """A type that names no byte order is little-endian on every machine."""
    if shape is not None and not (
        2 <= len(shape) <= 5 and all(isinstance(n, int | np.integer) and n > 0 for n in shape)
    ):
        raise UsageError(f"shape cannot be {shape}; give 2 to 5 sizes above 0, slowest axis first")
    try:
        kind = None if dtype is None else np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        kind = np.dtype(object)
    if kind is not None and kind.kind not in "biufc":
        raise UsageError(f"dtype cannot be {dtype!r}; give one such as uint8, int16 or float32, or >u2 for big-endian")
    code = None if kind is None else (kind.newbyteorder("<") if kind.byteorder == "=" else kind).str
    return None if shape is None else tuple(map(int, shape)), code


def _spacing_by_axis(spacing: Spacing | None) -> dict[str, float] | None:
    if spacing is None:
        return None
    with contextlib.suppress(TypeError):
        steps = dict(spacing) if isinstance(spacing, Mapping) else dict(zip("xyzt?", reversed(spacing), strict=False))
        if all(axis in ("t", "z", "y", "x") and 0 < abs(step) < math.inf for axis, step in steps.items()):
            return {axis: float(step) for axis, step in steps.items()}
    raise UsageError(f"spacing cannot be {spacing!r}; give steps other than 0 for z, y and x, such as (2, 0.5, 0.5)")
