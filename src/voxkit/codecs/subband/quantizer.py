"""Coding a brick's units with one step: fitting their model, and meeting a number of bytes."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from voxkit.codecs.progressive.bases import Mode
from voxkit.codecs.subband.bands import bands_of, work_arrays
from voxkit.codecs.subband.fit import (
    Tally,
    fit_centres,
    fit_distributions,
    fit_neighbours,
    index_bits,
    index_slopes,
    modelled_bytes,
)
from voxkit.codecs.subband.model import NOTCHES, USUAL_NOTCH, SymbolModel, weight_set
from voxkit.codecs.subband.trellis import PATH, search
from voxkit.codecs.subband.writer import write_unit
from voxkit.core.geometry import Shape
from voxkit.kernels.scratch import scratch
from voxkit.transforms.separable import EDGE, as_cube

# These three are empirical. The trellis interleaves two quantizers, each coarser than a plain one of the same rate.
TRELLIS_STEP = 1.25
_WORTH, _TRELLIS_WORTH = 0.11, 0.058  # of a bit, in squared steps

_MOST_BYTES = 9  # for one coefficient
_NO_INDICES, _NO_EXPECTATIONS = np.zeros(0, np.int32), np.zeros(0, np.float32)
_ROUNDS = 12


class Unit(NamedTuple):
    place: tuple[int, ...]  # cube and component
    extent: Shape
    mode: int  # its number in the palette
    coefficients: np.ndarray  # weighted, as `packed` gives them


class CodedUnit(NamedTuple):
    stream: bytes
    notch: int


def size_of(coded: Iterable[CodedUnit]) -> int:
    return sum(len(unit.stream) for unit in coded)


def packed(values: np.ndarray, extent: Shape) -> np.ndarray:
    """A cube in (z, y, x) order without gaps, and then a row of zeros, which lanes may read."""
    flat = np.empty(math.prod(extent) + EDGE, np.float32)
    flat[:-EDGE].reshape(extent)[:], flat[-EDGE:] = as_cube(values, extent), 0
    return flat


class SubbandQuantizer:
    def __init__(self, palette: tuple[Mode, ...], model: SymbolModel) -> None:
        self._palette, self.model = palette, model
        self._tally, self._unused = Tally(len(palette)), Tally(1).arrays(0, 0)

    def start(self, step: float, with_examples: bool = False) -> None:
        """Take this step for the usual notch, and forget what was tallied."""
        self.model = dataclasses.replace(self.model, step=float(np.float32(step / (1 + USUAL_NOTCH / NOTCHES))))
        self._tally = Tally(len(self._palette), with_examples)

    def code(self, unit: Unit, notch: int = USUAL_NOTCH, thrift: float = 1.0) -> CodedUnit:
        """With a `thrift` above 1, bits count for more against errors than is best at this step."""
        model, values, mode = self.model, unit.coefficients, self._palette[unit.mode]
        bands, data = bands_of(unit.extent, mode), scratch("subband stream", _MOST_BYTES * values.size, np.uint8)
        given, work = (*bands, *model.tables(unit.mode, mode), index_slopes(model), values), (data, *work_arrays())
        scale, worth, chosen = 1 / model.step_at(notch), _WORTH * thrift, _NO_INDICES
        if model.trellis:
            # The distributions hang on the neighbours' indices. Those of a plain quantizer stand in for them.
            expected, chosen = np.zeros(values.size, np.float32), np.zeros(values.size, np.int32)
            write_unit(*given, scale * TRELLIS_STEP, worth, _NO_INDICES, *self._unused, expected, *work)
            expected *= np.float32(1 / TRELLIS_STEP)
            paths = scratch("trellis", (EDGE * EDGE + 2) * PATH, np.int32)
            rates, costs = index_bits(model) * np.float32(_TRELLIS_WORTH * thrift), paths[-2 * PATH :].view(np.float32)
            search(bands.table, bands.corners, values, scale, expected, rates, chosen, paths, costs)
        tallies = self._tally.arrays(unit.mode, weight_set(mode))
        size = write_unit(*given, scale, worth, chosen, *tallies, _NO_EXPECTATIONS, *work)
        return CodedUnit(data[:size].tobytes(), notch)

    def fit(self, units: Sequence[Unit], step: float, with_weights: bool) -> float:
        """Fit the model to these units, and return about the bytes that they will take."""
        self.start(step, with_weights)
        size, before = size_of(map(self.code, units)), self.model
        if with_weights:
            self.model = fit_neighbours(self.model, self._tally)
        self.model = fit_distributions(self.model, self._tally)
        return max(0, size - modelled_bytes(before, self._tally) + modelled_bytes(self.model, self._tally))

    def fitted(self) -> SymbolModel:
        """The model, with the centres of what was coded since the start."""
        return fit_centres(self.model, self._tally)

    def steer(self, units: Sequence[Unit], guesses: np.ndarray, factors: np.ndarray, room: float) -> list[CodedUnit]:
        """Code each unit at the notch at which those that are left should just fill the `room` that is left.

        `guesses` are their bytes at the usual notch, and `factors` what each notch makes of that.
        """
        coded, left = [CodedUnit(b"", 0)] * len(units), math.fsum(guesses)
        spent = guessed = left / 4 + 1  # the guesses are trusted as if a quarter had been seen to match them
        for number in np.argsort(np.arange(len(units)) * 0.6180339887498949 % 1, kind="stable").tolist():
            notch = int(abs(factors * (left * spent / guessed) - room).argmin()) if left >= 1 else USUAL_NOTCH
            coded[number] = self.code(units[number], notch)
            size, guess = len(coded[number].stream), float(guesses[number])
            room, left, spent, guessed = room - size, left - guess, spent + size, guessed + guess * factors[notch]
        return coded

    def adjust(self, units: Sequence[Unit], coded: list[CodedUnit], room: int, slack: int) -> list[CodedUnit]:
        """Code units again, the largest first, until all take `room` bytes or up to `slack` less. Never more."""
        coded, order = coded.copy(), sorted(range(len(units)), key=lambda number: -len(coded[number].stream))
        thrifts, change, total = [1.0] * len(units), 1.5, size_of(coded)
        best, most, was_over = coded, -1, total > room
        for number in order * _ROUNDS:
            if most < total <= room:
                best, most = coded.copy(), total
            if room - slack <= total <= room:
                break
            if (total > room) != was_over:
                change, was_over = math.sqrt(change), total > room
            thrifts[number] *= change if was_over else 1 / change
            before, coded[number] = coded[number], self.code(units[number], coded[number].notch, thrifts[number])
            total += len(coded[number].stream) - len(before.stream)
        while best is coded and total > room:
            number = order.pop()
            total, coded[number] = total - len(coded[number].stream), CodedUnit(b"", 0)
        return best
