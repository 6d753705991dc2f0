"""The files behind an array of another library, so that no output replaces them.

A library that is not loaded cannot have made the array, so it is not imported here.
"""

import importlib
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.core.location import Location, locate


def locations_of(array: Any) -> tuple[Location, ...]:
    return tuple(dict.fromkeys(location.absolute() for location in _behind(array, {})))


def is_instance(thing: Any, module: str, name: str) -> bool:
    return isinstance(thing, getattr(sys.modules.get(module), name, ()))


def _behind(thing: Any, seen: dict[int, Any]) -> Iterator[Location]:
    if thing is None or isinstance(thing, str | bytes | int | float | slice) or id(thing) in seen:
        return
    seen[id(thing)] = thing  # kept, so that its id is not given out again
    if is_instance(thing, "zarr", "Array"):
        yield from _zarr_locations(thing.store, thing.path)
    elif is_instance(thing, "h5py", "Dataset"):
        yield from _hdf5_files(thing, set())
    elif is_instance(thing, "voxkit.core.volume", "Volume"):
        yield from thing._source.locations
    elif isinstance(thing, np.memmap) and thing.filename:
        yield Path(thing.filename)
    elif is_instance(thing, "nibabel.arrayproxy", "ArrayProxy"):
        yield from _paths(getattr(thing.file_like, "name", thing.file_like))
    elif is_instance(thing, "xarray", "DataArray"):
        yield from _paths(thing.encoding.get("source"))
        yield from _behind(thing.data if thing.chunks else None, seen)  # `data` would load one that is not dask's
    else:
        for part in _parts(thing):
            yield from _behind(part, seen)


def _parts(thing: Any) -> list[Any]:
    """What a view, a dask array or one of its tasks is made from."""
    if isinstance(thing, np.ndarray):
        return [thing.base]
    if is_instance(thing, "dask.array", "Array"):
        importlib.import_module("dask.task_spec")  # the public names of its tasks, which dask itself does not load
        return list(dict(thing.__dask_graph__()).values())
    if is_instance(thing, "dask.task_spec", "DataNode"):
        return [thing.value]
    if is_instance(thing, "dask.task_spec", "Task"):
        return [*thing.args, *thing.kwargs.values()]
    if isinstance(thing, Mapping):
        return list(thing.values()) if type(thing) is dict else []
    return list(thing) if isinstance(thing, list | tuple) else []


def _paths(name: Any) -> Iterator[Location]:
    if isinstance(name, str | os.PathLike):
        yield locate(name)


def _zarr_locations(store: Any, path: str) -> Iterator[Location]:
    if is_instance(store, "zarr.storage", "LocalStore"):
        yield Path(store.root, path)
    elif is_instance(store, "zarr.storage", "ZipStore"):
        yield from _paths(store.path)
    elif is_instance(store, "zarr.storage", "FsspecStore"):
        root = locate(getattr(store.fs, "sync_fs", store.fs).unstrip_protocol(store.path))
        yield root / path if path else root


def _hdf5_files(dataset: Any, seen: set[tuple[Path, str | None]]) -> Iterator[Path]:
    """Its own file, those of its external storage, and those that a virtual dataset draws on, however indirectly."""
    import h5py

    if not dataset.id.valid or not (file := Path(dataset.file.filename).absolute()).is_file():
        return
    yield file
    names = [(name, None) for name, _, _ in dataset.external or ()]
    names += [(part.file_name, part.dset_name) for part in dataset.virtual_sources()] if dataset.is_virtual else []
    for name, inner in dict.fromkeys(names):
        # HDF5 looks beside the file and in the working folder.
        for path in [file] if name == "." else [file.parent / name, Path(name), file.parent / Path(name).name]:
            if path.is_file() and (path.resolve(), inner) not in seen:
                seen.add((path.resolve(), inner))
                yield path
                if inner and path == file:
                    yield from _hdf5_files(dataset.file[inner], seen) if inner in dataset.file else ()
                elif inner and h5py.is_hdf5(path):
                    with h5py.File(path, "r") as other:
                        yield from _hdf5_files(other[inner], seen) if inner in other else ()
