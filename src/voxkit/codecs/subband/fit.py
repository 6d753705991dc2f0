"""Fitting a brick's model to what the writer tallied."""

import dataclasses
import functools
import math
from typing import TypeAlias

import numpy as np

from voxkit.codecs.subband.model import (
    CENTRE_STEPS,
    LARGEST_LEAN,
    LARGEST_ROOT,
    MOST_ODDS,
    RUNS,
    SCALES,
    USUAL_ODDS,
    USUAL_ROOTS,
    USUAL_SCALES,
    USUAL_SHAPE,
    WEIGHT_ROOT,
    SymbolModel,
    chances_by_odds,
    distributions,
)
from voxkit.codecs.subband.neighbours import (
    CONTEXTS,
    FEATURES,
    LEAST_EXPECTED,
    LEVELS,
    PLAIN_TOKENS,
    ROWS,
    SIGN_BITS,
    TOKENS,
)
from voxkit.entropy.logarithm import log2
from voxkit.entropy.range_coder import CERTAIN, CHANCE_BITS
from voxkit.kernels.calls import stay_a_call
from voxkit.kernels.jit import kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import lane_sum, load, splat, store
from voxkit.kernels.scratch import scratch

Tallies: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_BIT = 256  # costs are whole numbers, so that their sums do not depend on the order
_EXAMPLES = 1024  # rows for each set of weights
_ROUNDS = 8
_PLAIN = SymbolModel.usual(False, 1)


class Tally:
    """What writing some units has seen. Only one `with_examples` may be in use on a thread."""

    def __init__(self, modes: int, with_examples: bool = False) -> None:
        self.bits, self.tokens = np.zeros((CONTEXTS, 2), np.int64), np.zeros((ROWS, TOKENS), np.int64)
        self.signs = np.zeros((modes, 3, 2, 2), np.int64)
        self.misses = np.zeros((2, 8))  # by twice the magnitude: the count, and the summed error
        shape = (2, LEVELS, _EXAMPLES * with_examples, (FEATURES + 1) * WIDTH)
        self.examples = scratch("subband examples", math.prod(shape), np.float32).reshape(shape)
        self.example_counts = np.zeros((2, LEVELS), np.int64)

    def arrays(self, mode: int, kind: int) -> Tallies:
        return self.bits, self.tokens, self.signs[mode], self.misses, self.examples[kind], self.example_counts[kind]


@functools.cache
def _costs() -> np.ndarray:
    """Of each part of `CERTAIN`."""
    return np.rint((CHANCE_BITS - log2(np.arange(CERTAIN + 1).clip(1))) * _BIT).astype(np.int32)


def _bit_costs(chances: np.ndarray) -> np.ndarray:
    return _costs()[np.stack([chances, CERTAIN - chances], axis=-1)]


def modelled_bytes(model: SymbolModel, tally: Tally) -> float:
    """Of the symbols whose chances `fit_distributions` sets."""
    tokens = _costs()[np.diff(model.starts)] * tally.tokens[: len(model.starts), 1:]
    return int((_bit_costs(model.chances) * tally.bits).sum() + tokens.sum()) / (8 * _BIT)


@functools.lru_cache(4)
def index_bits(model: SymbolModel) -> np.ndarray:
    """(context, index): the bits of each plain index, with its sign."""
    flags = _bit_costs(model.chances[: len(model.starts)])
    tokens = _costs()[np.diff(model.starts[:, :PLAIN_TOKENS])] + flags[:, 1:] + _BIT
    return (np.hstack([flags[:, :1], tokens]) / _BIT).astype(np.float32)


@functools.lru_cache(4)
def index_slopes(model: SymbolModel) -> np.ndarray:
    """(class, index): about the bits that the next index of a plain quantizer takes more."""
    slopes = np.diff(index_bits(_PLAIN if model.trellis else model), append=np.float32(0)).clip(0)
    slopes[:, 1:] = slopes[:, 1:].clip(0, 3)  # the tails of sparse classes are fitted to few values
    return slopes


def fit_neighbours(model: SymbolModel, tally: Tally) -> SymbolModel:
    weights, sums = np.square(USUAL_ROOTS / WEIGHT_ROOT).astype(np.float32), np.empty((2, FEATURES, WIDTH), np.float32)
    for at in np.ndindex(2, LEVELS):
        _fit_weights(tally.examples[at][: tally.example_counts[at]], weights[at].copy(), weights[at], sums)
    agreement, count = np.moveaxis(tally.signs, -1, 0)
    leans = np.rint(agreement / (count + 64) * (1 << SIGN_BITS - 1)).clip(-LARGEST_LEAN, LARGEST_LEAN)
    roots = np.rint(np.sqrt(weights) * WEIGHT_ROOT).clip(0, LARGEST_ROOT)
    return dataclasses.replace(model, roots=roots.astype(np.int64), leans=leans.astype(np.int64))


@kernel
def _fit_weights(examples: np.ndarray, usual: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """Multiplicative steps toward the most likely weights, for geometric magnitudes. Few examples leave the usual."""
    for _ in range(_ROUNDS):
        for at in range(0, sums.size, WIDTH):
            store(sums, at, splat(0.0))
        for row in range(0, examples.size, (FEATURES + 1) * WIDTH):
            expected = splat(LEAST_EXPECTED)
            for feature in range(FEATURES):
                expected += load(examples, row + feature * WIDTH) * weights[feature]
            share = 1.0 / (expected + 1.0)
            seen = share * load(examples, row + FEATURES * WIDTH) / expected
            for at in range(0, FEATURES * WIDTH, WIDTH):
                value = load(examples, row + at)
                store(sums, at, load(sums, at) + value * seen)
                store(sums, at + FEATURES * WIDTH, load(sums, at + FEATURES * WIDTH) + value * share)
        for feature in range(FEATURES):
            seen_total = lane_sum(load(sums, feature * WIDTH)) * weights[feature] + 2.0
            ratio = seen_total / (lane_sum(load(sums, (FEATURES + feature) * WIDTH)) + 2.0 / usual[feature])
            weights[feature] = ratio * np.sqrt(min(ratio / weights[feature], 2.0))  # half a step more is faster


def fit_centres(model: SymbolModel, tally: Tally) -> SymbolModel:
    counts, sums = tally.misses[:, 1:]
    return dataclasses.replace(model, centres=np.rint(sums / (counts + 1) * CENTRE_STEPS).clip(-127, 127)[None])


@functools.cache
def _token_costs(odd: int) -> np.ndarray:
    """(token, shape, scale)."""
    return np.ascontiguousarray(_costs()[np.diff(distributions(odd), prepend=0)].T)


@functools.cache
def _change_costs() -> np.ndarray:
    """About what the head takes for a change of each size."""
    return np.rint(2 * _BIT * log2(1 + np.arange(8 * SCALES))).astype(np.int64)


def fit_distributions(model: SymbolModel, tally: Tally) -> SymbolModel:
    odds, scales, shapes = USUAL_ODDS + MOST_ODDS, USUAL_SCALES.copy(), np.full(ROWS, USUAL_SHAPE)
    by_odds, totals = np.ascontiguousarray(_bit_costs(chances_by_odds()).T[:, None]), np.empty(2 * SCALES, np.int64)
    for run in RUNS:
        _choose(tally.bits[run], by_odds, _change_costs(), odds[run], np.zeros(SCALES, np.int64), totals)
    for odd, run in enumerate(RUNS[: 1 + model.trellis]):
        _choose(tally.tokens[run], _token_costs(odd), _change_costs(), scales[run], shapes[run], totals)
    return dataclasses.replace(model, odds=odds - MOST_ODDS, scales=scales, shapes=shapes)


@kernel
def _choose(
    counts: np.ndarray, costs: np.ndarray, stating: np.ndarray, sizes: np.ndarray, kinds: np.ndarray, totals: np.ndarray
) -> None:
    """Context by context, the distribution that takes the fewest bits, with those that it takes to state it.

    `costs` is (symbol, kind, size). `sizes` and `kinds` come as the usual, and keep each change for later contexts.
    """
    stay_a_call()
    grown = turned = 0
    for context in range(len(counts)):
        size, kind, least, seen = sizes[context] + grown, kinds[context] + turned, 1 << 62, 0
        for count in counts[context]:
            seen += count
        for other in range(costs.shape[1] if seen else 0):
            for choice in range(costs.shape[2]):
                totals[choice] = stating[abs(choice - size)] + stating[abs(other - kind)]
            for symbol in range(len(costs)):
                count, own = counts[context, symbol], costs[symbol, other]
                for choice in range(own.size if count else 0):
                    totals[uint64(choice)] += count * own[uint64(choice)]
            for choice in range(costs.shape[2]):
                if totals[choice] < least:
                    least, grown, turned = totals[choice], choice - sizes[context], other - kinds[context]
        sizes[context] += grown
        kinds[context] += turned
