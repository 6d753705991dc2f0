"""Hierarchical run-length coding of a bitmap (Nový 7.1.4).

Each level above the bitmap has one bit for four below it, clear where all four equal that level's common bit.
Only the other groups are written. Levels are added, each with its better common bit, while the total shrinks.
"""

import numpy as np

from voxkit.core.errors import DamageError
from voxkit.kernels.jit import inline, int64, kernel

_MOST_LEVELS = 8


def encode_bitmap(bits: np.ndarray) -> bytes:
    packed = np.zeros(bitmap_bytes(bits.size), np.uint8)
    levels = np.zeros(level_space(bits.size), np.uint8)
    levels[: bits.size] = bits
    return packed[: pack_bitmap(levels, bits.size, packed)].tobytes()


def decode_bitmap(data: bytes | memoryview, count: int) -> np.ndarray:
    levels = np.zeros(level_space(count), np.uint8)
    if unpack_bitmap(np.frombuffer(bytes(data), np.uint8), count, levels) != len(data):
        raise DamageError("a bitmap of used values is malformed")
    return levels[:count].astype(bool)


def level_space(count: int) -> int:
    """Elements needed for a bitmap of `count` bits, one to a byte, and all the levels above it."""
    return 2 * count + _MOST_LEVELS


def bitmap_bytes(count: int) -> int:
    return count // 8 + 4


@inline
def _level(count: int, level: int) -> tuple[int, int]:
    """Where a level starts in the work array, and its size."""
    start = 0
    for _ in range(level):
        start += count
        count = (count + 3) >> 2
    return start, count


@inline
def _put(packed: np.ndarray, position: int, bit: int) -> int:
    if position & 7 == 0:
        packed[position >> 3] = 0
    packed[position >> 3] |= bit << (position & 7)
    return position + 1


@kernel
def pack_bitmap(levels: np.ndarray, count: int, packed: np.ndarray) -> int:
    """Code `levels[:count]` into `packed` and return the bytes used. The rest of `levels` is overwritten."""
    depth, common_bits = 0, 0
    while depth < _MOST_LEVELS:
        start, size = _level(count, depth)
        groups, in_zeros, in_ones = (size + 3) >> 2, 0, 0
        for group in range(groups):
            members, ones = min(4, size - 4 * group), 0
            for member in range(members):
                ones += levels[start + 4 * group + member]
            in_zeros += members * (ones == 0)
            in_ones += members * (ones == members)
            levels[start + size + group] = (ones > 0) + 2 * (ones < members)
        if max(in_zeros, in_ones) <= groups + 1:
            break
        common = int(in_ones > in_zeros)
        for group in range(groups):
            levels[start + size + group] = (levels[start + size + group] >> common) & 1
        common_bits |= common << depth
        depth += 1
    position = 0
    for bit in range(4):
        position = _put(packed, position, (depth >> bit) & 1)
    for level in range(depth):
        position = _put(packed, position, (common_bits >> level) & 1)
    for level in range(depth, -1, -1):
        start, size = _level(count, level)
        for index in range(size):
            if level == depth or levels[start + size + (index >> 2)]:
                position = _put(packed, position, int64(levels[start + index]))
    return (position + 7) >> 3


@kernel
def unpack_bitmap(packed: np.ndarray, count: int, levels: np.ndarray) -> int:
    """Decode into `levels[:count]`. Return the bytes used, or -1 if `packed` is malformed."""
    end = 8 * packed.size
    if end == 0:
        return -1
    depth = int64(packed[0]) & 15
    position = 4 + depth
    if depth > _MOST_LEVELS or position > end:
        return -1
    for level in range(depth, -1, -1):
        start, size = _level(count, level)
        common = (packed[(4 + level) >> 3] >> ((4 + level) & 7)) & 1 if level < depth else 0
        for index in range(size):
            if level < depth and not levels[start + size + (index >> 2)]:
                levels[start + index] = common
            elif position < end:
                levels[start + index] = (packed[position >> 3] >> (position & 7)) & 1
                position += 1
            else:
                return -1
    return (position + 7) >> 3
