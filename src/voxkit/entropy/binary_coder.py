"""Adaptive binary arithmetic coding in which one routine both writes and reads a syntax.

Each `code_` function takes the value to write and returns the value written or read. A stream can also only add up
what values would cost. Any prefix of a stream decodes: the reader stops at the first bit that the missing bytes could
change. From then on the stream is `spent` and every value reads as 0.
"""

from typing import TypeAlias

import numpy as np

from voxkit.entropy.arithmetic import (
    BIT_SCALE,
    STATE_SIZE,
    begin_decoding,
    begin_encoding,
    bytes_written,
    is_unsettled,
    put_bit,
    settle_encoding,
    take_bit,
)
from voxkit.entropy.logarithm import log2
from voxkit.kernels.calls import stay_a_call
from voxkit.kernels.jit import inline, int64, kernel, uint64

Stream: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]  # the coder's state, the bytes, the adaptive bits

WRITE, READ, LEARN, PRICE = range(4)  # LEARN adds up the cost and adapts; PRICE only adds it up
MODE, _COST, _SPENT = range(STATE_SIZE, STATE_SIZE + 3)
COUNT, SIGNED, NONZERO = map(int64, range(3))  # not Python integers, for each of which numba would compile again
NUMBER_BITS = 16

_MARGIN = 8  # bytes that a writer needs beyond those that it may fill
_MEMORY = 160  # an adaptive bit is the mean of its history until that is this long, and then forgets
_LONGEST = 29  # so that every number fits an int32
_COST_UNIT = 1024
_COSTS = np.rint(-_COST_UNIT * log2((np.arange(4096) + 0.5) / 4096)).astype(np.int32)


def writer(capacity: int, adaptive_bits: int = 0) -> Stream:
    """A stream that is spent once it holds more than `capacity` bytes."""
    return _open(WRITE, np.empty(capacity + _MARGIN, np.uint8), adaptive_bits)


def reader(data: np.ndarray, adaptive_bits: int = 0) -> Stream:
    return _open(READ, np.array(data, np.uint8), adaptive_bits)


def estimator(adaptive_bits: int) -> Stream:
    return _open(LEARN, np.empty(0, np.uint8), adaptive_bits)


def _open(mode: int, data: np.ndarray, adaptive_bits: int) -> Stream:
    coder = np.zeros(_SPENT + 1, np.int64)
    coder[MODE] = mode
    _begin(coder, data)
    return coder, data, np.zeros(adaptive_bits, np.int32)


def finish(stream: Stream) -> bytes:
    return stream[1][: _flush(stream[0], stream[1])].tobytes()


@kernel
def _begin(coder: np.ndarray, data: np.ndarray) -> None:
    if coder[MODE] == READ:
        begin_decoding(coder, data, 0, data.size)
    else:
        begin_encoding(coder, 0)


@kernel
def _flush(coder: np.ndarray, data: np.ndarray) -> int:
    return settle_encoding(coder, data)


@inline
def spent(stream: Stream) -> bool:
    return stream[0][_SPENT] != 0


@inline
def written(stream: Stream) -> int:
    return bytes_written(stream[0])


@inline
def bits_so_far(stream: Stream) -> float:
    return stream[0][_COST] / _COST_UNIT


@inline
def _cost(zero: int, bit: int) -> int:
    return _COSTS[uint64((BIT_SCALE - zero if bit else zero) >> 4)]


@kernel
def code_with_probability(stream: Stream, zero: int, bit: int) -> int:
    """A bit that is 0 with probability `zero`, from 1 to `BIT_SCALE - 1`."""
    stay_a_call()
    coder, data, _ = stream
    if coder[MODE] >= LEARN:
        coder[_COST] += _cost(zero, bit)
        return bit
    if coder[_SPENT]:
        return 0
    if coder[MODE] == WRITE:
        put_bit(coder, data, zero, bit)
        coder[_SPENT] = bytes_written(coder) > data.size - _MARGIN
        return bit
    if is_unsettled(coder, zero):
        coder[_SPENT] = 1
        return 0
    return take_bit(coder, data, zero)


@inline
def _zero_probability(state: int) -> int:
    """An adaptive bit holds its age in 8 bits, and above them how far the chance of a 0 exceeds half, in 2⁻²²."""
    return min(max(BIT_SCALE // 2 + (state >> 14), 32), BIT_SCALE - 32)


@inline
def price_bit(stream: Stream, index: int, bit: int) -> float:
    return _cost(_zero_probability(stream[2][uint64(index)]), bit) / _COST_UNIT


@kernel
def code_bit(stream: Stream, index: int, bit: int) -> int:
    """A bit under the adaptive bit with this `index`."""
    stay_a_call()
    state = int64(stream[2][uint64(index)])
    bit = code_with_probability(stream, _zero_probability(state), bit)
    if stream[0][MODE] != PRICE:
        age, lean = state & 255, state >> 8
        change = int64(uint64((1 << 21) + (lean if bit else -lean)) // uint64(age + 2))
        stream[2][uint64(index)] = (lean - change if bit else lean + change) << 8 | min(age + 1, _MEMORY)
    return bit


@kernel
def code_raw(stream: Stream, length: int, value: int) -> int:
    """`length` bits, each as likely 0 as 1."""
    stay_a_call()
    result = 0
    for place in range(length - 1, -1, -1):
        result = result << 1 | code_with_probability(stream, int64(BIT_SCALE // 2), value >> place & 1)
    return result


@kernel
def code_number(stream: Stream, context: int, value: int, kind: int) -> int:
    """A number of size at most 2³⁰, under the `NUMBER_BITS` adaptive bits from `context * NUMBER_BITS`.

    `kind` is COUNT, SIGNED or NONZERO. In order: whether it is 0; whether its size exceeds 1; the length of the size
    less 1, in unary; that number's bits after its leading 1, of which the first is adaptive; a raw sign.
    """
    stay_a_call()
    first, rest, size = context * NUMBER_BITS, abs(value) - 1, 1
    if kind != NONZERO and not code_bit(stream, first, int64(value != 0)):
        return 0
    if code_bit(stream, first + 1, int64(rest > 0)):
        length = int64(0)
        while length < _LONGEST and code_bit(stream, first + 2 + min(length, 9), int64(rest >> length > 1)):
            length += 1
        if length:
            size = 2 + code_bit(stream, first + 11 + min(length, 4), rest >> (length - 1) & 1)
            size = size << (length - 1) | code_raw(stream, length - 1, rest)
        size += 1
    if kind != COUNT and code_raw(stream, int64(1), int64(value < 0)):
        size = -size
    return 0 if spent(stream) else size
