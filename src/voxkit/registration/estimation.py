"""Estimating a whole source's transforms: find the fixed pattern, match runs of slices, and solve each series."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.core.source import Source
from voxkit.registration.fixed_pattern import FixedPattern, find_fixed_pattern
from voxkit.registration.links import NEAR, Link, Matched, MatchOptions, match_pairs, match_run
from voxkit.registration.pairwise import Match
from voxkit.registration.shift_file import DECIMALS, ShiftTable
from voxkit.registration.solver import (
    CONFIDENT,
    Solution,
    pairs_across_gaps,
    solve_chain,
    solve_star,
    usable,
    without_trend,
)
from voxkit.registration.stack import StackLayout, matched_channels, read_greys, read_slices
from voxkit.registration.tissue import find_tissue
from voxkit.registration.transform import Transform, wrapped
from voxkit.runtime.progress import tracked
from voxkit.runtime.resources import current
from voxkit.runtime.streaming import distributable, map_source

_PATTERN_SAMPLES, _TISSUE_SAMPLES, _TRIAL_PAIRS = 12, 5, 6
_LONGEST_RUN = 32
_BYTES_A_PIXEL = 56  # that a thread holds while matching: four pyramids, and the making of the next


def _radius(layout: StackLayout) -> float:
    return math.hypot(*layout.frame) / 4


def _spread(count: int, most: int) -> list[int]:
    return sorted(set(np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()))


def _match_each(source: Source, pairs: Sequence[tuple[int, int]], options: MatchOptions, workers: int) -> list[Link]:
    matched = map_source(functools.partial(match_pairs, options=options), source, ([pair] for pair in pairs), workers)
    return [link for part in matched for link in part.links]


def _is_cluttered(source: Source, options: MatchOptions) -> bool:
    """Whether slices show lines, labels or slides beside their tissue. The user's mask says that better."""
    layout, colours = options.layout, matched_channels(source, options.channel)
    groups = [layout.planes(number, source.shape[2]) for number in _spread(layout.count, _TISSUE_SAMPLES)]
    if options.fixed_pattern.hidden is not None or len(groups[0]) > 1:
        return False
    found = (find_tissue(pixels[colours]) for pixels in read_slices(source, [group[0] for group in groups], 1))
    return 3 * sum(bool(tissue and tissue.cluttered) for tissue in found) >= len(groups)


def _find_pattern(source: Source, options: MatchOptions, workers: int) -> FixedPattern:
    """What stays put belongs to the camera only if, without it, the rest is seen to move and matches better."""
    layout, radius = options.layout, _radius(options.layout)
    greys = read_greys(
        source, _spread(layout.count, _PATTERN_SAMPLES), layout, options.channel, options.batch, options.isolate
    )
    if not (found := find_fixed_pattern(greys, options.fixed_pattern)):
        return options.fixed_pattern

    def sure_matches(fixed_pattern: FixedPattern, pairs: Sequence[tuple[int, int]]) -> dict[tuple[int, int], Match]:
        links = _match_each(source, pairs, dataclasses.replace(options, fixed_pattern=fixed_pattern), workers)
        return {link[:2]: link.match for link in links if link.match.confidence >= CONFIDENT}

    pairs = [pair for series in layout.series() for pair in itertools.pairwise(series)]
    trials = sure_matches(found, [pairs[index] for index in _spread(len(pairs), _TRIAL_PAIRS)])
    if (
        not trials
        or np.median([match.transform.displacement(radius) for match in trials.values()]) <= 1.5 * layout.binning
    ):
        return options.fixed_pattern

    def gains(matches: dict[tuple[int, int], Match], others: dict[tuple[int, int], Match]) -> list[float]:
        """How much better each trial matches than in `others`; without bound if that has lost it."""
        return [
            match.quality / others[pair].quality
            if pair in others
            and others[pair].transform.after(match.transform.inverse()).displacement(radius) < 1.5 * layout.binning
            else math.inf
            for pair, match in matches.items()
        ]

    # Smooth parts of the specimen also seem to stay put. Subtracting them leaves a ghost, and hiding them loses pixels.
    marks_only = FixedPattern(found.hidden)
    masked = sure_matches(marks_only, list(trials))
    if np.median(gains(trials, masked)) > 1.05:
        return found
    return (
        marks_only
        if max(gains(masked, sure_matches(options.fixed_pattern, list(masked)))) > 0.95
        else options.fixed_pattern
    )


def _runs(layout: StackLayout, workers: int) -> list[range]:
    """Long, since each run reads a few slices of the one before, but enough for all threads."""
    parts = workers * math.ceil(layout.count / (_LONGEST_RUN * workers))
    length = max(math.ceil(layout.count / parts), NEAR)
    return [range(start, min(start + length, layout.count)) for start in range(0, layout.count, length)]


def _solve(source: Source, series: range, matched: Matched, options: MatchOptions, workers: int) -> Solution:
    def renumbered(links: list[Link]) -> list[Link]:
        return [Link(fixed - series.start, moving - series.start, match) for fixed, moving, match in links]

    links, radius = [link for link in matched.links if link.moving in series], _radius(options.layout)
    if options.reference is not None:
        if series[options.reference] in matched.blank:
            raise VoxkitError(f"{source.name}: slice {series[options.reference]} is blank; choose another reference")
        return solve_star(renumbered(links), len(series), options.reference)
    filled = sorted(set(series).difference(matched.blank))
    links += _match_each(source, pairs_across_gaps(usable(links, radius), filled), options, workers)
    return solve_chain(renumbered(links), len(series), options.rigid, radius)


def estimate(source: Source, options: MatchOptions) -> list[Solution]:
    """The solution of each series. It does not depend on the resources."""
    layout = options.layout
    if layout.length == 1:
        return [Solution(Transform(np.zeros(1, complex), np.zeros(1)), np.ones(1), np.zeros(1, bool))] * layout.count
    source, cluster, memory = distributable(source), current().cluster, current().limit
    plane = source.shape[1] * math.prod(layout.frame) * source.dtype.itemsize
    need = _BYTES_A_PIXEL * math.prod(layout.binned_frame) + 3 * plane
    current().require(need, source.name, "to match even one pair of slices")
    workers = max(1, min(current().workers, memory // need))
    options = dataclasses.replace(options, batch=max(1, (memory // workers - need) // plane))
    options = dataclasses.replace(options, isolate=_is_cluttered(source, options))
    options = dataclasses.replace(options, fixed_pattern=_find_pattern(source, options, workers))
    runs, matched = _runs(layout, cluster.threads if cluster else workers), Matched([], [], {})
    parts = map_source(functools.partial(match_run, options=options), source, runs, workers)
    for part in tracked(parts, "Matching", len(runs)):
        matched.links.extend(part.links)
        matched.blank.extend(part.blank)
        matched.thumbnails.update(part.thumbnails)
    return [_solve(source, series, matched, options, workers) for series in layout.series()]


def tabulate(solutions: list[Solution], keep_trend: int | None) -> ShiftTable:
    transforms = [
        without_trend(s.transforms, ~s.flagged, keep_trend) if keep_trend else s.transforms for s in solutions
    ]
    shift, angle = map(np.concatenate, zip(*transforms, strict=True))
    confidence = np.concatenate([solution.confidence for solution in solutions])
    columns = np.stack([shift.real, shift.imag], 1), np.degrees(wrapped(angle)), confidence
    shifts, angles, confidence = (column.round(DECIMALS) + 0.0 for column in columns)  # adding 0 turns -0 into 0
    return ShiftTable(shifts, angles, confidence, np.concatenate([solution.flagged for solution in solutions]))
