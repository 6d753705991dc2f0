"""Matching the slices of a source. These functions hold no state, so runs of slices can be matched anywhere."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from voxkit.core.source import Source
from voxkit.registration.fixed_pattern import FixedPattern
from voxkit.registration.interpolation import Warp, interpolate
from voxkit.registration.pairwise import Match, SliceFeatures, match_pair
from voxkit.registration.point_maps import shift_matrix
from voxkit.registration.pyramid import build_pyramid
from voxkit.registration.stack import StackLayout, read_greys
from voxkit.registration.transform import Transform, centre_of

NEAR = 3  # each slice is matched to this many before it
_SURE = 0.7  # the confidence of a match that others may start from


@dataclasses.dataclass(frozen=True)
class MatchOptions:
    layout: StackLayout
    rigid: bool = False
    channel: int | None = None
    reference: int | None = None  # counted within a series
    max_shift: float = math.inf
    fixed_pattern: FixedPattern = dataclasses.field(default_factory=FixedPattern)
    batch: int = 1  # planes that may be read at once; no result depends on it
    isolate: bool = False  # only the tissue is matched
    bent: bool = False  # flows will follow, so the finest detail is left to them
    flipped: frozenset[int] = frozenset()  # slices that are mirrored left to right before they are matched
    mirror: bool = False  # the moving slice of each pair is mirrored too
    scales: dict[int, float] = dataclasses.field(default_factory=dict)  # by which slices are enlarged first

    def sizes(self, number: int) -> tuple[float, float]:
        """What a slice's y and x are multiplied by before it is matched."""
        scale = self.scales.get(number, 1.0)
        return scale, -scale if number in self.flipped else scale


class Link(NamedTuple):
    """`match` takes the slice `moving` onto the slice `fixed`."""

    fixed: int
    moving: int
    match: Match


class Matched(NamedTuple):
    links: list[Link]
    blank: list[int]  # among the slices that were read
    thumbnails: dict[int, np.ndarray]  # of the others


def route_tolerance(radius: float) -> float:
    """How far two routes between bent sections may differ and still be the same answer."""
    return 3 + 0.12 * radius


def partners(number: int, options: MatchOptions) -> range:
    """The slices that `number` is matched to, the nearest first."""
    start = number - number % options.layout.length
    if options.reference is None:
        return range(number - 1, max(start, number - NEAR) - 1, -1)
    return range(start + options.reference, start + options.reference + (number != start + options.reference))


def match_run(source: Source, numbers: Sequence[int], options: MatchOptions) -> Matched:
    """Match each of these slices to its partners. A link is the same whichever run it is found in."""
    pairs = [(fixed, moving) for moving in numbers for fixed in partners(moving, options)]
    # The steps that lead up to the run are matched again, for the guesses that they give.
    steps = [(fixed, fixed + 1) for fixed in partners(numbers[0], options)[:0:-1]] if _guesses_far(options) else []
    matched = match_pairs(source, steps + pairs, options)
    return matched._replace(links=[link for link in matched.links if link.moving in numbers])


def _guesses_far(options: MatchOptions) -> bool:
    """Searching all angles is slow, so far pairs start from the steps between them."""
    return options.rigid and options.reference is None and not options.mirror


def match_pairs(source: Source, pairs: Sequence[tuple[int, int]], options: MatchOptions) -> Matched:
    """Match (fixed, moving) pairs, reading each slice once and keeping it only while a pair needs it."""
    needed = sorted({number for pair in pairs for number in pair})
    last_use = {number: index for index, pair in enumerate(pairs) for number in pair}
    arriving = zip(needed, _features(source, needed, options), strict=True)
    held: dict[int, tuple[SliceFeatures | None, SliceFeatures | None]] = {}
    matched, steps = Matched([], [], {}), dict[int, Match]()
    for index, pair in enumerate(pairs):
        while not all(number in held for number in pair):
            number, held[number] = next(arriving)
            if features := held[number][0]:
                matched.thumbnails[number] = features.thumbnail
            else:
                matched.blank.append(number)
        fixed, moving = held[pair[0]][0], held[pair[1]][1]
        between = [steps.get(number) for number in range(*pair)] if _guesses_far(options) else []
        if fixed and moving and (match := _match(fixed, moving, between, options.max_shift / options.layout.binning)):
            matched.links.append(Link(*pair, _unbinned(match, options.layout)))
            if pair[1] == pair[0] + 1 and match.confidence >= _SURE:
                steps[pair[0]] = match
        for number in pair:
            if last_use[number] == index:
                del held[number]
    return matched


def cleared_greys(source: Source, numbers: Sequence[int], options: MatchOptions) -> Iterator[np.ndarray]:
    """The slices as they are matched."""
    greys = read_greys(source, numbers, options.layout, options.channel, options.batch, options.isolate)
    for number, grey in zip(numbers, map(options.fixed_pattern.clear, greys), strict=True):
        if number in options.scales:
            centre = (np.array(grey.shape) - 1) / 2
            matrix = shift_matrix(centre) @ np.diag([*1 / np.array(options.sizes(number)), 1]) @ shift_matrix(-centre)
            yield interpolate(grey, grey.shape, Warp(matrix), math.nan)
        else:
            yield grey[:, ::-1] if number in options.flipped else grey


def _features(
    source: Source, numbers: list[int], options: MatchOptions
) -> Iterator[tuple[SliceFeatures | None, SliceFeatures | None]]:
    """Of each slice as the fixed one of a pair, and as the moving one."""

    def prepare(grey: np.ndarray) -> SliceFeatures | None:
        pyramid = build_pyramid(grey)
        return SliceFeatures(pyramid, options.rigid, options.bent) if pyramid else None

    for grey in cleared_greys(source, numbers, options):
        features = prepare(grey)
        yield features, prepare(grey[:, ::-1]) if options.mirror else features


def _match(fixed: SliceFeatures, moving: SliceFeatures, between: list[Match | None], reach: float) -> Match | None:
    """From where the sure steps `between` the two lead, or their rivals do. If that is no good match, by a search."""
    steps = [step for step in between if step]
    if steps and len(steps) == len(between):
        routes = [steps] + [
            [*steps[:index], rival, *steps[index + 1 :]] for index, step in enumerate(steps) for rival in step.rivals
        ]
        guesses = [functools.reduce(Transform.after, (step.transform for step in route)) for route in routes]
        match, radius = match_pair(fixed, moving, reach, guesses), abs(centre_of(fixed.frame)) / 2
        gap = match.transform.after(guesses[0].inverse()).displacement(radius) if match else math.inf
        if match and match.confidence >= _SURE and gap < route_tolerance(radius):
            return match
    return match_pair(fixed, moving, reach)


def _unbinned(match: Match, layout: StackLayout) -> Match:
    """In the pixels, and about the centre, of the whole frame."""
    if (binning := layout.binning) == 1:
        return match
    aside = Transform(centre_of(layout.binned_frame) * binning + (binning - 1) * (0.5 + 0.5j) - centre_of(layout.frame))
    scale = np.array([binning, binning, 1])

    def enlarged(one: Match) -> Match:
        transform = aside.after(Transform(one.transform.shift * binning, one.transform.angle)).after(aside.inverse())
        information = one.information / np.outer(scale, scale)
        return one._replace(transform=transform, information=information, rivals=tuple(map(enlarged, one.rivals)))

    return enlarged(match)
