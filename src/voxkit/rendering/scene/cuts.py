"""Planes, wedges and boxes as people give them: by numbers, or by the patient's own directions."""

import re
from typing import Any, TypeAlias

from voxkit.core.checks import Point, direction, is_list, number, numbers_of, point, refuse, several
from voxkit.core.options import parse_numbers

# Each as (right, anterior, superior).
ANATOMICAL = {
    "right": (1, 0, 0),
    "left": (-1, 0, 0),
    "anterior": (0, 1, 0),
    "posterior": (0, -1, 0),
    "superior": (0, 0, 1),
    "inferior": (0, 0, -1),
}
CENTRE = "centre"
MOST_CUTS, MOST_CUTAWAYS, _MOST_SIDES = 16, 4, 6
_DISTANCE = r"\s*(-?\d{1,9}(?:\.\d{0,9})?)\s*"
_COORDINATES = re.compile(rf"([RL]){_DISTANCE},\s*([AP]){_DISTANCE},\s*([SI]){_DISTANCE}")

Place: TypeAlias = Point | str


def patient_coordinates(text: str) -> Point | None:
    """(right, anterior, superior), from text such as "L40,P20,S50"."""
    if not (found := _COORDINATES.fullmatch(text.strip().upper())):
        return None
    return tuple(float(found[i + 1]) * (1 if found[i] in "RAS" else -1) for i in (1, 3, 5))


def place(name: str, value: Any) -> Place:
    if not isinstance(value, str):
        return point(name, value)
    if value not in (CENTRE, "center") and not patient_coordinates(value):
        refuse(name, value, "give three numbers, (z, y, x), or centre, or the patient's coordinates as in L40,P20,S50")
    return CENTRE if value == "center" else value


def side(name: str, value: Any) -> Place:
    if not isinstance(value, str) or value.lstrip("+-") in ("z", "y", "x"):
        return direction(name, value)
    if value not in ANATOMICAL:
        refuse(name, value, f"give three numbers, (z, y, x), an axis such as z or -y, or {', '.join(ANATOMICAL)}")
    return value


def _plane(name: str, value: Any) -> tuple[Place, Place]:
    if not is_list(value) or len(value) != 2:
        refuse(name, value, "give a point and a normal, as in [[z, y, x], [0, 0, 1]]")
    return place(f"{name}'s point", value[0]), side(f"{name}'s normal", value[1])


def _wedge(name: str, value: Any) -> tuple[Place, ...]:
    if not is_list(value) or not 1 < len(value) <= 1 + _MOST_SIDES:
        refuse(name, value, f'give a point and up to {_MOST_SIDES} directions, as in ["centre", "left", "superior"]')
    return place(f"{name}'s point", value[0]), *(side(f"{name}'s direction", each) for each in value[1:])


def spans(name: str, value: Any) -> tuple[Point, ...]:
    advice = "give (start, stop) in voxels for each of z, y and x, with 0 ≤ start < stop"
    if not is_list(value) or len(value) != 3:
        refuse(name, value, advice)
    found = tuple(numbers_of(2, advice, number(0))(name, span) for span in value)
    if any(start >= stop for start, stop in found):
        refuse(name, value, advice)
    return found


def _listed(item: Any, name: str, value: Any, most: int) -> tuple[Any, ...]:
    """One item that starts with a place, or a list of them."""
    if not is_list(value) or not len(value):
        return () if is_list(value) else (item(name, value),)
    first = value[0]
    if not is_list(first) or not len(first) or not (is_list(first[0]) or isinstance(first[0], str)):
        return (item(name, value),)
    if len(value) > most:
        refuse(name, value, f"give at most {most}")
    return tuple(item(f"{name}[{i}]" if len(value) > 1 else name, part) for i, part in enumerate(value))


def planes(name: str, value: Any) -> tuple[tuple[Place, Place], ...]:
    return _listed(_plane, name, value, MOST_CUTS)


def wedges(name: str, value: Any) -> tuple[tuple[Place, ...], ...]:
    return _listed(_wedge, name, value, MOST_CUTAWAYS)


def boxes(name: str, value: Any) -> tuple[tuple[Point, ...], ...]:
    return () if is_list(value) and not len(value) else several(spans, 2, MOST_CUTAWAYS)(name, value)


def parse_plane(text: str) -> list[Any]:
    parts = [parse_numbers(part) for part in text.split(":")]
    if text in ANATOMICAL or text.lstrip("+-") in ("z", "y", "x"):
        return [CENTRE, text]
    if len(parts) != 2:
        refuse("cut", text, "give a point and the direction to remove, as in 0,0,90:x, or only a direction")
    return parts


def parse_wedge(text: str) -> list[Any]:
    where, _, sides = text.rpartition(":")
    return [parse_numbers(where) if where else CENTRE, *sides.replace(" ", "").split(",")]


def parse_spans(name: str, text: str) -> list[tuple[int, int]]:
    if not re.fullmatch(r"(\d{0,9}:\d{0,9},){3}", text.replace(" ", "") + ","):
        refuse(name, text, "give a span of voxels for z, y and x, as in 10:50,:,:200")
    found = (span.split(":") for span in text.replace(" ", "").split(","))
    return [(int(start or 0), int(stop or 10**9)) for start, stop in found]
