"""Cutting a stored brick down to a size. Its coefficients are quantized again, and no transform is computed."""

import dataclasses
import math

import numpy as np

from voxkit.codecs.brick import Brick
from voxkit.codecs.interface import Payloads
from voxkit.codecs.progressive.model import split_payloads
from voxkit.codecs.subband.encoder import BrickCoefficients
from voxkit.codecs.subband.model import MOST_DOUBLINGS, NOTCHES, SymbolModel
from voxkit.codecs.subband.quantizer import CodedUnit, SubbandQuantizer, Unit, packed
from voxkit.transforms.separable import SIZE

_FAR = 3  # times the stored step, from which on any new step will do
_FULL = 0.985
_HEAD_GROWTH = 12  # bytes, and half a byte for each unit


def cut_brick(brick: Brick, size: int) -> bytes:
    """A new step that is little larger than the old adds its error to that one's. Twice the old step does not."""
    stored, coded = _read(brick)
    anew, symbols = stored.pack_within(size), brick.decoder.symbols
    decoder = Brick.from_bytes(anew).decoder
    if anew == stored.smallest or decoder.symbols.step >= _FAR * symbols.step * 2 ** (len(symbols.centres) - 1):
        return anew
    symbols, coded = _doubled(stored, symbols, coded, brick.size - size + _HEAD_GROWTH + len(coded) // 2)
    doubled = stored.assemble(decoder.model.passes, symbols, coded)
    if not _FULL * len(anew) <= len(doubled) <= size:
        return anew
    return min(anew, doubled, key=lambda data: _squared_distance(stored, _read(Brick.from_bytes(data))[0]))


def _read(brick: Brick) -> tuple[BrickCoefficients, list[CodedUnit]]:
    """The coefficients that it decodes to, and how each unit is coded."""
    grid, decoder, numbers = brick.grid, brick.decoder, np.arange(brick.grid.count)
    model, payloads = decoder.model, Payloads.join(brick.payloads(numbers))
    data = payloads.data.copy()  # writable, as the decoder passes it, so that the kernel is compiled once
    parts, ones = split_payloads(model, numbers, payloads, 1), np.ones(SIZE, np.float32)
    units, coded = [], []
    for at in map(tuple, np.argwhere(model.planes).tolist()):
        extent, mode, span = tuple(grid.extents[at[0]].tolist()), int(model.modes[at]), parts.streams[at][0]
        values = decoder.reader(extent, mode, data, ones)(int(model.planes[at]), [span.tolist()])
        units.append(Unit(at, extent, mode, packed(values, extent)))
        coded.append(CodedUnit(data[slice(*span)].tobytes(), int(model.planes[at]) - 1))
    specials = [data[start:end].tobytes() for start, end in parts.specials.tolist()]
    return BrickCoefficients(grid, brick.ranges, model, specials, units, decoder.symbols.trellis), coded


def _doubled(
    stored: BrickCoefficients, symbols: SymbolModel, coded: list[CodedUnit], excess: int
) -> tuple[SymbolModel, list[CodedUnit]]:
    """Double the steps of units until `excess` bytes are saved. Those with the shortest streams come first."""
    coded = coded.copy()
    for doublings in range(1, MOST_DOUBLINGS + 1):
        quantizer, replaced = SubbandQuantizer(stored.model.palette, symbols), []
        for number in sorted(range(len(coded)), key=lambda number: len(coded[number].stream)):
            if excess > 0 and (before := coded[number]).notch // NOTCHES < doublings:
                coded[number] = quantizer.code(stored.units[number], before.notch + NOTCHES)
                replaced.append((number, before, len(before.stream) - len(coded[number].stream)))
                excess -= replaced[-1][2]
        for number, before, saved in reversed(replaced):  # the last may have saved more than was needed
            if excess + saved <= 0:
                coded[number], excess = before, excess + saved
        if replaced and doublings == len(symbols.centres):
            symbols = dataclasses.replace(symbols, centres=np.vstack([symbols.centres, quantizer.fitted().centres]))
    return symbols, coded


def _squared_distance(first: BrickCoefficients, second: BrickCoefficients) -> float:
    others = {unit.place: unit.coefficients for unit in second.units}
    with np.errstate(all="ignore"):
        apart = (np.square(unit.coefficients - others.get(unit.place, 0), dtype=np.float64) for unit in first.units)
        return math.fsum(np.cumsum(squares)[-1] for squares in apart)  # in the same order on every CPU
