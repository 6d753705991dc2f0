"""What an output may replace."""

import contextlib
import fnmatch
import functools
import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from voxkit.core.errors import UsageError, VoxkitError, option
from voxkit.core.location import Location, Url, is_clutter, read_or_empty, read_range, resolved
from voxkit.core.ngff import CHUNK_CHECKSUMS, PARTS

SIGNATURE = "voxkit"  # in the first bytes of each picture of a folder, so that a user's own is never taken for ours
_GROUP, _HEADS = "zarr.json", "heads.crc32"
_OWN_PICTURE = re.compile(r"(frame|slice)(_[tcz]?\d+)+\.(png|tif)")
_NUMBER = "(0|[1-9][0-9]*)"
_CHUNK = re.compile(f"c(/{_NUMBER}){{0,5}}")
_JOURNAL_ENTRY = re.compile(r"|[0-9]+\.(c(\.[0-9]+){1,5}|heads\.crc32)-[0-9a-f]{8}")  # of a store that was growing
_LABEL = re.compile("((?:.*/)?labels/[^/]+)/")
_SIGNED_BYTES = 2048
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, ZeroDivisionError, RecursionError)


def _lies_in(inner: Location, outer: Location) -> bool:
    if isinstance(inner, Url) or isinstance(outer, Url):
        return f"{inner}/".startswith(f"{outer}/")
    return inner.is_relative_to(outer)


def _identities(paths: Sequence[Location]) -> set[tuple[int, int]]:
    """What stays the same under another name: a hard link, a second mount, or other capitals."""
    found = (path.stat() for path in paths if isinstance(path, Path) and os.path.exists(path))  # noqa: PTH110
    return {(status.st_dev, status.st_ino) for status in found if status.st_ino}


def _would_match(target: Location, glob: Location) -> bool:
    """Whether the output would be taken for one of the source's slices."""
    if isinstance(target, Url) or isinstance(glob, Url) or glob.exists():
        return False
    return fnmatch.fnmatch(str(target), str(glob)) if "**" in glob.parts else target.match(str(glob))


def require_apart(dest: Location, folder: Location, sources: Sequence[Location]) -> None:
    target = resolved(dest)
    own, around = _identities([target]), _identities([target, *target.parents] if isinstance(target, Path) else [])
    seen: set[Location] = set()
    for source in sources:
        real = resolved(source)
        above = [parent for parent in real.parents if parent not in seen] if isinstance(real, Path) else []
        seen.update(above)
        aliased = _identities([real]) & around or _identities(above) & own
        nested = _lies_in(real, target) or _lies_in(target, real) or _lies_in(real, folder)
        if aliased or nested or _would_match(target, real):
            raise UsageError(f"{dest} is, holds or lies in the source {source}; choose another destination")


def require_free(dest: Location, overwrite: bool) -> None:
    target = resolved(dest)
    if not target.exists() or (target.is_dir() and not any(_entries(target))):
        return
    if not (target.is_dir() or target.is_file()):
        raise VoxkitError(f"{dest} is a device or a pipe; name a file")
    if not overwrite:
        raise VoxkitError(f"{dest} exists; choose another name, or pass {option('overwrite', True)} to replace it")
    if target.is_dir() and (name := _foreign_entry(target)):
        if (label := _LABEL.match(name)) and _layout(target / label[1]):
            raise VoxkitError(
                f"{dest} has {label[1]}, which was attached later and would be lost, so it stays; "
                "move that out, or choose another name"
            )
        raise VoxkitError(
            f"{dest} is a folder with files that voxkit did not write, such as {name}, so it stays; "
            "move those out, or choose another name"
        )


def _entries(folder: Location, prefix: str = "") -> Iterator[str]:
    """The name of all that is below a folder. That of a folder ends in "/", and that of a symbolic link in "@"."""
    if isinstance(folder, Url):
        yield from (name for name in folder.files() if not is_clutter(name.rpartition("/")[2]))
        return
    with os.scandir(folder) as listing:
        children = sorted(listing, key=lambda child: child.name)
    for child in children:
        if child.is_symlink():
            yield f"{prefix}{child.name}@"
        elif child.is_dir():
            yield f"{prefix}{child.name}/"
            yield from _entries(Path(child), f"{prefix}{child.name}/")
        elif not is_clutter(child.name):
            yield prefix + child.name


class _Layout(NamedTuple):
    """What voxkit writes into one group."""

    version: int  # of Zarr
    levels: dict[str, list[int] | None]  # each with its count of files along each axis
    parts: list[str]  # groups


def _foreign_entry(folder: Location) -> str | None:
    """None for a store with nothing added, and for a folder of nothing but pictures that voxkit signed."""
    layout_of = functools.cache(_layout)
    for name in _entries(folder):
        if layout_of(folder):
            own = _is_store_entry(folder, name, layout_of)
        else:
            own = bool(_OWN_PICTURE.fullmatch(name)) and SIGNATURE.encode() in read_range(
                folder / name, 0, _SIGNED_BYTES
            )
        if not own:
            return name.removesuffix("@")
    return None


def _is_store_entry(folder: Location, name: str, layout_of: Callable[[Location], _Layout | None]) -> bool:
    if not (layout := layout_of(folder)):
        return False
    child, slash, rest = name.partition("/")
    if not slash:
        return name in ("", *([_GROUP] if layout.version == 3 else [".zgroup", ".zattrs"]))
    if child == "journal" and layout.levels:
        return bool(_JOURNAL_ENTRY.fullmatch(rest))
    if child in layout.levels:
        return _is_level_entry(rest, layout.levels[child], layout.version)
    return child in layout.parts and _is_store_entry(folder / child, rest, layout_of)


def _layout(folder: Location) -> _Layout | None:
    """None unless the folder is a store of voxkit's, sound or not, or a group that it wrote."""
    text, version, count = read_or_empty(folder / _GROUP), 3, 0
    try:
        attributes, version = (json.loads(text)["attributes"], 3) if text else (_document(folder / ".zattrs"), 2)
        if PARTS in attributes:
            return _Layout(version, {}, list(attributes[PARTS]))
        if "voxkit_metadata" in attributes:
            count = len(attributes.get("ome", attributes)["multiscales"][0]["datasets"])
        else:
            count = len(attributes["voxkit"]["levels"])
    except _MALFORMED:
        version = 3
        while (folder / str(count) / _HEADS).is_file():
            count += 1
    growing = count and (folder / "journal").exists()  # its chunks may then lie past the shape that it tells
    levels = {str(n): None if growing else _chunk_counts(folder / str(n), version) for n in range(count)}
    return _Layout(version, levels, ["labels"]) if levels else None


def _document(file: Location) -> Any:
    return json.loads(read_or_empty(file))


def _chunk_counts(level: Location, version: int) -> list[int] | None:
    with contextlib.suppress(*_MALFORMED):
        array = _document(level / (_GROUP if version == 3 else ".zarray"))
        steps = array["chunk_grid"]["configuration"]["chunk_shape"] if version == 3 else array["chunks"]
        return [-(-size // step) for size, step in zip(array["shape"], steps, strict=True)]
    return None


def _is_level_entry(name: str, counts: list[int] | None, version: int = 3) -> bool:
    if name in ("", *([_GROUP, _HEADS] if version == 3 else [".zarray", CHUNK_CHECKSUMS])):
        return True
    name = name if version == 3 else f"c/{name}"
    if not _CHUNK.fullmatch(name.removesuffix("/")):
        return False
    index = [int(part) for part in name.removesuffix("/").split("/")[1:]]
    if counts is None:
        return True
    deep_enough = len(index) < len(counts) if name.endswith("/") else len(index) == len(counts)
    return deep_enough and all(place < count for place, count in zip(index, counts, strict=False))


def written_levels(store: Location) -> Iterator[Location]:
    """The levels of an unfinished store that hold nothing but what voxkit writes there."""
    number = 0
    while (level := store / str(number)).exists():
        if all(_is_level_entry(name, None) for name in _entries(level)):
            yield level
        number += 1
