"""Sections that are missing from a numbered series: their places in z, and what is shown there."""

import collections
import re
from collections.abc import Sequence

import numpy as np

_DIGITS = re.compile(r"([0-9]{1,12})")


def places_of(names: Sequence[str]) -> np.ndarray:
    """The z of each file by the one number in which the names differ, where its usual step is one plane.

    Files lie side by side if their names do not tell, or if more would be missing than there are.
    """
    side_by_side, parts = np.arange(len(names)), [_DIGITS.split(name.rpartition(".")[0]) for name in names]
    if len(names) < 3 or len({len(part) for part in parts}) > 1:
        return side_by_side
    differing = [(index, column) for index, column in enumerate(zip(*parts, strict=True)) if len(set(column)) > 1]
    if len(differing) != 1 or differing[0][0] % 2 == 0:
        return side_by_side
    steps = np.diff([int(number) for number in differing[0][1]])
    if not ((steps > 0).all() or (steps < 0).all()):
        return side_by_side
    usual = collections.Counter(sorted(np.abs(steps).tolist())).most_common(1)[0][0]
    places = np.cumsum([0, *np.maximum(np.rint(np.abs(steps) / usual), 1)]).astype(int)
    return places if places[-1] < 2 * len(names) else side_by_side


def sections_at(places: np.ndarray, z: int, fill_gaps: bool) -> list[tuple[int, float]]:
    """The sections that plane `z` shows, with their weights. In an empty gap that is the next, with none."""
    after = int(np.searchsorted(places, z))
    if places[after] == z or not fill_gaps:
        return [(after, float(places[after] == z))]
    share = float(z - places[after - 1]) / float(places[after] - places[after - 1])
    return [(after - 1, 1 - share), (after, share)]
