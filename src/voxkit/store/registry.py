"""Which kind of store a location holds, or is to hold."""

from pathlib import Path

from voxkit.core.errors import UsageError, warn
from voxkit.core.location import Location, Url, is_hdf5_name, is_store_name, read_range
from voxkit.output.staging import Stage
from voxkit.store.container import HDF5_NOTE, Container, Sink
from voxkit.store.source import StoreSource
from voxkit.store.zarr_folder import ZarrFolder, ZarrSink, holds_store


def open_store(location: Location, lenient: bool = False) -> StoreSource | None:
    """The full resolution of the store at `location`, or None if something else is there."""
    if not (container := open_container(location, lenient)):
        return None
    store = StoreSource(container)
    store.files, store.url = ((location.absolute(),), None) if isinstance(location, Path) else ((), location)
    store.omitted = container.additions()
    if container.description.unfinished:
        store.omitted += ("all that is written after its last flush, as it is unfinished",)
    written = container.description.written
    if written and written.unwritten and not lenient:
        warn(written.missing(store.name, store.axes))
    return store


def open_container(location: Location, lenient: bool = False) -> Container | None:
    """The store at `location`, or None if something else is there. See `Container.lenient`."""
    if isinstance(location, Path) and not location.exists():  # such as a glob, which Windows takes for a bad name
        return None
    # A web server does not tell files from folders.
    if not (is_hdf5_name(location) if isinstance(location, Url) else location.is_file()):
        return ZarrFolder(location, lenient) if holds_store(location) else None
    start = read_range(location, 0, 4096)
    if not start.startswith(b"\x89HDF") or HDF5_NOTE not in start:
        return None
    from voxkit.store.hdf5_file import Hdf5File

    return Hdf5File(location, lenient)


def require_store_name(location: Location) -> None:
    if not is_store_name(location):
        raise UsageError(f"{location} is not the name of a store; end it in .ome.zarr or .h5")


def make_sink(stage: Stage) -> Sink:
    if not is_hdf5_name(stage.path):
        return ZarrSink(stage)
    from voxkit.store.hdf5_file import Hdf5Sink

    return Hdf5Sink(stage)
