"""What an output may replace."""

import contextlib
import fnmatch
import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from voxkit.core.errors import UsageError, VoxkitError, option
from voxkit.core.location import Location, Url, is_clutter, read_or_empty, read_range, resolved

SIGNATURE = "voxkit"  # in the first bytes of each picture of a folder, so that a user's own is never taken for ours
_GROUP, _HEADS = "zarr.json", "heads.crc32"
_OWN_PICTURE = re.compile(r"(frame|slice)(_[tcz]?\d+)+\.(png|tif)")
_NUMBER = "(0|[1-9][0-9]*)"
_CHUNK = re.compile(f"c(/{_NUMBER}){{0,5}}")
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


def _foreign_entry(folder: Location) -> str | None:
    """None for a store with nothing added, and for a folder of nothing but pictures that voxkit signed."""
    levels = {str(number): _chunk_counts(folder / str(number)) for number in range(_level_count(folder))}
    for name in _entries(folder):
        if levels:
            level, slash, rest = name.partition("/")
            own = name == _GROUP or bool(slash and level in levels and _is_level_entry(rest, levels[level]))
        else:
            own = bool(_OWN_PICTURE.fullmatch(name)) and SIGNATURE.encode() in read_range(
                folder / name, 0, _SIGNED_BYTES
            )
        if not own:
            return name.removesuffix("@")
    return None


def _level_count(folder: Location) -> int:
    """0 unless the folder is a store of voxkit's, sound or not."""
    text = read_or_empty(folder / _GROUP)
    with contextlib.suppress(*_MALFORMED):
        attributes = json.loads(text)["attributes"]
        if "voxkit_metadata" in attributes:
            return len(attributes["ome"]["multiscales"][0]["datasets"])
        return len(attributes["voxkit"]["levels"])
    count = 0
    while (folder / str(count) / _HEADS).is_file():
        count += 1
    return count


def _chunk_counts(level: Location) -> list[int] | None:
    with contextlib.suppress(*_MALFORMED):
        array = json.loads(read_or_empty(level / _GROUP))
        steps = array["chunk_grid"]["configuration"]["chunk_shape"]
        return [-(-size // step) for size, step in zip(array["shape"], steps, strict=True)]
    return None


def _is_level_entry(name: str, counts: list[int] | None) -> bool:
    if name in ("", _GROUP, _HEADS):
        return True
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
