"""The options that open a part of a volume. Each takes Python's own indices, or a flag's text."""

import contextlib
import numbers
import re
from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import Annotated, Any, TypeAlias

from voxkit.core.checks import is_list, refuse
from voxkit.core.options import Option

Picks: TypeAlias = int | str | slice | tuple[int | str, ...]  # one alone takes its axis away
Spans: TypeAlias = dict[str, slice] | tuple[slice | EllipsisType, ...]


def _index(value: Any) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError
    return int(value)


def _word(text: str) -> int | str | slice:
    """From "3" or "0:10:2". Other text is a name."""
    if not re.fullmatch(r"-?\d{1,18}|(-?\d{1,18})?(:(-?\d{1,18})?){1,2}", text := text.strip()):
        return text
    return slice(*(int(end) if end else None for end in text.split(":"))) if ":" in text else int(text)


def _slice(value: slice) -> slice:
    if value.step == 0:
        raise ValueError
    return slice(*(None if end is None else _index(end) for end in (value.start, value.stop, value.step)))


def _picks(value: Any) -> Picks:
    if isinstance(value, slice):
        return _slice(value)
    if not is_list(value) and not isinstance(value, range):
        return value if isinstance(value, str) else _index(value)
    if not len(value):
        raise ValueError
    return tuple(str(item) if isinstance(item, str) else _index(item) for item in value)


def _parse_picks(text: str) -> Any:
    words = [_word(word) for word in text.split(",")]
    return words if len(words) > 1 else words[0]


def _channels(name: str, value: Any) -> Picks:
    with contextlib.suppress(TypeError, ValueError):
        return _picks(value)
    refuse(name, value, "give numbers from 0 or names, such as 0,2 or DAPI")


def _time(name: str, value: Any) -> Picks:
    with contextlib.suppress(TypeError, ValueError):
        picks = _picks(_parse_picks(value) if isinstance(value, str) else value)
        if not any(isinstance(item, str) for item in (picks if isinstance(picks, tuple) else [picks])):
            return picks
    refuse(name, value, "give time points from 0, such as 3 or 0,5,9, or a range such as 0:10:2")


def _span(value: Any) -> slice:
    value = _word(value) if isinstance(value, str) else value
    if is_list(value):
        start, stop = value
        value = slice(start, stop)
    span = _slice(value) if isinstance(value, slice) else slice(_index(value), _index(value) + 1 or None)
    if span.step not in (None, 1):
        raise ValueError
    return span


def _region(name: str, value: Any) -> Spans:
    with contextlib.suppress(TypeError, ValueError):
        spans = value
        if isinstance(value, str):
            words = value.lower().replace(" ", "").split(",")
            spans = dict(word.split("=") for word in words) if "=" in value else words
        if isinstance(spans, Mapping):
            if set(spans) <= {"z", "y", "x"}:
                return {axis: _span(span) for axis, span in spans.items()}
        else:
            return tuple(span if span is Ellipsis else _span(span) for span in spans)
    refuse(name, value, "give a start and a stop for z, y and x, such as 0:32,100:200,: or z=0:32, and no steps")


Channels: TypeAlias = Annotated[
    int | str | slice | Sequence[int | str] | None,
    Option("Read only these channels, by name or by number from 0.", _channels, "0,2", parse=_parse_picks),
]
Time: TypeAlias = Annotated[
    int | str | slice | Sequence[int] | None,
    Option("Read only these time points, from 0: one, a list, or a range such as 0:10:2.", _time, "T0:T1"),
]
Region: TypeAlias = Annotated[
    str | Mapping[str, int | slice | Sequence[int]] | Sequence[int | slice | Sequence[int] | EllipsisType] | None,
    Option(
        "Read only these voxels: a start and a stop for z, y and x, or by axis, as in z=0:32.",
        _region,
        "Z0:Z1,Y0:Y1,X0:X1",
    ),
]
