"""Context-tree weighting over Krichevsky-Trofimov estimators (Willems, Shtarkov and Tjalkens).

A tree is a (node, 3) array in heap order. A node holds its counts of zeros and ones, and the ratio of the probability
that its own estimator gave its bits so far to the probability that its children gave them.
"""

import numpy as np

from voxkit.entropy.arithmetic import BIT_SCALE
from voxkit.entropy.binary_coder import Stream, code_with_probability
from voxkit.kernels.calls import stay_a_call
from voxkit.kernels.jit import inline, int64, kernel, uint64

_RATIO = 2
_HALVE_AT = 64
_SUREST = 1024.0  # a bounded ratio lets a node change its mind when the statistics change


def new_trees(count: int, depth: int) -> np.ndarray:
    """The rows after the nodes are for notes along the path of one bit."""
    trees = np.zeros((count, (2 << depth) + depth + 1, 3))
    trees[:, :, _RATIO] = 1
    return trees


@inline
def _halve(tree: np.ndarray, node: int) -> None:
    for bit in range(2):
        tree[node, bit] = (int64(tree[node, bit]) + 1) >> 1


@inline
def halve_all(tree: np.ndarray, depth: int) -> None:
    for node in range(1, 2 << depth):
        _halve(tree, node)


@kernel
def code_weighted(stream: Stream, tree: np.ndarray, depth: int, context: int, bit: int) -> int:
    """A bit under a `context` of `depth` bits, the most telling one highest. Depth 0 is one adaptive estimator."""
    stay_a_call()
    leaf, notes, mixed = (1 << depth) + context, 2 << depth, 0.0
    for up in range(depth + 1):
        node, note = uint64(leaf >> up), uint64(notes + up)
        own = (tree[node, 0] + 0.5) / (tree[node, 0] + tree[node, 1] + 1)
        tree[note, 0], tree[note, 1] = own, mixed
        mixed += (own - mixed) * (tree[node, _RATIO] / (tree[node, _RATIO] + 1) if up else 1.0)
    bit = code_with_probability(stream, int64(mixed * BIT_SCALE), bit)
    for up in range(depth + 1):
        node, note = uint64(leaf >> up), uint64(notes + up)
        if up:
            ratio = tree[node, _RATIO] * (bit - tree[note, 0]) / (bit - tree[note, 1])
            tree[node, _RATIO] = min(max(ratio, 1 / _SUREST), _SUREST)
        tree[node, bit] += 1
        if tree[node, bit] >= _HALVE_AT:
            _halve(tree, node)
    return bit
