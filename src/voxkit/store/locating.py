"""Which kind of store a path holds, or is to hold."""

from pathlib import Path

from voxkit.errors import UsageError
from voxkit.store.container import HDF5_NOTE, Container, Sink
from voxkit.store.zarr_folder import ZarrFolder, ZarrSink, holds_store

_HDF5_SUFFIXES = (".h5", ".hdf5")


def open_container(path: Path) -> Container | None:
    """The store at `path`, or None if something else is there."""
    if not path.is_file():
        return ZarrFolder(path) if holds_store(path) else None
    with path.open("rb") as file:
        start = file.read(4096)
    if not start.startswith(b"\x89HDF") or HDF5_NOTE not in start:
        return None
    from voxkit.store.hdf5_file import Hdf5File

    return Hdf5File(path)


def is_store_name(path: Path) -> bool:
    return path.suffix.lower() in (".zarr", *_HDF5_SUFFIXES)


def require_store_name(path: Path) -> None:
    if not is_store_name(path):
        raise UsageError(f"{path} is not the name of a store; end it in .ome.zarr or .h5")


def make_sink(path: Path) -> Sink:
    if path.suffix.lower() not in _HDF5_SUFFIXES:
        return ZarrSink(path)
    from voxkit.store.hdf5_file import Hdf5Sink

    return Hdf5Sink(path)
