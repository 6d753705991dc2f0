"""What the encoder and the decoder compute for each voxel, in integers and in the same way."""

from typing import NamedTuple

import numpy as np

from voxkit.codecs.predict.layout import NORTH, PREVIOUS, WEST, Layout, Tap
from voxkit.kernels.jit import inline, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, float_bits, load, lookup8, select, splat, sqrt, store, to_float, to_int

CLASSES = 8  # of activity, each with weights of its own
WEIGHT_BITS, SPREAD_BITS = 12, 10

NEAR = (WEST, NORTH, PREVIOUS, (0, 0, -1, 1), (0, 0, -1, -1), (0, 0, -2, 0), (0, -1, 1, 0), (0, -1, 0, 1))
ERROR_TAPS: tuple[Tap, ...] = (
    *((-1, 0, 0, 0), (0, -1, -1, 0), (0, -1, 1, 0), (0, -1, 0, -1), (0, -1, 0, 1), PREVIOUS),
    *((0, 0, -2, 0), (0, 0, -1, 2), (0, 0, -1, 1), (0, 0, -1, -1), NORTH, (0, 0, 0, -2), WEST),
)
SPREAD_TERMS = 4  # before the errors: a constant, the activity, the distance to west and north, the brightness

PLAIN, FRINGE, EDGE, INSIDE, FLAT = range(5)  # kinds of neighbourhood; the middle three have background in them
PLAIN_CONTEXTS, KIND_CONTEXTS = 124, 32
CONTEXTS = PLAIN_CONTEXTS + 4 * KIND_CONTEXTS
TOKENS = 129  # token 0 is the expected value of a neighbourhood that is not plain


class Tables(NamedTuple):
    """One channel's model as the kernels read it. Offsets are into the work array."""

    near: np.ndarray  # (place, len(NEAR))
    thresholds: np.ndarray  # (CLASSES - 1,)
    taps: np.ndarray
    weights: np.ndarray  # (place, 1 + tap, class); the constant comes first
    error_taps: np.ndarray
    spread_weights: np.ndarray  # (place, SPREAD_TERMS + error tap, class)
    top: int  # the largest symbol
    background: int  # a symbol that fills whole areas, or -1
    flat: bool  # whether equal neighbours have contexts of their own


@inline
def begin_channel(work: np.ndarray, start: int, tables: Tables) -> None:
    """The first voxel has no neighbour, so it is given one."""
    store(work, start - WIDTH, splat(max(tables.background, 0)))


@inline
def _near(work: np.ndarray, at: int, place: int, tables: Tables, which: int) -> Lanes:
    return load(work, at + tables.near[uint64(place), which])


@inline
def activity_at(work: np.ndarray, at: int, place: int, tables: Tables) -> Lanes:
    """Leaves out west, the voxel decoded last, so that the CPU can start on a voxel before that one is done."""
    north, previous = _near(work, at, place, tables, 1), _near(work, at, place, tables, 2)
    total = abs(north - _near(work, at, place, tables, 3)) + abs(north - _near(work, at, place, tables, 4))
    total += abs(north - _near(work, at, place, tables, 5))
    total += abs(previous - _near(work, at, place, tables, 6)) + abs(previous - _near(work, at, place, tables, 7))
    return total


@inline
def class_of(activity: Lanes, tables: Tables) -> Lanes:
    found = splat(0)
    for index in range(CLASSES - 1):
        found = select(activity > tables.thresholds[index], index + 1, found)
    return found


@inline
def predict(work: np.ndarray, at: int, place: int, classes: Lanes, tables: Tables) -> Lanes:
    """The prediction in sixteenths. Sums may wrap on the way; they wrap alike everywhere."""
    taps, weights = tables.taps, tables.weights
    start = place * (taps.size + 1) * CLASSES
    total = lookup8(weights, start, classes) << (WEIGHT_BITS - 4)
    for tap in range(taps.size):
        total += lookup8(weights, start + (tap + 1) * CLASSES, classes) * load(work, at + taps[tap])
    return min(max(total >> (WEIGHT_BITS - 4), 0), tables.top << 4)


@inline
def kind_at(work: np.ndarray, at: int, place: int, tables: Tables) -> tuple[Lanes, Lanes]:
    """The kind of neighbourhood, and the value that token 0 stands for."""
    west, background = _near(work, at, place, tables, 0), tables.background
    if background < 0 and not tables.flat:
        return splat(PLAIN), west
    north, previous = _near(work, at, place, tables, 1), _near(work, at, place, tables, 2)
    count = select(north == background, 1, 0) + select(previous == background, 1, 0)
    count += select(_near(work, at, place, tables, 3) == background, 1, 0) + select(west == background, 1, 0)
    flat = (west == north) & (west == previous) & (count == 0) & tables.flat
    return select(flat, FLAT, select(count > 1, count - 1, count)), select(flat, west, background)


@inline
def spread_terms(work: np.ndarray, at: int, place: int, prediction: Lanes, tables: Tables) -> tuple[Lanes, Lanes]:
    level = prediction >> 4
    distance = abs(level - _near(work, at, place, tables, 0)) + abs(level - _near(work, at, place, tables, 1))
    # Shot noise grows with the root of the brightness. Below 2²² this float root, cut off, is the integer root.
    return distance, to_int(sqrt(to_float(prediction << 2)))


@inline
def context_at(
    work: np.ndarray, at: int, place: int, activity: Lanes, classes: Lanes, prediction: Lanes, kind: Lanes, t: Tables
) -> Lanes:
    """The context: the kind, the error to expect in quarter octaves, and where that is small the fraction."""
    taps, weights = t.error_taps, t.spread_weights
    start = place * (taps.size + SPREAD_TERMS) * CLASSES
    total = (lookup8(weights, start, classes) << (SPREAD_BITS - 2)) + lookup8(weights, start + 8, classes) * activity
    for tap in range(taps.size):
        total += lookup8(weights, start + (tap + SPREAD_TERMS) * CLASSES, classes) * load(work, at + taps[tap])
    distance, brightness = spread_terms(work, at, place, prediction, t)
    total += lookup8(weights, start + 16, classes) * distance + lookup8(weights, start + 24, classes) * brightness
    step = _quarter_octaves(min(max(total >> (SPREAD_BITS - 2), 4), (1 << 18) - 1)) - 8
    plain = select(step < 20, (step << 2) + (((prediction + 8) >> 2) & 3), step + 60)
    return select(kind == PLAIN, plain, (kind << 5) + (step >> 1) + (PLAIN_CONTEXTS - KIND_CONTEXTS))


@inline
def _quarter_octaves(value: Lanes) -> Lanes:
    """Four times the position of the top bit, plus the two bits below it."""
    return (float_bits(to_float(value)) >> 21) - (127 << 2)


@inline
def to_token(residual: Lanes) -> tuple[Lanes, Lanes]:
    """The token and its raw bits. Magnitudes below 16 have a token each; larger ones share four to an octave."""
    sign = residual >> 31
    magnitude = residual ^ sign
    token = 2 * select(magnitude < 16, magnitude, _quarter_octaves(magnitude)) + 1 - sign
    return token, magnitude & ((1 << raw_bit_count(token)) - 1)


@inline
def raw_bit_count(token: Lanes) -> Lanes:
    return select(token > 32, ((token - 1) >> 3) - 2, 0)


@inline
def from_token(token: Lanes, count: Lanes, bits: Lanes) -> Lanes:
    bucket = (token - 1) >> 1
    return select(token > 32, ((4 + (bucket & 3)) << count) + bits, bucket) ^ -((token - 1) & 1)


@inline
def error_of(value: Lanes, prediction: Lanes) -> Lanes:
    """In eighths."""
    return min(abs((value << 4) - prediction) >> 1, 0xFFFF)


@inline
def settle(work: np.ndarray, at: int, lanes: Lanes, inside: Lanes, in_width: Lanes, layout: Layout) -> None:
    """Store `lanes`. A cube that ends before `at` repeats its edge instead."""
    store(work, at, select(inside, lanes, select(in_width, load(work, at - layout.row), load(work, at - WIDTH))))
