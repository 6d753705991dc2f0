"""What the names of a folder's files say: which time point, channel and slice each holds."""

import collections
import itertools
import math
import os
import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from voxkit.core.errors import UsageError, VoxkitError, option, warn
from voxkit.formats.common.errors import missing_member
from voxkit.formats.common.file_set import members, natural_key

_WORDS = "(?P<t>t|tp|tm|time|timepoint)|(?P<c>c|ch|chn|channel|w)|(?P<z>z|slice|plane)"
_AXIS_WORD = re.compile(rf"(?<![a-z])(?:{_WORDS})[_= -]?$", re.IGNORECASE)
_OPERA = re.compile(r"r\d+c\d+f\d+p\d+-ch\d+sk\d+fk\d+fl\d+")  # c is the plate's column here
_OPERA_AXES = [None, None, None, "z", "c", "t", None, None]
# Of three or more numbers between dots, as in a date, none is a fraction.
_DECIMAL = re.compile(r"([-+]?)((?<!\d)(?<!\d\.)\d+\.\d+(?!\.?\d)|\d+)")
_WHOLE = re.compile(r"([-+]?)(\d+)")
_SIGNED = r"[-+]?\d+(?:\.\d+)?"
_ROUNDING = Decimal("1.5")  # steps between rounded positions differ, but by less than this factor


class Arrangement(NamedTuple):
    counts: dict[str, int]  # the axes that the files span
    files: list[Path]  # in C order over those
    channels: tuple[str, ...] = ()  # their names, where files have words for them


class _Field(NamedTuple):
    """One part of all the names: a number, or the text between two."""

    spellings: list[str]
    values: list[Any]
    axis: str | None = None

    @property
    def varies(self) -> bool:
        return len(set(self.values)) > 1


def arrange(
    name: Path, files: Sequence[Path], pattern: str | None = None, *, colour: bool = False, stacks: bool = False
) -> Arrangement:
    """Files that say nothing else count z, or t if they are `stacks`. Those in `colour` hold their own channels."""
    if pattern is not None:
        return _by_pattern(name, files, pattern, stacks)
    stems = _stems(files)
    parts = _split(stems)
    if len({len(part) for part in parts}) > 1:
        return _unlike(name, files, parts, stacks)
    texts, numbers = _fields(name, stems, parts)
    words = {field.axis for field in numbers} - {None}
    varying = [field for field in numbers if field.varies]
    named = {field.axis: field.values for field in varying if field.axis and not (colour and field.axis == "c")}
    by_words = stacks or len(words) > 1 or "z" in named
    placed = by_words and len(set(zip(*named.values(), strict=True))) == len(files)
    if placed and all(_follows(text.values, named.get("c")) for text in texts if text.varies):
        return _grid(name, files, named)
    if any(text.varies for text in texts):
        return _unlike(name, files, parts, stacks)
    distinct = len(set(zip(*(field.values for field in varying), strict=True)))
    if len(varying) == 1 and (stacks or varying[0].axis or not (by_words and "z" in words)):
        order = sorted(range(len(files)), key=varying[0].values.__getitem__)
        _report_gaps(name, [files[n].name for n in order], [varying[0].values[n] for n in order])
        return _in_a_row(name, [files[n] for n in order], stacks, "t")
    crossed = distinct == math.prod(len(set(field.values)) for field in varying)
    if varying and (crossed or any(len(set(values)) < distinct for values in named.values())):
        raise _ambiguous(name, files[0], texts, numbers)
    if len(files) > 1:
        warn(f"{name}: no single number counts its files, so they are stacked by name; {option('pattern')} overrides")
    return _in_a_row(name, files, stacks, "t")


def without_extras(name: Path, files: Sequence[Path]) -> list[Path]:
    """Where most names spell out their axes, leaves out images that do not, such as a camera's dark frame."""
    axes = [
        {found.lastgroup for text in _WHOLE.split(stem)[:-1:3] if (found := _AXIS_WORD.search(text))}
        for stem in _stems(files)
    ]
    usual, count = collections.Counter(map(frozenset, axes)).most_common(1)[0]
    extras = [file for file, own in zip(files, axes, strict=True) if not usual <= own]
    if not extras or len(usual) < 2 or 2 * count <= len(files):
        return list(files)
    more = f" and {len(extras) - 1} more" * (len(extras) > 1)
    warn(f"{name}: {extras[0].name}{more} left out, as the other names say where each image belongs")
    return [file for file, own in zip(files, axes, strict=True) if usual <= own]


def _stems(files: Sequence[Path]) -> list[str]:
    skip = len(Path(os.path.commonpath(list({file.parent for file in files}))).parts)
    return ["/".join((*file.parts[skip:-1], file.stem)) for file in files]


def _split(stems: list[str]) -> list[list[str]]:
    """Text, sign and digits by turns, then text. In 1.9, 1.10, 1.11 the dot parts two counters."""
    parts = [_DECIMAL.split(stem) for stem in stems]
    for column in itertools.zip_longest(*(part[2::3] for part in parts), fillvalue=""):
        fractions = {digits.partition(".")[2] for digits in column} - {""}
        if len(set(map(len, fractions))) > 1 and any(len(f) > 1 and f.endswith("0") for f in fractions):
            return [_WHOLE.split(stem) for stem in stems]
    return parts


def _fields(name: Path, stems: list[str], parts: list[list[str]]) -> tuple[list[_Field], list[_Field]]:
    columns = [list(column) for column in zip(*parts, strict=True)]
    texts, numbers = [], []
    for before, signs, digits in zip(columns[::3], columns[1::3], columns[2::3], strict=False):
        if set(signs) == {"-"} and not _is_minus(name, stems[0], before[0], digits):
            before = [f"{text}-" for text in before]
        else:
            digits = [sign + number for sign, number in zip(signs, digits, strict=True)]
        axes = {found.lastgroup if (found := _AXIS_WORD.search(text)) else None for text in set(before)}
        texts.append(before)
        numbers.append(_Field(digits, list(map(Decimal, digits)), axes.pop() if len(axes) == 1 else None))
    named = _OPERA_AXES if _OPERA.fullmatch(stems[0]) else [field.axis for field in numbers]
    # Where a letter comes twice, the first may be a well, as in C03_Z01C02, or a folder's copy of the second.
    last = {axis: place for place, axis in enumerate(named)}
    numbers = [
        f._replace(axis=a if last[a] == n else None) for n, (f, a) in enumerate(zip(numbers, named, strict=True))
    ]
    return [_Field(text, [word.casefold() for word in text]) for text in (*texts, columns[-1])], numbers


def _is_minus(name: Path, stem: str, before: str, digits: list[str]) -> bool:
    """Whether a dash that every name has is a sign, as in z_-2, or a hyphen, as in slice-2."""
    if len(set(digits)) == 1 or not all(map(Decimal, digits)):
        return False
    minus = before[-1:] in "_=-"
    if minus or any("." in number for number in digits):
        warn(
            f"{name}: the dash in {stem} is taken as a {'minus' if minus else 'hyphen'}; {option('pattern')} overrides"
        )
    return minus


def _follows(values: list[Any], leader: list[Any] | None) -> bool:
    """Whether each channel has one of these values, as in w1DAPI and w2GFP."""
    return leader is not None and len(set(zip(values, leader, strict=True))) == len(set(leader))


def _unlike(name: Path, files: Sequence[Path], parts: list[list[str]], stacks: bool) -> Arrangement:
    """Names that differ in more than their numbers."""
    series = collections.defaultdict(list)
    for file, part in zip(files, parts, strict=True):
        series[tuple(text.casefold() for text in part[::3])].append((file, tuple(part[2::3])))
    usual, other, *_ = [*sorted(series.values(), key=len, reverse=True), []]
    if len(other) > 1 and {numbers for _, numbers in other} <= {numbers for _, numbers in usual}:
        raise UsageError(
            f"{name} holds several series, such as {usual[0][0].name} and {other[0][0].name}; pick one, or name their "
            f"parts, with {option('pattern')}, in which {{t}}, {{z}} and {{c}} stand for what counts and * for any text"
        )
    if len(usual) > 1 and other:
        odd = other[0][0].name
        warn(f"{name}: {odd} is named unlike the other slices, yet stacked with them; a glob can leave it out")
    return _in_a_row(name, files, stacks, "t" if len(usual) > 1 or any(part[2::3] for part in parts) else "c")


def _in_a_row(name: Path, files: Sequence[Path], stacks: bool, guess: str) -> Arrangement:
    if not stacks:
        return Arrangement({"z": len(files)}, list(files))
    if len(files) == 1:
        return Arrangement({}, list(files))
    warn(f"{name} does not say what its stacks count, so it is guessed to be {guess}; {option('pattern')} overrides")
    return Arrangement({guess: len(files)}, list(files), tuple(file.stem for file in files if guess == "c"))


def _ambiguous(name: Path, first: Path, texts: list[_Field], numbers: list[_Field]) -> UsageError:
    """Offers a pattern that works for one part of the folder."""
    axes = [field.axis if field.varies else None for field in numbers]
    loose = [n for n, field in enumerate(numbers) if field.varies and not field.axis]
    if loose and all(field.axis != "z" for field in numbers):
        axes[loose[-1]] = "z"
    leader = next((field.values for field in numbers if field.axis == "c"), None)
    shown = [
        f"{{{axis}}}" if axis else "*" if field.varies and _follows(field.values, leader) else field.spellings[0]
        for field, axis in zip(numbers, axes, strict=True)
    ]
    example = "".join(text.spellings[0] + part for text, part in zip(texts, [*shown, first.suffix], strict=True))
    return UsageError(
        f"{name}: names such as {first.name} have numbers that may count t, z, c or separate volumes; "
        f"say which, as in {option('pattern', example)}"
    )


def _expression(pattern: str) -> re.Pattern[str]:
    """A field that comes twice must be the same twice."""
    pieces, seen = [], set()
    for piece in re.split(r"(\{[^{}]*\}|[*?])", pattern.replace("\\", "/")):
        if piece in seen:
            pieces.append(f"(?P={piece[1]})")
        elif piece in ("{t}", "{z}", "{c}"):
            seen.add(piece)
            pieces.append(f"(?P<{piece[1]}>{_SIGNED}{'|[^/]+?' * (piece == '{c}')})")
        elif "{" in piece or "}" in piece:
            raise UsageError(f"{option('pattern', pattern)} has {piece}; use {{t}}, {{z}}, {{c}}, and * for other text")
        elif piece and not (piece == "*" and pieces[-1:] == ["[^/]*?"]):
            pieces.append({"*": "[^/]*?", "?": "[^/]"}.get(piece) or re.escape(piece))
    return re.compile("".join(pieces), re.IGNORECASE)


def candidates(path: Path, pattern: str | None) -> list[Path]:
    """A pattern that names folders reaches into them."""
    return members(path, deep=bool(pattern and re.search(r"[/\\]", pattern)))


def matching(name: Path, files: Sequence[Path], pattern: str) -> dict[Path, dict[str, str]]:
    """The files that the pattern describes, each with the text of its fields."""
    expression, depth = _expression(pattern), 1 + len(re.findall(r"[/\\]", pattern))
    matches = {file: expression.fullmatch("/".join(file.parts[-depth:])) for file in files}
    if not (found := {file: match.groupdict() for file, match in matches.items() if match}):
        example = f", such as {files[0].name}" if files else ""
        raise UsageError(f"{name}: {option('pattern', pattern)} fits none of its files{example}; give the whole name")
    return found


def _by_pattern(name: Path, files: Sequence[Path], pattern: str, stacks: bool) -> Arrangement:
    found = matching(name, files, pattern)
    files = list(found)
    if not found[files[0]]:
        return Arrangement({"t" if stacks else "z": len(files)}, files)
    fields: dict[Any, list[Any]] = {}
    channels: list[str] = []
    for axis in found[files[0]]:
        texts = [found[file][axis] for file in files]
        if all(re.fullmatch(_SIGNED, text) for text in texts):
            fields[axis] = list(map(Decimal, texts))
        else:
            channels = sorted(set(texts), key=lambda text: (natural_key(text), text))
            fields[axis] = texts
    return _grid(name, files, fields, channels)


def _grid(name: Path, files: Sequence[Path], fields: dict[Any, list[Any]], channels: Sequence[str] = ()) -> Arrangement:
    fields = {axis: fields[axis] for axis in "tcz" if axis in fields}
    places: dict[tuple[Any, ...], Path] = {}
    for place, file in zip(zip(*fields.values(), strict=True), files, strict=True):
        if (twin := places.setdefault(place, file)) != file:
            raise VoxkitError(
                f"{name}: {twin.name} and {file.name} have the same place; give a {option('pattern')} that parts them"
            )
    values: dict[str, list[Any]] = {
        axis: list(channels) if axis == "c" and channels else sorted(set(fields[axis])) for axis in fields
    }
    ordered = []
    for place in itertools.product(*values.values()):
        if place not in places:
            raise missing_member(name, ", ".join(f"{a}={n}" for a, n in zip(fields, place, strict=True)))
        ordered.append(places[place])
    for axis, numbers in values.items():
        if axis != "c":  # channels may be numbered by their wavelength
            _report_gaps(name, numbers, numbers)
    return Arrangement({axis: len(numbers) for axis, numbers in values.items()}, ordered, tuple(channels))


def _report_gaps(name: Path, labels: Sequence[object], numbers: Sequence[Decimal]) -> None:
    steps = [after - before for before, after in itertools.pairwise(numbers)]
    least = min((step for step in steps if step), default=Decimal(0))
    for problem, places in (
        ("the same number twice", [place for place, step in enumerate(steps) if not step]),
        ("a gap in its numbers", [place for place, step in enumerate(steps) if step > _ROUNDING * least]),
    ):
        if places:
            first, second = labels[places[0] : places[0] + 2]
            more = f", and {len(places) - 1} more" * (len(places) > 1)
            warn(f"{name} has {problem}, between {first} and {second}{more}; check for missing or extra slices")
