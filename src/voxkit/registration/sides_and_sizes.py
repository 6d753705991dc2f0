"""What a rigid match cannot follow, and so is undone before it: a slice that lies face down, or is far larger."""

import dataclasses
import functools

import numpy as np

from voxkit.core.source import Source
from voxkit.registration.choice import clarity, settle_flips
from voxkit.registration.links import Link, Matched, MatchOptions, match_pairs
from voxkit.registration.matching import links_within, match_all, match_each
from voxkit.registration.pairwise import AMPLE
from voxkit.runtime.streaming import map_source

_DIP, _AROUND = 0.85, 4  # of the evidence between this many slices on either side
_DIP_IF_BENT = 0.7  # bends alone make the evidence vary
_SCALES = 1.12 ** np.array([-4, -3, -2, -1, 1, 2, 3, 4])


def find_flips(source: Source, same: Matched, options: MatchOptions, workers: int) -> tuple[np.ndarray, np.ndarray]:
    """Which slices lie face down, and how clear that is."""
    mirrored, layout = match_all(source, dataclasses.replace(options, mirror=True), workers), options.layout
    if options.reference is None:
        parts = [
            settle_flips(links_within(same.links, series), links_within(mirrored.links, series), len(series))
            for series in layout.series()
        ]
        flips, clear = map(np.concatenate, zip(*parts, strict=True))
        return flips, clear
    evidence = np.zeros((layout.count, 2))
    for side, matched in enumerate((same, mirrored)):
        for link in matched.links:
            evidence[link.moving, side] = max(link.match.evidence, 0)
    return evidence.argmax(1) == 1, np.array([clarity(max(pair), min(pair)) if pair.any() else 1 for pair in evidence])


def _next_links(matched: Matched) -> dict[int, Link]:
    return {link.moving: link for link in matched.links if link.moving == link.fixed + 1}


def suspect_flips(source: Source, matched: Matched, options: MatchOptions, workers: int) -> np.ndarray:
    """For each slice, how clearly it would fit better mirrored. Only pairs are tried that match a little worse."""
    links, suspicion, tried = _next_links(matched), np.zeros(options.layout.count), []
    for number, link in links.items():
        around = [links[n].match.evidence for n in range(number - _AROUND, number + _AROUND + 1) if n in links]
        if link.match.evidence < (_DIP_IF_BENT if options.bent else _DIP) * np.percentile(around, 80):
            tried.append(link[:2])
    for _, moving, match in match_each(source, tried, dataclasses.replace(options, mirror=True), workers):
        odd = clarity(match.evidence, links[moving].match.evidence, options.bent)
        suspicion[moving] = odd * (1 - suspicion[moving - 1])  # one slice explains the pairs on both its sides
    return suspicion


def _best_scale(source: Source, task: tuple[int, int, float], options: MatchOptions) -> float:
    """Sections that differ in shape may fit a little better at another size: only one scene fits far better."""
    fixed, moving, evidence = task
    best, most = 1.0, max(AMPLE, 3 * evidence)
    for scale in _SCALES.tolist():
        for link in match_pairs(source, [(fixed, moving)], dataclasses.replace(options, scales={moving: scale})).links:
            if link.match.evidence > most:
                best, most = scale, link.match.evidence
    return best


def find_scales(source: Source, matched: Matched, options: MatchOptions, workers: int) -> dict[int, float]:
    """By how much to enlarge slices so that each is about as large as its partner. Only weak pairs are tried."""
    links = list(_next_links(matched).values()) if options.reference is None else matched.links
    weak = [(link.fixed, link.moving, link.match.evidence) for link in links if link.match.evidence < AMPLE]
    logs: np.ndarray = np.zeros(options.layout.count)
    for (_, moving, _), scale in zip(
        weak, map_source(functools.partial(_best_scale, options=options), source, weak, workers), strict=True
    ):
        logs[moving] = np.log(scale)
    if options.reference is None:
        logs = logs.reshape(-1, options.layout.length).cumsum(1)
        logs = (logs - np.median(logs, 1, keepdims=True)).ravel()
    return {number: float(np.exp(log)) for number, log in enumerate(logs) if abs(log) > 1e-6}
