"""Checks on the values of options. Each takes a name and a value, and returns a plain, hashable value or refuses it.

numpy is not imported here, so that `--help` stays quick.
"""

import contextlib
import math
import numbers
import re
import reprlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn, TypeAlias

from voxkit.core.errors import UsageError, option

Check: TypeAlias = Callable[[str, Any], Any]
Point: TypeAlias = tuple[float, ...]

LARGEST = 1e30  # squares and products of any two numbers stay finite


def _plain(value: Any) -> Any:
    """numpy's arrays and scalars as Python's own."""
    return value.tolist() if hasattr(value, "tolist") else value


def refuse(name: str, value: Any, advice: str) -> NoReturn:
    """`name` begins with that of an option, and may go on to a part of its value."""
    try:
        shown = reprlib.repr(_plain(value))
    except ValueError:  # an integer too long to print
        shown = "that large"
    named = re.sub(r"^\w+", lambda word: option(word[0]), name)
    raise UsageError(f"{named} cannot be {shown}; {advice}")


@contextlib.contextmanager
def naming(where: str) -> Iterator[None]:
    """Put `where` before the name that a refusal in this block starts with, which is then a file's key, not a flag."""
    try:
        yield
    except UsageError as error:
        if not where:
            raise
        raise UsageError(f"{where}{error}") from None


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def depth(value: Any) -> int:
    """How many lists deep the first item lies, up to four."""
    count = 0
    while count < 4 and is_list(value) and len(value):
        value, count = value[0], count + 1
    return count


def number(low: float = -LARGEST, high: float = LARGEST, whole: bool = False) -> Check:
    def check(name: str, value: Any) -> float:
        plain = value if is_list(value) else _plain(value)
        if not is_number(plain) or not low <= plain <= high or (whole and plain != int(plain)):
            span = f" from {low:g}" * (low > -LARGEST) + (
                f" to {high:g}" if high < LARGEST else " up" * (low > -LARGEST)
            )
            refuse(name, value, f"give a {'whole ' * whole}number{span}")
        return int(plain) if whole else float(plain)

    return check


def numbers_of(count: int, advice: str, item: Check | None = None) -> Check:
    def check(name: str, value: Any) -> Point:
        try:
            if is_list(value) and len(value) == count:
                return tuple((item or number())(name, part) for part in value)
        except UsageError:
            pass
        refuse(name, value, advice)

    return check


point = numbers_of(3, "give three numbers, (z, y, x)")


def direction(name: str, value: Any) -> Point:
    """Three numbers, or an axis such as "z" or "-y"."""
    if isinstance(value, str) and value.lstrip("+-") in ("z", "y", "x"):
        return tuple((-1.0 if value[0] == "-" else 1.0) if axis == value[-1] else 0.0 for axis in "zyx")
    vector = numbers_of(3, "give three numbers, (z, y, x), or an axis such as z or -y")(name, value)
    if max(map(abs, vector)) < 1 / LARGEST:
        refuse(name, value, "give a direction that is not zero")
    return vector


def flag(name: str, value: Any) -> bool:
    if not isinstance(_plain(value), bool):
        refuse(name, value, "give true or false")
    return bool(value)


def require_choice(name: str, value: Any, choices: Sequence[object]) -> Any:
    if is_list(value) or value not in choices:
        refuse(name, value, f"choose one of {', '.join(map(str, choices))}")
    return choices[choices.index(value)]


def choice(choices: Sequence[object]) -> Check:
    return lambda name, value: require_choice(name, value, choices)


def above(least: float, what: str = "a number", *, infinite: bool = False) -> Check:
    def check(name: str, value: Any) -> float:
        if not is_number(value) or not least < value <= (math.inf if infinite else sys.float_info.max):
            refuse(name, value, f"give {what} above {least:g}")
        return float(value)

    return check


def several(item: Check, item_depth: int, most: int = 256) -> Check:
    """One item or a list of them, as a tuple. `item_depth` is how deep the lists of a single item go."""

    def check(name: str, value: Any) -> tuple[Any, ...]:
        if depth(value) <= item_depth and not (depth(value) == 1 and isinstance(value[0], str)):
            return (item(name, value),)
        if len(value) > most:
            refuse(name, value, f"give at most {most}")
        return tuple(item(f"{name}[{i}]" if len(value) > 1 else name, part) for i, part in enumerate(value))

    return check


def check_fields(record: Any, checks: dict[str, Check]) -> None:
    """Check each field of a frozen dataclass and put its plain form in place. A default of None may stay."""
    for name, check in checks.items():
        value = getattr(record, name)
        if value is not None or getattr(type(record), name, 0) is not None:
            object.__setattr__(record, name, check(name, value))
