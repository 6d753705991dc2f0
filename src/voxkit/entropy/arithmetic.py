"""An arithmetic coder with a 48-bit range that writes whole bytes.

Its state is a small int64 array, so that kernels can share it. Past its end a stream reads as zeros.
"""

import numpy as np

from voxkit.entropy.fields import bit_length
from voxkit.kernels.jit import inline, int64, uint64

STATE_SIZE = 4
_LOW, _RANGE, _POSITION, _END = range(STATE_SIZE)  # when decoding, _LOW is the code's distance above the low end
_TOP, _BOTTOM = 1 << 48, 1 << 40

BIT_SCALE = 1 << 16  # an adaptive bit's probability of being 0, out of this; it starts at half
NUMBER_BITS = 32  # adaptive bits that `encode_number` needs


@inline
def begin_encoding(coder: np.ndarray, position: int) -> None:
    coder[_LOW], coder[_RANGE], coder[_POSITION], coder[_END] = 0, _TOP, position, position


@inline
def _shift_out(coder: np.ndarray, data: np.ndarray) -> None:
    low, position = coder[_LOW], coder[_POSITION]
    if low >= _TOP:
        back = position - 1
        while data[back] == 255:
            data[back] = 0
            back -= 1
        data[back] += 1
    data[position] = (low >> 40) & 255
    coder[_LOW], coder[_POSITION] = (low & (_BOTTOM - 1)) << 8, position + 1


@inline
def encode_range(coder: np.ndarray, data: np.ndarray, start: int, frequency: int, total: int) -> None:
    """Code the part from `start` to `start + frequency` of `total`, which is at most 2²⁴."""
    unit = int64(uint64(coder[_RANGE]) // uint64(total))
    coder[_LOW] += unit * start
    width = unit * frequency
    while width < _BOTTOM:
        _shift_out(coder, data)
        width <<= 8
    coder[_RANGE] = width


@inline
def end_encoding(coder: np.ndarray, data: np.ndarray) -> int:
    """Write the last byte and return the position after the stream."""
    coder[_LOW] += _BOTTOM - 1
    _shift_out(coder, data)
    end = coder[_POSITION]
    while end > coder[_END] and data[end - 1] == 0:
        end -= 1
    return end


@inline
def settle_encoding(coder: np.ndarray, data: np.ndarray) -> int:
    """As `end_encoding`, with two bytes that lie inside the last interval whatever follows them."""
    coder[_LOW] += (1 << 32) - 1
    _shift_out(coder, data)
    _shift_out(coder, data)
    return coder[_POSITION]


@inline
def bytes_written(coder: np.ndarray) -> int:
    return coder[_POSITION]


@inline
def _shift_in(coder: np.ndarray, data: np.ndarray) -> None:
    position = coder[_POSITION]
    coder[_LOW] = (coder[_LOW] << 8) | (int64(data[uint64(position)]) if position < coder[_END] else 0)
    coder[_POSITION] = position + 1


@inline
def begin_decoding(coder: np.ndarray, data: np.ndarray, position: int, end: int) -> None:
    coder[_LOW], coder[_RANGE], coder[_POSITION], coder[_END] = 0, _TOP, position, end
    for _ in range(6):
        _shift_in(coder, data)


@inline
def peek(coder: np.ndarray, total: int) -> int:
    """Where in `total` the next symbol lies, always from 0 to `total - 1`. Follow it with `consume`."""
    coder[_RANGE] = uint64(coder[_RANGE]) // uint64(total)
    return int64(min(uint64(coder[_LOW]) // uint64(coder[_RANGE]), uint64(total - 1)))


@inline
def consume(coder: np.ndarray, data: np.ndarray, start: int, frequency: int) -> None:
    coder[_LOW] -= coder[_RANGE] * start
    width = coder[_RANGE] * frequency
    while width < _BOTTOM:
        _shift_in(coder, data)
        width <<= 8
    coder[_RANGE] = width


@inline
def put_bit(coder: np.ndarray, data: np.ndarray, zero: int, bit: int) -> None:
    """A bit that is 0 with probability `zero`, from 1 to `BIT_SCALE - 1`."""
    encode_range(coder, data, zero if bit else 0, BIT_SCALE - zero if bit else zero, BIT_SCALE)


@inline
def take_bit(coder: np.ndarray, data: np.ndarray, zero: int) -> int:
    coder[_RANGE] >>= 16
    bit = int64(coder[_LOW] >= coder[_RANGE] * zero)
    consume(coder, data, zero if bit else 0, BIT_SCALE - zero if bit else zero)
    return bit


@inline
def is_unsettled(coder: np.ndarray, zero: int) -> bool:
    """Whether the bytes that a cut stream lacks could change the next bit."""
    below, missing = (coder[_RANGE] >> 16) * zero - coder[_LOW], coder[_POSITION] - coder[_END]
    return missing > 0 and (missing > 5 or 0 < below < 1 << 8 * missing)


@inline
def _adapt(zeros: np.ndarray, index: int, bit: int) -> None:
    zeros[index] += -(zeros[index] >> 5) if bit else (BIT_SCALE - zeros[index]) >> 5


@inline
def encode_bit(coder: np.ndarray, data: np.ndarray, zeros: np.ndarray, index: int, bit: int) -> None:
    put_bit(coder, data, int64(zeros[index]), bit)
    _adapt(zeros, index, bit)


@inline
def decode_bit(coder: np.ndarray, data: np.ndarray, zeros: np.ndarray, index: int) -> int:
    bit = take_bit(coder, data, int64(zeros[index]))
    _adapt(zeros, index, bit)
    return bit


@inline
def encode_number(coder: np.ndarray, data: np.ndarray, zeros: np.ndarray, first: int, value: int) -> None:
    """A number below 2²⁴: the length of `value + 1` in unary, under the adaptive bits from `first`; then its bits."""
    length = bit_length(value + 1) - 1
    for index in range(length + 1):
        encode_bit(coder, data, zeros, first + index, int64(index < length))
    if length:
        encode_range(coder, data, value + 1 - (1 << length), 1, 1 << length)


@inline
def decode_number(coder: np.ndarray, data: np.ndarray, zeros: np.ndarray, first: int) -> int:
    length = 0
    while decode_bit(coder, data, zeros, first + length) and length < 24:
        length += 1
    if length == 0:
        return 0
    rest = peek(coder, 1 << length)
    consume(coder, data, rest, 1)
    return (1 << length) + rest - 1
