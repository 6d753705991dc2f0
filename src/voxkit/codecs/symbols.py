"""The stage that the lossless codecs share: voxels of 8 or 16 bits become dense symbols; constant cubes drop out.

Each channel has an alphabet, the ascending values that its symbols stand for. Leaving unused values out of it
undoes a stretch from few grey levels, and moves a far-off padding value next to the data.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from voxkit.codecs.interface import Decoder, Grid, Payloads
from voxkit.core.errors import DamageError
from voxkit.entropy.bitmap_rle import decode_bitmap, encode_bitmap
from voxkit.entropy.fields import FieldReader, FieldWriter
from voxkit.kernels.jit import kernel, uint64
from voxkit.kernels.scratch import scratch

# Decodes payloads, given their cubes' extents, into a stack of uint16 symbols.
SymbolDecoder: TypeAlias = Callable[[Payloads, np.ndarray, np.ndarray], None]


class Symbols(NamedTuple):
    header: bytes  # the alphabets and the constant cubes: the start of a lossless codec's model
    varied: np.ndarray  # for each cube of the brick, whether it is in `cubes`
    cubes: np.ndarray  # uint16, valid until this thread next calls `to_symbols`
    extents: np.ndarray
    counts: list[np.ndarray]  # for each channel, how often each symbol occurs in `cubes`

    def spread(self, payloads: list[bytes]) -> list[bytes]:
        """A payload for every cube of the brick, from those of the varied cubes."""
        remaining = iter(payloads)
        return [next(remaining) if varied else b"" for varied in self.varied]


def takes(dtype: np.dtype) -> bool:
    return dtype.kind in "iu" and dtype.itemsize <= 2


def to_symbols(cubes: np.ndarray, grid: Grid) -> Symbols:
    flat = cubes.reshape(grid.count, grid.channels, -1)
    lows, highs = flat.min(axis=2), flat.max(axis=2)
    varied = (lows != highs).any(axis=1)
    numbers = np.flatnonzero(varied)
    fields = FieldWriter()
    fields.string(encode_bitmap(varied))
    fields.signed(np.diff(lows[~varied].astype(np.int64), axis=0, prepend=0).T)
    stack = scratch("symbols", numbers.size * flat[0].size, np.uint16).reshape(numbers.size, *flat.shape[1:])
    bits, all_counts = flat.view(f"u{grid.dtype.itemsize}"), []
    for channel in range(grid.channels if numbers.size else 0):
        low, high = int(lows[varied, channel].min()), int(highs[varied, channel].max())
        places = np.arange(low, high + 1).astype(bits.dtype)
        tallies = np.zeros((2, 1 << 8 * bits.itemsize), np.int32)
        _count(bits, numbers, channel, tallies)
        counts = tallies[0, places].astype(np.int64) + tallies[1, places]
        used = _choose_alphabet(counts)
        fields.varint(low - np.iinfo(grid.dtype).min, high - low)
        fields.string(encode_bitmap(used))
        _translator(places[used], to_symbols=True)(bits, numbers, stack, np.arange(numbers.size), channel)
        all_counts.append(counts[used])
    stack = stack.reshape(numbers.size, *cubes.shape[1:])
    return Symbols(bytes(fields.data), varied, stack, grid.extents[varied], all_counts)


def _choose_alphabet(counts: np.ndarray) -> np.ndarray:
    """The used values alone if that saves bits. Chance gaps in a thin tail stay in, as closing them bends the data."""
    values = np.flatnonzero(counts)
    gaps, crowd = np.diff(values) - 1, np.minimum(counts[values[1:]], counts[values[:-1]])
    saved_bits = int((crowd * np.frexp(gaps)[1])[crowd >= 4].sum())
    if saved_bits > counts.size + int(counts.sum() - counts.max()) // 50 or values.size <= 16:
        return counts > 0
    used = np.ones(counts.size, bool)
    rank = int(np.argmax(counts[values]))
    used[values[max(rank - 1, 0)] : values[min(rank + 1, values.size - 1)]] = False
    return used | (counts > 0)


def read_symbols(
    model: memoryview, grid: Grid, open_coder: Callable[[FieldReader, Grid, list[int]], SymbolDecoder]
) -> Decoder:
    """A decoder of voxels. `open_coder` reads the rest of the model, given the size of each channel's alphabet."""
    if not takes(grid.dtype) or max(grid.cube) > 32:
        raise DamageError("its brick claims a dtype or a cube size that its codec does not have")
    fields, bits = FieldReader(model), np.dtype(f"u{grid.dtype.itemsize}")
    varied = decode_bitmap(fields.string(), grid.count)
    constants = np.zeros((grid.count, grid.channels, 1, 1, 1), grid.dtype)
    steps = fields.signed(int((~varied).sum()) * grid.channels, 1 << 16).reshape(grid.channels, -1)
    constants[~varied, :, 0, 0, 0] = np.cumsum(steps, axis=1).T
    alphabets = []
    for _ in range(grid.channels if varied.any() else 0):
        low, span = fields.varint(0xFFFF) + np.iinfo(grid.dtype).min, fields.varint(0xFFFF)
        alphabets.append((np.flatnonzero(decode_bitmap(fields.string(), span + 1)) + low).astype(bits))
    if not all(alphabet.size for alphabet in alphabets):
        raise DamageError("its brick has an empty alphabet")
    decode_symbols = open_coder(fields, grid, [alphabet.size for alphabet in alphabets]) if alphabets else None
    translators = [_translator(alphabet, to_symbols=False) for alphabet in alphabets]

    def decode(payloads: Payloads, numbers: np.ndarray, cubes: np.ndarray) -> None:
        coded = varied[numbers]
        (places,) = coded.nonzero()
        if places.size < numbers.size:
            cubes[~coded] = constants[numbers[~coded]]
        if decode_symbols is None or not places.size:
            return
        stack = scratch("symbols", places.size * cubes[0].size, np.uint16).reshape(places.size, *cubes.shape[1:])
        decode_symbols(payloads.pick(places), grid.extents[numbers[places]], stack)
        source, target = (array.reshape(*array.shape[:2], -1) for array in (stack, cubes.view(bits)))
        for channel, translate in enumerate(translators):
            translate(source, np.arange(places.size), target, places, channel)

    return decode


def _translator(alphabet: np.ndarray, to_symbols: bool) -> Callable[..., None]:
    """`_look_up` or `_shift`, with its first argument. Most alphabets have too few gaps to need a table."""
    gaps, top = np.diff(alphabet).astype(np.int64) - 1, np.iinfo(alphabet.dtype).max
    jumps = np.flatnonzero(gaps)
    if jumps.size <= 2:
        limits = (alphabet[jumps] - alphabet[0], -gaps[jumps]) if to_symbols else (jumps, gaps[jumps])
        rule = [alphabet[0], top, 0] if to_symbols else [0, 0xFFFF, alphabet[0]]
        rule += [*np.column_stack(limits).ravel(), 0, 0, 0, 0]
        return functools.partial(_shift, np.array(rule, np.int64).astype(np.uint16))
    if not to_symbols:
        return functools.partial(_look_up, alphabet)
    table = np.zeros(top + 1, np.uint16)
    table[alphabet] = np.arange(alphabet.size)
    return functools.partial(_look_up, table)


@kernel
def _count(cubes: np.ndarray, numbers: np.ndarray, channel: int, tallies: np.ndarray) -> None:
    """Two tallies take turns, so that a run of one value does not wait on a single counter."""
    even, odd = tallies[0], tallies[1]
    for number in numbers:
        values = cubes[number, channel]
        for pair in range(values.size >> 1):
            even[values[uint64(2 * pair)]] += 1
            odd[values[uint64(2 * pair + 1)]] += 1
        even[values[-1]] += values.size & 1


@kernel
def _look_up(
    table: np.ndarray, source: np.ndarray, numbers: np.ndarray, target: np.ndarray, places: np.ndarray, channel: int
) -> None:
    """Turn one channel of the cubes `source[numbers]` into that of `target[places]`."""
    last = uint64(table.size - 1)
    for index in range(numbers.size):
        given, wanted = source[numbers[index], channel], target[places[index], channel]
        for at in range(given.size):
            wanted[at] = table[min(uint64(given[at]), last)]


@kernel
def _shift(
    rule: np.ndarray, source: np.ndarray, numbers: np.ndarray, target: np.ndarray, places: np.ndarray, channel: int
) -> None:
    """Subtract `rule[0]` under the mask `rule[1]`; then add `rule[2]`, and a step past each of two limits."""
    low, mask, base = rule[0], rule[1], rule[2]
    first, first_step, second, second_step = rule[3], rule[4], rule[5], rule[6]
    for index in range(numbers.size):
        given, wanted = source[numbers[index], channel], target[places[index], channel]
        for at in range(given.size):
            rank = np.uint16((given[at] - low) & mask)
            wanted[at] = rank + base + first_step * (rank > first) + second_step * (rank > second)
