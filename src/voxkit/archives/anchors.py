"""Finding many short byte strings at once, in one pass over a file."""

from collections.abc import Collection

import numpy as np

from voxkit.kernels.jit import int64, kernel, uint64

ANCHOR_BYTES = 16
_FIRST, _SECOND = 0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F
_WORD = (1 << 64) - 1


def _hash(anchor: bytes) -> int:
    """Odd, so that 0 can mark a free slot and 2 one that was emptied."""
    return (int.from_bytes(anchor[:8]) * _FIRST + int.from_bytes(anchor[8:]) * _SECOND) & _WORD | 1


class AnchorTable:
    """A hash table that is mostly empty, so that most bytes of a file cost one look."""

    def __init__(self, anchors: Collection[bytes]) -> None:
        self._bits = max(12, (16 * len(anchors)).bit_length())
        self._hashes, self._slots = np.zeros(1 << self._bits, np.uint64), {}
        for anchor in anchors:
            slot = _hash(anchor) >> (64 - self._bits)
            while self._hashes[slot]:
                slot = (slot + 1) % self._hashes.size
            self._hashes[slot], self._slots[anchor] = _hash(anchor), slot

    def remove(self, anchor: bytes) -> None:
        self._hashes[self._slots[anchor]] = 2

    def find(self, data: bytes, start: int) -> int:
        """Where the next anchor begins, or -1. A hash can match by chance."""
        return _find(np.frombuffer(data, np.uint8), start, self._hashes, self._bits)


@kernel
def _find(data: np.ndarray, start: int, hashes: np.ndarray, bits: int) -> int:
    first, second, last = uint64(0), uint64(0), uint64(hashes.size - 1)
    for at in range(start, data.size):
        first = first << uint64(8) | second >> uint64(56)
        second = second << uint64(8) | uint64(data[uint64(at)])
        wanted = (first * uint64(_FIRST) + second * uint64(_SECOND)) | uint64(1)
        slot = wanted >> uint64(64 - bits)
        while hashes[slot]:
            if hashes[slot] == wanted and at - start >= ANCHOR_BYTES - 1:
                return int64(at - ANCHOR_BYTES + 1)
            slot = (slot + uint64(1)) & last
    return -1
