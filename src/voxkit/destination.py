"""Putting output in place: whole or not at all, and never over something that should stay."""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from voxkit.errors import UsageError, VoxkitError

_OWN_FILE = re.compile(r"(frame|slice)(_[tcz]?\d+)+\.(png|tif)|\.DS_Store|Thumbs\.db")


@contextlib.contextmanager
def staged(dest: Path, overwrite: bool, sources: Sequence[Path] = ()) -> Iterator[Path]:
    """A path with `dest`'s name, in a hidden folder beside it. What is there at the end of the block becomes `dest`."""
    _check(dest, overwrite, sources)
    target = dest.resolve()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=".voxkit-partial-", dir=target.parent))
    except OSError as error:
        raise VoxkitError(f"{dest} cannot be written: {error.strerror}; choose another folder") from None
    fresh, old = folder / "new" / dest.name, folder / "old"
    try:
        fresh.parent.mkdir()
        yield fresh
        _check(dest, overwrite, sources)
        if target.is_dir() or (target.exists() and fresh.is_dir()):
            target.rename(old)
        fresh.replace(target)
    except OSError as error:
        where = error.filename if error.filename and str(folder) not in str(error.filename) else dest
        raise VoxkitError(
            f"{where}: {error.strerror or error}; nothing was written, so fix that and run again"
        ) from None
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(folder, ignore_errors=True)


def _check(dest: Path, overwrite: bool, sources: Sequence[Path]) -> None:
    target = dest.resolve()
    for source in sources:
        real = source.resolve()
        if real.is_relative_to(target) or target.is_relative_to(real):
            raise UsageError(f"{dest} is, holds or lies in the source {source}; choose another destination")
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    if not overwrite:
        raise VoxkitError(f"{dest} exists; choose another name, or pass --overwrite to replace it")
    if target.is_dir() and not _is_own_folder(target):
        raise VoxkitError(f"{dest} is a folder that voxkit did not write, so it stays; choose another name")


def _is_own_folder(folder: Path) -> bool:
    names = [path.name for path in folder.iterdir()]
    if "zarr.json" in names or "0" in names:
        return (folder / "0" / "zarr.json").is_file() and all(name == "zarr.json" or name.isdigit() for name in names)
    return all(map(_OWN_FILE.fullmatch, names))


def size_on_disk(paths: Sequence[Path]) -> int:
    """The bytes in these files, and in all files under these folders."""
    files = [path for path in paths if path.is_file()]
    files += [Path(root, name) for path in paths for root, _, names in os.walk(path) for name in names]
    return sum(file.stat().st_size for file in files)
