"""Coding a brick as rungs, alone or on top of a transform."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voxkit.codecs.brick import Brick, make_grid, pack_brick
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Grid, Payloads
from voxkit.codecs.progressive.extras import pack_corrections
from voxkit.codecs.progressive.noise import Noise
from voxkit.codecs.quantized.decoder import SYMBOLS, cube_bounds, make_decoder
from voxkit.codecs.quantized.exact import Padding, find_exact
from voxkit.codecs.quantized.model import HIGHEST, MOST_SYMBOLS, WIDEST_STEP, ChannelQuantizer
from voxkit.codecs.quantized.offsets import BINS, CLASSES, CubeVoxels, quantize_cube
from voxkit.codecs.quantized.rungs import NODES
from voxkit.codecs.ranges import measure_ranges
from voxkit.codecs.registry import CODECS
from voxkit.entropy.fields import FieldWriter

_SPARE = 3  # rungs beyond each end of the voxels, for the ladder to slide on
_MOST_EXACT = 4096  # different values
_FINE_BITS = 12  # of a step, for floats
_DOUBT = 3.0  # deviations of a block's summed error that are put down to chance
_DOUBT_AFTER_TRANSFORM = 6.0  # whose errors are not independent


class ErrorBound(NamedTuple):
    """How far a channel's voxels may move: by `amount`, or with `noise` by that many deviations."""

    amount: float
    noise: Noise | None = None

    def reach(self, values: np.ndarray) -> np.ndarray:
        return self.amount * self.noise.deviation(values) if self.noise else np.full(values.shape, float(self.amount))


class _UnsuitedError(Exception):
    """The voxels need more rungs than there are symbols, or more digits than float64 has."""


def exact_voxels(voxels: np.ndarray, grid: Grid, bounds: Sequence[ErrorBound], padding: Padding) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.stack([find_exact(voxels[:, c], grid, own.reach, padding) for c, own in enumerate(bounds)], axis=1)


def encode_quantized(
    voxels: np.ndarray,
    options: CodingOptions,
    bounds: Sequence[ErrorBound],
    exact: np.ndarray,
    transformed: bytes | None = None,
) -> bytes | None:
    """A brick, or None for voxels that do not suit the codec. It corrects the brick `transformed`, if there is one."""
    grid = make_grid(voxels.shape, voxels.dtype, options)
    cubes, kept = grid.split(voxels), dataclasses.replace(grid, dtype=exact.dtype).split(exact)
    inner = Brick.from_bytes(transformed) if transformed else None
    base = grid.split(inner.voxels()) if inner else np.broadcast_to(grid.dtype.type(0), cubes.shape)
    fields, symbols = FieldWriter(), np.zeros(cubes.shape, SYMBOLS)
    if inner:
        fields.varint(inner.codec.number or 0)
        fields.string(inner.model)
    parts = [[bytes(streams)] for streams in inner.payloads(np.arange(grid.count))] if inner else []
    for channel, bound in enumerate(bounds):
        arrays = (array[:, channel] for array in (cubes, base, kept, symbols))
        try:
            with np.errstate(all="ignore"):
                quantizer = _quantize(grid, channel, bound, inner.ranges[:, channel] if inner else None, *arrays)
        except _UnsuitedError:
            return None
        quantizer.write(fields)
        if inner:
            for own, cube, extent in zip(parts, symbols[:, channel], grid.extents, strict=True):
                own.append(_take_counts(cube, extent, quantizer))
    lossless, numbers = options.without_loss(), np.arange(grid.count)
    coded = lossless.codec.encode(symbols, dataclasses.replace(grid, dtype=SYMBOLS), lossless)
    fields.varint(CODECS[coded.codec].number or 0)
    fields.string(coded.model)
    if inner:
        payloads = list(map(_joined, parts, coded.payloads))
        return pack_brick(grid, Coded("corrected", bytes(fields.data), payloads), inner.ranges)
    make_decoder(memoryview(fields.data), grid)(Payloads.join(coded.payloads), numbers, cubes)
    ranges = [measure_ranges(cube[None, :, :z, :y, :x]) for cube, (z, y, x) in zip(cubes, grid.extents, strict=True)]
    return pack_brick(grid, Coded("quantized", bytes(fields.data), coded.payloads), np.concatenate(ranges))


def _take_counts(symbols: np.ndarray, extent: np.ndarray, quantizer: ChannelQuantizer) -> bytes:
    """Corrections are sparse, and cheaper in bit planes. The symbols are left to say which voxels are exact."""
    middle = quantizer.below + int(abs(quantizer.ladder).argmin())
    rungs = (symbols >= quantizer.below) & (symbols < quantizer.below + quantizer.ladder.size)
    counts = np.where(rungs, symbols.astype(np.int32) - middle, 0)
    symbols[rungs] = middle
    return pack_corrections(counts[: extent[0], : extent[1], : extent[2]])


def _joined(parts: list[bytes], symbols: bytes) -> bytes:
    fields = FieldWriter()
    for part in parts:
        fields.string(part)
    return bytes(fields.data) + symbols if symbols or any(parts) else b""


def _quantize(
    grid: Grid,
    channel: int,
    bound: ErrorBound,
    ranges: np.ndarray | None,
    cubes: np.ndarray,
    base: np.ndarray,
    kept: np.ndarray,
    symbols: np.ndarray,
) -> ChannelQuantizer:
    """One channel, into `symbols`."""
    free = cubes[~kept]
    low, high = (float(free.min()), float(free.max())) if free.size else (0.0, 0.0)
    if grid.dtype.kind != "f" and max(-int(cubes.min()), int(cubes.max())) >= HIGHEST // 4:
        raise _UnsuitedError
    slack = float(np.spacing(grid.dtype.type(max(-low, high)))) if grid.dtype.kind == "f" else 0.0
    counts = bound.noise is not None and high - low >= 2 and max(-low, high) < 2**24 and not (free % 1).any()
    whole = grid.dtype.kind != "f" or (counts and slack <= 1)  # photon counts are often kept as floats
    slack, ends = 0.0 if whole else slack, np.array([low, high])
    held = np.broadcast_to(ends, (grid.count, 2)) if ranges is None else cube_bounds(ranges, ends, grid.dtype)
    rests = ends if ranges is None or not free.size else np.subtract(free, base[~kept], dtype=np.float64)
    unit, ladder = _ladder(bound, float(rests.min()), float(rests.max()), whole, slack)
    offsets, nodes = np.zeros(grid.count, np.int64), np.zeros((grid.count, NODES), np.int64)
    rungs, debts = np.zeros(cubes.shape, np.int32), np.zeros(CLASSES if bound.noise else 0)
    work = np.zeros(grid.cube, np.int64), np.zeros(BINS, np.int64)
    doubt = _DOUBT if ranges is None else _DOUBT_AFTER_TRANSFORM
    for number, (extent, own) in enumerate(zip(grid.extents, rungs, strict=True)):
        values = cubes[number].astype(np.float64)
        reach = np.where(kept[number], -1.0, bound.reach(values) - slack)
        (least, most), seed = held[number].tolist(), number * grid.channels + channel
        cube = CubeVoxels(values, base[number].astype(np.float64), reach, *work, ladder, unit, least, most, seed)
        offsets[number] = quantize_cube(cube, extent, offsets[number - 1], doubt, debts, nodes[number], own)
        depth, height, width = extent
        own[:depth, :height, width:] = own[:depth, :height, width - 1 : width]
        own[:depth, height:], own[depth:] = own[:depth, height - 1 : height], own[depth - 1 : depth]
    exact, places = np.unique(cubes[rungs < 0].astype(np.float64), return_inverse=True)
    if exact.size > min(_MOST_EXACT, MOST_SYMBOLS - ladder.size):
        raise _UnsuitedError
    below = int(np.count_nonzero(exact <= low))
    symbols[...] = rungs + below
    symbols[rungs < 0] = places + ladder.size * (places >= below)
    blocks = np.flatnonzero(nodes)
    return ChannelQuantizer(unit, low, high, ladder, exact, below, offsets, blocks, nodes.ravel()[blocks])


def _ladder(bound: ErrorBound, low: float, high: float, whole: bool, slack: float) -> tuple[float, np.ndarray]:
    """A unit, and heights from `low` to `high`. `slack` is what rounding to the dtype may add to an error."""
    widest = bound.reach(np.array([high])).item()
    if not whole and not max(1e-300, 16 * slack) < widest < 1e300:
        raise _UnsuitedError
    unit = 1.0 if whole else math.ldexp(1, math.frexp(widest)[1] - _FINE_BITS)
    if not max(-low, high) / unit < HIGHEST // 4 or widest / unit > WIDEST_STEP // 4:
        raise _UnsuitedError
    if bound.noise:
        # The lowest value would have a rung of its own, which would draw in the dark voxels and cost bits.
        middles = bound.noise._replace(low=bound.noise.low - unit).ladder(bound.amount, whole)[1][1:]
        middles = middles if middles.size else np.array([low])
        first, last = np.searchsorted(middles, [low, high])
        heights = np.unique(np.rint(middles[max(0, first - _SPARE) : last + _SPARE] / unit))
        if not abs(heights).max() < HIGHEST // 2:  # the noise's own rungs reach to voxels that are kept exactly
            raise _UnsuitedError
        heights = heights.astype(np.int64)
    else:
        step = 2 * math.floor(widest) + 1 if whole else 2 * math.floor((widest - slack) / unit) - 2
        if not (high - low) / unit / step < MOST_SYMBOLS:
            raise _UnsuitedError
        heights = np.arange(math.floor(low / unit / step), math.ceil(high / unit / step) + 1) * step
        heights = np.append(heights, heights[-1] + step)
    # A lone rung has a whole step on each side too, or the ladder could not slide to the mean.
    steps = np.diff(heights) if heights.size > 1 else [max(1, int(2 * bound.reach(np.array([low])).item() / unit))]
    spare = np.arange(1, _SPARE + 1)
    ladder = np.concatenate([heights[0] - steps[0] * spare[::-1], heights, heights[-1] + steps[-1] * spare])
    if ladder.size > MOST_SYMBOLS or np.diff(ladder).max() > WIDEST_STEP:
        raise _UnsuitedError
    return unit, ladder
