"""Choosing each unit's transform, by an estimate of rate and distortion at the threshold where coding will end."""

import itertools

import numpy as np

from voxkit.codecs.interface import Options
from voxkit.codecs.lossy.bases import BLOCKS, DYADIC, PACKED, Axis, Family, Mode, basis_of
from voxkit.codecs.lossy.units import Units, analyse, lay_out
from voxkit.codecs.registry import BLOCK_BASES, WAVELETS, parse_taps
from voxkit.kernels.jit import kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import float_bits, lane_numbers, lane_sum, load, select, splat, to_float
from voxkit.kernels.scratch import scratch
from voxkit.transforms.dct import variogram
from voxkit.transforms.separable import EDGE, PLANE, ROW, SIZE, as_cube

_PALETTE = {"fast": 1, "default": 3, "max": 12}  # modes tried on every unit; `auto` has twice as many
_SAMPLED = {"fast": 24, "default": 12, "max": 3}  # every mode is tried on one cube in so many


def choose_family(units: Units, options: Options) -> Family:
    taps = next(filter(None, map(parse_taps, options.variant)), ())
    lifting = (
        "cdf53"
        if units.reversible
        else "taps"
        if taps
        else next((w for w in options.variant if w in WAVELETS), "cdf97")
    )
    blocks = next((word for word in options.variant if word in BLOCK_BASES), "dct")
    if blocks != "klt":
        return Family(lifting, blocks, taps)
    sums = np.zeros((3, EDGE - 1))
    for number in units.sample(8):
        values = units.components(number)
        for axis in range(3):
            sums[axis] += variogram(values, axis + 1, EDGE - 1)
    scaled = np.rint(sums / sums.max(axis=1, keepdims=True).clip(1e-30) * 0xFFFF).astype(int)
    return Family(lifting, blocks, taps, tuple(map(tuple, scaled.tolist())))


def _candidates(codec: str, reversible: bool) -> list[Mode]:
    dyadic, packed, blocks = ([Axis(kind, depth) for depth in range(6)] for kind in (DYADIC, PACKED, BLOCKS))
    wavelets = [(z, dyadic[4], dyadic[4]) for z in (dyadic[4], dyadic[0], dyadic[2])]
    if reversible:
        return wavelets
    wavelets += [(packed[4], across, across) for across in (dyadic[4], packed[4])]
    cosines = [(blocks[z], blocks[y], blocks[y]) for z, y in itertools.product((3, 4, 5), repeat=2)]
    mixed = [(blocks[z], dyadic[4], dyadic[4]) for z in (3, 5)]
    return {"wavelet": wavelets, "dct": cosines, "auto": wavelets + cosines + mixed}[codec]


def _fitted(mode: Mode, cube: tuple[int, ...]) -> Mode:
    """Without depth that the cube has no room for, so that modes which do the same are the same."""
    return tuple(
        Axis(kind if size > 1 else DYADIC, min(depth, (size - 1).bit_length()))
        for (kind, depth), size in zip(mode, cube, strict=True)
    )


class Chooser:
    """Tries every mode on a sample of the brick, and keeps as its palette the few that serve the sample best."""

    def __init__(self, units: Units, family: Family, options: Options, threshold: float) -> None:
        self._family, self._scale = family, np.float32(1 / max(threshold, 1.0))
        modes = list(dict.fromkeys(_fitted(m, units.grid.cube) for m in _candidates(options.codec, units.reversible)))
        costs = [[0.0] * len(modes)]
        for number in units.sample(2 + len(units.varied) // _SAMPLED[options.effort]):
            costs += [self._costs(component, modes) for component in units.components(number)]
        self.palette = _cover(np.array(costs), modes, _PALETTE[options.effort] * (1 + (options.codec == "auto")))

    def _costs(self, component: np.ndarray, modes: list[Mode]) -> list[float]:
        flat, trial, costs = lay_out(component), scratch("trial", SIZE, np.float32), []
        for mode in modes:
            analyse(flat, basis_of(component.shape, mode, self._family), trial)
            costs.append(_cost(trial, *component.shape, self._scale))
        return costs

    def transform(self, component: np.ndarray) -> tuple[int, np.ndarray]:
        """The best mode's number in the palette, and its coefficients, valid until this thread's next call."""
        flat, least, chosen = lay_out(component), np.inf, 0
        best, trial = scratch("coefficients", SIZE, np.float32), scratch("trial", SIZE, np.float32)
        for number, mode in enumerate(self.palette):
            analyse(flat, basis_of(component.shape, mode, self._family), trial)
            cost = _cost(trial, *component.shape, self._scale) if len(self.palette) > 1 else 0
            if cost < least or not number:
                best, trial, least, chosen = trial, best, cost, number
        if self._family.reversible:
            analyse(flat, basis_of(component.shape, self.palette[chosen], self._family), best, True)
        return chosen, best


def _cover(costs: np.ndarray, modes: list[Mode], count: int) -> list[Mode]:
    picked, reached = [], np.full(len(costs), np.inf)
    for _ in range(count):
        totals = np.cumsum(np.minimum(costs, reached[:, None]), axis=0)[-1]
        if picked and totals.min() >= 0.9995 * np.cumsum(reached)[-1]:
            break
        picked.append(int(totals.argmin()))
        reached = np.minimum(reached, costs[:, picked[-1]])
    return [modes[number] for number in picked]


@kernel
def _cost(values: np.ndarray, depth: int, height: int, width: int, scale: float) -> float:
    total = 0.0
    for z in range(0, depth * PLANE, PLANE):
        for x in range(0, width, WIDTH):
            logs = splat(0.0)
            for at in range(z + x, z + x + height * ROW, ROW):
                value = load(values, at) * scale
                logs += to_float(float_bits(value * value * 2.0 + 1.0) - 0x3F800000)
            total += lane_sum(select(lane_numbers() < width - x, logs, 0.0))
    return total * 2.0**-24


def magnitudes(units: Units) -> tuple[int, np.ndarray]:
    """An exponent, and how many coefficients to expect in each quarter of an octave from 2 to that power on."""
    family, values = Family("cdf53" if units.reversible else "cdf97"), scratch("trial", SIZE, np.float32)
    sample, counts, seen = units.sample(16 + len(units.varied) // 4), np.zeros(4 * 32), 0
    for number in sample:
        for component in units.components(number):
            mode = _fitted(_candidates("wavelet", False)[0], units.grid.cube)
            analyse(lay_out(component), basis_of(component.shape, mode, family), values)
            some = as_cube(values, component.shape).ravel()[:: 1 + 4 * (component.size > 4096)]
            bins = ((some.view(np.int32) >> 21 & 0x3FF) - 4 * 127).clip(0, counts.size - 1)
            counts, seen = counts + np.bincount(bins, minlength=counts.size), seen + some.size
    return int(np.frexp(units.unit)[1]) - 1, counts * sum(units.cubes[n].size for n in units.varied) / max(1, seen)
