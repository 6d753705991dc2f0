"""Symbol frequencies in a tree, so that a symbol's share is found and changed in O(log N) (Nový 7.7.3).

The tree has sixteen branches at each node and a node is one vector: its branches' running sums, each leaving its own
branch out. `starts[level]` is where a level begins, the leaves first; `starts[-1]` is the number of levels.
"""

import numpy as np

from voxkit.kernels.jit import inline, int64, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import lane_numbers, lane_sum, load, select, store

STARTS_SIZE = 5
TREE_SIZE = 16**4 + 16**3 + 16**2 + 16  # for the largest alphabet, of 65536


@inline
def init_tree(tree: np.ndarray, starts: np.ndarray, symbols: int) -> None:
    """Give each of `symbols` the frequency 1."""
    level, start = 0, 0
    while level == 0 or symbols > 1 << 4 * level:
        starts[level] = start
        for first in range(0, symbols, WIDTH << 4 * level):
            store(tree, start, min(lane_numbers() << 4 * level, symbols - first))
            start += WIDTH
        level += 1
    starts[-1] = level


@inline
def change(tree: np.ndarray, starts: np.ndarray, symbol: int, amount: int) -> None:
    for level in range(starts[-1]):
        node = starts[level] + (symbol & -WIDTH)
        store(tree, node, load(tree, node) + select(lane_numbers() > (symbol & (WIDTH - 1)), amount, 0))
        symbol >>= 4


@inline
def sum_below(tree: np.ndarray, starts: np.ndarray, symbol: int) -> int:
    total = 0
    for level in range(starts[-1]):
        total += tree[uint64(starts[level] + (symbol >> 4 * level))]
    return total


@inline
def find(tree: np.ndarray, starts: np.ndarray, point: int) -> tuple[int, int]:
    """The symbol whose share holds `point`, which is below the total, and where that share starts."""
    symbol, rest = 0, point
    for level in range(starts[-1] - 1, -1, -1):
        node = starts[level] + symbol * WIDTH
        branch = int64(lane_sum(select(load(tree, node) <= rest, 1, 0))) - 1
        rest -= tree[uint64(node + branch)]
        symbol = symbol * WIDTH + branch
    return symbol, point - rest
