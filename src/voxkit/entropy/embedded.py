"""A range coder whose stream can be cut at any byte.

The decoder tracks how much the missing bytes could add to its code, and reports the first symbol that they could
change. So it returns every symbol that the bytes settle and never a wrong one. The same test bounds it on damaged
bytes. One set of helpers serves both directions, so that a codec's model is written once.

A stream's state is `STATE_SIZE` int64 values.
"""

import numpy as np

from voxkit.kernels.jit import inline, int64, uint64

STATE_SIZE = 8
_VALUE, RANGE, _POSITION, _END, _UNKNOWN, _START = range(6)  # _VALUE: the low end, or the code's distance above it
_WINDOW = 7  # bytes of the stream that the state spans
_TOP, _BOTTOM = 1 << 8 * _WINDOW, 1 << 40
BIT_SCALE = 1 << 16


@inline
def _byte(state: np.ndarray, data: np.ndarray, position: int) -> int:
    return int64(data[uint64(position)]) if position < state[_END] else 0


@inline
def _shift_in(state: np.ndarray, data: np.ndarray, position: int) -> None:
    state[_VALUE] = state[_VALUE] << 8 | _byte(state, data, position)
    state[_UNKNOWN] = state[_UNKNOWN] << 8 | (0 if position < state[_END] else 255)


@inline
def _shift_out(state: np.ndarray, data: np.ndarray) -> None:
    """Two bytes. Where there is no room for them, the stream is cut."""
    low, position = state[_VALUE], state[_POSITION]
    if position + 2 <= state[_END]:
        back = position - 1
        while low >= _TOP and back >= state[_START]:
            data[uint64(back)] += 1
            back = back - 1 if data[uint64(back)] == 0 else -1
        data[uint64(position)], data[uint64(position + 1)] = (low >> 48) & 255, (low >> 40) & 255
    state[_VALUE] = (low & (_BOTTOM - 1)) << 16


@inline
def begin(state: np.ndarray, data: np.ndarray, start: int, end: int, encoding: bool) -> None:
    state[_VALUE], state[RANGE], state[_UNKNOWN] = 0, _TOP, 0
    state[_START], state[_POSITION], state[_END] = start, start, end
    for position in range(start, start if encoding else start + _WINDOW):
        _shift_in(state, data, position)


@inline
def narrow(state: np.ndarray, data: np.ndarray, start: int, width: int, encoding: bool) -> bool:
    """Go into this part of the range. Return whether the stream settles that, or has room for it."""
    if encoding:
        state[_VALUE] += start
    else:
        state[_VALUE] -= start
        if state[_VALUE] + state[_UNKNOWN] >= width:
            return False
    while width < _BOTTOM:
        if encoding:
            _shift_out(state, data)
        else:
            _shift_in(state, data, state[_POSITION] + _WINDOW)
            _shift_in(state, data, state[_POSITION] + _WINDOW + 1)
        state[_POSITION] += 2
        width <<= 16
    state[RANGE] = width
    return not encoding or state[_POSITION] + 2 * _WINDOW <= state[_END]


@inline
def code_of(state: np.ndarray) -> int:
    return int64(state[_VALUE])


@inline
def code_bit(state: np.ndarray, data: np.ndarray, probability: int, bit: int, encoding: bool) -> int:
    """Write `bit`, or read one, that is 1 with this `probability` in `BIT_SCALE`. Return it, or -1 at the end."""
    ones = (state[RANGE] >> 16) * probability
    bit = bit if encoding else int64(state[_VALUE] < ones)
    start = ones & (bit - 1)  # no branch, as the bit cannot be predicted
    width = ones + ((state[RANGE] - 2 * ones) & (bit - 1))
    return bit if narrow(state, data, start, width, encoding) else -1


@inline
def finish(state: np.ndarray, data: np.ndarray) -> None:
    """Write enough to settle every symbol. `settling_length` then says how much of it is needed."""
    state[_VALUE] += state[RANGE] >> 1
    for _ in range(4):
        _shift_out(state, data)
        state[_POSITION] += 2


@inline
def settling_length(state: np.ndarray, data: np.ndarray, encoding: bool) -> int:
    """The fewest bytes of the finished stream that settle all symbols up to a copy `state` of an earlier state."""
    position, window = state[_POSITION], 0
    for at in range(position, position + _WINDOW):
        window = window << 8 | _byte(state, data, at)
    code = (window - state[_VALUE]) & (_TOP - 1) if encoding else state[_VALUE]
    kept = 0
    while kept < _WINDOW:
        dropped = (1 << 8 * (_WINDOW - kept)) - 1
        if 0 <= code - (window & dropped) < state[RANGE] - dropped:
            break
        kept += 1
    return int64(min(position + kept, state[_END]) - state[_START])
