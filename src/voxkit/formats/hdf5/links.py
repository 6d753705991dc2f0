"""The other files that hold an HDF5 dataset's voxels: behind links, virtual datasets and external storage."""

import os
from pathlib import Path, PurePosixPath

import h5py

from voxkit.core.errors import VoxkitError
from voxkit.formats.common.errors import cut_short, missing_member

_MOST_DEPTH = 16  # HDF5's own limit for links


def files_behind(path: Path, file: h5py.File, names: list[str]) -> list[Path]:
    """Every file that reading these datasets touches. One that is missing is refused: HDF5 would give zeros."""
    found: dict[Path, None] = {}
    seen: set[tuple[str, str]] = set()

    def follow(holder: h5py.File, name: str, depth: int) -> None:
        own = Path(holder.filename).absolute()
        found[own] = None
        if depth > _MOST_DEPTH:
            raise VoxkitError(f"{path} has links that lead in a circle; select a dataset that holds its own voxels")
        if (str(own), name) in seen:
            return
        parts = PurePosixPath("/", name).parts[1:]
        for count in range(1, len(parts) + 1):
            here, rest = PurePosixPath("/", *parts[:count]), parts[count:]
            link = holder.get(str(here), getlink=True)
            if link is None:
                raise missing_member(path, f"{name} in {own.name}")
            if isinstance(link, h5py.SoftLink):
                return follow(holder, str(here.parent.joinpath(link.path, *rest)), depth + 1)
            if isinstance(link, h5py.ExternalLink):
                return enter(own, link.filename, "HDF5_EXT_PREFIX", str(PurePosixPath(link.path, *rest)), depth)
        dataset = holder[name]
        for source in dataset.virtual_sources() if dataset.is_virtual else ():
            if source.file_name == ".":
                follow(holder, source.dset_name, depth + 1)
            else:
                enter(own, source.file_name, "HDF5_VDS_PREFIX", source.dset_name, depth)
        found.update(dict.fromkeys(_external_storage(path, dataset)))
        seen.add((str(own), name))

    def enter(own: Path, target: str, variable: str, name: str, depth: int) -> None:
        if (other := _search(own, target, variable)) is None:
            raise missing_member(path, target)
        if (str(other), name) not in seen:
            with h5py.File(other, "r", locking=False) as inner:
                follow(inner, name, depth + 1)

    for name in names:
        follow(file, name, 0)
    return list(found)


def _search(own: Path, target: str, variable: str) -> Path | None:
    """In the places where HDF5 looks, in its order."""
    given = Path(target)
    relative = given.name if given.is_absolute() else target
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(own.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), own.parent, Path.cwd(), own.resolve().parent]
    places = [given] * given.is_absolute() + [folder / relative for folder in folders]
    return next((place.absolute() for place in places if place.is_file()), None)


def _external_storage(path: Path, dataset: h5py.Dataset) -> list[Path]:
    """HDF5 looks for these from the working folder, and reads zeros past their ends."""
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", str(Path(dataset.file.filename).parent))
    files, left = [], dataset.nbytes
    for name, offset, size in dataset.external or ():
        if not (file := Path(prefix, name).absolute()).is_file():
            raise VoxkitError(f"{path} lacks its member {file}; put it there, or run from the folder that has it")
        if left > 0 and file.stat().st_size < offset + min(size, left):
            raise cut_short(file)
        files.append(file)
        left -= size
    return files
