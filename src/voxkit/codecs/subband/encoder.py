"""A brick's coefficients, kept as they are, so that it can be coded at any size."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from voxkit.codecs.brick import make_grid, pack_brick
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Grid
from voxkit.codecs.progressive.bit_planes import PASSES
from voxkit.codecs.progressive.components import Components, spread_sample
from voxkit.codecs.progressive.extras import pack_specials
from voxkit.codecs.progressive.mode_decision import ModeChooser, choose_family
from voxkit.codecs.progressive.model import TransformModel, first_level, join_payload, threshold_after
from voxkit.codecs.progressive.rate_curve import QUARTERS, RateCurve, guess_bits, guess_squares, roots_of
from voxkit.codecs.progressive.streams import growth_of
from voxkit.codecs.subband.model import NOTCHES, USUAL_NOTCH, SymbolModel
from voxkit.codecs.subband.quantizer import TRELLIS_STEP, CodedUnit, SubbandQuantizer, Unit, packed, size_of
from voxkit.entropy.fields import FieldWriter
from voxkit.entropy.logarithm import log2
from voxkit.kernels.jit import kernel, uint64
from voxkit.transforms.separable import EDGE

_DEAD_ZONE = 2  # quarters of an octave by which the least coefficient that is kept lies below the step
_BINS = np.arange(PASSES, -1, -1) * 4 / 3 - _DEAD_ZONE  # by passes: the quarter of an octave where that lies
_SAMPLED = 14 * EDGE**3  # coefficients that a model is fitted to, or an eighth of all if that is more
_NEAR = 0.015  # of a size: what coding some units again can make up with next to no loss
_HEAD, _UNIT_HEAD = 100, 5  # about the bytes that a fitted model and each coded unit add to the head
_NOTCH_PASSES = -3 * log2((NOTCHES + np.arange(NOTCHES)) / (NOTCHES + USUAL_NOTCH))
_ATTEMPTS = 8
_MOST_FITS, _SETTLED = 5, 0.25  # distributions suit a step that is within so many passes of theirs
_USUAL_RATIO = 0.85  # of the bytes to their guess


@dataclasses.dataclass(frozen=True)
class BrickCoefficients:
    """It serves where `EmbeddedStreams` do, but `totals` and `errors` are guessed, and each brick is coded anew."""

    grid: Grid
    ranges: np.ndarray
    model: TransformModel
    specials: Sequence[bytes]  # by cube
    units: Sequence[Unit]
    trellis: bool

    @property
    def nbytes(self) -> int:
        return sum(unit.coefficients.nbytes + 300 for unit in self.units)

    @functools.cached_property
    def _samples(self) -> list[list[int]]:
        """The numbers of the units that weights are fitted to, and of the more that distributions are."""
        size = sum(unit.coefficients.size for unit in self.units)
        count = len(self.units) * max(1 / 8, _SAMPLED / max(1, size))
        return [spread_sample(range(len(self.units)), math.ceil(share * count)) for share in (0.5, 1)]

    @functools.cached_property
    def _counts(self) -> np.ndarray:
        counts = np.zeros((len(self.units), QUARTERS), np.int32)
        for unit, own in zip(self.units, counts, strict=True):
            _tally(unit.coefficients[:-EDGE], own)
        return counts

    @functools.cached_property
    def _guesses(self) -> np.ndarray:
        """(passes, unit): bytes, in eighths, so that sums are exact in any order."""
        bits, bins = guess_bits(self._counts).T, _BINS.clip(0)
        below, share = bins.astype(int), (bins % 1)[:, None]
        finer = np.maximum(-_BINS, 0)[:, None] / 4 * np.where(bits[0] > 0, self._counts.sum(axis=1), 0)
        return np.rint(bits[below] * (1 - share) + bits[below + 1] * share + finer) / 8

    @functools.cached_property
    def totals(self) -> np.ndarray:
        return np.ceil(self._guesses.sum(axis=1)).astype(np.int64)

    @functools.cached_property
    def errors(self) -> np.ndarray:
        return np.interp(_BINS, np.arange(QUARTERS), guess_squares(self._counts.sum(axis=0)))

    @functools.cached_property
    def smallest(self) -> bytes:
        return self.assemble(
            0, SymbolModel.usual(False, len(self.model.palette)), [CodedUnit(b"", 0)] * len(self.units)
        )

    def curve(self) -> RateCurve:
        sizes = self.totals + len(self.smallest)
        return RateCurve(self.model.first_level, sizes, roots_of(self.errors, self.model.unit))

    def total_at(self, level: float) -> int:
        return int(np.interp(level - self.model.first_level, np.arange(PASSES + 1), self.totals))

    def _passes_for(self, total: float) -> float:
        return float(np.interp(total, self.totals, np.arange(PASSES + 1)))

    def _total(self, passes: float) -> float:
        return self.total_at(passes + self.model.first_level) + 1

    def _guess(self, passes: float) -> np.ndarray:
        below = min(int(passes), PASSES - 1)
        return self._guesses[below] + (self._guesses[below + 1] - self._guesses[below]) * (passes - below)

    def _step(self, passes: float) -> float:
        return threshold_after(passes) * (TRELLIS_STEP if self.trellis else 1)

    def _fit(self, passes: float, room: int | None = None) -> tuple[SubbandQuantizer, float, float]:
        """A fitted quantizer, the passes at which the streams should fill `room`, and their bytes over the guess."""
        quantizer = SubbandQuantizer(self.model.palette, SymbolModel.usual(self.trellis, len(self.model.palette)))
        for turn in range(_MOST_FITS):
            sample, fitted_at = self._samples[turn > 0], passes
            found = quantizer.fit([self.units[number] for number in sample], self._step(passes), not turn)
            ratio = (found + 1) / (math.fsum(self._guess(passes)[sample]) + 1)
            passes = passes if room is None else self._passes_for(room / ratio)
            # The trellis's choices hang on the distributions, so the two take some turns to settle.
            if turn > 2 * self.trellis and abs(passes - fitted_at) < _SETTLED:
                break
        return quantizer, passes, ratio

    def pack(self, total: int) -> bytes:
        """With the step at which the streams are guessed to take `total` bytes."""
        if total <= 0:
            return self.smallest
        quantizer, passes, _ = self._fit(self._passes_for(total))
        quantizer.start(self._step(passes))
        coded = list(map(quantizer.code, self.units))
        return self.assemble(passes, quantizer.fitted(), coded)

    def pack_within(self, size: int) -> bytes:
        """A brick of at most `size` bytes and little less, or else the smallest there is."""
        room = size - len(self.smallest)
        if room <= 0 or not self.totals[-1]:
            return self.smallest
        room = max(room - _HEAD - _UNIT_HEAD * len(self.units), room // 2)
        quantizer, passes, ratio = self._fit(self._passes_for(room / _USUAL_RATIO), room)
        low, high = 0.0, math.inf  # passes that are too few, and too many
        for attempt in range(_ATTEMPTS):
            quantizer.start(self._step(passes))
            if attempt:
                coded = list(map(quantizer.code, self.units))
            else:
                factors = np.array([self._total(passes + more) for more in _NOTCH_PASSES]) / self._total(passes)
                coded = quantizer.steer(self.units, self._guess(passes) * ratio, factors, room)
            symbols, total = quantizer.fitted(), size_of(coded)
            room = size - len(self.assemble(passes, symbols, coded)) + total
            if abs(total - room) <= _NEAR * room or (total < room and passes == PASSES) or attempt + 1 == _ATTEMPTS:
                break
            if attempt:
                low, high = (passes, high) if total < room else (low, passes)
            else:
                total = round(math.fsum(len(own.stream) / factors[own.notch] for own in coded))
            passes = self._passes_for(self._total(passes) * max(room, 0) / (total + 1))
            passes = passes if low < passes < high else min((low + high) / 2, low + 3, PASSES)
        while room > 0:
            coded = quantizer.adjust(self.units, coded, room, 2 + size // 500)
            if len(data := self.assemble(passes, symbols, coded)) <= size:
                return data
            room = size_of(coded) - len(data) + size
        return self.smallest

    def assemble(self, passes: float, symbols: SymbolModel, coded: Sequence[CodedUnit]) -> bytes:
        planes = np.zeros_like(self.model.planes)
        by_cube: list[list[bytes]] = [[] for _ in self.specials]
        for unit, (stream, notch) in zip(self.units, coded, strict=True):
            if stream:
                planes[unit.place] = 1 + notch
                by_cube[unit.place[0]].append(stream)
        totals = np.append(self.totals[: math.ceil(passes)], self._total(passes))
        growth = growth_of(totals[max(0, np.count_nonzero(totals == 0) - 1) :])
        model, fields = (
            dataclasses.replace(self.model, passes=math.ceil(passes), planes=planes, growth=growth),
            FieldWriter(),
        )
        fields.string(model.to_bytes())
        symbols.write(fields, model.palette)
        payloads = [join_payload(model, *parts) for parts in zip(self.specials, by_cube, strict=True)]
        return pack_brick(self.grid, Coded("subband", bytes(fields.data), payloads), self.ranges)


@kernel
def _tally(coefficients: np.ndarray, counts: np.ndarray) -> None:
    """Of every third coefficient, in quarters of an octave; but of all in the first row, which has the largest."""
    at = 0
    while at < coefficients.size:
        quarter = (np.float32(coefficients[uint64(at)]).view(np.int32) >> 21 & 0x3FF) - 4 * 127
        stride = 1 if at < EDGE else 3
        counts[uint64(min(max(quarter, 0), counts.size - 1))] += stride
        at += stride


def transform_brick(voxels: np.ndarray, options: CodingOptions, level: float) -> BrickCoefficients:
    """With transforms that suit `level`."""
    grid = make_grid(voxels.shape, voxels.dtype, options)
    parts = Components(voxels, grid, options)
    family = choose_family(parts, options)
    chooser = ModeChooser(parts, family, options, threshold_after(level - first_level(parts.unit)))
    modes, units = np.zeros((grid.count, grid.channels), np.int64), []
    for number in parts.varied:
        for channel, component in enumerate(parts.components(number)):
            mode, basis, values = chooser.transform(component)
            modes[number, channel] = mode
            units.append(Unit((number, channel), basis.extent, mode, packed(values, basis.extent)))
    specials = [b"" if finite else pack_specials(cube) for cube, finite in zip(parts.cubes, parts.finite, strict=True)]
    palette, no_growth = tuple(chooser.palette), np.zeros(0, np.int64)
    model = TransformModel(
        family, parts.unit, PASSES, parts.mixing, palette, modes, modes, parts.means, no_growth, any(specials)
    )
    return BrickCoefficients(grid, parts.ranges, model, specials, units, options.effort == "max")
