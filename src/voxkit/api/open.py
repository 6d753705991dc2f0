"""`voxkit.open`, and the way from whatever a user passes as a volume to a `Source`."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import numpy as np

from voxkit.api.selected_store import selected_store
from voxkit.archives.members import archive_at
from voxkit.core.arguments import SourceLike
from voxkit.core.array_files import is_instance
from voxkit.core.errors import UsageError, VoxkitError, option
from voxkit.core.geometry import AXES, default_axes
from voxkit.core.location import Location, Url, locate
from voxkit.core.metadata import Metadata
from voxkit.core.options import public
from voxkit.core.source import ArraySource, Source
from voxkit.core.volume import Volume
from voxkit.formats.common.affine import respaced
from voxkit.formats.common.file_set import is_glob
from voxkit.formats.common.file_source import axis_names
from voxkit.formats.common.read_options import (
    Axes,
    Pattern,
    RawDtype,
    RawShape,
    ReadOptions,
    Resample,
    Select,
    Spacing,
    TimeUnit,
    Unit,
)
from voxkit.formats.common.regridded import regridded
from voxkit.formats.common.subset import subset_of
from voxkit.formats.common.subset_options import Channels, Region, Time
from voxkit.formats.common.xarray_source import xarray_source
from voxkit.formats.registry import open_file, refuse_pattern
from voxkit.formats.zarr.remote import open_url
from voxkit.output.staging import partial_folder
from voxkit.store.registry import open_store


@public
def open(
    source: SourceLike,
    *,
    select: Select = None,
    axes: Axes = None,
    spacing: Spacing = None,
    unit: Unit = None,
    time_unit: TimeUnit = None,
    shape: RawShape = None,
    dtype: RawDtype = None,
    pattern: Pattern = None,
    resample: Resample = None,
    channels: Channels = None,
    time: Time = None,
    region: Region = None,
) -> Volume:
    """Open a file, a folder of slices, a store or an array as a lazy volume.

    `channels`, `time` and `region` give a view of a part, in which every voxel keeps its place. As in numpy, a single
    channel or time point has no axis, and a list of one has. `region` counts the voxels before `resample`.

    Parameters
    ----------
    source : path, Volume or array
        A path may be a glob, or the fsspec URL of a store. An array whose axes have no names has the last of "tczyx".
        An xarray's coordinates give the spacing, the units, the position and the names of the channels.

    Returns
    -------
    Volume
        Nothing is read until it is sliced.

    Examples
    --------
    >>> volume = voxkit.open(np.zeros((4, 8, 8), np.uint16), spacing=(2, 0.5, 0.5), unit="um")
    >>> volume.axes, volume.spacing["z"], volume.units["z"]
    ('zyx', 2.0, 'micrometer')
    >>> volume[0, :2, :2].shape
    (2, 2)
    >>> voxkit.open(volume, region={"z": slice(1, 3)}).shape
    (2, 8, 8)
    """
    given = (select, axes, spacing, unit, time_unit, shape, dtype, pattern, resample, channels, time, region)
    options = ReadOptions(*cast(Any, given))  # checked, and so plain
    if isinstance(source, Volume):
        if options != ReadOptions(
            resample=options.resample, channels=options.channels, time=options.time, region=options.region
        ):
            raise UsageError(f"{source._source.name} is already open; give axes and spacing when you first open it")
        return source if options == ReadOptions() else Volume(_view(source._source, options, borrowed=True))
    return Volume(_source(source, options))


@contextlib.contextmanager
def opened(source: SourceLike | Url, *, lenient: bool = False) -> Iterator[Source]:
    """The source behind a path, a `Volume` or an array. What is opened here is closed here.

    A store that is opened `lenient` notes damage to its metadata, where it can go on without.
    """
    if isinstance(source, Volume):
        yield source._source
    else:
        with contextlib.closing(_source(source, ReadOptions(), lenient)) as inner:
            yield inner


def _source(source: Any, options: ReadOptions, lenient: bool = False) -> Source:
    location = locate(source) if isinstance(source, str | os.PathLike | Url) else None
    inner = _array_source(source, options) if location is None else _source_at(location, options, lenient)
    if options.spacing or options.unit or options.time_unit:
        inner.meta = respaced(inner.meta, inner.axes, options.spacing, options.unit, options.time_unit)
    with contextlib.ExitStack() as failing:
        failing.callback(inner.close)
        inner = _view(inner, options)
        failing.pop_all()
    if location is not None:
        inner.reopen = functools.partial(_reopened, location.absolute(), options, lenient, (inner.shape, inner.dtype))
    return inner


def _view(source: Source, options: ReadOptions, borrowed: bool = False) -> Source:
    part = subset_of(source, options, borrowed=borrowed) if options.takes_part else source
    return regridded(part, options.resample) if options.resample else part


def _reopened(location: Location, options: ReadOptions, lenient: bool, form: tuple[Any, ...]) -> Source:
    if isinstance(location, Path) and not location.exists() and not is_glob(location):
        raise VoxkitError(f"{location} is not there for a worker; keep it in a folder that all workers share")
    source = _source(location, options, lenient)
    if (source.shape, source.dtype) != form:
        raise VoxkitError(f"{location} holds another volume for a worker; keep it in a folder that all workers share")
    return source


def _source_at(location: Location, options: ReadOptions, lenient: bool) -> Source:
    if isinstance(location, Url):
        refuse_pattern(location, options)
    if archive := archive_at(location):
        return _archived(archive, options, lenient)
    try:
        if part := selected_store(location, options.select):
            location, options = part, dataclasses.replace(options, select=None)
        # Windows refuses to look for a file below a name that holds * or ?.
        store = None if isinstance(location, Path) and is_glob(location) else open_store(location, lenient)
    except OSError as error:
        raise VoxkitError(f"{location} cannot be read: {error.strerror}; check the name and your access") from error
    if not store:
        _require_finished(location)
        return open_file(location, options) if isinstance(location, Path) else open_url(location, options)
    for_files = options.select not in (None, "0") or options.shape or options.dtype or options.pattern is not None
    if for_files or options.axes not in (None, store.axes):
        store.close()
        raise UsageError(
            f"{location} is a store, which knows its axes and shape; it takes only "
            f"{', '.join(map(option, ('spacing', 'channels', 'time', 'region')))} and {option('resample')}"
        )
    return store


def _archived(path: Path, options: ReadOptions, lenient: bool) -> Source:
    from voxkit.archives.reader import Archive

    if options.axes or options.shape or options.dtype or options.pattern is not None:
        raise UsageError(f"{path} is an archive, which knows its axes and shapes; restore the files to set them")
    return Archive(path).open_volume(options.select, lenient)


def _require_finished(location: Location) -> None:
    if isinstance(location, Path) and not location.exists() and (folder := partial_folder(location)).exists():
        raise VoxkitError(
            f"{location} does not exist: writing it has not finished, and what there is lies in {folder.name}; "
            f"wait, or run that command again (compress and render take {option('resume', True)})"
        )


def _array_source(source: Any, options: ReadOptions) -> Source:
    if options.select or options.shape or options.dtype or options.pattern is not None:
        raise UsageError("select, shape, dtype and pattern are for files; leave them out for an array")
    if is_instance(source, "xarray", "Dataset"):
        raise UsageError(f"an xarray Dataset is no volume; give one of its variables: {', '.join(map(str, source))}")
    array = source if hasattr(source, "shape") and hasattr(source, "dtype") else np.asarray(source)
    if not all(isinstance(size, int | np.integer) for size in array.shape):
        raise UsageError("the array does not know its shape; for dask, call compute_chunk_sizes() first")
    if is_instance(array, "xarray", "DataArray"):
        return xarray_source(array, options)
    names = "".join(str(name).lower() for name in axis_names(array))
    named = len(array.shape) == len(names) == len(set(names) & set(AXES))
    order = options.axes or (named and names) or default_axes("the array", len(array.shape))
    rgb = order.endswith("c") and array.shape[-1:] in ((3,), (4,)) and array.dtype == np.uint8
    return ArraySource("the array", array, order, Metadata(rgb=rgb))
