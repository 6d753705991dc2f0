"""Matching one slice to another: search on small copies, let the overlap decide, then refine from coarse to fine."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voxkit.registration.agreement import thumbnail
from voxkit.registration.outline import overlay
from voxkit.registration.overlap import Overlap, OverlapFit, invert
from voxkit.registration.phase_correlation import (
    Thumbnail,
    angles_from_spectra,
    angles_from_sweep,
    find_shifts,
    sharp_spectrum,
    sharpest_peak,
)
from voxkit.registration.pyramid import Pyramid, whole_band
from voxkit.registration.transform import Transform, centre_of, wrapped

FAINTEST = 0.01  # no match with less confidence is ever used
# The most pixels in the copy that is searched for a shift, for a shift at each likely angle, and at every angle.
_SEARCH_PIXELS, _TURNED_PIXELS, _SWEEP_PIXELS = 70_000, 20_000, 4_000
_OUTLINE_PIXELS, _COARSE_PIXELS = 270_000, 16_000
# In finer bands, slices that are bent have little in line. They are compared only if the evidence is scant.
_BENT_PIXELS, _SCANT = 50_000, 10
_FINALISTS = 3
_SAME_ANGLE, _UPRIGHT = 0.03, 0.25  # in radians
_RIVAL = 0.5  # of the best evidence: an answer with less is no rival
AMPLE = 40  # with less evidence, little of the detail is the same in both slices
_UNMISTAKABLE = 100  # the height of a peak, in standard deviations
_STRAINED = 0.1  # noise alone gives a strain of about half this
_EVEN_ODDS = 0.7  # the significance that gives a confidence of one half


class Match(NamedTuple):
    transform: Transform  # takes the second slice onto the first
    evidence: float
    quality: float  # the evidence that a full overlap would give
    confidence: float  # from 0 to 1
    information: np.ndarray  # 3×3, for (dy, dx, angle)
    rivals: tuple["Match", ...] = ()  # other answers that fit nearly as well


class SliceFeatures:
    """A slice that is not blank, with all that is worked out once for the pairs it is in."""

    def __init__(self, pyramid: Pyramid, rigid: bool, bent: bool = False) -> None:
        frame = pyramid.smooth[0].shape
        self.bent, self.finest = bent, _level_with(frame, _BENT_PIXELS) if bent else 0
        self.thumbnail = thumbnail(pyramid.smooth[0])
        small = self.thumbnail.astype(float)
        self.has_ground = np.concatenate([small[0], small[-1], small[:, 0], small[:, -1]]).std() < 0.15 * small.std()
        self.bands, self.frame, self.rigid = pyramid.bands, frame, rigid
        self.whole = whole_band(pyramid, _level_with(frame, _COARSE_PIXELS if bent else _OUTLINE_PIXELS))
        self.outline = whole_band(pyramid, _level_with(frame, _COARSE_PIXELS))
        self.phases = functools.cache(
            functools.partial(sharp_spectrum, pyramid.smooth[self.whole.step.bit_length() - 1])
        )
        sizes = (_BENT_PIXELS if bent else _SEARCH_PIXELS, *(_TURNED_PIXELS, _SWEEP_PIXELS) * rigid)
        self.thumbnails = [Thumbnail(pyramid, _level_with(frame, pixels)) for pixels in sizes]


def _level_with(frame: tuple[int, ...], pixels: int) -> int:
    return max(0, math.ceil(math.log(math.prod(frame) / pixels, 4)))


def _candidates(fixed: SliceFeatures, moving: SliceFeatures, reach: float) -> list[Transform]:
    large, *smaller = zip(fixed.thumbnails, moving.thumbnails, strict=True)
    transforms = [Transform(), *find_shifts(*large, reach)]
    if fixed.rigid:
        angles = [0.0]
        for angle in angles_from_spectra(*large) + angles_from_sweep(*smaller[1]):
            angles += [angle] * all(abs(wrapped(angle - other)) > _SAME_ANGLE for other in angles)
        transforms += find_shifts(*smaller[0], reach, angles[1:])
    return transforms


def _within(transform: Transform, reach: float) -> bool:
    return max(abs(transform.shift.real), abs(transform.shift.imag)) <= reach


def merit(fit: OverlapFit | Match) -> float:
    """Many sections are nearly symmetric, so a large turn has to fit clearly better than a small one."""
    return fit.evidence * (1 - 0.2 * math.sin(fit.transform.angle / 2) ** 2)


def _is_new_way_up(fit: OverlapFit, kept: list[OverlapFit]) -> bool:
    """Whether it is the first that is half a turn from the best, or the first that is hardly turned."""
    for angle, within in ((kept[0].transform.angle + math.pi, 0.45), (0.0, _UPRIGHT)):
        *others, own = (abs(wrapped(one.transform.angle - angle)) < within for one in (*kept, fit))
        if own and not any(others):
            return True
    return False


def _ranked(fits: list[OverlapFit], level: int, radius: float, reach: float) -> list[OverlapFit]:
    """Best first, without those that are out of reach or have run into a better one."""
    kept: list[OverlapFit] = []
    for fit in sorted(fits, key=merit, reverse=True):
        if len(kept) >= _FINALISTS and not _is_new_way_up(fit, kept):
            continue
        back = fit.transform.inverse()
        apart = all(other.transform.after(back).displacement(radius) > 2 << level for other in kept)
        if apart and _within(fit.transform, reach + (1 << level)):
            kept.append(fit)
    return kept


def _most_evidence(fits: list[OverlapFit]) -> float:
    return max((fit.evidence for fit in fits), default=0.0)


def _blend_fits(fit: OverlapFit, fixed: SliceFeatures, moving: SliceFeatures) -> Transform:
    """Go from the transform that fits the detail toward the one that fits the whole, as far as the detail is in doubt.

    It is in doubt where its patches pull apart, or are too noisy to agree. The whole is in doubt where light differs.
    """
    centre, inverse = centre_of(fixed.frame), invert(fit.information, fixed.rigid)
    variance = np.trace((inverse @ fit.scatter @ inverse)[:2, :2]) / 2
    odds = (fit.strain / _STRAINED) ** 8 + variance / 0.08**2
    if odds < 0.05:
        return fit.transform
    whole, light = overlay(fixed.whole, moving.whole, fit.transform, centre, fixed.rigid)
    change, share = whole.after(fit.transform.inverse()), odds / (1 + odds) / (1 + (light / 0.3) ** 4)
    return Transform(share * change.shift, share * change.angle).after(fit.transform)


def _final_transform(fit: OverlapFit, fixed: SliceFeatures, moving: SliceFeatures, reach: float) -> Transform:
    """`_blend_fits`, unless the slices differ in shape and yet have something that is the same to the last pixel.

    Grain, a mould or a scanner's field of view goes straight through the stack while the specimen slants. It gives a
    needle in the phase correlation, though it may have too little area to win on the overlap. A needle at zero is dust.
    """
    if fixed.rigid or fit.strain < 0.7 * _STRAINED:
        return _blend_fits(fit, fixed, moving)
    step = fixed.whole.step
    needle, height = sharpest_peak(fixed.phases(), moving.phases())
    if height > _UNMISTAKABLE and abs(needle - fit.transform.shift / step) < 1:
        return fit.transform
    settled = _blend_fits(fit, fixed, moving)
    away = abs(needle - settled.shift / step)
    decisive = height > 10 and away > 1.5 and height * away > _UNMISTAKABLE and abs(needle) > 2
    return Transform(needle * step) if decisive and _within(Transform(needle * step), reach) else settled


def match_pair(
    fixed: SliceFeatures, moving: SliceFeatures, reach: float = math.inf, guesses: Sequence[Transform] = ()
) -> Match | None:
    """The transform of at most `reach` pixels along each axis that takes `moving` onto `fixed`, if there is any.

    With `guesses`, it is looked for only near those.
    """
    centre = centre_of(fixed.frame)
    overlap, radius = Overlap(fixed.bands, moving.bands, centre, fixed.rigid), abs(centre) / 2
    start = _level_with(fixed.frame, _TURNED_PIXELS if fixed.rigid else _SEARCH_PIXELS)
    fits = [overlap.improve(transform, start, 1) for transform in guesses or _candidates(fixed, moving, reach)]
    for level in range(start, -1, -1):
        fits = _ranked(fits, level, radius, reach)
        # At the first level all finalists run, as they may still be far from their peaks.
        fits = [fit for fit in fits if level == start or fit is fits[0] or fit.evidence > _RIVAL * fits[0].evidence]
        before, fits = _most_evidence(fits), [overlap.improve(fit.transform, level, 4) for fit in fits]
        if fixed.rigid and level == start and fits and not guesses:
            opposite = max(fits, key=merit).transform.angle + math.pi
            turned = find_shifts(fixed.thumbnails[1], moving.thumbnails[1], reach, [opposite])
            fits += [overlap.improve(transform, level, 3) for transform in turned[:1]]
        if level <= fixed.finest and not (level < fixed.finest) * 1.2 * before < _most_evidence(fits) < _SCANT:
            break
    if not (fits := _ranked(fits, level, radius, reach)):
        return None
    best = overlap.improve(fits[0].transform, level, 8, 0.05 if fixed.bent else 0.003)
    odds = _odds(best)
    shift, angle = _final_transform(best, fixed, moving, reach) if odds > FAINTEST else best.transform
    answers = [_as_match(best, Transform(shift, angle))]
    answers += [_as_rival(fit, best) for fit in fits[1:] if fit.evidence > _RIVAL * best.evidence > 0]
    if len(answers) > 1 and odds > FAINTEST:
        answers = _merged(answers, fixed, moving)
    if not _within(answers[0].transform, reach + 0.5):
        return None
    shift, angle = answers[0].transform
    shift = complex(*np.clip([shift.real, shift.imag], -reach, reach))
    return answers[0]._replace(transform=Transform(shift, angle), rivals=tuple(answers[1:]))


def _merged(answers: list[Match], fixed: SliceFeatures, moving: SliceFeatures) -> list[Match]:
    """Where slices differ in shape, answers that each fit one side are one answer: that which fits the whole."""
    centre, groups = centre_of(fixed.frame), list[tuple[Transform, list[Match]]]()
    for answer in answers:
        whole, light = overlay(fixed.outline, moving.outline, answer.transform, centre, fixed.rigid)
        whole = Transform(whole.shift, wrapped(whole.angle)) if light < 0.3 else answer.transform
        near = (
            group
            for place, group in groups
            if place.after(whole.inverse()).displacement(abs(centre) / 2) < 1.5 * fixed.outline.step
        )
        if group := next(near, None):
            group.append(answer)
        else:
            groups.append((whole, [answer]))
    merged = []
    for whole, (answer, *others) in groups:
        if others and fixed.has_ground and moving.has_ground and answer.evidence < AMPLE:
            shift, angle = overlay(fixed.whole, moving.whole, whole, centre, fixed.rigid)[0]
            answer = answer._replace(transform=Transform(shift, wrapped(angle)))
        merged.append(answer)
    return merged


def _odds(fit: OverlapFit) -> float:
    return (max(fit.significance, 0) / _EVEN_ODDS) ** 3


def _as_rival(fit: OverlapFit, best: OverlapFit) -> Match:
    """A pattern that repeats fits as well one period on. That less of it overlaps there is no evidence."""
    match = _as_match(fit, fit.transform)
    if best.evidence < AMPLE or abs(wrapped(fit.transform.angle - best.transform.angle)) > _SAME_ANGLE:
        return match
    return match._replace(evidence=max(fit.evidence, min(match.quality * best.coverage, 0.98 * best.evidence)))


def _as_match(fit: OverlapFit, transform: Transform) -> Match:
    quality, odds = fit.evidence / max(fit.coverage, 0.05), _odds(fit)
    turned = Transform(transform.shift, wrapped(transform.angle))
    return Match(turned, fit.evidence, quality, odds / (1 + odds), fit.information)
