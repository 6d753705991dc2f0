"""The `ezw` codec: Shapiro's embedded zerotrees under context-tree weighting, after Brünken."""

import numpy as np

from voxkit.codecs.classic.bands import HEIGHT, LEFT, LEVEL, PARENT, SIDE, TOP, WIDTH, band_table, parent_place
from voxkit.codecs.classic.budget import cut_to_budget
from voxkit.codecs.classic.slice_model import SliceDecoder, SliceModel
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Grid
from voxkit.core.geometry import Shape
from voxkit.entropy.binary_coder import Stream, code_raw, finish, reader, spent, writer, written
from voxkit.entropy.context_tree import code_weighted, halve_all, new_trees
from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.transforms import two_ten, wavelet

_TWO_TEN, _PLAIN = 1, 2
_LEVELS = 6
_PLANES = 31
_FINEST = 0.25  # the last threshold on 9/7 coefficients
_CONTEXT_BITS = 10

# A coefficient's label is its context for others. The higher bit tells more.
_DESCENDANT, _ROOT, _ISOLATED, _SIGNIFICANT = range(4)
_PRUNED, _NEGATIVE = 4, 8  # beside the label: this pass skips its descendants; its sign
# One tree for each kind of decision.
_IS_ROOT, _IS_SIGNIFICANT, _CHILDLESS, _OLD_IS_ROOT, _SIGN, _REFINEMENT = range(6)


def encode(cubes: np.ndarray, grid: Grid, options: CodingOptions) -> Coded:
    whole = options.bpv is None or "two-ten" in options.variant
    frame = SliceModel.fit(cubes, grid, options, _TWO_TEN * whole | _PLAIN * ("plain" in options.variant), whole)

    def embed(number: int, limit: int) -> tuple[bytes, np.ndarray]:
        planes = frame.planes(cubes[number], whole)[0]
        trees = _Zerotrees(planes.shape, frame)
        trees.analyse(planes)
        stream = writer(limit)
        ends = trees.code(stream)
        return finish(stream), ends

    payloads = cut_to_budget(embed, grid.count, cubes[0].size, frame.budget(grid, options))
    return frame.coded("ezw", grid, payloads)


def make_decoder(model: bytes, grid: Grid) -> SliceDecoder:
    return SliceDecoder(SliceModel.read(model, grid, _TWO_TEN | _PLAIN), grid, _read_planes)


def _read_planes(payload: np.ndarray, shape: Shape, frame: SliceModel) -> np.ndarray:
    trees = _Zerotrees(shape[1:], frame)
    trees.code(reader(payload))
    return trees.synthesise()[None]


class _Zerotrees:
    """What is known of one slice's coefficients: everything when encoding, and at first nothing when decoding."""

    def __init__(self, shape: Shape, frame: SliceModel) -> None:
        self.whole, self.depth = bool(frame.flags & _TWO_TEN), 0 if frame.flags & _PLAIN else _CONTEXT_BITS
        self.bands = band_table(shape[1], shape[2], _LEVELS)
        # Two-Ten is not normalised, so its bands are shifted up until a bit plane weighs the same in all.
        weights = self.bands[:, LEVEL] + np.array([1, 0, 0, -1])[self.bands[:, SIDE]]
        shifts = self.whole * (frame.boosts[:, None] + weights)
        self.shifts, self.labels, self.known = np.zeros((3, *shape), np.uint8)
        for (top, left, height, width, *_), column in zip(self.bands, shifts.T, strict=True):
            self.shifts[:, top : top + height, left : left + width] = column[:, None, None]
        self.sizes, self.below = np.zeros((2, *shape), np.int32)

    def analyse(self, planes: np.ndarray) -> None:
        if self.whole:
            values = two_ten.forward(planes, _LEVELS) << self.shifts
        else:
            values = wavelet.forward(planes, wavelet.CDF97, (0, _LEVELS, _LEVELS)) / _FINEST
        self.sizes[...], self.labels[...] = abs(values), (values < 0) * np.uint8(_NEGATIVE)
        _gather_descendants(self.bands, self.sizes, self.below)

    def code(self, stream: Stream) -> np.ndarray:
        """Write or read all passes. Returns the stream's length after each pass from the highest plane possible."""
        ends = np.full(2 * _PLANES, np.iinfo(np.int64).max)
        found = np.empty(self.sizes.size, np.int32)
        arrays = tuple(array.ravel() for array in (self.sizes, self.below, self.labels, self.shifts, self.known, found))
        planes = int(self.sizes.max()).bit_length()
        _code_passes(stream, new_trees(6, self.depth), self.depth, self.bands, self.sizes.shape, arrays, planes, ends)
        return ends

    def synthesise(self) -> np.ndarray:
        """A significant coefficient is put a little below the middle of the interval that it is known to lie in."""
        sizes = self.sizes + (7 << self.known.astype(np.int64) >> 4)
        signs = 1 - (self.labels // _NEGATIVE * 2).astype(np.int8)
        if self.whole:
            return two_ten.inverse((sizes >> self.shifts) * signs, _LEVELS)
        return wavelet.inverse(sizes * signs * _FINEST, wavelet.CDF97, (0, _LEVELS, _LEVELS))


@kernel
def _gather_descendants(bands: np.ndarray, sizes: np.ndarray, below: np.ndarray) -> None:
    """Set bit n of `below` where a descendant becomes significant in plane n."""
    for channel in range(len(sizes)):
        for band in range(len(bands) - 1, 0, -1):
            for y in range(bands[band, HEIGHT] if bands[band, PARENT] >= 0 else 0):
                for x in range(bands[band, WIDTH]):
                    here = channel, bands[band, TOP] + y, bands[band, LEFT] + x
                    smeared = int64(sizes[here])
                    for shift in (1, 2, 4, 8, 16):
                        smeared |= smeared >> shift
                    row, column = parent_place(bands, bands[band, PARENT], y, x)
                    below[channel, row, column] |= below[here] | (smeared - (smeared >> 1))


@kernel
def _code_passes(
    stream: Stream,
    trees: np.ndarray,
    depth: int,
    bands: np.ndarray,
    shape: Shape,
    arrays: tuple[np.ndarray, ...],
    planes: int,
    ends: np.ndarray,
) -> None:
    planes, count = code_raw(stream, int64(5), planes), 0
    for stage in range(2 * (_PLANES - planes)):
        ends[stage] = 0
    for plane in range(planes - 1, -1, -1):
        older = count
        for kind in range(len(trees)):
            halve_all(trees[kind], depth)
        for band in range(len(bands)):
            for channel in range(shape[0]):
                count = _dominant_pass(stream, trees, depth, bands, band, channel, shape, plane, arrays, count)
                if spent(stream):
                    return
        ends[2 * (_PLANES - plane) - 2] = written(stream)
        _subordinate_pass(stream, trees[_REFINEMENT], depth, plane, arrays, older)
        ends[2 * (_PLANES - plane) - 1] = written(stream)


@inline
def _decide(stream: Stream, tree: np.ndarray, depth: int, context: int, bit: int) -> int:
    return code_weighted(stream, tree, depth, int64(context >> (_CONTEXT_BITS - depth)), int64(bit))


@inline
def _sign(label: int) -> int:
    return 2 + label // _NEGATIVE if label & 3 == _SIGNIFICANT else 0


@inline
def _dominant_pass(
    stream: Stream,
    trees: np.ndarray,
    depth: int,
    bands: np.ndarray,
    band: int,
    channel: int,
    shape: Shape,
    plane: int,
    arrays: tuple[np.ndarray, ...],
    count: int,
) -> int:
    """Label one band in raster order. `found`, the subordinate list, holds `count` entries; returns its new length."""
    sizes, below, labels, shifts, known, found = arrays
    width, stride, parent_band = bands[band, WIDTH], shape[2], bands[band, PARENT]
    corner, childless = channel * shape[1] * stride, band >= len(bands) - 3
    for y in range(bands[band, HEIGHT]):
        for x in range(width):
            index = corner + (bands[band, TOP] + y) * stride + bands[band, LEFT] + x
            here, parent = uint64(index), 0
            label = labels[here] & ~_PRUNED
            if parent_band >= 0:
                row, column = parent_place(bands, parent_band, y, x)
                parent = labels[uint64(corner + row * stride + column)]
            old = label & 3 == _SIGNIFICANT
            if parent & _PRUNED:
                labels[here] = (label if old else label & _NEGATIVE | _DESCENDANT) | _PRUNED
                continue
            if plane < shifts[here] or (old and childless):
                labels[here] = label
                continue
            west, north = labels[index - 1] if x else 0, labels[index - stride] if y else 0
            context = (parent & 3) << 8 | (west & 3) << 6 | (north & 3) << 4
            context |= (labels[index - stride - 1] & 3) << 2 if x and y else 0
            context |= labels[index - stride + 1] & 3 if y and x + 1 < width else 0
            new, busy = not old and sizes[here] >> plane != 0, below[here] >> plane & 1
            kind = _OLD_IS_ROOT if old else _CHILDLESS if childless else _IS_ROOT
            if not _decide(stream, trees[kind], depth, context, new or busy != 0):
                labels[here] = (label if old else label & _NEGATIVE | _ROOT) | _PRUNED
            elif old:
                labels[here] = label
            elif childless or _decide(stream, trees[_IS_SIGNIFICANT], depth, context, new):
                context = bands[band, SIDE] << 8 | _sign(west) << 6 | _sign(north) << 4 | _sign(parent) << 2
                negative = _decide(stream, trees[_SIGN], depth, context, label // _NEGATIVE)
                if spent(stream):
                    return count
                sizes[here] |= 1 << plane
                labels[here], known[here], found[count] = _SIGNIFICANT | negative * _NEGATIVE, plane, index
                count += 1
            else:
                labels[here] = label & _NEGATIVE | _ISOLATED
    return count


@inline
def _subordinate_pass(
    stream: Stream, tree: np.ndarray, depth: int, plane: int, arrays: tuple[np.ndarray, ...], count: int
) -> None:
    """One more bit of each coefficient found before this plane, under whether it is its second and the last nine."""
    sizes, _, _, shifts, known, found = arrays
    recent = 0
    for here in found[:count]:
        if plane >= shifts[here]:
            context = int64(sizes[here] >> plane < 4) << 9 | recent
            bit = _decide(stream, tree, depth, context, sizes[here] >> plane & 1)
            if spent(stream):
                return
            sizes[here] |= bit << plane
            known[here], recent = plane, recent >> 1 | bit << 8
