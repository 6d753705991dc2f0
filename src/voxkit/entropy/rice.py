"""Rice codes for blocks of up to sixteen numbers below 2¹⁶, laid out so that lanes can read them with no gather.

A block's order says how many low bits of each number go to one stream, side by side. The rest of each number goes
to another stream in unary, after the change of order. A block of zeros has the order -1 and nothing else.
"""

from typing import TypeAlias

import numpy as np

from voxkit.kernels.jit import inline, int64, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import (
    Lanes,
    any_lane,
    lane_numbers,
    lane_sum,
    load,
    lookup8,
    next_lanes,
    select,
    shift_right_unsigned,
    store,
)

Stream: TypeAlias = tuple[np.ndarray, int, int]  # uint32 words, the bits in them, and those of the unfinished one

LARGEST_ORDER = 14  # a block's low bits then start within eight words
MOST_UNARY_BITS = 160  # of a block, with the order from `order_for`

_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
ONES_IN_BYTE = np.zeros((256, WIDTH), np.uint16)  # where the ones of each byte are; last, how many there are
ONES_IN_BYTE[:, :8], ONES_IN_BYTE[:, -1] = np.argsort(1 - _BITS, axis=1, kind="stable"), _BITS.sum(axis=1)


@inline
def zigzag(signed: Lanes) -> Lanes:
    return (signed << 1) ^ (signed >> 31)


@inline
def unzigzag(number: Lanes) -> Lanes:
    return (number >> 1) ^ -(number & 1)


@inline
def order_for(numbers: Lanes, count: int) -> int:
    """The order that suits the mean of the first `count` numbers."""
    total = int64(lane_sum(select(lane_numbers() < count, numbers, 0)))
    mean = np.float32(total + (total >> 3)) * (np.float32(1) / np.float32(count))
    return min(max((int64(np.float32(mean).view(np.int32)) >> 23) - 127, 0), LARGEST_ORDER) if total else -1


@inline
def _put(stream: Stream, bits: int, count: int) -> Stream:
    """Append up to 32 bits."""
    words, position, waiting = stream
    waiting |= bits << (position & 31)
    words[uint64(position >> 5)] = waiting
    return words, position + count, waiting >> (((position & 31) + count) & 32)


@inline
def _put_unary(stream: Stream, number: int) -> Stream:
    while number >= 32:
        stream, number = _put(stream, 0, 32), number - 32
    return _put(stream, 1 << number, number + 1)


@inline
def _put_lanes(stream: Stream, codes: Lanes, lengths: Lanes, room: np.ndarray) -> Stream:
    """Append codes of up to 15 bits, joining neighbours first: in fours if those fit a lane, else in twos."""
    codes, lengths = codes | next_lanes(codes) << lengths, lengths + next_lanes(lengths)
    joined, step = lengths + next_lanes(next_lanes(lengths)), 2
    if not any_lane(joined > 31):
        codes, lengths, step = codes | next_lanes(next_lanes(codes)) << lengths, joined, 4
    store(room, 0, codes)
    store(room, WIDTH, lengths)
    for lane in range(0, WIDTH, 4):
        stream = _put(stream, int64(room[lane]), int64(room[WIDTH + lane]))
        if step == 2:
            stream = _put(stream, int64(room[lane + 2]), int64(room[WIDTH + lane + 2]))
    return stream


@inline
def put_block(
    unary: Stream, low: Stream, numbers: Lanes, count: int, order: int, before: int, room: np.ndarray
) -> tuple[Stream, Stream]:
    """Append the first `count` of `numbers`, after a block of the order `before`. `room` holds 32 int32."""
    used = lane_numbers() < count
    numbers = select(used, numbers, 0)
    unary = _put_unary(unary, zigzag(order - before))
    if order > 0:
        low = _put_lanes(low, numbers & ((1 << order) - 1), select(used, order, 0), room)
    if order >= 0 and any_lane(numbers >> order >= 15):
        store(room, 0, numbers >> order)
        for lane in range(count):
            unary = _put_unary(unary, int64(room[lane]))
    elif order >= 0:
        high = numbers >> order
        unary = _put_lanes(unary, select(used, 1 << high, 0), select(used, high + 1, 0), room)
    return unary, low


@inline
def close(stream: Stream) -> int:
    """Return the stream's length in bytes."""
    return (_put(stream, 0, 0)[1] + 7) >> 3


@inline
def find_ones(data: np.ndarray, start: int, stop: int, table: np.ndarray, ones: np.ndarray) -> int:
    """List from `ones[1]` where the unary codes end, modulo 2¹⁶. Return their count, or -1 if there is no room."""
    ones[0], count = 0xFFFF, 0
    for at in range(start, stop):
        if count > ones.size - 4 * WIDTH:
            return -1
        row = table[data[uint64(at)]]
        store(ones, count + 1, load(row, 0) + 8 * (at - start))
        count += int64(row[WIDTH - 1])
    return count


@inline
def take_order(ones: np.ndarray, index: int, before: int) -> int:
    change = unzigzag((int64(ones[uint64(index + 1)]) - int64(ones[uint64(index)]) - 1) & 0xFFFF)
    return min(max(before + change, -1), LARGEST_ORDER)


@inline
def take_block(ones: np.ndarray, index: int, words: np.ndarray, position: int, order: int) -> Lanes:
    """The numbers whose unary codes start at `index`, and whose low bits start at the bit `position` of `words`."""
    if order < 0:
        return lane_numbers() & 0
    first, places = min(position >> 5, words.size - 9), lane_numbers() * order + (position & 31)
    low = shift_right_unsigned(lookup8(words, first, places >> 5), places)
    low |= lookup8(words, first + 1, places >> 5) << 1 << ~places
    return ((load(ones, index + 1) + ~load(ones, index)) & 0xFFFF) << order | low & ((1 << order) - 1)
