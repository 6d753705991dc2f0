"""Matching one slice to another: search on small copies, let the overlap decide, then refine from coarse to fine."""

import functools
import math
from typing import NamedTuple

import numpy as np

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
_OUTLINE_PIXELS = 270_000
_FINALISTS = 3
_UNMISTAKABLE = 100  # the height of a peak, in standard deviations
_STRAINED = 0.1  # noise alone gives a strain of about half this
_EVEN_ODDS = 0.7  # the significance that gives a confidence of one half


class Match(NamedTuple):
    transform: Transform  # takes the second slice onto the first
    evidence: float
    quality: float  # the evidence that a full overlap would give
    confidence: float  # from 0 to 1
    information: np.ndarray  # 3×3, for (dy, dx, angle)


class SliceFeatures:
    """A slice that is not blank, with all that is worked out once for the pairs it is in."""

    def __init__(self, pyramid: Pyramid, rigid: bool) -> None:
        frame = pyramid.smooth[0].shape
        self.bands, self.frame, self.rigid = pyramid.bands, frame, rigid
        self.whole = whole_band(pyramid, _level_with(frame, _OUTLINE_PIXELS))
        self.phases = functools.cache(
            functools.partial(sharp_spectrum, pyramid.smooth[self.whole.step.bit_length() - 1])
        )
        sizes = (_SEARCH_PIXELS, _TURNED_PIXELS, _SWEEP_PIXELS) if rigid else (_SEARCH_PIXELS,)
        self.thumbnails = [Thumbnail(pyramid, _level_with(frame, pixels)) for pixels in sizes]


def _level_with(frame: tuple[int, ...], pixels: int) -> int:
    return max(0, math.ceil(math.log(math.prod(frame) / pixels, 4)))


def _candidates(fixed: SliceFeatures, moving: SliceFeatures, reach: float) -> list[Transform]:
    large, *smaller = zip(fixed.thumbnails, moving.thumbnails, strict=True)
    transforms = [Transform(), *find_shifts(*large, 0.0, reach)]
    if fixed.rigid:
        for angle in filter(None, angles_from_spectra(*large) + angles_from_sweep(*smaller[1])):
            transforms += find_shifts(*smaller[0], angle, reach)
    return transforms


def _within(transform: Transform, reach: float) -> bool:
    return max(abs(transform.shift.real), abs(transform.shift.imag)) <= reach


def _merit(fit: OverlapFit) -> float:
    """Many sections are nearly symmetric, so a large turn has to fit clearly better than a small one."""
    return fit.evidence * (1 - 0.2 * math.sin(fit.transform.angle / 2) ** 2)


def _ranked(fits: list[OverlapFit], level: int, radius: float, reach: float) -> list[OverlapFit]:
    """Best first, without those that are out of reach or have run into a better one."""
    kept: list[OverlapFit] = []
    for fit in sorted(fits, key=_merit, reverse=True):
        back = fit.transform.inverse()
        apart = all(other.transform.after(back).displacement(radius) > 2 << level for other in kept)
        if apart and _within(fit.transform, reach + (1 << level)):
            kept.append(fit)
            if len(kept) == _FINALISTS:
                break
    return kept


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


def match_pair(fixed: SliceFeatures, moving: SliceFeatures, reach: float = math.inf) -> Match | None:
    """The transform of at most `reach` pixels along each axis that takes `moving` onto `fixed`, if there is any."""
    centre = centre_of(fixed.frame)
    overlap, radius = Overlap(fixed.bands, moving.bands, centre, fixed.rigid), abs(centre) / 2
    start = _level_with(fixed.frame, _TURNED_PIXELS if fixed.rigid else _SEARCH_PIXELS)
    fits = [overlap.improve(transform, start, 1) for transform in _candidates(fixed, moving, reach)]
    for level in range(start, -1, -1):
        fits = _ranked(fits, level, radius, reach)
        # At the first level all finalists run, as they may still be far from their peaks.
        fits = [fit for fit in fits if level == start or fit is fits[0] or fit.evidence > 0.5 * fits[0].evidence]
        fits = [overlap.improve(fit.transform, level, 4) for fit in fits]
    if not (fits := _ranked(fits, 0, radius, reach)):
        return None
    best = overlap.improve(fits[0].transform, 0, 8, 0.003)
    odds = (max(best.significance, 0) / _EVEN_ODDS) ** 3
    shift, angle = _final_transform(best, fixed, moving, reach) if odds > FAINTEST else best.transform
    if not _within(Transform(shift), reach + 0.5):
        return None
    shift = complex(*np.clip([shift.real, shift.imag], -reach, reach))
    return Match(
        Transform(shift, wrapped(angle)),
        best.evidence,
        best.evidence / max(best.coverage, 0.05),
        odds / (1 + odds),
        best.information,
    )
