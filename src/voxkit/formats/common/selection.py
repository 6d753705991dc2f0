"""Picking one of a file's scenes, series or datasets."""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from voxkit.core.errors import UsageError, VoxkitError, option

_SHOWN, _MOST_POSITIONS = 40, 1 << 20


@dataclasses.dataclass(frozen=True)
class Choice:
    name: str
    detail: str = ""
    value: Any = None  # the reader's own
    position: tuple[int, ...] = ()  # along the axes that count stage positions or the like
    alias: str = ""  # another name to select it by
    part: str = ""  # of a series, such as "echo 2 phase"; it selects too

    @property
    def names(self) -> set[str]:
        whole = {self.name, self.alias} - {""}
        return whole | {self.part, *(f"{name} {self.part}" for name in whole)} if self.part else whole

    def __str__(self) -> str:
        return " ".join(filter(None, (self.name, self.part, self.detail and f"({self.detail})")))


class ChoiceError(UsageError):
    """A file holds several volumes, and `select` names none of them. `choices` describes each, in order."""

    choices: Sequence[str] = ()


def choose(name: object, choices: Sequence[Choice], select: str | None, noun: str) -> Choice:
    """The only choice, or the one that `select` gives by name or by number. Nothing is left out unasked."""
    if not choices:
        raise VoxkitError(f"{name} holds no image; check that it is the right file")
    if select is None and len(choices) == 1:
        return choices[0]
    if select is not None:
        named = [choice for choice in choices if select.strip("/") in choice.names]
        number = re.fullmatch(r"(?:(?:scene|series|image|dataset) ?)?(\d{1,9})(?: \(.*\))?", select, re.IGNORECASE)
        if len(named) == 1:
            return named[0]
        if number and int(number[1]) < len(choices):
            return choices[int(number[1])]
    listed = "; ".join(f"[{number}] {choice}" for number, choice in enumerate(choices[:_SHOWN]))
    listed += f"; and {len(choices) - _SHOWN} more" * (len(choices) > _SHOWN)
    cause = f"holds {len(choices)} {noun}" if select is None else f"has no single {select!r} among its {noun}"
    error = ChoiceError(f"{name} {cause}: {listed}; pick one with {option('select')}, by number or name")
    error.choices = [str(choice) for choice in choices]
    raise error


def positions(name: str, letters: str, shape: Sequence[int], value: Any = None) -> list[Choice]:
    """One choice for each place along the axes lettered p."""
    counts = [size for letter, size in zip(letters, shape, strict=True) if letter == "p"]
    detail = sizes(size for letter, size in zip(letters, shape, strict=True) if letter != "p")
    if math.prod(counts) > _MOST_POSITIONS:
        raise ValueError(f"it claims {math.prod(counts)} positions")
    places = list(itertools.product(*map(range, counts)))
    return [
        Choice(f"{name} position {number}".strip() if len(places) > 1 else name, detail, value, place)
        for number, place in enumerate(places)
    ]


def squeezed(letters: str, shape: Sequence[int], keep: str = "") -> str:
    """With p for the axes of size 1 that a format always has, and for channels that leave no room for the next."""
    marked = [a if size > 1 or a in "yx" + keep else "p" for a, size in zip(letters, shape, strict=True)]
    return "".join("p" if a == "c" and {"c", "s"} & {*marked[n + 1 :]} else a for n, a in enumerate(marked))


def sizes(shape: Iterable[int]) -> str:
    return "×".join(map(str, shape))
