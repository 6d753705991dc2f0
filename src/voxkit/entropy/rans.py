"""rANS with fixed tables: one stream of bits for each lane, and a 28-bit state.

The encoder works from the last symbol to the first, so that the decoder reads forward. Each token may be
followed by up to 14 raw bits. A sound stream leaves the decoder in `START_STATE`, at its last bit.
"""

import numpy as np

from voxkit.core.errors import DamageError
from voxkit.entropy.fields import FieldReader, FieldWriter
from voxkit.kernels.gather import gather_two_words, scatter_word
from voxkit.kernels.jit import inline, int64, kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, lane_numbers, select, shift_right_unsigned, store, to_float, to_int

PRECISION = 10  # 12 would save 0.15% of the size, but the tables would not stay in the cache
SLOTS = 1 << PRECISION
START_STATE = 1 << 18
STATE_BITS = 18 + PRECISION
_MEANING_SHIFT = 22  # a table entry has a token's frequency, the offset in it, and 10 bits of meaning at the top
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
def fill_slots(frequencies: np.ndarray, meanings: np.ndarray, slots: np.ndarray) -> None:
    """Build the decoder's table, `SLOTS` entries for each used context. `slots` has `WIDTH` spare entries."""
    for context in range(frequencies.shape[0]):
        start = context * SLOTS
        for token in range(frequencies.shape[1]):
            frequency = int64(frequencies[context, token])
            for offset in range(0, frequency, WIDTH):
                entries = ((lane_numbers() + offset) << PRECISION) + (
                    (meanings[token] << _MEANING_SHIFT) + frequency - 1
                )
                store(slots, start + offset, entries)
            start += frequency


def pack_ranges(frequencies: np.ndarray) -> np.ndarray:
    """The encoder's table: each token's frequency, with its first slot in the upper half."""
    wide = frequencies.astype(np.int32)
    return wide + ((np.cumsum(wide, axis=-1) - wide) << 16)


@inline
def put_token(state: Lanes, entry: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The new state, and the bits that it sheds with their count."""
    frequency = entry & 0xFFFF
    count = select(state >> (STATE_BITS - PRECISION) >= frequency, PRECISION, 0)
    bits, state = state & ((1 << count) - 1), state >> count
    # Lanes cannot divide integers. The float quotient is off by at most one, which the remainder shows.
    quotient = to_int(to_float(state) * (1.0 / to_float(frequency)))
    remainder = state - quotient * frequency
    quotient += select(remainder < 0, -1, select(remainder >= frequency, 1, 0))
    return state + quotient * (SLOTS - frequency) + (entry >> 16), bits, count


@inline
def put_bits(data: np.ndarray, position: Lanes, recent: Lanes, bits: Lanes, count: Lanes) -> tuple[Lanes, Lanes]:
    """Put up to 25 bits before the bit `position`, where the `recent` ones begin. Return both anew."""
    recent = recent << count | bits
    stop = (position + 7) & -8
    position -= count
    scatter_word(data, (stop >> 3) - 4, recent << (position + 32 - stop))
    return position, recent


@inline
def fetch(data: np.ndarray, start: Lanes, position: Lanes, length: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Enough for two tokens from the bit `position` of the streams that begin at the bytes `start`, for `peek`."""
    low, high = gather_two_words(data, start + min(position >> 3, length))
    return low, high << 1, position & -8


@inline
def peek(fetched: tuple[Lanes, Lanes, Lanes], position: Lanes) -> Lanes:
    low, high, first = fetched
    return shift_right_unsigned(low, position - first) | high << ~(position - first)


@inline
def take_token(state: Lanes, entry: Lanes) -> Lanes:
    """The state without the token whose table `entry` belongs to its slot."""
    return ((entry & (SLOTS - 1)) + 1) * (state >> PRECISION) + ((entry >> PRECISION) & (SLOTS - 1))


@inline
def refill(state: Lanes, upcoming: Lanes) -> tuple[Lanes, Lanes]:
    """Move bits from `upcoming` into each state that has run low. Return the states, and how many bits each took."""
    low = state < START_STATE
    return select(low, state << PRECISION | upcoming & (SLOTS - 1), state), select(low, PRECISION, 0)
