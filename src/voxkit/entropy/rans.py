"""rANS with fixed tables: one stream for each lane, a 32-bit state, 16-bit words.

The encoder works from the last symbol to the first, so that the decoder reads forward. Each token may be
followed by up to 16 raw bits. A sound stream leaves the decoder in `START_STATE`, at its last word.
"""

import numpy as np

from voxkit.entropy.fields import FieldReader, FieldWriter
from voxkit.errors import DamageError
from voxkit.kernels.jit import inline, int64, kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, lane_numbers, scatter, select, shift_right_unsigned, store, to_float, to_int

PRECISION = 12  # frequency, offset and an 8-bit token then fill one 32-bit table entry
SLOTS = 1 << PRECISION
START_STATE = 1 << 16
_LARGEST_ROOT = 1 << 15


def count_roots(counts: np.ndarray) -> np.ndarray:
    """Counts as they are stored. Rounding a square root costs about the same for every token, however common."""
    return np.where(counts > 0, np.maximum(np.rint(np.sqrt(counts / 2)), 1), 0).astype(np.int64)


def write_roots(fields: FieldWriter, roots: np.ndarray) -> None:
    """Store `roots[context, token]`, each row up to its last used token, as differences from two tokens back."""
    lengths = ((roots > 0) * np.arange(1, roots.shape[1] + 1)).max(axis=1)
    steps = roots.copy()
    steps[:, 3:] -= roots[:, 1:-2]
    fields.unsigned(lengths)
    fields.signed(steps[np.arange(roots.shape[1]) < lengths[:, None]])


def read_roots(fields: FieldReader, contexts: int, tokens: int) -> np.ndarray:
    lengths = fields.unsigned(contexts, tokens)
    roots = np.zeros((contexts, tokens), np.int32)
    if not _sum_steps(lengths, fields.signed(int(lengths.sum()), _LARGEST_ROOT), roots):
        raise DamageError("a table of counts is out of range")
    return roots


@kernel
def _sum_steps(lengths: np.ndarray, steps: np.ndarray, roots: np.ndarray) -> bool:
    position = 0
    for context in range(lengths.size):
        for token in range(lengths[context]):
            root = steps[position] + (roots[context, token - 2] if token >= 3 else 0)
            if root < 0 or root > _LARGEST_ROOT:
                return False
            roots[context, token] = root
            position += 1
    return True


def frequencies_from(roots: np.ndarray) -> np.ndarray:
    """Frequencies that sum to `SLOTS` in each used context, with at least 1 for each used token."""
    frequencies = np.zeros(roots.shape, np.uint16)
    _normalise(np.ascontiguousarray(roots, np.int32), frequencies)
    return frequencies


@kernel
def _normalise(roots: np.ndarray, frequencies: np.ndarray) -> None:
    for context in range(roots.shape[0]):
        row, total = roots[context], 0
        for root in row:
            total += int64(root) * root
        if total == 0:
            continue
        # Tokens too rare for a slot get one each; the others share the rest.
        spare, common = SLOTS, total
        for root in row:
            if root > 0 and int64(root) * root * SLOTS < 2 * total:
                spare -= 1
                common -= int64(root) * root
        running, given = 0, 0
        for token in range(row.size):
            weight = int64(row[token]) * row[token]
            if weight * SLOTS >= 2 * total:
                running += weight
                frequencies[context, token] = running * spare // common - given
                given = running * spare // common
            elif weight > 0:
                frequencies[context, token] = 1


@kernel
def fill_slots(frequencies: np.ndarray, slots: np.ndarray) -> None:
    """Build the decoder's table, `SLOTS` entries for each used context. `slots` has `WIDTH` spare entries."""
    for context in range(frequencies.shape[0]):
        start = context * SLOTS
        for token in range(frequencies.shape[1]):
            frequency = int64(frequencies[context, token])
            for offset in range(0, frequency, WIDTH):
                entries = ((lane_numbers() + offset) << PRECISION) + ((token << 24) + frequency - 1)
                store(slots, start + offset, entries)
            start += frequency


def pack_ranges(frequencies: np.ndarray) -> np.ndarray:
    """The encoder's table: each token's frequency, with its first slot in the upper half."""
    wide = frequencies.astype(np.int32)
    return wide + ((np.cumsum(wide, axis=-1) - wide) << 16)


@inline
def _spill(state: Lanes, full: Lanes, words: np.ndarray, position: Lanes) -> tuple[Lanes, Lanes]:
    """Words are written downward, from before `position`."""
    scatter(words, position - 1, state)
    return select(full, shift_right_unsigned(state, 16), state), select(full, position - 1, position)


@inline
def put_token(state: Lanes, entry: Lanes, words: np.ndarray, position: Lanes) -> tuple[Lanes, Lanes]:
    frequency = entry & 0xFFFF
    state, position = _spill(state, shift_right_unsigned(state, 32 - PRECISION) >= frequency, words, position)
    # Lanes cannot divide integers. The float quotient is off by at most one, which the remainder shows.
    quotient = to_int(to_float(shift_right_unsigned(state, 1)) * 2.0 / to_float(frequency))
    remainder = state - quotient * frequency
    quotient += select(remainder < 0, -1, select(remainder >= frequency, 1, 0))
    return state + quotient * (SLOTS - frequency) + (entry >> 16), position


@inline
def put_bits(state: Lanes, bits: Lanes, count: Lanes, words: np.ndarray, position: Lanes) -> tuple[Lanes, Lanes]:
    state, position = _spill(state, (shift_right_unsigned(state, 16) >> (16 - count)) > 0, words, position)
    return (state << count) | bits, position


@inline
def take_token(state: Lanes, entry: Lanes) -> tuple[Lanes, Lanes]:
    """The token of the table `entry` for this state's slot, and the state without it."""
    frequency, offset = (entry & (SLOTS - 1)) + 1, (entry >> PRECISION) & (SLOTS - 1)
    return shift_right_unsigned(entry, 24), frequency * shift_right_unsigned(state, PRECISION) + offset


@inline
def take_bits(state: Lanes, count: Lanes) -> tuple[Lanes, Lanes]:
    return state & ((1 << count) - 1), shift_right_unsigned(state, count)


@inline
def refill(state: Lanes, upcoming: Lanes, position: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Move a word from `upcoming`, the next two of the stream, into each state that has run low."""
    low = (state & -START_STATE) == 0
    state = select(low, (state << 16) | (upcoming & 0xFFFF), state)
    return state, select(low, upcoming >> 16, upcoming), select(low, position + 2, position)
