"""A range coder for fixed chances, whose state is three integers that a kernel keeps in registers.

The state is the range; the code less the range's start, or for a writer that start; and the next byte's position.
Bytes past the end count as 0, and a writer leaves such bytes out.
"""

from typing import TypeAlias

import numpy as np

from voxkit.kernels.jit import inline, int64, uint64

CoderState: TypeAlias = tuple[int, int, int]

CHANCE_BITS = 16
CERTAIN = 1 << CHANCE_BITS
_WINDOW, _LEAST, _STEP = 56, 32, 24  # bits. Up to `_STEP` bits of range may be spent between refills.


@inline
def _three_bytes(data: np.ndarray, at: int, end: int) -> int:
    """Two readable bytes must follow the end."""
    here = uint64(min(at, end))
    word = int64(data[here]) << 16 | int64(data[here + uint64(1)]) << 8 | int64(data[here + uint64(2)])
    return word & ~(0xFFFFFF >> 8 * min(max(end - at, 0), 3))


@inline
def start_reading(data: np.ndarray, at: int, end: int) -> CoderState:
    code = _three_bytes(data, at, end) << 32 | _three_bytes(data, at + 3, end) << 8
    return int64(1 << _WINDOW), code | _three_bytes(data, at + 6, end) >> 16, at + 7


@inline
def refill(state: CoderState, data: np.ndarray, end: int) -> CoderState:
    span, code, at = state
    if span >> _LEAST:
        return state
    return span << _STEP, code << _STEP | _three_bytes(data, at, end), at + 3


@inline
def read_bit(state: CoderState, chance: int, data: np.ndarray, end: int) -> tuple[CoderState, bool]:
    """`chance` is that of a 0, out of `CERTAIN`."""
    span, code, at = state
    bound = (span >> CHANCE_BITS) * chance
    if code < bound:
        return refill((bound, code, at), data, end), False
    return refill((span - bound, code - bound, at), data, end), True


@inline
def read_raw(state: CoderState, count: int, data: np.ndarray, end: int) -> tuple[CoderState, int]:
    value = 0
    while count:
        bits = min(count, CHANCE_BITS)
        span = state[0] >> bits
        part = int64(uint64(state[1]) // uint64(span)) & ((1 << bits) - 1)
        state = refill((span, state[1] - part * span, state[2]), data, end)
        value, count = value << bits | part, count - bits
    return state, value


@inline
def start_writing() -> CoderState:
    return int64(1 << _WINDOW), int64(0), int64(0)


@inline
def _shed(low: int, at: int, data: np.ndarray) -> CoderState:
    carry, before = low >> _WINDOW, at
    while carry:
        before -= 1
        carry = int64(data[uint64(before)] == 255)
        data[uint64(before)] += 1
    for byte in range(3):
        data[uint64(at + byte)] = low >> _WINDOW - 8 - 8 * byte & 255
    return int64(0), (low & (1 << _LEAST) - 1) << _STEP, at + 3


@inline
def flush(state: CoderState, data: np.ndarray) -> CoderState:
    """What `refill` is to a reader."""
    if state[0] >> _LEAST:
        return state
    _, low, at = _shed(state[1], state[2], data)
    return state[0] << _STEP, low, at


@inline
def write_bit(state: CoderState, chance: int, bit: bool, data: np.ndarray) -> CoderState:
    span, low, at = state
    bound = (span >> CHANCE_BITS) * chance
    return flush((span - bound, low + bound, at) if bit else (bound, low, at), data)


@inline
def write_raw(state: CoderState, count: int, value: int, data: np.ndarray) -> CoderState:
    while count:
        bits = min(count, CHANCE_BITS)
        span, count = state[0] >> bits, count - bits
        state = flush((span, state[1] + (value >> count & (1 << bits) - 1) * span, state[2]), data)
    return state


@inline
def finish_writing(state: CoderState, data: np.ndarray) -> int:
    """Write the code within the range that ends in the most zeros, and return the stream's length."""
    span, low, at = state
    unwritten = (1 << _WINDOW) - 1
    while (low + unwritten & ~unwritten) >= low + span:
        unwritten >>= 8
    at = _shed(low + unwritten & ~unwritten, at, data)[2]
    while at and not data[uint64(at - 1)]:
        at -= 1
    return at
