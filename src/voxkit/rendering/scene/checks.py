"""Checks on the values of looks, cameras and scenes. Each returns a plain, hashable value or raises a `UsageError`
whose message starts with the value's name."""

import contextlib
import numbers
import reprlib
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeAlias

import numpy as np

from voxkit.core.errors import UsageError

Check: TypeAlias = Callable[[str, Any], Any]
Point: TypeAlias = tuple[float, ...]

LARGEST = 1e30  # squares and products of any two numbers stay finite


def refuse(name: str, value: Any, advice: str) -> NoReturn:
    try:
        shown = reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
    except ValueError:  # an integer too long to print
        shown = "that large"
    raise UsageError(f"{name} cannot be {shown}; {advice}")


@contextlib.contextmanager
def naming(where: str) -> Iterator[None]:
    """Put `where` before the name that a refusal in this block starts with."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{where}{error}") from None


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def depth(value: Any) -> int:
    """How many lists deep the first item lies, up to four."""
    count = 0
    while count < 4 and is_list(value) and len(value):
        value, count = value[0], count + 1
    return count


def number(low: float = -LARGEST, high: float = LARGEST, whole: bool = False) -> Check:
    def check(name: str, value: Any) -> float:
        plain = value.item() if isinstance(value, np.generic) else value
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
    if not isinstance(value, bool | np.bool_):
        refuse(name, value, "give true or false")
    return bool(value)


def choice(choices: tuple[str, ...]) -> Check:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            refuse(name, value, f"choose one of {', '.join(choices)}")
        return value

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


def settle(record: Any, checks: dict[str, Check]) -> None:
    """Check each field of a frozen dataclass and put its plain form in place. A default of None may stay."""
    for name, check in checks.items():
        value = getattr(record, name)
        if value is not None or getattr(type(record), name, 0) is not None:
            object.__setattr__(record, name, check(name, value))
