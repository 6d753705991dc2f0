"""The Burrows-Wheeler transform of a cyclic string of whole symbols, 0 to `alphabet - 1`."""

import numpy as np

from voxkit.kernels.jit import int64, kernel, uint64

WORK_ROWS = 4


@kernel
def _bucket_starts(symbols: np.ndarray, alphabet: int, starts: np.ndarray) -> None:
    for symbol in range(alphabet):
        starts[symbol] = 0
    for symbol in symbols:
        starts[symbol] += 1
    total = 0
    for symbol in range(alphabet):
        total, starts[symbol] = total + starts[symbol], total


@kernel
def transform(symbols: np.ndarray, alphabet: int, last: np.ndarray, work: np.ndarray) -> int:
    """Write the last column of the sorted rotations and return the row of the string itself.

    Prefix doubling with a counting sort in each round: O(n log n) whatever the string. `work` is uint32
    (`WORK_ROWS`, at least the length and the alphabet).
    """
    size = symbols.size
    order, shifted, rank, heads = work[0], work[1], work[2], work[3]
    _bucket_starts(symbols, alphabet, heads)
    for index in range(size):
        rank[index] = heads[symbols[index]]  # a rank is the first row of its group
    for index in range(size):
        order[heads[symbols[index]]] = index
        heads[symbols[index]] += 1
    span, groups = 1, 0
    while span < size:
        for row in range(size):
            heads[row] = row
        for row in range(size):
            start = int64(order[row]) - span
            start = uint64(start + size * (start < 0))
            shifted[heads[rank[start]]] = start
            heads[rank[start]] += 1
        order, shifted = shifted, order
        count, head, before = 0, 0, -1
        for row in range(size):
            later = int64(order[row]) + span
            key = int64(rank[order[row]]) * size + rank[uint64(later - size * (later >= size))]
            count += key != before
            head = row if key != before else head
            heads[order[row]], before = head, key
        rank, heads = heads, rank
        if count in (size, groups):  # no group has split, so those left hold equal rotations
            break
        span, groups = 2 * span, count
    for row in range(size):
        last[row] = symbols[int64(order[row]) - 1]
    return int64(rank[0])


@kernel
def invert(last: np.ndarray, alphabet: int, row: int, symbols: np.ndarray, work: np.ndarray) -> None:
    """The inverse of `transform`, for at most 65536 symbols."""
    links, heads = work[0], work[1]
    _bucket_starts(last, alphabet, heads)
    for index in range(last.size):
        symbol = last[index]
        links[heads[symbol]] = (index << 16) | symbol
        heads[symbol] += 1
    for index in range(last.size):
        link = links[uint64(row)]
        symbols[index], row = link & 0xFFFF, int64(link >> 16)
