"""The `auto` codec: for each brick, whichever of `predict` and `bwt` is smaller, judged on a few cubes."""

import numpy as np

from voxkit.codecs import bwt, predict
from voxkit.codecs.binned import for_any_dtype
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Grid
from voxkit.codecs.symbols import Symbols, to_symbols
from voxkit.kernels.jit import int64, kernel, uint64

_TINY = 8192  # voxels in a brick that may not repay a fitted model
_HASH_BITS = 14


@for_any_dtype
def encode(cubes: np.ndarray, grid: Grid, options: CodingOptions) -> Coded:
    return encode_symbols(to_symbols(cubes, grid), options)


def encode_symbols(symbols: Symbols, options: CodingOptions) -> Coded:
    predicted = predict.encode_symbols(symbols, options)
    sample = bwt.sample_cubes(symbols) if options.effort != "fast" else []
    if not sample or (symbols.cubes.size > _TINY and not _repeats(symbols, sample)):
        return predicted
    choice, sorted_size = bwt.choose_filter(symbols, sample)
    payloads = [payload for payload in predicted.payloads if payload]
    model_share = (len(predicted.model) - len(symbols.header)) * len(sample) / len(payloads)
    if sorted_size >= sum(len(payloads[number]) for number in sample) + model_share:
        return predicted
    return min(predicted, bwt.encode_symbols(symbols, choice), key=lambda coded: coded.size)


def _repeats(symbols: Symbols, sample: list[int]) -> bool:
    """Whether changes of value recur in the same setting, which is all that sorting can gain from."""
    recurring = changes = 0
    for number in sample:
        depth, height, width = symbols.extents[number]
        found = _count_recurring(
            symbols.cubes[number, :, :depth, :height, :width].ravel(), np.zeros(1 << _HASH_BITS, int)
        )
        recurring, changes = recurring + found[0], changes + found[1]
    return recurring >= 0.4 * changes


@kernel
def _count_recurring(line: np.ndarray, followers: np.ndarray) -> tuple[int, int]:
    """Of the changes of value, those that also followed the last time the three values before them came by."""
    recurring, changes, recent = 0, 0, 0
    for value in line:
        if value != recent & 0xFFFF:
            slot = uint64(recent) * uint64(0x9E3779B97F4A7C15) >> uint64(64 - _HASH_BITS)
            recurring += followers[slot] == value + 1
            followers[slot], changes = value + 1, changes + 1
            recent = (recent << 16 | int64(value)) & ((1 << 48) - 1)
    return recurring, changes
