"""From matches between near slices to one transform for each slice, so that no bad slice or bad match moves another."""

import collections
import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.linalg import spsolve

from voxkit.registration.build_up import step_variances
from voxkit.registration.choice import clarity, settle
from voxkit.registration.links import NEAR, Link, route_tolerance
from voxkit.registration.pairwise import FAINTEST, merit
from voxkit.registration.transform import Transform, wrapped

CONFIDENT = 0.5  # a slice with less confidence is flagged
_USABLE, _USABLE_IF_NEXT, _USABLE_IF_CONFIRMED = 0.3, 0.1, 0.03  # the least confidence of a link
_ROUNDS = 6


class Solution(NamedTuple):
    transforms: Transform  # of arrays
    confidence: np.ndarray
    flagged: np.ndarray
    placed: np.ndarray  # by a match, however doubtful
    variances: np.ndarray  # (slice, 2): of the shift and the angle of the step that leads to it


def _tolerance(radius: float) -> float:
    """How far two routes between the same slices may differ and still be the same match."""
    return 2 + 0.02 * radius


def _check_triangles(links: Sequence[Link], radius: float) -> tuple[set[tuple[int, int]], set[tuple[int, int]]]:
    """The pairs whose link a route through a third slice confirms, and those that a confirmed route contradicts."""
    matches = {(link.fixed, link.moving): link.match for link in links}
    triangles = []
    for first, last in matches:
        for middle in range(first + 1, last):
            sides = (first, middle), (middle, last), (first, last)
            if all(side in matches for side in sides):
                one, two, direct = (matches[side].transform for side in sides)
                sure = all(matches[side].confidence >= CONFIDENT for side in sides)
                triangles.append((set(sides), one.after(two).after(direct.inverse()).displacement(radius), sure))
    confirmed = {side for sides, gap, _ in triangles if gap < _tolerance(radius) for side in sides}
    # Between sections that differ much no triangle closes well, and only a gap far above the usual is a contradiction.
    usual = np.median([gap for _, gap, sure in triangles if sure] or [0])
    broken = [sides - confirmed for sides, gap, sure in triangles if sure and gap > 8 * usual]
    return confirmed, {side for sides in broken if len(sides) == 1 for side in sides}


def usable(links: Sequence[Link], radius: float) -> list[Link]:
    """The links that are better than a guess, the most trusted first."""
    confirmed, contradicted = _check_triangles(links, radius)

    def least_confidence(link: Link) -> float:
        if link.moving - link.fixed == 1 and link.match.transform.displacement(radius) < 0.6 * radius:
            return FAINTEST  # chance would have put it anywhere in the frame
        if link[:2] in confirmed:
            return _USABLE_IF_CONFIRMED
        return _USABLE_IF_NEXT if link.moving - link.fixed == 1 else _USABLE

    def trust(link: Link) -> float:
        return link.match.evidence / (link.moving - link.fixed) * (0.2 if link[:2] in contradicted else 1)

    return sorted((link for link in links if link.match.confidence >= least_confidence(link)), key=trust, reverse=True)


def pairs_across_gaps(links: Sequence[Link], numbers: Sequence[int]) -> list[tuple[int, int]]:
    """Pairs, further apart than usual, that might join up the groups of slices `numbers` that `links` leave apart."""
    groups = DisjointSet(numbers)
    for link in links:
        groups.merge(link.fixed, link.moving)
    spans = sorted((min(group), max(group)) for group in groups.subsets())
    pairs: set[tuple[int, int]] = set()
    ends: list[int] = []  # of the groups that are more than one slice
    for (start, end), (following, _) in itertools.pairwise(spans):
        ends += [end] * (end > start)
        pairs |= {(last, following) for last in (end, *ends[-2:]) if following - last > NEAR}
    return sorted(pairs)


def _outliers(links: Sequence[Link], count: int) -> tuple[set[int], set[int]]:
    """The slices that match far worse than those on both sides do, and those of them that the chain can do without."""
    own, steps, across = np.zeros(count), np.zeros(count + 1), np.zeros(count)
    for fixed, moving, match in links:
        own[[fixed, moving]] = np.maximum(own[[fixed, moving]], match.quality)
        across[fixed + 1 : moving] = np.maximum(across[fixed + 1 : moving], match.quality)
        if moving == fixed + 1:
            steps[moving] = match.quality
    misfits, beside_ends = set(), set()
    for number in np.flatnonzero(own).tolist():
        sides = steps[max(number - NEAR, 0) : number].max(initial=0), steps[number + 2 :][:NEAR].max(initial=0)
        if own[number] < max(0.65 * min(sides), 0.65 * across[number], 0.3 * max(sides) * (number in (0, count - 1))):
            misfits.add(number)
        elif number in (1, count - 2) and own[number] < 0.6 * max(sides):  # with only one side to judge by
            beside_ends.add(number)
    return misfits | beside_ends, {
        number for number in misfits if across[number] > 0.5 * own[number] or number in (0, count - 1)
    }


def _chain(links: Sequence[Link], count: int) -> tuple[Transform, np.ndarray]:
    """Transforms along the tree of the most trusted links, and for each slice the root of its group, or -1.

    A group that nothing ties to the slices before it takes over the transform of the last of them.
    """
    groups, branches = DisjointSet(range(count)), collections.defaultdict(list)
    for fixed, moving, match in links:
        if groups.merge(fixed, moving):
            branches[fixed].append((moving, match.transform))
            branches[moving].append((fixed, match.transform.inverse()))
    transforms, roots, before = Transform(np.zeros(count, complex), np.zeros(count)), np.full(count, -1), Transform()
    for root in sorted(branches):
        waiting = [(root, before)] if roots[root] < 0 else []
        while waiting:
            number, transform = waiting.pop()
            (transforms.shift[number], transforms.angle[number]), roots[number] = transform, root
            waiting += [(other, transform.after(step)) for other, step in branches[number] if roots[other] < 0]
        before = transforms.at(root)
    return transforms, roots


def _disagreements(transforms: Transform, links: Sequence[Link]) -> Transform:
    """For each link, the transform in the common frame that would bring its moving slice to where the link wants it."""
    fixed, moving = np.array([link[:2] for link in links]).T
    steps = Transform(*map(np.array, zip(*(link.match.transform for link in links), strict=True)))
    shift, angle = transforms.at(fixed).after(steps).after(transforms.at(moving).inverse())
    return Transform(shift, wrapped(angle))


def _adjust(transforms: Transform, roots: np.ndarray, links: Sequence[Link], rigid: bool, radius: float) -> Transform:
    """Least squares over all links, reweighted so that those which disagree count for next to nothing."""
    count, free = len(roots), 2 + rigid
    fixed, moving = np.array([link[:2] for link in links]).T
    ends = sparse.eye_array(count, format="csr")
    loose = np.flatnonzero((roots >= 0) & (roots != np.arange(count)))
    design = sparse.kron((ends[moving] - ends[fixed])[:, loose], sparse.eye_array(free), format="csr")
    # A link's information is for small transforms in its fixed slice's frame; `local` takes them there.
    back, local = transforms.at(fixed).inverse(), np.zeros((len(links), 3, 3))
    for column, image in enumerate((np.exp(1j * back.angle), 1j * np.exp(1j * back.angle), -1j * back.shift)):
        local[:, 0, column], local[:, 1, column] = image.real, image.imag
    local[:, 2, 2] = 1
    information = np.array([link.match.information for link in links])
    information += 1e-3 * information[:, :2, :2].trace(0, 1, 2)[:, None, None] * np.diag([1, 1, radius**2])
    information = (local.mT @ (information + 1e-9 * np.eye(3)) @ local)[:, :free, :free]
    information /= np.abs(moving - fixed)[:, None, None] ** 4  # the specimen itself changes with distance
    for _ in range(_ROUNDS):
        errors = _disagreements(transforms, links)
        trust = 1 / (1 + errors.displacement(radius) ** 2) ** 2
        blocks = information * (trust + 1e-12)[:, None, None], np.arange(len(links)), np.arange(len(links) + 1)
        weighted = design.T @ sparse.bsr_array(blocks)
        wanted = np.stack([errors.shift.real, errors.shift.imag, errors.angle], 1)[:, :free]
        change = np.zeros((count, 3))
        change[loose, :free] = spsolve((weighted @ design).tocsc(), weighted @ wanted.ravel()).reshape(-1, free)
        transforms = Transform(change[:, 0] + 1j * change[:, 1], change[:, 2]).after(transforms)
    return transforms


def _interpolated(transforms: Transform, placed: np.ndarray) -> Transform:
    """Slices without a place of their own lie evenly between those on either side."""
    known, numbers = np.flatnonzero(placed), np.arange(len(placed))
    if not len(known):
        return transforms
    return Transform(
        np.interp(numbers, known, transforms.shift[known]),
        np.interp(numbers, known, np.unwrap(transforms.angle[known])),
    )


def _without_wild_turns(transforms: Transform, sure: np.ndarray) -> Transform:
    """Where sections were mounted alike, one that is in doubt and far turned is better off with its neighbours."""
    angles = transforms.angle[sure]
    alike = len(angles) >= NEAR and abs(np.exp(1j * angles).mean()) >= 0.95
    # Errors add up along a series, so a long one is judged by its steps too.
    if not (alike or (len(angles) > 2 * NEAR and np.percentile(np.abs(wrapped(np.diff(angles))), 75) < 0.3)):
        return transforms
    beside = _interpolated(transforms, sure)
    wild = np.abs(wrapped(transforms.angle - beside.angle)) > 0.3
    return Transform(*(np.where(wild, *pair) for pair in zip(beside, transforms, strict=True)))


def _limit_by_votes(confidence: np.ndarray, transforms: Transform, links: Sequence[Link], radius: float) -> None:
    """A round section fits at many angles. Where most of a slice's sure links want it elsewhere, it is in doubt."""
    if sure := [link for link in links if link.match.confidence >= CONFIDENT]:
        agree = _disagreements(transforms, sure).displacement(radius) < route_tolerance(radius)
        ends = np.array([link[:2] for link in sure])
        votes, ayes = (np.bincount(part.ravel(), minlength=len(confidence)) for part in (ends, ends[agree]))
        outvoted = (votes >= NEAR) & (2 * ayes < votes)
        confidence[outvoted] = np.minimum(confidence[outvoted], ayes[outvoted] / votes[outvoted])


def _confidence(transforms: Transform, links: Sequence[Link], all_links: Sequence[Link], radius: float) -> np.ndarray:
    """For each slice, that of the best link that agrees with where it lies. One that is unused counts if it is weak."""
    confidence = np.zeros(len(transforms.shift))
    agree = _disagreements(transforms, links).displacement(radius) < _tolerance(radius) if links else []
    weak = [link for link in all_links if link.match.confidence < _USABLE]
    for fixed, moving, match in (*itertools.compress(links, agree), *weak):
        confidence[[fixed, moving]] = np.maximum(confidence[[fixed, moving]], match.confidence)
    return confidence


def _limit_by_cuts(confidence: np.ndarray, links: Sequence[Link], left_out: Collection[int]) -> None:
    """Where a stack falls into two runs that each hold together, the first slice of the second is in doubt."""
    across = np.zeros(len(confidence))
    for fixed, moving, match in links:
        across[fixed + 1 : moving + 1] = np.maximum(across[fixed + 1 : moving + 1], match.confidence)
    sure = [number for number in np.flatnonzero(confidence >= CONFIDENT) if number not in left_out]
    for before, number in itertools.pairwise(sure):
        confidence[number] = min(confidence[number], across[before + 1 : number + 1].min())


def _variances(transforms: Transform, links: Sequence[Link]) -> np.ndarray:
    count = len(transforms.shift)
    if not links:
        return np.zeros((count, 2))
    errors, centres = _disagreements(transforms, links), transforms.shift[[link.moving for link in links]]
    return np.stack([step_variances(links, part, count) for part in (errors.of(centres) - centres, errors.angle)], 1)


def solve_chain(all_links: Sequence[Link], count: int, rigid: bool, radius: float) -> Solution:
    """Place `count` slices by links between near ones. The first that is not flagged stays where it is.

    `radius` is the distance from the centre, in pixels, at which an error of angle is measured.
    """
    all_links, clear = settle(all_links, count, radius)
    links = usable(all_links, radius)
    misfits, left_out = _outliers(links, count)
    sound = [link for link in links if left_out.isdisjoint(link[:2])]
    transforms, roots = _chain(sound, count)
    if sound:
        transforms = _adjust(transforms, roots, sound, rigid, radius)
    transforms = _interpolated(transforms, roots >= 0)
    for fixed, moving, match in reversed(links):  # a torn slice follows its best link, and nothing follows it
        if match.confidence >= CONFIDENT and (roots[fixed] < 0) != (roots[moving] < 0):
            number, other, step = (
                (moving, fixed, match.transform) if roots[moving] < 0 else (fixed, moving, match.transform.inverse())
            )
            transforms.shift[number], transforms.angle[number] = transforms.at(other).after(step)
    confidence = _confidence(transforms, links, all_links, radius)
    placed = (roots >= 0) | (confidence >= _USABLE)
    _limit_by_cuts(confidence, sound, left_out)
    _limit_by_votes(confidence, transforms, sound, radius)
    confidence = np.minimum(confidence, clear)
    transforms = _without_wild_turns(transforms, confidence >= _USABLE)
    flagged = (confidence < CONFIDENT) | np.isin(np.arange(count), list(misfits))
    transforms = transforms.at(np.argmin(flagged)).inverse().after(transforms)
    return Solution(transforms, confidence, flagged, placed, _variances(transforms, links))


def solve_star(links: Sequence[Link], count: int, reference: int) -> Solution:
    """Place `count` slices by their links to one of them."""
    transforms, confidence = Transform(np.zeros(count, complex), np.zeros(count)), np.zeros(count)
    confidence[reference] = 1
    for _, number, match in links:
        (transforms.shift[number], transforms.angle[number]), confidence[number] = match.transform, match.confidence
    placed = confidence >= _USABLE
    for _, number, match in links:
        if match.rivals:
            confidence[number] = min(confidence[number], clarity(merit(match), max(map(merit, match.rivals))))
    return Solution(_interpolated(transforms, placed), confidence, confidence < CONFIDENT, placed, np.zeros((count, 2)))


def without_trend(transforms: Transform, sound: np.ndarray, span: int) -> Transform:
    """Only the jitter: `transforms` less their trend, which is fitted by local lines over about `span` slices."""
    path = np.stack([transforms.shift, np.unwrap(transforms.angle)], 1)
    trend = np.empty_like(path)
    for number in range(len(path)):
        near = np.arange(max(number - span, 0), min(number + span + 1, len(path)))
        roots = np.exp(-(((near - number) / (0.6 * span)) ** 2)) * np.where(sound[near], 1, 1e-3)
        lines = np.stack([roots, roots * (near - number)], 1)
        trend[number] = np.linalg.lstsq(lines, path[near] * roots[:, None])[0][0]
    return Transform(trend[:, 0], trend[:, 1].real).inverse().after(transforms)
