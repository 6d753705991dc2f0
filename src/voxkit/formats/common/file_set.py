"""The files that a folder or a glob stands for, and what the numbers in their names say."""

import collections
import glob
import itertools
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

from voxkit.core.errors import warn
from voxkit.formats.common.errors import missing_member

TIFF_SUFFIXES = (".tif", ".tiff")
IMAGE_SUFFIXES = (*TIFF_SUFFIXES, ".png", ".jpg", ".jpeg", ".bmp")
_AXIS_WORD = re.compile(r"(?<![a-z])(?:(?P<t>t|time|tp)|(?P<c>c|ch|channel|w)|(?P<z>z))[_=-]?$")


def is_glob(path: Path) -> bool:
    return not path.exists() and bool(re.search(r"[*?]|\[.+\]", str(path)))


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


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
    if path.is_dir():
        found = list(path.rglob("*") if deep else path.iterdir())
        found = [file for file in found if not any(part.startswith(".") for part in file.relative_to(path).parts)]
    elif is_glob(path):
        root = next(parent for parent in path.parents if parent.exists())  # whose name may hold brackets
        found = [root / name for name in glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)]  # noqa: PTH207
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


def arrange(name: Path, files: Sequence[Path], colour: bool = False) -> tuple[dict[str, int], list[Path]]:
    """The sizes of the axes that sorted slice files span, and the files in that order. Warns of all that is odd."""
    common = Path(os.path.commonpath([file.parent for file in files]))
    keys = [natural_key(str(file.relative_to(common).with_suffix(""))) for file in files]
    patterns = collections.Counter(tuple(key[::2]) for key in keys)
    usual, count = patterns.most_common(1)[0]
    if len(patterns) > 1 and count > 1:
        odd = next(file for file, key in zip(files, keys, strict=True) if tuple(key[::2]) != usual)
        warn(f"{name}: {odd.name} is named unlike the other slices, yet stacked with them; a glob can leave it out")
    if len(patterns) > 1:
        return {"z": len(files)}, list(files)
    fields = [[int(key[place]) for key in keys] for place in range(1, len(keys[0]), 2)]
    words = [found.lastgroup if (found := _AXIS_WORD.search(str(text))) else None for text in usual[:-1]]
    varying = [place for place, numbers in enumerate(fields) if len(set(numbers)) > 1]
    axes = [words[place] for place in varying]
    named = len(set(words) - {None}) > 1 and None not in axes and len(set(axes)) == len(axes)
    if named and not (colour and "c" in axes) and len({tuple(key) for key in keys}) == len(keys):
        return _grid(name, files, {str(words[place]): fields[place] for place in varying})
    if len(varying) == 1:
        _report_gaps(name, files, fields[varying[0]])
    elif len(files) > 1:
        warn(f"{name}: no single number counts its files, so they are stacked by name; a glob can pick one series")
    return {"z": len(files)}, list(files)


def _grid(name: Path, files: Sequence[Path], fields: dict[str, list[int]]) -> tuple[dict[str, int], list[Path]]:
    fields = {axis: fields[axis] for axis in "tcz" if axis in fields}
    places = dict(zip(zip(*fields.values(), strict=True), files, strict=False)) if fields else {(): files[0]}
    values = {axis: sorted(set(numbers)) for axis, numbers in fields.items()}
    for place in itertools.product(*values.values()):
        if place not in places:
            raise missing_member(name, ", ".join(f"{a}={n}" for a, n in zip(fields, place, strict=True)))
    for numbers in values.values():
        _report_gaps(name, numbers, numbers)
    return {axis: len(numbers) for axis, numbers in values.items()}, [places[place] for place in sorted(places)]


def _report_gaps(name: Path, labels: Sequence[Path | int], numbers: Sequence[int]) -> None:
    steps = [after - before for before, after in itertools.pairwise(numbers)]
    least = min((step for step in steps if step), default=math.inf)
    for problem, places in (
        ("the same number twice", [place for place, step in enumerate(steps) if not step]),
        ("a gap in its numbers", [place for place, step in enumerate(steps) if step > least]),
    ):
        if places:
            first, second = (getattr(label, "name", label) for label in labels[places[0] : places[0] + 2])
            more = f", and {len(places) - 1} more" * (len(places) > 1)
            warn(f"{name} has {problem}, between {first} and {second}{more}; check for missing or extra slices")
