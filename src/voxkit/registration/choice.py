"""Choosing among the rival matches of each pair over a whole series, and how clear that choice is.

A nearly symmetric section fits its neighbour almost as well after half a turn, and a repeating pattern after one
period. One pair cannot settle that, but all the pairs that a slice is in mostly can.
"""

import collections
import itertools
import math
from collections.abc import Sequence

import numpy as np

from voxkit.registration.links import NEAR, Link, route_tolerance
from voxkit.registration.pairwise import Match
from voxkit.registration.transform import Transform

_BEAM = 6
_UNLISTED = 0.4  # of a link's evidence: about what an answer has that is too weak to be among its rivals


def clarity(best: float, rival: float, caution: float = 0.0) -> float:
    """From 0 where a rival has as much evidence as the best, to 1 where its lead is far more than chance gives."""
    if best <= 0:
        return 0.0
    odds = (max(best - max(rival, 0), 0) / (0.06 * best + (1 + caution) * math.sqrt(best))) ** 3
    return odds / (1 + odds)


def _answers(link: Link) -> tuple[Match, ...]:
    return link.match, *link.match.rivals


def _agreeing(link: Link, step: Transform, radius: float) -> Match | None:
    """The answer of a link that is this step, as nearly as two routes between bent sections agree."""
    back, tolerance = step.inverse(), route_tolerance(radius)
    gaps = [answer.transform.after(back).displacement(radius) for answer in _answers(link)]
    return _answers(link)[int(np.argmin(gaps))] if min(gaps) < tolerance else None


def _support(links: Sequence[Link], places: dict[int, Transform], radius: float) -> float:
    found = (_step(link, places, radius) for link in links)
    return sum(
        max(answer.evidence if answer else _UNLISTED * link.match.evidence, 0)
        for link, answer in zip(links, found, strict=True)
    )


def _best_places(links: Sequence[Link], radius: float) -> dict[int, Transform]:
    """A beam search along the series for the places that the most evidence agrees with."""
    arriving = collections.defaultdict(list)
    for link in links:
        arriving[link.moving].append(link)
    beam: list[tuple[float, dict[int, Transform], tuple]] = [(0.0, {}, ())]  # support, the last places, and all
    for number in sorted({number for link in links for number in link[:2]}):
        grown = []
        for support, places, trail in beam:
            recent = {other: place for other, place in places.items() if other >= number - NEAR}
            offers = [places[link.fixed].after(one.transform) for link in arriving[number] for one in _answers(link)]
            tried: list[Transform] = []
            for place in offers or [Transform()]:
                if all(place.after(other.inverse()).displacement(radius) > 2 + 0.05 * radius for other in tried):
                    tried.append(place)
                    extended = recent | {number: place}
                    gain = _support(arriving[number], extended, radius)
                    grown.append((support + gain, extended, (trail, number, place)))
        grown.sort(key=lambda entry: -entry[0])
        beam = []
        for entry in grown:
            if len(beam) < _BEAM and not any(_same_ending(entry[1], kept[1], radius) for kept in beam):
                beam.append(entry)
    best, trail = {}, beam[0][2]
    while trail:
        trail, number, best[number] = trail[0], trail[1], trail[2]
    return best


def _same_ending(one: dict[int, Transform], other: dict[int, Transform], radius: float) -> bool:
    last = max(one)
    return all(
        one[number].inverse().after(one[last]).after(other[last].inverse().after(other[number])).displacement(radius)
        < 2 + 0.05 * radius
        for number in one
        if number > last - NEAR
    )


def _clarity_of(links: Sequence[Link], moved: set[int], places: dict[int, Transform], radius: float) -> float:
    """How far the present places lead over any that move the slices `moved` together. `links` join them to the rest."""
    clear = 1.0
    for link in links:
        fixed, moving = places[link.fixed], places[link.moving]
        present = _agreeing(link, fixed.inverse().after(moving), radius)
        for answer in _answers(link):
            if answer is not present:
                change = fixed.after(answer.transform).after(moving.inverse())
                change = change if link.moving in moved else change.inverse()
                near = {n: change.after(places[n]) if n in moved else places[n] for one in links for n in one[:2]}
                changed = [one for one in links if _step(one, near, radius) is not _step(one, places, radius)]
                if len(changed) * 2 > len(links):
                    # At the end of a specimen the outline changes so fast that it may well fit better upside down.
                    caution = (1.5 if len(links) <= NEAR else 0.3) * math.sin(change.angle / 2) ** 2
                    clear = min(
                        clear, clarity(_support(changed, places, radius), _support(changed, near, radius), caution)
                    )
    return clear


def _step(link: Link, places: dict[int, Transform], radius: float) -> Match | None:
    return _agreeing(link, places[link.fixed].inverse().after(places[link.moving]), radius)


def _weighed(links: Sequence[Link]) -> list[Link]:
    """Where most sections were mounted the same way up, a large turn needs far more evidence than a small one."""
    angles = np.abs([link.match.transform.angle for link in links])
    doubt, usual = np.interp(np.mean(angles < np.pi / 4), (0.4, 0.7), (0.0, 0.5)), 0.05 + 2 * np.median(angles)

    def weighed(match: Match) -> Match:
        evidence = match.evidence * (1 - doubt * (1 - math.exp(-((match.transform.angle / usual) ** 2) / 2)))
        return match._replace(evidence=evidence, rivals=tuple(map(weighed, match.rivals)))

    return [link._replace(match=weighed(link.match)) for link in links]


def settle(links: Sequence[Link], count: int, radius: float) -> tuple[list[Link], np.ndarray]:
    """The links with the answers that hold together best, and for each slice how clear its place is, from 0 to 1.

    Where all later slices could as well be turned or shifted together, the first of them is the one in doubt.
    """
    clear = np.ones(count)
    near = [link for link in links if link.moving - link.fixed <= NEAR and link.match.confidence > 0.1]
    if not any(link.match.rivals for link in near):
        return list(links), clear
    chosen_from, near = near, _weighed(near)
    places, touching = _best_places(near, radius), collections.defaultdict(list)
    for link in near:
        for number in range(link.fixed, link.moving + 1):
            touching[number].append(link)
    for number in places:
        own = [link for link in touching[number] if number in link[:2]]
        across = [link for link in touching[number] if link.fixed < number]
        clear[number] = min(
            _clarity_of(own, {number}, places, radius),
            _clarity_of(across, set(range(number, number + NEAR)), places, radius),
        )
    # A link that has no such answer is outvoted, and is the last to be trusted.
    chosen = {
        link[:2]: _step(link, places, radius) or link.match._replace(evidence=0.1 * link.match.evidence)
        for link in chosen_from
    }
    return [link._replace(match=chosen.get(link[:2], link.match)) for link in links], clear


def settle_flips(same: Sequence[Link], mirrored: Sequence[Link], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which slices lie face down, and how clear that is. In the links `mirrored`, one of the two slices was mirrored.

    Viterbi's algorithm finds the sides that the most evidence agrees with. Most slices are taken to lie face up.
    """
    evidence = np.zeros((count, NEAR + 1, 2))  # by the later slice, the distance, and whether the two differ
    for differ, links in enumerate((same, mirrored)):
        for fixed, moving, match in links:
            evidence[moving, moving - fixed, differ] = max(match.evidence, 0) * (1 - 0.02 * differ)
    paths: dict[tuple[int, ...], tuple[float, tuple[int, ...]]] = {(0,) * NEAR: (0.0, ())}
    for number in range(count):
        before, paths = paths, {}
        for (last, (total, sides)), side in itertools.product(before.items(), (0, 1)):
            total += sum(evidence[number, gap, side ^ last[-gap]] for gap in range(1, NEAR + 1))
            if total > paths.get(key := (*last[1:], side), (-1.0,))[0]:
                paths[key] = total, (*sides, side)
    flips = np.array(max(paths.values(), key=lambda path: path[0])[1])
    own, across = np.zeros((2, count, 2))
    for moving, gap in zip(*np.nonzero(evidence.any(2)), strict=True):
        differ = flips[moving] ^ flips[moving - gap]
        own[[moving - gap, moving]] += evidence[moving, gap, [differ, 1 - differ]]
        across[moving - gap + 1 : moving + 1] += evidence[moving, gap, [differ, 1 - differ]]
    clear = np.array([[clarity(*pair) if pair.any() else 1 for pair in pairs] for pairs in (own, across)]).min(0)
    seen = own.any(1)
    return (flips != (2 * flips[seen].sum() > seen.sum())) & seen, clear
