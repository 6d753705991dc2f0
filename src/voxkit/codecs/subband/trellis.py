"""Trellis-coded quantization: the Viterbi search for a unit's indices, with one column of a band to a lane."""

import numpy as np

from voxkit.codecs.subband.neighbours import (
    CLASSES,
    FEEDBACK,
    PARITY_FEED,
    PLAIN_TOKENS,
    START,
    STATES,
    STOP,
    classes_of,
)
from voxkit.codecs.subband.writer import sizes_at, source_of
from voxkit.kernels.gather import gather
from voxkit.kernels.jit import inline, kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, lane_numbers, load, select, splat, store, to_float, to_int

PATH = STATES * WIDTH  # the entries of `paths` for one row


@inline
def _cost(sizes: Lanes, index: Lanes, odd: int, rows: Lanes, rates: np.ndarray) -> Lanes:
    """Beyond the plain tokens, neighbouring indices cost much the same."""
    error = sizes - max(to_float(index) - 0.5 * odd, 0.0)
    return error * error + gather(rates, rows + odd * CLASSES * PLAIN_TOKENS + min(index, PLAIN_TOKENS - 1))


@kernel
def search(
    table: np.ndarray,
    corners: np.ndarray,
    coefficients: np.ndarray,
    scale: float,
    expectations: np.ndarray,
    rates: np.ndarray,
    chosen: np.ndarray,
    paths: np.ndarray,
    costs: np.ndarray,
) -> None:
    """`rates` is (quantizer, class, index), in squared steps. A band of which nothing is expected stays 0.

    For each row and state, `paths` keeps the index that led there. Its parity and the state tell the state before.
    """
    for number in range(len(table)):
        band = table[number]
        members, height = lane_numbers() < band[STOP + 2] - band[START + 2], band[STOP + 1] - band[START + 1]
        count, now = (band[STOP] - band[START]) * height, 0
        if expectations[source_of(corners, band, band[START], band[START + 1])] == 0:
            continue
        for state in range(STATES):
            store(costs, state * WIDTH, splat(1e30 if state else 0.0))
        for row in range(count):
            at = source_of(corners, band, band[START] + row // height, band[START + 1] + row % height)
            sizes = sizes_at(coefficients, at, scale)
            rows = max(classes_of(load(expectations, at)), 0) * PLAIN_TOKENS
            for odd in range(2):
                below = to_int(sizes + 0.5 * odd)
                even, uneven = below + (below & 1), below | 1
                even_cost, uneven_cost = _cost(sizes, even, odd, rows, rates), _cost(sizes, uneven, odd, rows, rates)
                zero_cost = _cost(sizes, splat(0), odd, rows, rates)
                even, even_cost = select(zero_cost < even_cost, 0, even), min(zero_cost, even_cost)
                for state in range(odd, STATES // 2, 2):  # it and the state four on lead to the same two
                    first, second = load(costs, now + state * WIDTH), load(costs, now + (state + 4) * WIDTH)
                    target = (state >> 1 ^ odd * FEEDBACK) * WIDTH
                    for _ in range(2):
                        by_even, by_uneven = first + even_cost, second + uneven_cost
                        store(costs, PATH - now + target, min(by_even, by_uneven))
                        store(paths, row * PATH + target, select(by_even < by_uneven, even, uneven))
                        first, second, target = second, first, target ^ PARITY_FEED * WIDTH
            now = PATH - now
        states, least = splat(0), load(costs, now)
        for state in range(1, STATES):
            cost = load(costs, now + state * WIDTH)
            states, least = select(cost < least, state, states), min(cost, least)
        for row in range(count - 1, -1, -1):
            at = source_of(corners, band, band[START] + row // height, band[START + 1] + row % height)
            indices = gather(paths, row * PATH + states * WIDTH + lane_numbers())
            store(chosen, at, select(members, indices, load(chosen, at)))
            states ^= (indices & 1) * PARITY_FEED
            states = (states ^ (states >> 2) * FEEDBACK) << 1 | states >> 2
