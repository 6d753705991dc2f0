"""The transforms that a cube can have, as matrices along its axes, and where their coefficients lie.

A wavelet's matrices are its lifting steps applied to the identity. A block basis is stored frequency by frequency,
each with all its blocks, so that in every transform the low corner is the cube at a coarser level.
"""

import dataclasses
import functools
from typing import NamedTuple, TypeAlias

import numpy as np

from voxkit.codecs.progressive.scan import SEGMENTS, Scan, make_scan
from voxkit.core.geometry import Shape
from voxkit.transforms import dct, wavelet
from voxkit.transforms.matrices import apply_matrix, column_norms
from voxkit.transforms.separable import SIZE, Stages, as_cube

# An axis is split DYADIC, a level in each stage, where the other axes are low too; or PACKED, all levels in the first
# stage; or into BLOCKS.
DYADIC, PACKED, BLOCKS = range(3)
MOST_DEPTH = 5


class Axis(NamedTuple):
    kind: int
    depth: int  # a wavelet's levels, or log2 of the block size


Mode: TypeAlias = tuple[Axis, ...]  # z, y, x
UNTRANSFORMED: Mode = (Axis(DYADIC, 0),) * 3


@dataclasses.dataclass(frozen=True)
class Family:
    """The wavelet and the block basis that all of a brick's modes use."""

    lifting: str = "cdf97"  # or "taps"
    blocks: str = "dct"
    taps: tuple[float, ...] = ()
    variograms: tuple[tuple[float, ...], ...] = ((), (), ())  # for a KLT, by axis

    @property
    def reversible(self) -> bool:
        return self.lifting == "cdf53"

    def filters(self) -> wavelet.Wavelet:
        named = {"cdf97": wavelet.CDF97, "haar": wavelet.HAAR, "daubechies4": wavelet.DAUBECHIES4}
        named["cdf53"] = wavelet.Wavelet(wavelet.CDF53.steps)
        return named.get(self.lifting) or wavelet.orthogonal(self.taps)


class _Line(NamedTuple):
    """A transform along one axis. After its last stage, the first `rest` values take part in further stages."""

    analysis: list[np.ndarray]
    synthesis: list[np.ndarray]
    rest: int
    boxes: list[int]  # the coefficients that each segment reaches
    cells: np.ndarray  # (segment, coefficient): where along the cube it lies, in eighths of 32 voxels


def _halved(size: int, times: int) -> int:
    return -(-size >> times)


def _wavelet_line(size: int, axis: Axis, filters: wavelet.Wavelet) -> _Line:
    sizes = [_halved(size, level) for level in range(axis.depth + 1)]
    analysis = [wavelet.analyse(np.eye(n), filters) for n in sizes[:-1]]
    synthesis = [wavelet.synthesise(np.eye(n), filters) for n in sizes[:-1]]
    cells = np.zeros((SEGMENTS, size), int)
    for segment in range(SEGMENTS):
        levels = axis.depth if axis.kind == PACKED or not segment else min(axis.depth, SEGMENTS - segment)
        cells[segment] = np.arange(size) << levels
        for level in range(1, levels + 1):
            cells[segment, sizes[level] : sizes[level - 1]] = np.arange(sizes[level - 1] - sizes[level]) << level
    boxes = [sizes[min(axis.depth, times)] for times in reversed(range(SEGMENTS))]
    if axis.kind == DYADIC:
        return _Line(analysis, synthesis, sizes[-1], boxes, cells >> 2)
    whole = [wavelet.forward(np.eye(size), filters, (axis.depth, 0))]
    return _Line(whole, [wavelet.inverse(np.eye(size), filters, (axis.depth, 0))], size, boxes, cells >> 2)


@functools.lru_cache(256)
def _block_matrix(size: int, basis: str, variogram: tuple[float, ...]) -> np.ndarray:
    if basis == "klt":
        return dct.klt_matrix(np.array(variogram), size)
    return dct.hadamard_matrix(size) if basis == "hadamard" and size.bit_count() == 1 else dct.dct_matrix(size)


def _block_line(size: int, axis: Axis, basis: str, variogram: tuple[float, ...]) -> _Line:
    """Blocks as equal as can be. Their means, the coarsest level, are transformed once more."""
    count = _halved(size, axis.depth)
    matrix, places = np.zeros((size, size)), np.zeros(size, int)
    for number, block in enumerate(np.array_split(np.arange(size), count)):
        matrix[number::count, block[0] : block[-1] + 1] = _block_matrix(block.size, basis, variogram)
        places[number::count] = block[0]
    matrix[:count] = apply_matrix(dct.dct_matrix(count), matrix[:count])
    boxes = [min(size, count * _halved(-(-size // count), times)) for times in reversed(range(SEGMENTS))]
    return _Line([matrix], [matrix.T], size, boxes, np.tile(places >> 2, (SEGMENTS, 1)))


@functools.lru_cache(512)
def _line(size: int, axis: Axis, family: Family, number: int) -> _Line:
    if axis.kind == BLOCKS:
        return _block_line(size, axis, family.blocks, family.variograms[number])
    return _wavelet_line(size, axis, family.filters())


def pooling_matrix(size: int, factor: int) -> np.ndarray:
    members = np.arange(size) // factor == np.arange(-(-size // factor))[:, None]
    return members / members.sum(axis=1, keepdims=True)


class Basis:
    """A mode, worked out for cubes of one extent."""

    def __init__(self, extent: Shape, mode: Mode, family: Family) -> None:
        self.extent, self.mode = extent, mode
        self.whole = family.reversible  # coefficients are whole numbers, so no plane below its weight is coded
        self._lines = [_line(*parts, family, number) for number, parts in enumerate(zip(extent, mode, strict=True))]
        self._syntheses: dict[int, Stages] = {}

    @property
    def levels(self) -> list[int]:
        return [axis.depth for axis in self.mode]

    def _stages(self, inverse: bool) -> list[list[np.ndarray]]:
        lists = [(line.synthesis if inverse else line.analysis, line.rest) for line in self._lines]
        count = max(1, *(len(matrices) for matrices, _ in lists))
        return [[own[stage] if stage < len(own) else np.eye(rest) for own, rest in lists] for stage in range(count)]

    @functools.cached_property
    def analysis(self) -> Stages:
        return Stages.of(self._stages(False), 0)

    def synthesis(self, factor: int = 1) -> Stages:
        """To means over `factor` voxels along each axis, from the segments that those need."""
        if factor not in self._syntheses:
            stages = self._stages(True)
            if factor > 1:
                stages[0] = [
                    apply_matrix(pooling_matrix(len(matrix), factor), matrix[:, : line.boxes[1]])
                    for matrix, line in zip(stages[0], self._lines, strict=True)
                ]
            self._syntheses[factor] = Stages.of(stages[::-1], len(stages) - 1)
        return self._syntheses[factor]

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The length of each coefficient's basis vector. In the reversible transform, a power of two near twice it."""
        weights = np.ones(SIZE, np.float32)
        if all(axis.kind == BLOCKS or not axis.depth for axis in self.mode):
            return weights
        vectors = [np.eye(size) for size in self.extent]
        for matrices in self._stages(True):
            vectors = [apply_matrix(v[:, : len(m)], m) for v, m in zip(vectors, matrices, strict=True)]
            z, y, x = (column_norms(v).astype(np.float32) for v in vectors)
            as_cube(weights, (z.size, y.size, x.size))[:] = (z[:, None] * y)[:, :, None] * x
        return np.ldexp(np.float32(1), np.frexp(weights * 1.414)[1].clip(0)) if self.whole else weights

    @functools.cached_property
    def scan(self) -> Scan:
        far = [
            max(2, min(4, _halved(n, a.depth))) if a.kind == BLOCKS else 2
            for n, a in zip(self.extent, self.mode, strict=True)
        ]
        return make_scan([line.boxes for line in self._lines], [line.cells for line in self._lines], far)


basis_of = functools.lru_cache(96)(Basis)  # about 0.2 MB each
