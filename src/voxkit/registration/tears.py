"""Sections of which only a part is in place, such as torn ones: most of their matches are somewhat weak."""

import collections
from collections.abc import Sequence

import numpy as np

from voxkit.registration.links import NEAR, Link

_AROUND = 13  # pairs that say how well a pair should match
_WEAK, _BEYOND_CHANCE = np.log(0.8), 2.0


def find_torn(links: Sequence[Link], count: int) -> np.ndarray:
    """True for slices that match worse than pairs as far apart do around them, and by more than those vary."""
    logs = np.full((NEAR, count), np.nan)
    for fixed, moving, match in links:
        logs[moving - fixed - 1, moving] = np.log(max(match.quality, 1))
    shortfalls = collections.defaultdict(list)
    for fixed, moving, _ in links:
        first = max(min(moving - _AROUND // 2, count - _AROUND), 0)
        # Bad slices only ever lower a match, so the better half tells how much good ones vary.
        usual, high = np.nanpercentile(logs[moving - fixed - 1, first : first + _AROUND], (50, 84))
        weak = logs[moving - fixed - 1, moving] - usual < min(_WEAK, -_BEYOND_CHANCE * (high - usual))
        shortfalls[fixed].append(weak)
        shortfalls[moving].append(weak)
    return np.array([sum(shortfalls[number]) >= max(len(shortfalls[number]) / 2, 2) for number in range(count)])
