"""Estimating a whole source's transforms: find the fixed pattern, match runs of slices, and solve each series."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from voxkit.core.errors import VoxkitError, option, warn
from voxkit.core.source import Source
from voxkit.registration.agreement import cut_off, thumbnail_step, worsened
from voxkit.registration.build_up import without_walk
from voxkit.registration.deformation import ShapeOptions, deform
from voxkit.registration.depth_drift import with_depth_drift
from voxkit.registration.fixed_pattern import FixedPattern, find_fixed_pattern
from voxkit.registration.guide import follow_guide
from voxkit.registration.links import Matched, MatchOptions
from voxkit.registration.matching import links_within, match_all, match_each
from voxkit.registration.pairwise import Match
from voxkit.registration.sides_and_sizes import find_flips, find_scales, suspect_flips
from voxkit.registration.solver import (
    CONFIDENT,
    Solution,
    pairs_across_gaps,
    solve_chain,
    solve_star,
    usable,
    without_trend,
)
from voxkit.registration.stack import StackLayout, matched_channels, named_slices, read_greys, read_slices, tamed
from voxkit.registration.table import ShiftTable, rounded
from voxkit.registration.tears import find_torn
from voxkit.registration.tissue import find_tissue
from voxkit.registration.transform import Transform, wrapped
from voxkit.runtime.resources import current
from voxkit.runtime.streaming import distributable

_GUESS = 0.05  # a slice with less confidence may lie on the wrong tissue, and is not bent to fit it
_PATTERN_SAMPLES, _TISSUE_SAMPLES, _TRIAL_PAIRS = 12, 5, 6
_BYTES_A_PIXEL = 56  # that a thread holds while matching: four pyramids, and the making of the next


@dataclasses.dataclass(frozen=True)
class AlignmentPlan:
    """The stages beside the rigid one."""

    allow_flips: bool = False
    guide: Source | None = None
    shape: ShapeOptions | None = None
    depth_drift: bool = False
    keep_trend: int | None = None
    keeps_frame: bool = True


def _radius(layout: StackLayout) -> float:
    return math.hypot(*layout.frame) / 4


def _spread(count: int, most: int) -> list[int]:
    return sorted(set(np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()))


def _is_cluttered(source: Source, options: MatchOptions) -> bool:
    """Whether slices show lines, labels or slides beside their tissue. The user's mask says that better."""
    layout, colours = options.layout, matched_channels(source, options.channel)
    groups = [layout.planes(number, source.shape[2]) for number in _spread(layout.count, _TISSUE_SAMPLES)]
    if options.fixed_pattern.hidden is not None or len(groups[0]) > 1:
        return False
    found = (find_tissue(tamed(one[colours])) for one in read_slices(source, [group[0] for group in groups], 1))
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
        links = match_each(source, pairs, dataclasses.replace(options, fixed_pattern=fixed_pattern), workers)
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


def _solve(source: Source, series: range, matched: Matched, options: MatchOptions, workers: int) -> Solution:
    links, radius = [link for link in matched.links if link.moving in series], _radius(options.layout)
    if options.reference is not None:
        if series[options.reference] in matched.blank:
            raise VoxkitError(f"{source.name}: slice {series[options.reference]} is blank; choose another reference")
        return solve_star(links_within(links, series), len(series), options.reference)
    filled = sorted(set(series).difference(matched.blank))
    links += match_each(source, pairs_across_gaps(usable(links, radius), filled), options, workers)
    return solve_chain(links_within(links, series), len(series), options.rigid, radius)


def _tabulate(solution: Solution, options: MatchOptions) -> ShiftTable:
    layout, (shift, angle) = options.layout, solution.transforms
    sizes = np.array([options.sizes(number) for number in range(layout.count)])
    # Slices were mirrored and enlarged about the middle of their binned frame, which may lack the last pixels.
    shift = shift + np.exp(1j * angle) * (((sizes - 1) * (np.array(layout.frame) % layout.binning) / 2) @ (1, 1j))
    shapes = np.array([np.diag([*size, 1]) for size in sizes]) if (sizes != 1).any() else None
    columns = np.stack([shift.real, shift.imag], 1), np.degrees(wrapped(angle)), solution.confidence
    shifts, angles, confidence = map(rounded, columns)
    return ShiftTable(shifts, angles, confidence, solution.flagged, shapes=shapes)


def _joined(solutions: Sequence[Solution]) -> Solution:
    transforms, *columns = zip(*solutions, strict=True)
    return Solution(Transform(*map(np.concatenate, zip(*transforms, strict=True))), *map(np.concatenate, columns))


def _without_trend(table: ShiftTable, layout: StackLayout, span: int) -> ShiftTable:
    shifts, angles, dz = table.shifts.copy(), table.angles.copy(), None if table.dz is None else table.dz.copy()
    for series in map(list, layout.series()):
        sound = ~table.flagged[series]
        shift, angle = without_trend(Transform(shifts[series] @ (1, 1j), np.radians(angles[series])), sound, span)
        shifts[series], angles[series] = np.stack([shift.real, shift.imag], 1), np.degrees(wrapped(angle))
        if dz is not None:
            dz[series] = rounded(without_trend(Transform(dz[series], np.zeros(len(series))), sound, span).shift.real)
    return table._replace(shifts=rounded(shifts), angles=rounded(angles), dz=dz)


def _without_walk(table: ShiftTable, solution: Solution, layout: StackLayout) -> tuple[ShiftTable, float]:
    """And the most pixels by which the slow part of a series is in doubt."""
    shifts, angles, most = table.shifts.copy(), table.angles.copy(), 0.0
    for series in map(list, layout.series()):
        before = Transform(shifts[series] @ (1, 1j), np.radians(angles[series]))
        after, doubt = without_walk(before, solution.placed[series], solution.variances[series], _radius(layout))
        first, most = np.argmin(solution.flagged[series]), max(most, doubt)
        shift, angle = before.at(first).after(after.at(first).inverse()).after(after)
        shifts[series], angles[series] = np.stack([shift.real, shift.imag], 1), np.degrees(wrapped(angle))
    return table._replace(shifts=rounded(shifts), angles=rounded(angles)), most


def _warn_if_loose(source: Source, doubt: float, layout: StackLayout) -> None:
    if doubt > 6 * layout.binning + 0.06 * _radius(layout):  # far links miss by more than steps do, so it errs high
        warn(
            f"{source.name}: neighbours match so loosely that the stack's twist and slant are in doubt by up to "
            f"{doubt:.0f} pixels; look at {option('report')}, and give {option('guide')} if the overall shape matters"
        )


def _checked(source: Source, table: ShiftTable, thumbnails: dict[int, np.ndarray], layout: StackLayout) -> ShiftTable:
    """With a flag and a warning for each slice that agrees less with the one before than it did."""
    step, worse = thumbnail_step(layout.binned_frame) * layout.binning, []
    for series in layout.series():
        own = {number: thumbnails[number] for number in series if number in thumbnails}
        worse += worsened(own, step, lambda number: table.to_original(number, layout.frame))
    if worse:
        warn(
            f"{source.name}: after alignment, {named_slices(worse)} and the one before agree less than "
            f"they did; look at {option('report')}, and try {option('mask')}, {option('max_shift')} or another model"
        )
    return table._replace(flagged=table.flagged | np.isin(np.arange(layout.count), worse))


def _warn_if_cut_off(source: Source, table: ShiftTable, thumbnails: dict[int, np.ndarray], layout: StackLayout) -> None:
    step = thumbnail_step(layout.binned_frame) * layout.binning
    if shares := cut_off(thumbnails, step, lambda number: table.to_original(number, layout.frame), layout.frame):
        warn(
            f"{source.name}: up to {max(shares.values()):.0%} of the tissue leaves the frame in "
            f"{named_slices(list(shares))}; give {option('frame', 'pad')} to keep it"
        )


def matching_workers(source: Source, layout: StackLayout) -> tuple[int, int]:
    """How many threads have room, and how many planes each may read at once."""
    plane, memory = source.shape[1] * math.prod(layout.frame) * source.dtype.itemsize, current().limit
    need = _BYTES_A_PIXEL * math.prod(layout.binned_frame) + 3 * plane
    current().require(need, source.name, "to match even one pair of slices")
    workers = max(1, min(current().workers, memory // need))
    return workers, max(1, (memory // workers - need) // plane)


def estimate(source: Source, options: MatchOptions, plan: AlignmentPlan) -> ShiftTable:
    """It does not depend on the resources."""
    layout, count = options.layout, options.layout.count
    if layout.length == 1 and not plan.guide:
        return ShiftTable(np.zeros((count, 2)), np.zeros(count), np.ones(count), np.zeros(count, bool))
    source = distributable(source)
    workers, batch = matching_workers(source, layout)
    options = dataclasses.replace(options, batch=batch, bent=bool(plan.shape and plan.shape.model == "elastic"))
    if layout.along != "c":  # what channels share in the same place is what they are matched by
        options = dataclasses.replace(options, isolate=_is_cluttered(source, options))
        options = dataclasses.replace(options, fixed_pattern=_find_pattern(source, options, workers))
    matched = match_all(source, options, workers)
    thumbnails, clear = matched.thumbnails, np.ones(count)
    if plan.shape and plan.shape.model != "elastic" and (scales := find_scales(source, matched, options, workers)):
        options = dataclasses.replace(options, scales=scales)
        matched = match_all(source, options, workers)
    if plan.allow_flips:
        flips, clear = find_flips(source, matched, options, workers)
        options = dataclasses.replace(options, flipped=frozenset(np.flatnonzero(flips).tolist()))
        matched = match_all(source, options, workers) if flips.any() else matched
    elif options.rigid and layout.along == "z":
        clear -= suspect_flips(source, matched, options, workers)
        if mirrored := np.flatnonzero(clear < CONFIDENT).tolist():
            warn(
                f"{source.name}: {named_slices(mirrored)} may lie face down; if so, give {option('allow_flips', True)}"
            )
    solution = _joined([_solve(source, series, matched, options, workers) for series in layout.series()])
    confidence = np.minimum(solution.confidence, clear)
    solution = solution._replace(confidence=confidence, flagged=solution.flagged | (confidence < CONFIDENT))
    if options.rigid and not plan.shape and options.reference is None:  # flows show a tear better
        torn = [find_torn(links_within(matched.links, series), len(series)) for series in layout.series()]
        solution = solution._replace(flagged=solution.flagged | np.concatenate(torn))
    if layout.along == "c":  # a channel has no neighbours to stay with
        solution = solution._replace(transforms=Transform(*(part * solution.placed for part in solution.transforms)))
    if plan.guide:
        solution = follow_guide(source, solution, plan.guide, options)
    table = _tabulate(solution, options)
    # Time points truly drift, and a guide or a kept trend decides the slow part itself.
    mounted = options.rigid and layout.along == "z" and not (plan.guide or plan.keep_trend)
    if plan.shape:
        if mounted:  # flows reach only so far, so they need a good start
            table, _ = _without_walk(table, solution, layout)
        table = deform(source, table, solution.placed & (confidence > _GUESS), options, plan.shape, plan.guide, workers)
    if mounted:
        table, doubt = _without_walk(table, solution, layout)
        _warn_if_loose(source, doubt, layout)
    if plan.depth_drift:
        table = with_depth_drift(source, table, options, workers)
    if plan.keep_trend:
        table = _without_trend(table, layout, plan.keep_trend)
    if plan.keeps_frame:
        _warn_if_cut_off(source, table, thumbnails, layout)
    return _checked(source, table, thumbnails, layout)
