"""Sharing a rate or an error among bricks, so that bits go where they lower the error most.

That is where every brick is cut at the same level. Statistics of the voxels guess the level, a trial pass codes each
brick a little past it and keeps its curve, and the curves give each brick its budget. Only curves must stay in
memory; voxels and streams are kept while they fit, and else read and coded again.
"""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from voxkit.codecs.brick import encode_brick, make_grid
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.progressive.components import Components
from voxkit.codecs.progressive.distortion import Distortion, finite_range
from voxkit.codecs.progressive.mode_decision import magnitudes
from voxkit.codecs.progressive.noise import Noise, fit_noise, sample_noise
from voxkit.codecs.progressive.rate_curve import (
    RateCurve,
    errors_at,
    guess_bits,
    guess_squares,
    level_of_error,
    level_of_size,
    sizes_at,
)
from voxkit.codecs.rate_control import AnyRate, BrickBudget, prepare_brick
from voxkit.core.geometry import AXES, Shape, box_shape, tile_counts, tiles
from voxkit.core.source import ArraySource, Source
from voxkit.runtime.progress import tracked
from voxkit.runtime.streaming import map_tiles, read_whole

Result = TypeVar("Result")

_NOISE_SAMPLES = 1 << 19
_SUITED_RATES = (0.15, 0.45)  # transforms are chosen within these, so that a cut store is as good as a new one
_ALL_RATES = (0.1, 4)  # at the effort max, which gives that up for the rate that was asked
_AHEAD = 0.5  # levels that the trial pass codes past the guess, at the least
_LARGEST_ERROR = 1e305  # summed errors that could pass this cannot be shared out, so nothing is lost
_PSNR_MARGIN = 0.02  # dB


class SourceBricks:
    """A source's bricks of voxels, to be gone through several times. They and their streams get `kept_bytes` each."""

    def __init__(self, source: Source, brick: Shape, kept_bytes: int) -> None:
        self.source, self.brick, self.kept_bytes = source, brick, kept_bytes
        self.count = math.prod(tile_counts(source.shape, brick))

    def map(self, function: Callable[[np.ndarray], Result], label: str) -> Iterator[tuple[Shape, Result]]:
        """In an order that depends on the source's format and on the cluster. No stored byte may depend on it."""
        if not self.source.in_memory and self.source.nbytes <= self.kept_bytes:
            self.source = ArraySource(self.source.name, read_whole(self.source), AXES)
        return tracked(map_tiles(functools.partial(_apply, function), self.source, self.brick), label, self.count)

    def in_order(self, function: Callable[[np.ndarray], Result], label: str) -> list[tuple[Shape, Result]]:
        return sorted(self.map(function, label), key=lambda pair: pair[0])


def _apply(function: Callable[[np.ndarray], Result], index: Shape, voxels: np.ndarray, _: None) -> tuple[Shape, Result]:
    return index, function(voxels)


@dataclasses.dataclass
class RatePlan:
    budgets: dict[Shape, BrickBudget] = dataclasses.field(default_factory=dict)  # where missing, `BrickBudget()`
    embedded_streams: dict[Shape, AnyRate | bytes] = dataclasses.field(default_factory=dict)  # those that fit in memory
    noise: tuple[Noise, ...] = ()

    def to_json(self) -> list[Any]:
        return [list(self.budgets.items()), self.noise]

    @classmethod
    def from_json(cls, fields: list[Any]) -> "RatePlan":
        def models(rows: list[Any]) -> tuple[Noise, ...]:
            return tuple(Noise(*row) for row in rows)

        shares = {
            tuple(index): BrickBudget(*share[:-1])._replace(noise=models(share[-1])) for index, share in fields[0]
        }
        return cls(shares, noise=models(fields[1]))


def plan_bricks(bricks: SourceBricks, options: CodingOptions, budget: int | None) -> RatePlan:
    """`budget` is the bytes for all bricks, where the options ask for a rate."""
    if options.noise_error is not None:
        return _plan_noise(bricks, options.camera)
    if (budget is None and options.psnr is None) or not bricks.count:
        return RatePlan()
    if budget is not None and options.codec.slices:
        sizes = {index: math.prod(box_shape(box)) for index, box in tiles(bricks.source.shape, bricks.brick)}
        return RatePlan({index: BrickBudget(budget * size // sum(sizes.values())) for index, size in sizes.items()})
    statistics = [own for _, own in bricks.in_order(functools.partial(_statistics, options), "Sampling")]
    extent = Distortion.sum(own.extent for own in statistics)
    if budget is None and extent.peak * math.sqrt(extent.voxels) > _LARGEST_ERROR:
        return RatePlan()
    error = extent.peak * 10 ** (-((options.psnr or 0) + _PSNR_MARGIN) / 20) * math.sqrt(extent.voxels)
    guessed = _guessed_curve(statistics)
    expected = level_of_size([guessed], budget) if budget is not None else level_of_error([guessed], error)
    if budget is not None and (plan := _plan_lossless(bricks, options, statistics, guessed, budget)):
        return plan
    plan, reach = RatePlan(), math.ceil(expected + _AHEAD)
    voxels = math.prod(bricks.source.shape)
    suited = _ALL_RATES if options.effort == "max" else _SUITED_RATES
    least, most = (level_of_size([guessed], int(rate * voxels / 8)) for rate in suited)
    tuned_level = float(np.clip(expected, least, most))
    while True:
        curves = _trial_pass(bricks, functools.partial(_encode_trial, options, tuned_level, reach), plan)
        found = list(curves.values())
        level = level_of_size(found, budget) if budget is not None else level_of_error(found, error)
        have = sum(curve.sizes[-1] for curve in found)
        reached = have >= budget if budget is not None else math.hypot(*errors_at(found, math.inf)) <= error
        if reached or all(curve.complete for curve in found):
            break
        # Too little was coded. For a rate, go further by an octave for each doubling that is lacking.
        reach += 2 + (3 * math.frexp(budget / have)[1] - 3 if budget else 1)
    if budget is None:
        errors = errors_at(found, level)
        scale = error / math.hypot(*errors) if any(errors) else 0.0
        shares = [BrickBudget(None, scale * own, tuned_level, reach, level) for own in errors]
        size = int(sum(np.interp(level, curve.levels, curve.sizes) for curve in found))
        if lossless := _plan_lossless(bricks, options, statistics, guessed, size):
            return lossless
    else:
        shares = [BrickBudget(size, None, tuned_level, reach, level) for size in sizes_at(found, level, budget)]
    return dataclasses.replace(plan, budgets=dict(zip(curves, shares, strict=True)))


class _BrickStatistics(NamedTuple):
    extent: Distortion  # only the count and the range of the finite voxels
    exponent: int
    counts: np.ndarray
    deflated: float  # the brick's size under deflate, judged on a sample


def _statistics(options: CodingOptions, voxels: np.ndarray) -> _BrickStatistics:
    units = Components(voxels, make_grid(voxels.shape, voxels.dtype, options), options)
    slices = [units.cubes[number][:, :: 1 + units.extent(number)[0] // 2] for number in units.sample(16)]
    sample = b"".join(part.tobytes() for part in slices)
    share = len(zlib.compress(sample, 1)) / max(1, len(sample))
    return _BrickStatistics(
        finite_range(voxels), *magnitudes(units, options), share * sum(units.cubes[n].nbytes for n in units.varied)
    )


def _guessed_curve(statistics: list[_BrickStatistics]) -> RateCurve:
    """From the sizes of coefficients alone. `counts` has a bin for each quarter of an octave; a level is a third."""
    lowest, highest = min(own.exponent for own in statistics), max(own.exponent for own in statistics) + 32
    lowest = max(lowest, highest - 160)
    counts = np.zeros(4 * (highest - lowest))
    for own in statistics:
        at = max(0, 4 * (own.exponent - lowest))
        counts[at : at + own.counts.size] += own.counts
    quarters, bits, errors = np.arange(counts.size), guess_bits(counts), np.sqrt(guess_squares(counts))
    thirds = np.arange(3 * (highest - lowest))[::-1] * 4 / 3
    with np.errstate(over="ignore"):
        errors = np.ldexp(np.interp(thirds, quarters, errors), lowest)
    return RateCurve(1 - 3 * highest, np.maximum.accumulate(np.interp(thirds, quarters, bits) / 8), errors)


def _encode_trial(
    options: CodingOptions, tuned_level: float, reach: float, voxels: np.ndarray
) -> tuple[AnyRate | bytes, int, RateCurve]:
    embedded = prepare_brick(voxels, options, tuned_level, reach)
    return embedded, embedded.nbytes, embedded.curve()


def _lossless(options: CodingOptions, voxels: np.ndarray) -> tuple[AnyRate | bytes, int, RateCurve]:
    data = encode_brick(voxels, options.without_loss())
    return data, len(data), RateCurve(0, np.array([len(data)]))


def _trial_pass(
    bricks: SourceBricks, code: Callable[[np.ndarray], tuple[AnyRate | bytes, int, RateCurve]], plan: RatePlan
) -> dict[Shape, RateCurve]:
    curves, kept = {}, 0
    plan.embedded_streams.clear()
    tried = bricks.map(code if bricks.kept_bytes else functools.partial(_curve_only, code), "Measuring")
    for index, (embedded, size, curve) in tried:
        curves[index], kept = curve, kept + size
        if kept <= bricks.kept_bytes:
            plan.embedded_streams[index] = embedded
    return dict(sorted(curves.items()))


def _curve_only(
    code: Callable[[np.ndarray], tuple[AnyRate | bytes, int, RateCurve]], voxels: np.ndarray
) -> tuple[AnyRate | bytes, int, RateCurve]:
    return b"", *code(voxels)[1:]


def _plan_lossless(
    bricks: SourceBricks, options: CodingOptions, statistics: list[_BrickStatistics], guessed: RateCurve, budget: int
) -> RatePlan | None:
    """No loss at all, if that fits. It is tried only where deflate or the transform hints that it may."""
    hints = sum(own.deflated for own in statistics) / 5, 0.5 * np.interp(0, guessed.levels, guessed.sizes)
    if options.reversible or (hints[0] > budget and (hints[1] > budget or bricks.source.dtype.kind == "f")):
        return None
    plan = RatePlan()
    curves = _trial_pass(bricks, functools.partial(_lossless, options), plan)
    return plan if sum(curve.sizes[0] for curve in curves.values()) <= budget else None


def _sample_channels(count: int, voxels: np.ndarray) -> list[tuple[np.ndarray, Distortion]]:
    return [(sample_noise(channel, count), finite_range(channel)) for channel in voxels.swapaxes(0, 1)]


def _plan_noise(bricks: SourceBricks, camera: tuple[float, ...] | None) -> RatePlan:
    step, indices = bricks.brick[1], []
    found: list[list[tuple[np.ndarray, Distortion]]] = [[] for _ in range(bricks.source.shape[1])]
    for index, channels in bricks.in_order(
        functools.partial(_sample_channels, _NOISE_SAMPLES // max(1, bricks.count) + 1), "Sampling"
    ):
        indices.append(index)
        for channel, sample in enumerate(channels, index[1] * step):
            found[channel].append(sample)
    noise = []
    for parts in filter(None, found):
        extent = Distortion.sum(extent for _, extent in parts)
        samples = np.concatenate([own for own, _ in parts], axis=1)
        fitted = fit_noise(samples, float(extent.low), float(extent.high))
        noise.append(fitted.of_camera(*camera) if camera else fitted)
    shares = {index: BrickBudget(noise=tuple(noise[index[1] * step : (index[1] + 1) * step])) for index in indices}
    return RatePlan(shares, noise=tuple(noise))
