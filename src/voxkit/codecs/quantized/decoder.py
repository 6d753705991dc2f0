"""Decoding quantized cubes."""

import dataclasses
import math

import numpy as np

from voxkit.codecs.binned import split_payloads
from voxkit.codecs.brick import Brick, pack_brick
from voxkit.codecs.interface import Coded, Grid, Payloads
from voxkit.codecs.progressive.decoder import limits, read_wrapped
from voxkit.codecs.progressive.extras import unpack_corrections
from voxkit.codecs.quantized.model import ChannelQuantizer
from voxkit.codecs.quantized.rungs import BITS, BLOCK, NODES, dither, height, node_of
from voxkit.codecs.registry import codec_of
from voxkit.core.errors import DamageError
from voxkit.entropy.fields import FieldReader
from voxkit.kernels.jit import int64, kernel, uint64
from voxkit.kernels.scratch import scratch

SYMBOLS = np.dtype(np.uint16)
_NONE = np.zeros((0, 0, 0))


class QuantizedDecoder:
    def __init__(self, fields: FieldReader, grid: Grid) -> None:
        if grid.dtype.kind == "b" or max(grid.cube) > 32:
            raise DamageError("its brick claims a dtype or a cube size that its codec does not have")
        self._grid = grid
        self._quantizers = [ChannelQuantizer.read(fields, grid.count) for _ in range(grid.channels)]
        ends = np.array([(own.low, own.high) for own in self._quantizers])
        with np.errstate(all="ignore"):
            self._bounds = np.broadcast_to(limits(ends, grid.dtype), (grid.count, grid.channels, 2))
        codec = codec_of(fields.varint())
        if not codec.exact:
            raise DamageError("its brick claims an inner codec that its codec does not have")
        self._decode_symbols = codec.make_decoder(fields.string(), dataclasses.replace(grid, dtype=SYMBOLS))

    def __call__(self, payloads: Payloads, numbers: np.ndarray, cubes: np.ndarray) -> None:
        self._add_rungs(payloads, numbers, cubes, [])

    def _add_rungs(self, payloads: Payloads, numbers: np.ndarray, cubes: np.ndarray, counts: list[Payloads]) -> None:
        """With each channel's `counts` of rungs to add, `cubes` hold what the transform gives."""
        symbols = scratch("rungs", cubes.size, SYMBOLS).reshape(cubes.shape)
        self._decode_symbols(payloads, numbers, symbols)
        values = scratch("rung values", math.prod(cubes.shape[2:]), np.float64).reshape(cubes.shape[2:])
        extents, nodes = self._grid.extents, np.zeros(NODES, np.int64)
        with np.errstate(all="ignore"):
            for channel, own in enumerate(self._quantizers):
                spans = np.searchsorted(own.blocks, np.stack([numbers, numbers + 1], axis=1) * NODES).tolist()
                for at, (number, (start, stop)) in enumerate(zip(numbers.tolist(), spans, strict=True)):
                    nodes[:] = 0
                    nodes[own.blocks[start:stop] % NODES] = own.shifts[start:stop]
                    nodes[:8] += own.offsets[number]
                    values[...] = cubes[at, channel] if counts else 0
                    added = _NONE
                    if counts and (span := (counts[channel].starts[at], counts[channel].ends[at]))[0] < span[1]:
                        added = unpack_corrections(counts[channel].data, *span, tuple(extents[number].tolist()))
                    scale = own.unit, *self._bounds[number, channel].tolist()
                    tables, seed = (own.ladder, own.exact, own.below), number * self._grid.channels + channel
                    _restore(symbols[at, channel], added, extents[number], nodes, seed, *tables, scale, values)
                    np.copyto(cubes[at, channel], values, "unsafe")


class CorrectedDecoder(QuantizedDecoder):
    """Like a `CubeDecoder`. At a reduced resolution the corrections are left out."""

    def __init__(self, fields: FieldReader, grid: Grid, ranges: np.ndarray) -> None:
        self._codec, self._inner = read_wrapped(fields)
        self._transform = self._codec.make_decoder(self._inner, grid, ranges)
        super().__init__(fields, grid)
        with np.errstate(all="ignore"):
            self._bounds = cube_bounds(ranges, self._bounds, grid.dtype)
        first = self._quantizers[0]
        self.model = dataclasses.replace(self._transform.model, spacing=first.unit * np.diff(first.ladder)[0])

    def __call__(self, payloads: Payloads, numbers: np.ndarray, cubes: np.ndarray, factor: int = 1) -> None:
        streams, rest = _split(payloads)
        self._transform(streams, numbers, cubes, factor)
        if factor == 1:
            data, counts = payloads.data.copy(), []  # the kernel that also encodes takes only writable arrays
            for _ in self._quantizers:
                own, rest = _split(rest)
                counts.append(own._replace(data=data))
            self._add_rungs(rest, numbers, cubes, counts)

    def unwrapped(self, brick: Brick) -> Brick:
        payloads = brick.payloads(np.arange(brick.grid.count))
        streams = [bytes(FieldReader(payload).string()) if payload else b"" for payload in payloads]
        return Brick.from_bytes(
            pack_brick(brick.grid, Coded(self._codec.name, bytes(self._inner), streams), brick.ranges)
        )


def _split(payloads: Payloads) -> tuple[Payloads, Payloads]:
    """As `split_payloads`; an empty payload has empty parts."""
    filled = np.flatnonzero(payloads.ends > payloads.starts)
    first, _ = split_payloads(payloads.pick(filled))
    starts, ends = payloads.starts.copy(), payloads.starts.copy()
    starts[filled], ends[filled] = first.starts, first.ends
    return Payloads(payloads.data, starts, ends), Payloads(payloads.data, ends, payloads.ends)


def cube_bounds(ranges: np.ndarray, ends: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """(cube, channel, 2): what lies both in the cube's range and between the channel's `ends`."""
    return limits(ranges, dtype).clip(ends[..., :1], ends[..., 1:])


def make_decoder(model: memoryview, grid: Grid, ranges: np.ndarray | None = None) -> QuantizedDecoder:
    fields = FieldReader(model)
    return QuantizedDecoder(fields, grid) if ranges is None else CorrectedDecoder(fields, grid, ranges)


@kernel
def _restore(
    symbols: np.ndarray,
    added: np.ndarray,
    extent: np.ndarray,
    nodes: np.ndarray,
    seed: int,
    ladder: np.ndarray,
    exact: np.ndarray,
    below: int,
    scale: tuple[float, ...],
    values: np.ndarray,
) -> None:
    unit, low, high = scale
    for z in range(extent[0]):
        for y in range(extent[1]):
            given, row = symbols[z, y], values[z, y]
            for start in range(0, extent[2], BLOCK):
                offset = nodes[node_of(0, z, y, start)] + nodes[node_of(1, z, y, start)]
                for x in range(start, min(start + BLOCK, extent[2])):
                    rung = min(int64(given[uint64(x)]), ladder.size + exact.size - 1) - below
                    if uint64(rung) < uint64(ladder.size):
                        rung += int64(added[uint64(z), uint64(y), uint64(x)]) if added.size else 0
                        moved = row[uint64(x)] + unit * height(ladder, (rung << BITS) + offset, dither(seed, z, y, x))
                        row[uint64(x)] = min(max(moved, low), high)
                    else:
                        row[uint64(x)] = exact[rung + below - (ladder.size if rung >= 0 else 0)]
