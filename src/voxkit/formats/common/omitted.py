"""Phrases for `Source.omitted`: what the files hold that the volume does not."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from voxkit.formats.common.file_set import is_clutter, members, natural_key
from voxkit.formats.common.selection import Choice

_NAMED = 5


class _Listing(str):
    names: Sequence[str]  # of which it shows the first few


def listed(noun: str, names: Sequence[str]) -> tuple[str, ...]:
    """One phrase, or none if there are no names."""
    more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
    phrase = _Listing(f"{noun} ({', '.join(names[:_NAMED])}{more})")
    phrase.names = names
    return (phrase,) if names else ()


def names_in(omitted: Iterable[str]) -> list[str]:
    """All that the phrases stand for."""
    return [name for phrase in omitted for name in getattr(phrase, "names", [phrase])]


def other_choices(choices: Sequence[Choice], chosen: Choice, noun: str) -> tuple[str, ...]:
    names = [choice.name or f"number {number}" for number, choice in enumerate(choices) if choice is not chosen]
    return listed(f"other {noun}", names)


def other_files(path: Path, used: Iterable[Path]) -> tuple[str, ...]:
    """What a folder holds, or a glob matches, besides the files that are read."""
    read = {file.absolute() for file in used}
    folders = {folder for parent in {file.parent for file in read} for folder in (parent, *parent.parents)}
    found, others = list(path.iterdir()) if path.is_dir() else members(path), []
    for item in found:
        if item.absolute() in folders:
            found += item.iterdir()
        elif not is_clutter(item.name) and item.absolute() not in read:
            others.append(item)
    return listed("other files", sorted((item.name + "/" * item.is_dir() for item in others), key=natural_key))
