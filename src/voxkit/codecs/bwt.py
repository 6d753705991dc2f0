"""The `bwt` codec (Nový 7.8): a reversible filter, the Burrows-Wheeler transform, then sliding-window coding."""

from typing import NamedTuple

import numpy as np

from voxkit.codecs.binned import for_any_dtype
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Decoder, Grid, Payloads
from voxkit.codecs.symbols import SymbolDecoder, Symbols, read_symbols, to_symbols
from voxkit.core.errors import DamageError
from voxkit.entropy import arithmetic, window
from voxkit.entropy.bitmap_rle import bitmap_bytes, level_space, pack_bitmap, unpack_bitmap
from voxkit.entropy.fields import FieldReader
from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.kernels.scratch import scratch
from voxkit.transforms import burrows_wheeler

UNFILTERED, WEST, MEAN, PLANE = FILTERS = range(4)
_VALUES = 1 << 16


class _BwtWorkspace(NamedTuple):
    line: np.ndarray  # the cube as a string
    last: np.ndarray
    ranks: np.ndarray
    levels: np.ndarray
    sorting: np.ndarray

    @classmethod
    def make(cls) -> "_BwtWorkspace":
        line, last, ranks = scratch("bwt strings", 3 * _VALUES, np.uint16).reshape(3, -1)
        sorting = scratch("bwt sorting", burrows_wheeler.WORK_ROWS * _VALUES, np.uint32).reshape(-1, _VALUES)
        return cls(line, last, ranks, scratch("bwt levels", level_space(_VALUES), np.uint8), sorting)


@for_any_dtype
def encode(cubes: np.ndarray, grid: Grid, options: CodingOptions) -> Coded:
    symbols = to_symbols(cubes, grid)
    return encode_symbols(symbols, choose_filter(symbols, sample_cubes(symbols))[0])


def sample_cubes(symbols: Symbols) -> list[int]:
    """A few cubes from all over the brick, the full-sized ones for choice."""
    sizes = symbols.extents.prod(axis=1)
    large = np.flatnonzero(2 * sizes >= sizes.max(initial=0))
    count = min(large.size, max(3, 32**3 // int(sizes.max(initial=1)) // 2))
    return large[(2 * np.arange(count) + 1) * large.size // max(1, 2 * count)].tolist()


def choose_filter(symbols: Symbols, sample: list[int]) -> tuple[int, int]:
    """The filter that codes these cubes smallest, and their size with it."""
    size, choice = min((sum(map(len, _encode_cubes(symbols, sample, choice))), choice) for choice in FILTERS)
    return choice, size


def encode_symbols(symbols: Symbols, choice: int) -> Coded:
    payloads = _encode_cubes(symbols, list(range(len(symbols.cubes))), choice)
    return Coded("bwt", symbols.header + bytes([choice] if payloads else []), symbols.spread(payloads))


def _encode_cubes(symbols: Symbols, numbers: list[int], choice: int) -> list[bytes]:
    workspace, coding = _BwtWorkspace.make(), window.new_workspace()
    data = scratch("bwt bytes", symbols.cubes.shape[1] * (6 * window.LONGEST + bitmap_bytes(_VALUES)), np.uint8)
    return [
        data[: _encode(symbols.cubes[n], symbols.extents[n], choice, workspace, coding, data)].tobytes()
        for n in numbers
    ]


def make_decoder(model: memoryview, grid: Grid) -> Decoder:
    return read_symbols(model, grid, _open_coder)


def _open_coder(fields: FieldReader, grid: Grid, alphabet_sizes: list[int]) -> SymbolDecoder:
    choice = fields.varint(FILTERS[-1])

    def decode(payloads: Payloads, extents: np.ndarray, cubes: np.ndarray) -> None:
        workspace, coding, bitmaps = (
            _BwtWorkspace.make(),
            window.new_workspace(),
            np.zeros((grid.channels, 2), np.int64),
        )
        for cube, extent, start, end in zip(cubes, extents, payloads.starts, payloads.ends, strict=True):
            if not _decode(payloads.data[start:end], extent, choice, workspace, coding, bitmaps, cube):
                raise DamageError("a cube does not decode")

    return decode


@inline
def _predict(line: np.ndarray, at: int, z: int, y: int, x: int, row: int, plane: int, choice: int) -> int:
    if choice == UNFILTERED or at == 0:
        return 0
    west = int64(line[uint64(at - (1 if x else row if y else plane))])
    if choice == WEST or x == 0 or y == 0:
        return west
    north = int64(line[uint64(at - row)])
    if choice == PLANE:
        return west + north - int64(line[uint64(at - row - 1)])
    return (west + north + int64(line[uint64(at - plane)]) + 1) // 3 if z else (west + north + 1) >> 1


@kernel
def _filter(cube: np.ndarray, extent: np.ndarray, choice: int, line: np.ndarray, residuals: np.ndarray) -> int:
    """Write the cube as a string of residuals, zigzagged modulo 2¹⁶ if there is a filter. Return the largest."""
    at, largest = 0, 0
    for z in range(extent[0]):
        for y in range(extent[1]):
            for x in range(extent[2]):
                line[at] = cube[z, y, x]
                step = int64(np.int16(line[at] - _predict(line, at, z, y, x, extent[2], extent[1] * extent[2], choice)))
                residuals[at] = step if choice == UNFILTERED else (step << 1) ^ (step >> 63)
                largest = max(largest, int64(residuals[at]))
                at += 1
    return largest


@kernel
def _unfilter(line: np.ndarray, values: np.ndarray, extent: np.ndarray, choice: int, cube: np.ndarray) -> None:
    at = 0
    for z in range(extent[0]):
        for y in range(extent[1]):
            row = cube[z, y]
            for x in range(extent[2]):
                code = int64(values[line[uint64(at)]])
                step = code if choice == UNFILTERED else (code >> 1) ^ -(code & 1)
                value = step + _predict(line, at, z, y, x, extent[2], extent[1] * extent[2], choice)
                line[uint64(at)] = row[uint64(x)] = value
                at += 1


@kernel
def _encode(
    cube: np.ndarray,
    extent: np.ndarray,
    choice: int,
    workspace: _BwtWorkspace,
    coding: window.WindowWorkspace,
    data: np.ndarray,
) -> int:
    """Each channel's bitmap of used residuals, then one arithmetic stream. Return the length."""
    size, position = extent[0] * extent[1] * extent[2], 0
    for channel in range(2 * cube.shape[0]):
        coding_now = channel >= cube.shape[0]
        if channel == cube.shape[0]:
            arithmetic.begin_encoding(coding.coder, position)
        span = _filter(cube[channel % cube.shape[0]], extent, choice, workspace.last, workspace.line) + 1
        for value in range(span):
            workspace.levels[value] = 0
        for value in workspace.line[:size]:
            workspace.levels[value] = 1
        if not coding_now:
            data[position], data[position + 1] = (span - 1) & 255, (span - 1) >> 8
            position += 2 + pack_bitmap(workspace.levels, span, data[position + 2 :])
            continue
        alphabet = 0
        for value in range(span):
            workspace.ranks[value] = alphabet
            alphabet += int64(workspace.levels[value])
        for at in range(size):
            workspace.line[at] = workspace.ranks[workspace.line[at]]
        row = burrows_wheeler.transform(workspace.line[:size], alphabet, workspace.last, workspace.sorting)
        arithmetic.encode_range(coding.coder, data, row, 1, size)
        window.encode(workspace.last[:size], alphabet, coding, data)
    return arithmetic.end_encoding(coding.coder, data)


@kernel
def _decode(
    data: np.ndarray,
    extent: np.ndarray,
    choice: int,
    workspace: _BwtWorkspace,
    coding: window.WindowWorkspace,
    bitmaps: np.ndarray,
    cube: np.ndarray,
) -> bool:
    size, position = extent[0] * extent[1] * extent[2], 0
    for channel in range(cube.shape[0]):
        if position + 2 > data.size:
            return False
        span = int64(data[position]) + 256 * int64(data[position + 1]) + 1
        bitmaps[channel, 0], bitmaps[channel, 1] = position + 2, span
        used = unpack_bitmap(data[position + 2 :], span, workspace.levels)
        if used < 0:
            return False
        position += 2 + used
    arithmetic.begin_decoding(coding.coder, data, position, data.size)
    for channel in range(cube.shape[0]):
        alphabet, span = 0, bitmaps[channel, 1]
        if cube.shape[0] > 1:
            unpack_bitmap(data[bitmaps[channel, 0] :], span, workspace.levels)
        for value in range(span):
            workspace.ranks[alphabet] = value
            alphabet += int64(workspace.levels[value])
        row = arithmetic.peek(coding.coder, size)
        arithmetic.consume(coding.coder, data, row, 1)
        if alphabet == 0 or not window.decode(workspace.last[:size], alphabet, coding, data):
            return False
        burrows_wheeler.invert(workspace.last[:size], alphabet, row, workspace.line, workspace.sorting)
        _unfilter(workspace.line, workspace.ranks, extent, choice, cube[channel])
    return True
