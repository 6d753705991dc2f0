"""Choosing each unit's transform, by an estimate of rate and distortion at the threshold where coding will end."""

import numpy as np

from voxkit.codecs.codec import AUTO, CodingOptions
from voxkit.codecs.progressive.bases import BLOCKS, DYADIC, PACKED, Axis, Basis, Family, Mode, basis_of
from voxkit.codecs.progressive.components import Components, lay_out
from voxkit.codecs.progressive.context_model import f32
from voxkit.codecs.variants import BLOCK_BASES, WAVELETS, parse_taps
from voxkit.kernels.jit import inline, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, float_bits, lane_numbers, lane_sum, load, select, splat, to_float
from voxkit.kernels.scratch import scratch
from voxkit.transforms import wavelet
from voxkit.transforms.dct import variogram
from voxkit.transforms.separable import EDGE, PLANE, ROW, SIZE, apply_stages, as_cube

_PALETTE = {"fast": 1, "default": 2, "max": 12}  # modes tried on every unit; `auto` has three times as many
_SAMPLED = {"fast": 24, "default": 12, "max": 3}  # every mode is tried on one cube in so many


def choose_family(units: Components, options: CodingOptions) -> Family:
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


def _candidates(options: CodingOptions) -> list[Mode]:
    """The first two are one for thin slices and one for thick ones."""
    codec, effort, reversible = options.codec.name, options.effort, options.reversible
    dyadic, packed, blocks = ([Axis(kind, depth) for depth in range(6)] for kind in (DYADIC, PACKED, BLOCKS))
    along_z = (dyadic[4], dyadic[0], dyadic[2]) if reversible else (dyadic[4], packed[1], dyadic[0], packed[4])
    wavelets = [(z, dyadic[4], dyadic[4]) for z in along_z]
    sizes = [(3, 4), (0, 5), (3, 3), (3, 5), (5, 5), (4, 4), (5, 4), (5, 3), (0, 3), (0, 4)]
    sizes = sizes[: len(sizes) if codec == "auto" or effort == "max" else 6]
    cosines = [(blocks[z] if z else dyadic[0], blocks[across], blocks[across]) for z, across in sizes]
    both = [*wavelets, *cosines, (blocks[5], dyadic[4], dyadic[4])]
    return list(wavelets if codec == "wavelet" else cosines if codec == "dct" else both)


def _fitted(mode: Mode, cube: tuple[int, ...]) -> Mode:
    """Without depth that the cube has no room for, so that modes which do the same are the same."""
    return tuple(
        Axis(kind if size > 1 else DYADIC, min(depth, (size - 1).bit_length()))
        for (kind, depth), size in zip(mode, cube, strict=True)
    )


class ModeChooser:
    """Tries every mode on a sample of the brick, and keeps as its palette the few that serve the sample best."""

    def __init__(self, units: Components, family: Family, options: CodingOptions, threshold: float) -> None:
        self._family, self._scale = family, f32(1.9 / max(threshold, 1.0))
        modes = list(dict.fromkeys(_fitted(m, units.grid.cube) for m in _candidates(options)))
        costs = [[0.0] * len(modes)]
        for number in units.sample(2 + len(units.varied) // _SAMPLED[options.effort]):
            costs += [self._costs(component, modes) for component in units.components(number)]
        self.palette = _cover(np.array(costs), modes, _PALETTE[options.effort] * (3 if options.codec == AUTO else 1))

    def _try(self, flat: np.ndarray, basis: Basis, out: np.ndarray) -> float:
        apply_stages(basis.analysis, flat, out)
        depth, height, width = basis.extent
        return _cost(out, basis.weights, depth, height, width, self._scale)

    def _costs(self, component: np.ndarray, modes: list[Mode]) -> list[float]:
        flat, trial = lay_out(component), scratch("trial", SIZE, np.float32)
        return [self._try(flat, basis_of(component.shape, mode, self._family), trial) for mode in modes]

    def transform(self, component: np.ndarray) -> tuple[int, Basis, np.ndarray]:
        """The best mode's number in the palette, its basis, and weighted coefficients, valid until the next call."""
        bases = [basis_of(component.shape, mode, self._family) for mode in self.palette]
        flat, least, chosen = lay_out(component), np.inf, 0
        best, trial = scratch("coefficients", SIZE, np.float32), scratch("trial", SIZE, np.float32)
        for number, basis in enumerate(bases):
            if (cost := self._try(flat, basis, trial)) < least or not number:
                best, trial, least, chosen = trial, best, cost, number
        if bases[chosen].whole:
            as_cube(best, component.shape)[:] = wavelet.forward(component, wavelet.REVERSIBLE53, bases[chosen].levels)
        with np.errstate(all="ignore"):  # beyond the extent lies whatever was left there
            best *= bases[chosen].weights
        return chosen, bases[chosen], best


def _cover(costs: np.ndarray, modes: list[Mode], count: int) -> list[Mode]:
    picked: list[int] = []
    reached = np.full(len(costs), np.inf)
    for _ in range(count):
        totals = np.cumsum(np.minimum(costs, reached[:, None]), axis=0)[-1]
        if picked and totals.min() >= 0.9995 * np.cumsum(reached)[-1]:
            break
        picked.append(int(totals.argmin()))
        reached = np.minimum(reached, costs[:, picked[-1]])
    return [modes[number] for number in picked]


@inline
def _log2(values: Lanes) -> Lanes:
    """Times 2²³, and linear between powers of two."""
    return to_float(float_bits(values + 1.0) - 0x3F800000)


@kernel
def _cost(values: np.ndarray, weights: np.ndarray, depth: int, height: int, width: int, scale: float) -> float:
    """The logarithms of the squares, and of their means in fours, since coefficients that cluster are cheaper."""
    total = 0.0
    for z in range(0, depth, 2):
        behind = PLANE * (z + 1 < depth)
        for x in range(0, width, WIDTH):
            logs = splat(0.0)
            for y in range(0, height, 2):
                first, below, squares = z * PLANE + y * ROW + x, ROW * (y + 1 < height), splat(0.0)
                for at in (first, first + below, first + behind, first + behind + below):
                    value = load(values, at) * (load(weights, at) * scale)
                    logs += _log2(value * value)
                    squares += value * value
                logs += _log2(squares * 0.25) * 4.0
            total += lane_sum(select(lane_numbers() < width - x, logs, 0.0))
    return total


def magnitudes(units: Components, options: CodingOptions) -> tuple[int, np.ndarray]:
    """An exponent, and how many coefficients to expect in each quarter of an octave from 2 to that power on."""
    family, counts, seen = Family("cdf53" if units.reversible else "cdf97"), np.zeros(4 * 32), 0
    modes = [_fitted(mode, units.grid.cube) for mode in _candidates(options)[:2]]
    values = scratch("trial", SIZE, np.float32)
    for number in units.sample(12 + len(units.varied) // 12):
        for component in units.components(number):
            flat, tallies = lay_out(component), np.zeros((len(modes), counts.size), np.int64)
            for mode, state in zip(modes, tallies, strict=True):
                basis = basis_of(component.shape, mode, family)
                apply_stages(basis.analysis, flat, values)
                depth, height, width = component.shape
                _tally(values, basis.weights, depth, height, width, state)
            above = np.cumsum(tallies[:, ::-1], axis=1)
            counts += tallies[np.minimum(above, component.size // 12).sum(axis=1).argmin()]
            seen += int(above[0, -1])
    return int(np.frexp(units.unit)[1]) - 1, counts * sum(units.cubes[n].size for n in units.varied) / max(1, seen)


@kernel
def _tally(values: np.ndarray, weights: np.ndarray, depth: int, height: int, width: int, counts: np.ndarray) -> None:
    """Of every third coefficient."""
    for z in range(depth):
        for y in range(height):
            for at in range(z * PLANE + y * ROW + (z + y) % 3, z * PLANE + y * ROW + width, 3):
                quarter = (np.float32(values[uint64(at)] * weights[uint64(at)]).view(np.int32) >> 21 & 0x3FF) - 4 * 127
                counts[uint64(min(max(quarter, 0), counts.size - 1))] += 1
