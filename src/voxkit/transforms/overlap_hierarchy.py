"""Zhang's rotating, overlapping hierarchy, in integers.

Along one axis, a parent is its middle child plus half of each outer child; neighbouring parents share an outer child.
An outer child is kept as its surprise: what it differs by from a quarter of its two parents. Layers halve x and y in
turn. The nodes of (channel, y, x) planes are listed from the roots down, each layer in C order.
"""

import math

import numpy as np

from voxkit.kernels.jit import inline, kernel


def layers(shape: tuple[int, ...]) -> list[tuple[int, int, int]]:
    """From the pixels up, each layer's shape as (before, along, after) the axis that it halves."""
    channels, height, width = shape
    found = []
    while height * width > 1:
        if width > 1:
            found.append((channels * height, width, 1))
            width //= 2
        if height > 1:
            found.append((channels, height, width))
            height //= 2
    return found


@inline
def _overlap(children: np.ndarray, line: int, parent: int, place: int) -> int:
    last = 2 * parent + 2 if 2 * parent + 2 < children.shape[1] else 2 * parent
    return (children[line, 2 * parent, place] + children[line, last, place]) >> 1


@inline
def _expected(parents: np.ndarray, line: int, child: int, place: int) -> int:
    right = min(child, parents.shape[1] - 1)
    return (parents[line, max(child - 1, 0), place] + parents[line, right, place] + 2) >> 2


@kernel
def _climb(children: np.ndarray, parents: np.ndarray, surprises: np.ndarray) -> None:
    for line in range(len(children)):
        for i in range(parents.shape[1]):
            for place in range(children.shape[2]):
                parents[line, i, place] = children[line, 2 * i + 1, place] + _overlap(children, line, i, place)
        for i in range(surprises.shape[1]):
            for place in range(children.shape[2]):
                surprises[line, i, place] = children[line, 2 * i, place] - _expected(parents, line, i, place)


@kernel
def _descend(children: np.ndarray, parents: np.ndarray, surprises: np.ndarray) -> None:
    for line in range(len(children)):
        for i in range(surprises.shape[1]):
            for place in range(children.shape[2]):
                children[line, 2 * i, place] = surprises[line, i, place] + _expected(parents, line, i, place)
        for i in range(parents.shape[1]):
            for place in range(children.shape[2]):
                children[line, 2 * i + 1, place] = parents[line, i, place] - _overlap(children, line, i, place)


@inline
def _curvature(parents: np.ndarray, line: int, child: int, place: int) -> int:
    last = parents.shape[1] - 1
    inner = parents[line, max(child - 1, 0), place] + parents[line, min(child, last), place]
    return (inner - parents[line, max(child - 2, 0), place] - parents[line, min(child + 1, last), place] + 8) >> 4


@kernel
def _guess(parents: np.ndarray, surprises: np.ndarray, limits: np.ndarray, excess: np.ndarray, out: np.ndarray) -> None:
    """Put in place of each 0 what the parents' curvature and the known surprises next to it suggest.

    `excess` starts as zeros, with a border of one along each axis but a last one of length 1.
    """
    lines, count, places = surprises.shape
    for line in range(lines):
        for i in range(count):
            for place in range(places):
                out[line, i, place] = _curvature(parents, line, i, place)
                if surprises[line, i, place]:
                    excess[line + 1, i + 1, place + (places > 1)] = surprises[line, i, place] - out[line, i, place]
    down, right = (1, 0) if places == 1 else (0, 1)
    for line in range(lines):
        for i in range(count):
            for place in range(places):
                y, x, limit = line + 1, place + right, limits[line, i, place]
                across = excess[y - down, i + 1, x - right] + excess[y + down, i + 1, x + right]
                guess = out[line, i, place] + ((3 * across - 5 * (excess[y, i, x] + excess[y, i + 2, x]) + 8) >> 4)
                out[line, i, place] = surprises[line, i, place] or min(max(guess, -limit), limit)


def _surprises(nodes: np.ndarray, layer: tuple[int, int, int]) -> np.ndarray:
    before, along, after = layer
    return nodes[before * (along // 2) * after : math.prod(layer)].reshape(before, -1, after)


def decompose(planes: np.ndarray) -> np.ndarray:
    values = np.ascontiguousarray(planes, np.int64)
    nodes = np.empty(values.size, np.int64)
    for layer in layers(planes.shape):
        parents = np.empty((layer[0], layer[1] // 2, layer[2]), np.int64)
        _climb(values.reshape(layer), parents, _surprises(nodes, layer))
        values = parents
    nodes[: len(planes)] = values.ravel()
    return nodes


def recompose(nodes: np.ndarray, shape: tuple[int, ...], limits: np.ndarray | None = None) -> np.ndarray:
    """With `limits`, a surprise of 0 stands for an unknown one, which is guessed up to its limit.

    Left at 0 they would give a spiky picture, as the hierarchy smooths on the way up and not on the way down.
    """
    values = nodes[: shape[0]]
    for layer in reversed(layers(shape)):
        children, parents = np.empty(layer, np.int64), values.reshape(layer[0], -1, layer[2])
        surprises = known = _surprises(nodes, layer)
        if limits is not None:
            excess = np.zeros((layer[0] + 2, known.shape[1] + 2, layer[2] + 2 * (layer[2] > 1)), np.int64)
            surprises = np.empty_like(known)
            _guess(parents, known, _surprises(limits, layer), excess, surprises)
        _descend(children, parents, surprises)
        values = children
    return values.reshape(shape)
