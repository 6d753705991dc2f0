"""The files that a folder or a glob stands for."""

import collections
import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from voxkit.core.errors import warn

TIFF_SUFFIXES = (".tif", ".tiff", ".lsm", ".stk", ".btf", ".tf8")
IMAGE_SUFFIXES = (*TIFF_SUFFIXES, ".png", ".jpg", ".jpeg", ".bmp")
STACK_SUFFIXES = (".czi", ".nd2", ".npy", ".mrc")  # besides TIFF, what a folder may hold a stack of in each file
_CLUTTER = ("thumbs.db", "desktop.ini", "__macosx")


def _exists(path: Path) -> bool:
    """Windows may answer a name that holds * or ? with an error, which `Path.exists` can pass on."""
    return os.path.exists(path)  # noqa: PTH110


def is_glob(path: Path) -> bool:
    return bool(re.search(r"[*?]|\[.+\]", str(path).removeprefix(path.drive))) and not _exists(path)


def is_clutter(name: str) -> bool:
    """Hidden files, such as .DS_Store and ._a.tif, and others that a file browser leaves."""
    return name.startswith(".") or name.lower() in _CLUTTER


def is_zarr(path: Path) -> bool:
    return not is_glob(path) and any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) in (b"II", b"MM")


def is_dicom(path: Path) -> bool:
    if path.suffix.lower() in (".dcm", ".dicom", ".ima"):
        return True
    with path.open("rb") as file:
        start = file.read(132)
    # Old files have no preamble, and begin with a low tag of group 8.
    return start[128:] == b"DICM" or (start[:2] == b"\x08\0" and start[2:4] in (b"\0\0", b"\x05\0", b"\x08\0"))


def natural_key(name: str) -> list[int | str]:
    """Text and numbers by turns."""
    return [int(part) if index % 2 else part.casefold() for index, part in enumerate(re.split(r"(\d+)", name))]


def members(path: Path, deep: bool = False) -> list[Path]:
    """The files of a folder or glob that are not hidden, in natural order. A broken link counts, and fails later."""
    if not is_glob(path) and path.is_dir():
        found = list(path.rglob("*") if deep else path.iterdir())
        found = [file for file in found if not any(map(is_clutter, file.parts[len(path.parts) :]))]
    elif is_glob(path):
        root = next(parent for parent in path.parents if _exists(parent))  # whose name may hold brackets
        found = [root / name for name in glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)]  # noqa: PTH207
        found = [file for file in found if not file.name.startswith("._") and file.name != ".DS_Store"]
    else:
        return [path]
    files = [file for file in found if file.is_file() or not file.exists()]
    return sorted(files, key=lambda file: (natural_key(str(file.with_suffix(""))), str(file)))


def without_strays(name: Path, files: Sequence[Path]) -> list[Path]:
    """Leaves out an image that differs from most in both its name and its suffix, such as a preview."""
    kinds = [(tuple(natural_key(file.stem)[::2]), file.suffix.lower()) for file in files]
    (pattern, suffix), count = collections.Counter(kinds).most_common(1)[0]
    strays = {file for file, kind in zip(files, kinds, strict=True) if kind[0] != pattern and kind[1] != suffix}
    if not strays or 2 * count <= len(files):
        return list(files)
    warn(f"{name}: {min(strays).name} is unlike the slices in name and kind, so it is left out")
    return [file for file in files if file not in strays]
