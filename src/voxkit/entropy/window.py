"""Arithmetic coding under the frequencies of a sliding window of recent symbols (Nový 7.8).

A symbol's frequency is 1, plus `weight` for each time that it is in the window. After `RUN_START` equal symbols the
rest of their run is coded as a number, and stays out of the window.
"""

from typing import NamedTuple

import numpy as np

from voxkit.entropy import arithmetic, cumulative
from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.kernels.scratch import scratch

RUN_START = 4
SHORTEST_WINDOW, WINDOWS, WEIGHTS = 256, 7, 4  # windows double, up to 16384; weights are 1, 4, 16 and 64
LONGEST = 1 << 15
_LOG_STEPS = 1 << 12


class WindowWorkspace(NamedTuple):
    coder: np.ndarray
    tree: np.ndarray
    starts: np.ndarray
    counts: np.ndarray
    coded: np.ndarray  # the symbols that have entered the window
    zeros: np.ndarray
    logs: np.ndarray


def _log_table() -> np.ndarray:
    """256 × log₂, from a float's exponent and a parabola through its mantissa: no library call that CPUs differ on."""
    mantissa, exponent = np.frexp(np.arange(_LOG_STEPS).clip(1))
    fraction = 2 * mantissa - 1
    return np.rint(256 * (exponent - 1 + fraction * (1.3466 - 0.3466 * fraction))).astype(np.int32)


_LOGS = _log_table()


def new_workspace() -> WindowWorkspace:
    tree, counts = scratch("tree", cumulative.TREE_SIZE, np.int32), scratch("window counts", 1 << 16, np.int32)
    coder, starts = np.zeros(arithmetic.STATE_SIZE, np.int64), np.zeros(cumulative.STARTS_SIZE, np.int64)
    zeros = np.zeros(arithmetic.NUMBER_BITS, np.int32)
    return WindowWorkspace(coder, tree, starts, counts, scratch("window", LONGEST, np.uint16), zeros, _LOGS)


@inline
def _log(value: int, logs: np.ndarray) -> int:
    if value < _LOG_STEPS:
        return int64(logs[uint64(value)])
    return logs[uint64(value >> 5)] + 1280 if value < _LOG_STEPS << 5 else logs[uint64(value >> 10)] + 2560


@kernel
def _cost(coded: np.ndarray, alphabet: int, window: int, weight: int, counts: np.ndarray, logs: np.ndarray) -> int:
    for symbol in range(alphabet):
        counts[symbol] = 1
    cost, filled = 0, min(window, coded.size)
    for index in range(filled):
        cost += _log(alphabet + index * weight, logs) - _log(counts[coded[index]], logs)
        counts[coded[index]] += weight
    for index in range(filled, coded.size):
        symbol = coded[uint64(index)]
        cost -= _log(counts[symbol], logs)
        counts[symbol] += weight
        counts[coded[uint64(index - window)]] -= weight
    return cost + (coded.size - filled) * _log(alphabet + window * weight, logs)


@kernel
def _search(symbols: np.ndarray, alphabet: int, workspace: WindowWorkspace) -> tuple[int, int]:
    """The cheapest window, then the cheapest weight for it, as exponents."""
    count, run = 0, 0
    for index in range(symbols.size):
        run = run + 1 if index and symbols[index] == symbols[index - 1] else 1
        if run <= RUN_START:
            workspace.coded[count] = symbols[index]
            count += 1
    best, least = (0, 1), 1 << 62
    for trial in range(WINDOWS + WEIGHTS):
        window, weight = (trial, 1) if trial < WINDOWS else (best[0], trial - WINDOWS)
        cost = _cost(
            workspace.coded[:count],
            alphabet,
            SHORTEST_WINDOW << window,
            1 << 2 * weight,
            workspace.counts,
            workspace.logs,
        )
        if cost < least:
            best, least = (window, weight), cost
    return best


@inline
def _reset(workspace: WindowWorkspace, alphabet: int) -> None:
    cumulative.init_tree(workspace.tree, workspace.starts, alphabet)
    for symbol in range(alphabet):
        workspace.counts[symbol] = 1
    for index in range(workspace.zeros.size):
        workspace.zeros[index] = arithmetic.BIT_SCALE // 2


@inline
def _slide(workspace: WindowWorkspace, count: int, symbol: int, window: int, weight: int) -> None:
    workspace.coded[uint64(count)] = symbol
    workspace.counts[uint64(symbol)] += weight
    cumulative.change(workspace.tree, workspace.starts, symbol, weight)
    if count >= window:
        oldest = workspace.coded[uint64(count - window)]
        workspace.counts[oldest] -= weight
        cumulative.change(workspace.tree, workspace.starts, int64(oldest), -weight)


@kernel
def encode(symbols: np.ndarray, alphabet: int, workspace: WindowWorkspace, data: np.ndarray) -> None:
    """Add at most `LONGEST` symbols to the stream that `workspace.coder` is writing."""
    exponent, power = _search(symbols, alphabet, workspace)
    arithmetic.encode_range(workspace.coder, data, exponent * WEIGHTS + power, 1, WINDOWS * WEIGHTS)
    window, weight = SHORTEST_WINDOW << exponent, 1 << 2 * power
    _reset(workspace, alphabet)
    index, count, run, before = 0, 0, 0, -1
    while index < symbols.size:
        symbol = int64(symbols[index])
        start, total = (
            cumulative.sum_below(workspace.tree, workspace.starts, symbol),
            alphabet + min(count, window) * weight,
        )
        arithmetic.encode_range(workspace.coder, data, start, workspace.counts[symbol], total)
        _slide(workspace, count, symbol, window, weight)
        index, count, run, before = index + 1, count + 1, run + 1 if symbol == before else 1, symbol
        if run == RUN_START:
            first = index
            while index < symbols.size and symbols[index] == symbol:
                index += 1
            arithmetic.encode_number(workspace.coder, data, workspace.zeros, 0, index - first)


@kernel
def decode(symbols: np.ndarray, alphabet: int, workspace: WindowWorkspace, data: np.ndarray) -> bool:
    """Fill `symbols` from the stream that `workspace.coder` is reading. False if a run does not fit."""
    choice = arithmetic.peek(workspace.coder, WINDOWS * WEIGHTS)
    arithmetic.consume(workspace.coder, data, choice, 1)
    window, weight = SHORTEST_WINDOW << (choice // WEIGHTS), 1 << 2 * (choice % WEIGHTS)
    _reset(workspace, alphabet)
    index, count, run, before = 0, 0, 0, -1
    while index < symbols.size:
        point = arithmetic.peek(workspace.coder, alphabet + min(count, window) * weight)
        symbol, start = cumulative.find(workspace.tree, workspace.starts, point)
        arithmetic.consume(workspace.coder, data, start, workspace.counts[uint64(symbol)])
        _slide(workspace, count, symbol, window, weight)
        symbols[uint64(index)] = symbol
        index, count, run, before = index + 1, count + 1, run + 1 if symbol == before else 1, symbol
        if run == RUN_START:
            stop = index + arithmetic.decode_number(workspace.coder, data, workspace.zeros, 0)
            if stop > symbols.size:
                return False
            for at in range(index, stop):
                symbols[uint64(at)] = symbol
            index = stop
    return True
