"""Finding a store that lies in another OME-Zarr."""

import contextlib
import os
from pathlib import Path

from voxkit.core.location import Location, RemoteError, is_hdf5_name
from voxkit.formats.zarr.groups import is_plain_path
from voxkit.store.zarr_folder import holds_store


def selected_store(location: Location, select: str | None) -> Location | None:
    """The store that `select` names in a plate, or among the labels of an image."""
    if not select or is_hdf5_name(location) or (isinstance(location, Path) and not os.path.isdir(location)):  # noqa: PTH112
        return None
    with contextlib.suppress(RemoteError):
        if is_plain_path(path := select.strip("/")) and holds_store(location / path):
            return location / path
    return None
