"""What the encoder and the decoder compute for each voxel, in integers and in the same way.

A row takes two steps. All that rests on earlier rows is summed for the whole row at once, its even and its odd
voxels on the lanes. What rests on the two voxels to the west is added afterwards: in the decoder, for sixteen cubes.
"""

from typing import NamedTuple

import numpy as np

from voxkit.codecs.predict.layout import BIAS, WEIGHT_BITS, Tap
from voxkit.kernels.jit import inline, uint64
from voxkit.kernels.lanes import (
    Lanes,
    float_bits,
    float_from_bits,
    lookup4,
    lookup8,
    select,
    splat,
    to_float,
    to_int,
)
from voxkit.kernels.pairs import add_pairs, distance_of_pairs, dot_pairs, equal_pairs, load_pairs, pair_up

CLASSES = 4  # of activity, each with weights of its own; AVX2 picks one of four weights far sooner than one of eight
SPREAD_BITS = 10
LARGEST_SHORT = 0x7FFF

# A model takes the first few of these pairs of errors, and one from the channel before if there is one.
ERROR_PAIRS: tuple[Tap, ...] = (
    *((0, 0, -1, -1), (0, -1, 0, 0), (0, 0, -1, 1), (0, -1, 1, -1), (0, 0, -2, 0), (0, -1, -1, -1)),
    *((0, -1, 0, -2), (0, 0, -2, -2), (0, -1, 1, 1), (0, -2, 0, 0), (0, 0, -3, -1), (0, -1, -1, 1)),
)
EARLIER_ERRORS = (-1, 0, 0, 0)
SPREAD_TERMS = 3  # before the errors: a constant, the activity and the brightness

LEVEL = 5  # the setting of a voxel whose north and previous are equal; 0 to 3 count background among its neighbours
STEPS, FINE_STEPS = 64, 13  # of the expected error; in the first few the fraction of the prediction matters
PLAIN_CONTEXTS, KIND_CONTEXTS = STEPS + 3 * FINE_STEPS, STEPS // 2
CONTEXTS = PLAIN_CONTEXTS + 4 * KIND_CONTEXTS
TOKENS = 129  # token 0 is the expected value of a neighbourhood that is not plain
# By setting, plus 1 where west has the expected value: the first context of that kind, or 0 for a plain voxel.
KIND_STARTS = np.array(
    [0 if k < 0 else PLAIN_CONTEXTS + k * KIND_CONTEXTS for k in (-1, 0, 0, 1, 2, -1, 3, -1)], np.int32
)

_ONES = 0x10001


class PredictorTables(NamedTuple):
    """One channel's model as the kernels read it. Offsets are into the work array, and weights come in pairs."""

    near: np.ndarray  # (place, 4): north, the row above that, previous and the row below that, or their stand-ins
    thresholds: tuple[int, ...]  # of activity, between the classes
    pairs: np.ndarray
    weights: np.ndarray  # (place, 2 + pair, class): the constant and the west pair come first
    error_pairs: np.ndarray
    spread_weights: np.ndarray  # (place, 3 + pair, class): first the constant, activity and brightness, west
    kind_starts: np.ndarray
    top: int  # the largest symbol
    background: int  # a symbol that fills whole areas, or -1
    flat: bool  # whether equal neighbours have contexts of their own


@inline
def halves(pairs: Lanes) -> tuple[Lanes, Lanes]:
    """Of pairs that are not negative."""
    return pairs & 0xFFFF, pairs >> 16


@inline
def _weight(weights: np.ndarray, term: int, classes: Lanes) -> Lanes:
    return lookup4(weights, term * CLASSES, classes)


@inline
def _near(at: int, place: int, tables: PredictorTables, which: int) -> int:
    return at + tables.near[uint64(place), which]


@inline
def activity_of(work: np.ndarray, at: int, place: int, tables: PredictorTables) -> Lanes:
    """As pairs."""
    north, previous = _near(at, place, tables, 0), _near(at, place, tables, 2)
    above, before = load_pairs(work, north), load_pairs(work, previous)
    total = distance_of_pairs(above, load_pairs(work, north - 1))
    total = add_pairs(total, distance_of_pairs(above, load_pairs(work, north + 1)))
    total = add_pairs(total, distance_of_pairs(above, load_pairs(work, _near(at, place, tables, 1))))
    total = add_pairs(total, distance_of_pairs(before, load_pairs(work, previous + 1)))
    total = add_pairs(total, distance_of_pairs(before, load_pairs(work, _near(at, place, tables, 3))))
    return total if place else splat(0)


@inline
def classes_of(activity: Lanes, tables: PredictorTables) -> tuple[Lanes, Lanes]:
    low, high = halves(activity)
    even = odd = splat(0)
    for index in range(len(tables.thresholds)):
        even -= select(low > tables.thresholds[index], -1, 0)
        odd -= select(high > tables.thresholds[index], -1, 0)
    return even, odd


@inline
def settings_of(work: np.ndarray, at: int, place: int, tables: PredictorTables) -> Lanes:
    """As pairs."""
    settings = splat(0)
    if place and (tables.background >= 0 or tables.flat):
        north = _near(at, place, tables, 0)
        above, before = load_pairs(work, north), load_pairs(work, _near(at, place, tables, 2))
        if tables.background >= 0:
            background = (tables.background ^ BIAS) * _ONES
            settings = (equal_pairs(above, background) & _ONES) + (equal_pairs(before, background) & _ONES)
            settings += equal_pairs(load_pairs(work, north + 1), background) & _ONES
        if tables.flat:
            settings |= equal_pairs(above, before) & equal_pairs(settings, 0) & (LEVEL * _ONES)
    return settings


@inline
def north_of(work: np.ndarray, at: int, place: int, tables: PredictorTables) -> Lanes:
    """As pairs. The first row of a cube, which has no row to stand in for north, sees its left margin."""
    return load_pairs(work, _near(at, place, tables, 0)) if place else splat((work[uint64(at - 1)] & 0xFFFF) * _ONES)


@inline
def brightness_of(work: np.ndarray, at: int, place: int, tables: PredictorTables) -> Lanes:
    """As pairs. Shot noise grows with the root of the brightness; halving a float's bits comes near enough to it."""
    if not place:
        return splat(0)
    north, previous = _near(at, place, tables, 0), _near(at, place, tables, 2)
    return pair_up(_root(work, north - 1, previous), _root(work, north, previous + 1))


@inline
def _root(work: np.ndarray, first: int, second: int) -> Lanes:
    total = dot_pairs(load_pairs(work, first), _ONES) + dot_pairs(load_pairs(work, second), _ONES) + 4 * BIAS
    return to_int(float_from_bits((float_bits(to_float(total)) >> 1) + (131 << 22)))


@inline
def _sum_pairs(
    work: np.ndarray, at: int, pairs: np.ndarray, weights: np.ndarray, first: int, classes: Lanes
) -> tuple[Lanes, Lanes]:
    even = odd = splat(0)
    for pair in range(pairs.size):
        even += dot_pairs(load_pairs(work, at + pairs[pair]), _weight(weights, first + pair, classes[0]))
        odd += dot_pairs(load_pairs(work, at + pairs[pair] + 1), _weight(weights, first + pair, classes[1]))
    return even, odd


@inline
def begin_prediction(work: np.ndarray, at: int, place: int, classes: Lanes, t: PredictorTables) -> tuple[Lanes, Lanes]:
    """Sums may wrap on the way; they wrap alike everywhere."""
    first = place * (t.pairs.size + 2)
    even, odd = _sum_pairs(work, at, t.pairs, t.weights, first + 2, classes)
    return even + _weight(t.weights, first, classes[0]), odd + _weight(t.weights, first, classes[1])


@inline
def finish_prediction(begun: Lanes, west: Lanes, place: int, classes: Lanes, t: PredictorTables) -> Lanes:
    """The prediction in sixteenths, less the bias. `west` is the pair of voxels before this one."""
    total = begun + dot_pairs(west, _weight(t.weights, place * (t.pairs.size + 2) + 1, classes))
    return clamp_prediction(total >> (WEIGHT_BITS - 4), t.top)


@inline
def clamp_prediction(prediction: Lanes, top: int) -> Lanes:
    return min(max(prediction, -BIAS << 4), (top - BIAS) << 4)


@inline
def begin_context(
    work: np.ndarray, at: int, place: int, activity: Lanes, classes: Lanes, t: PredictorTables
) -> tuple[Lanes, Lanes]:
    """For the even and the odd voxels: the spread so far, the setting and the class, in 27, 3 and 2 bits."""
    first = place * (t.error_pairs.size + 3)
    even, odd = _sum_pairs(work, at, t.error_pairs, t.spread_weights, first + 3, classes)
    brightness, settings = brightness_of(work, at, place, t), halves(settings_of(work, at, place, t) << 2)
    even = _with_terms(even, pair_up(activity, brightness), first, classes[0], t)
    odd = _with_terms(odd, pair_up(activity >> 16, brightness >> 16), first, classes[1], t)
    return even | settings[0], odd | settings[1]


@inline
def _with_terms(total: Lanes, terms: Lanes, first: int, classes: Lanes, t: PredictorTables) -> Lanes:
    total += _weight(t.spread_weights, first, classes)
    total += dot_pairs(terms, _weight(t.spread_weights, first + 1, classes))
    return min(max(total, 0), (1 << 26) - 1) << 5 | classes


@inline
def setting_of(begun: Lanes) -> Lanes:
    return (begun >> 2) & 7


@inline
def step_of(begun: Lanes, west_errors: Lanes, place: int, t: PredictorTables) -> Lanes:
    """The error to expect, in quarter octaves from an eighth."""
    weights = _weight(t.spread_weights, place * (t.error_pairs.size + 3) + 2, begun)
    spread = ((begun >> 5) + dot_pairs(west_errors, weights)) >> (SPREAD_BITS - 2)
    return quarter_octaves(min(max(spread, 4), (1 << 18) - 1)) - 8


@inline
def context_of(
    begun: Lanes, west: Lanes, north: Lanes, prediction: Lanes, step: Lanes, t: PredictorTables
) -> tuple[Lanes, Lanes]:
    """The context, and the value that token 0 stands for.

    A context tells the kind of voxel, the step, and where that is small the prediction's fraction.
    """
    context = min((step << 2) + (((prediction + 8) >> 2) & 3), max(step + 3 * FINE_STEPS, 4 * FINE_STEPS - 1))
    if t.background < 0 and not t.flat:
        return context, north
    kind_start, expected = kind_of(setting_of(begun), west, north, t)
    return select(kind_start == 0, context, kind_start + (step >> 1)), expected


@inline
def kind_of(setting: Lanes, west: Lanes, north: Lanes, tables: PredictorTables) -> tuple[Lanes, Lanes]:
    """The first context of the voxel's kind, or 0 for a plain voxel; and the value that such a kind expects."""
    expected = select(setting == LEVEL, north, tables.background - BIAS)
    return lookup8(tables.kind_starts, 0, setting - select(west >> 16 == expected, -1, 0)), expected


@inline
def quarter_octaves(value: Lanes) -> Lanes:
    """Four times the position of the top bit, plus the two bits below it."""
    return (float_bits(to_float(value)) >> 21) - (127 << 2)


@inline
def to_token(residual: Lanes) -> tuple[Lanes, Lanes]:
    """The token and its raw bits. Magnitudes below 16 have a token each; larger ones share four to an octave."""
    sign = residual >> 31
    magnitude = residual ^ sign
    token = 2 * select(magnitude < 16, magnitude, quarter_octaves(magnitude)) + 1 - sign
    return token, residual & ((1 << raw_bit_count(token)) - 1)


@inline
def raw_bit_count(token: Lanes) -> Lanes:
    return select(token > 32, ((token - 1) >> 3) - 2, 0)


def _meaning(token: int) -> int:
    """For the decoder's table: the residual above its raw bits, how many those are, and whether it is token 0."""
    bucket, count = (token - 1) >> 1, max(0, ((token - 1) >> 3) - 2) if token > 32 else 0
    return ((4 + bucket % 4 if count else bucket) ^ -(token % 2 == 0)) << 5 | count << 1 if token else 1


MEANINGS = np.array([_meaning(token) for token in range(TOKENS)])


@inline
def value_of(entry: Lanes, upcoming: Lanes, prediction: Lanes, expected: Lanes) -> tuple[Lanes, Lanes]:
    """A voxel from the table entry of its token, and how many of the `upcoming` bits it takes."""
    count = (entry >> 23) & 15
    value = ((prediction + 8) >> 4) + ((entry >> 27) << count) + (upcoming & ((1 << count) - 1))
    return select(entry << 9 < 0, expected, value), count


@inline
def error_of(value: Lanes, prediction: Lanes) -> Lanes:
    """In eighths."""
    return min(abs((value << 4) - prediction) >> 1, LARGEST_SHORT)
