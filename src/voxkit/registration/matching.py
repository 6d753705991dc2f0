"""Sharing out the matching of a whole source among threads or a cluster."""

import functools
import math
from collections.abc import Sequence

from voxkit.core.source import Source
from voxkit.registration.links import NEAR, Link, Matched, MatchOptions, match_pairs, match_run
from voxkit.registration.stack import StackLayout
from voxkit.runtime.progress import tracked
from voxkit.runtime.resources import current
from voxkit.runtime.streaming import map_source

_LONGEST_RUN = 32


def _runs(layout: StackLayout, workers: int) -> list[range]:
    """Long, since each run reads a few slices of the one before, but enough for all threads."""
    parts = workers * math.ceil(layout.count / (_LONGEST_RUN * workers))
    length = max(math.ceil(layout.count / parts), NEAR)
    return [range(start, min(start + length, layout.count)) for start in range(0, layout.count, length)]


def match_each(source: Source, pairs: Sequence[tuple[int, int]], options: MatchOptions, workers: int) -> list[Link]:
    matched = map_source(functools.partial(match_pairs, options=options), source, ([pair] for pair in pairs), workers)
    return [link for part in matched for link in part.links]


def match_all(source: Source, options: MatchOptions, workers: int) -> Matched:
    cluster, matched = current().cluster, Matched([], [], {})
    runs = _runs(options.layout, cluster.threads if cluster else workers)
    parts = map_source(functools.partial(match_run, options=options), source, runs, workers)
    for part in tracked(parts, "Matching", len(runs)):
        matched.links.extend(part.links)
        matched.blank.extend(part.blank)
        matched.thumbnails.update(part.thumbnails)
    return matched


def links_within(links: Sequence[Link], series: range) -> list[Link]:
    """Those of a series, counted from its start."""
    return [Link(one - series.start, other - series.start, match) for one, other, match in links if other in series]
