"""Writing and reading the fields of a header: varints, byte strings and lists of integers."""

import numpy as np
from numpy.typing import ArrayLike

from voxkit.core.errors import DamageError
from voxkit.kernels.jit import inline, int64, kernel

_LONGEST_PREFIX = 40  # bounds a list entry to about 2⁴⁰, so that no sum here overflows


class FieldWriter:
    def __init__(self) -> None:
        self.data = bytearray()

    def varint(self, *values: int) -> None:
        for value in map(int, values):
            while value > 127:
                self.data.append(value & 127 | 128)
                value >>= 7
            self.data.append(value)

    def raw(self, data: bytes | memoryview) -> None:
        self.data += data

    def string(self, data: bytes | memoryview) -> None:
        self.varint(len(data))
        self.raw(data)

    def unsigned(self, values: ArrayLike) -> None:
        """A list in adaptive exp-Golomb codes, padded to a byte. The reader must know its length."""
        flat = np.ascontiguousarray(values, np.int64).ravel()
        packed = np.zeros(11 * flat.size, np.uint8)
        self.raw(packed[: _pack(flat, packed)].tobytes())

    def signed(self, values: ArrayLike) -> None:
        flat = np.asarray(values, np.int64)
        self.unsigned((flat << 1) ^ (flat >> 63))


class FieldReader:
    """Reads what `FieldWriter` wrote. Whatever the bytes, it returns values in range or raises `DamageError`."""

    def __init__(self, data: bytes | memoryview) -> None:
        self._data = memoryview(data)
        self.position = 0

    def varint(self, limit: int = 2**63 - 1) -> int:
        value = 0
        for shift in range(0, 70, 7):
            byte = self.raw(1)[0]
            value |= (byte & 127) << shift
            if byte < 128 and value <= limit:
                return value
            if byte < 128:
                break
        raise DamageError("a header field is out of range")

    def raw(self, count: int) -> memoryview:
        if count > len(self._data) - self.position:
            raise DamageError("a header ends too early")
        self.position += count
        return self._data[self.position - count : self.position]

    def string(self) -> memoryview:
        return self.raw(self.varint())

    def unsigned(self, count: int, limit: int) -> np.ndarray:
        rest = np.frombuffer(self._data[self.position :].toreadonly(), np.uint8)
        if count > 8 * rest.size:
            raise DamageError("a header ends too early")
        values = np.empty(count, np.int64)
        used = _unpack(rest, values, limit)
        if used < 0:
            raise DamageError("a header list is cut off or out of range")
        self.position += used
        return values

    def signed(self, count: int, limit: int) -> np.ndarray:
        values = self.unsigned(count, 2 * limit)
        return (values >> 1) ^ -(values & 1)


@inline
def bit_length(value: int) -> int:
    length = 0
    while value >> length:
        length += 1
    return length


@kernel
def _pack(values: np.ndarray, packed: np.ndarray) -> int:
    position, recent = 0, 0  # `recent` settles at four times the mean
    for value in values:
        order = bit_length(recent >> 3)
        code = value + (1 << order)
        length = bit_length(code)
        position += length - 1 - order
        for bit in range(length - 1, -1, -1):
            packed[position >> 3] |= ((code >> bit) & 1) << (7 - (position & 7))
            position += 1
        recent += value - ((recent + 3) >> 2)
    return (position + 7) >> 3


@kernel
def _unpack(packed: np.ndarray, values: np.ndarray, limit: int) -> int:
    position, recent, end = 0, 0, 8 * packed.size
    for index in range(values.size):
        order = bit_length(recent >> 3)
        length = order + 1
        while position < end and not (packed[position >> 3] >> (7 - (position & 7))) & 1:
            position += 1
            length += 1
        if length > _LONGEST_PREFIX or position + length > end:
            return -1
        code = 0
        for _ in range(length):
            code = (code << 1) | (int64(packed[position >> 3]) >> (7 - (position & 7))) & 1
            position += 1
        values[index] = code - (1 << order)
        if values[index] > limit:
            return -1
        recent += values[index] - ((recent + 3) >> 2)
    return (position + 7) >> 3
