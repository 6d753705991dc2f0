"""Zhang's prefix codes for numbers of a known range, on a plain bit stream, highest bit first.

As in `two_way`, each function takes the value to write and returns the value written or read. `cursor` holds the
position in bits and whether to write. Bits past the end are dropped, or read as 0.
"""

import numpy as np

from voxkit.entropy.fields import bit_length
from voxkit.kernels.calls import stay_a_call
from voxkit.kernels.jit import inline, int64, kernel

_LONGEST_GAMMA = 32


def new_cursor(writing: bool) -> np.ndarray:
    """To write, the bytes must start as zeros."""
    return np.array([0, writing], np.int64)


@kernel
def _code_bits(cursor: np.ndarray, data: np.ndarray, length: int, value: int) -> int:
    stay_a_call()
    position, result = cursor[0], 0
    while length > 0:
        room = 8 - (position & 7)
        part = min(room, length)
        length, mask, bits = length - part, (1 << part) - 1, 0
        if cursor[1]:
            bits = value >> length & mask
        if position >> 3 < data.size:
            data[position >> 3] |= bits << (room - part)
            bits = int64(data[position >> 3]) >> (room - part) & mask
        result, position = result << part | bits, position + part
    cursor[0] = position
    return result


@inline
def code_bits(cursor: np.ndarray, data: np.ndarray, length: int, value: int) -> int:
    return _code_bits(cursor, data, int64(length), int64(value))


@inline
def code_gamma(cursor: np.ndarray, data: np.ndarray, value: int) -> int:
    """Elias's code for a number from 1 up."""
    wanted, length = bit_length(max(value, 1)) - 1, 0
    while not code_bits(cursor, data, 1, length == wanted) and length < _LONGEST_GAMMA:
        length += 1
    return 1 << length | code_bits(cursor, data, length, value)


@inline
def code_powers_of_two(cursor: np.ndarray, data: np.ndarray, value: int, count: int) -> int:
    """A number below `count`, which is cut into its powers of two: which part, in unary, then where in that."""
    start = 0
    while True:
        length = bit_length(count) - 1
        count -= 1 << length
        if count == 0 or not code_bits(cursor, data, 1, value >= start + (1 << length)):
            return start + code_bits(cursor, data, length, value - start)
        start += 1 << length


@inline
def code_quadrangle(cursor: np.ndarray, data: np.ndarray, value: int, count: int) -> int:
    """A number below `count`, in one of four ranges that take 3, 4, 5 and 6 sixths of the bits of `count`."""
    start, sixths, full = 0, 3, bit_length(count)
    while sixths < 6 and code_bits(cursor, data, 1, value >= start + (1 << sixths * full // 6)):
        start, sixths = start + (1 << sixths * full // 6), sixths + 1
    return start + code_bits(cursor, data, sixths * full // 6, value - start)
