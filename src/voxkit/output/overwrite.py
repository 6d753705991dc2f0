"""What an output may replace."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from voxkit.core.errors import UsageError, VoxkitError, option
from voxkit.core.location import Location, Url, read_or_empty, read_range

SIGNATURE = "voxkit"  # in the first bytes of each picture of a folder, so that a user's own is never taken for ours
_GROUP = "zarr.json"
_OWN_PICTURE = re.compile(r"(frame|slice)(_[tcz]?\d+)+\.(png|tif)")
_CLUTTER = (".DS_Store", "Thumbs.db", "desktop.ini")
_SIGNED_BYTES = 2048


def _lies_in(inner: Location, outer: Location) -> bool:
    if isinstance(inner, Url) or isinstance(outer, Url):
        return f"{inner}/".startswith(f"{outer}/")
    return inner.is_relative_to(outer)


def require_apart(dest: Location, folder: Location, sources: Sequence[Location]) -> None:
    target = dest.resolve()
    # Another name for the same file: a hard link, a second mount, or other capitals.
    identity = target.stat() if isinstance(target, Path) and target.exists() else None
    for source in sources:
        real = source.resolve()
        same = identity and isinstance(real, Path) and real.exists() and os.path.samestat(identity, real.stat())
        if same or _lies_in(real, target) or _lies_in(target, real) or _lies_in(real, folder):
            raise UsageError(f"{dest} is, holds or lies in the source {source}; choose another destination")


def require_free(dest: Location, overwrite: bool) -> None:
    target = dest.resolve()
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    if not (target.is_dir() or target.is_file()):
        raise VoxkitError(f"{dest} is a device or a pipe; name a file")
    if not overwrite:
        raise VoxkitError(f"{dest} exists; choose another name, or pass {option('overwrite', True)} to replace it")
    if target.is_dir() and not _is_own_folder(target):
        raise VoxkitError(f"{dest} is a folder with files that voxkit did not write, so it stays; choose another name")


def _is_own_folder(folder: Location) -> bool:
    """A store with nothing added, or nothing but pictures that voxkit signed."""
    children = [child for child in folder.iterdir() if child.name not in _CLUTTER]
    if all(child.name == _GROUP or (child.name.isdigit() and child.is_dir()) for child in children):
        return bool(re.search(rb'"voxkit(_metadata)?"\s*:', read_or_empty(folder / _GROUP))) or (
            (folder / "0" / "heads.crc32").is_file()
        )
    return all(
        _OWN_PICTURE.fullmatch(child.name)
        and child.is_file()
        and SIGNATURE.encode() in read_range(child, 0, _SIGNED_BYTES)
        for child in children
    )
