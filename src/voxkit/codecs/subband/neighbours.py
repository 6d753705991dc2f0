"""What reader and writer know of a row of coefficients before it is coded.

They work in one flat float32 array with three cubes, each laid out as in `transforms.separable`: the quantized
values; room for the synthesis; and the magnitudes of the corner before, blurred and stretched along x.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from voxkit.entropy.range_coder import CERTAIN
from voxkit.kernels.calls import stay_a_call
from voxkit.kernels.jit import inline, int64, kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, float_bits, lane_numbers, load, lookup8, select, splat, store
from voxkit.transforms.separable import EDGE, PLANE, ROW, SIZE

f32: Callable[[Any], Any] = np.float32
Features: TypeAlias = tuple[Lanes, ...]

LEVELS = 4
# The columns of a band. Each of the first four has z, y and x. Neighbours before the floor lie elsewhere in space.
START, STOP, FLOOR, HIGH, SIBLINGS, LEVEL = 0, 3, 6, 9, 12, 14
VALUES, SPARE, PARENTS, WORK = (2 * ROW + cube * SIZE for cube in range(4))
# The parts of `slots`: a row's contexts, chances of plus, trellis states and indices, each with room past its end; and
# the plans of a slice's rows.
CONTEXT, PLUS, STATE, INDEX, PLANS = range(0, 10 * WIDTH, 2 * WIDTH)
_PLANNED = 8
SLOTS = PLANS + EDGE * _PLANNED
FEATURES = 10
NORTH, CONSTANT, WEST, FAR_WEST = 0, 7, 8, 9  # the last two lie in the row itself

CLASSES, CLASS_OF_ONE = 128, 36  # of an expected magnitude, four to an octave
LEAST_EXPECTED = 2.0**-9
# The binary contexts: whether a value is 0, by quantizer and class; whether a row is, by class; whether a band is, by
# level and the band before; and whether a slice of a band is, by level and the rows in use of the slice before.
ROWS, BANDS = 2 * CLASSES, 2 * CLASSES + CLASS_OF_ONE
SLICES, FIRST_SLICE = BANDS + 2 * LEVELS, 4
CONTEXTS = SLICES + 2 * (FIRST_SLICE + 1)
SPARSE = 1.0  # a row whose expected magnitudes sum to less says first whether it has any

TOKENS, PLAIN_TOKENS = 64, 8  # a token is a magnitude below 8, or else half an octave; 0 is not used
SIGN_BITS = 6
STATES, FEEDBACK, PARITY_FEED = 8, 5, 2  # Ungerboeck's trellis. Odd states use the second quantizer.


@kernel
def clear(work: np.ndarray, corners: np.ndarray, levels: int) -> None:
    """As far as those levels reach, or a synthesis from them reads."""
    last = max(levels, LEVELS - 1) - 1
    height = min(2 * corners[last - 1, 1], EDGE)  # a band's sibling may be smaller than itself
    for plane in range(VALUES, VALUES + corners[last, 0] * PLANE, PLANE):
        for at in range(plane - WIDTH, plane + height * ROW + WIDTH, WIDTH):
            store(work, at, splat(0.0))


@kernel
def stretch_parents(work: np.ndarray, corners: np.ndarray, parents: np.ndarray, steps: np.ndarray, level: int) -> None:
    """The first corner has no parents, but its first row, with the lowest frequencies, is marked as large."""
    corner, down, side = corners[max(level - 1, 0)], steps[0, 1], steps[0, 2]
    left, right = load(parents[level, 2], 0), load(parents[level, 2], WIDTH)
    for z in range(corner[0]):
        store(work, PARENTS + z * PLANE - WIDTH, splat(0.0))
        for y in range(corner[1]):
            row = z * PLANE + y * ROW
            at, first, second = VALUES + row, splat(8.0 if level == 0 and row == 0 else 0.0), splat(0.0)
            if level:
                above, below = at - down * ROW * (y >= down), at + down * ROW * (y + down < corner[1])
                across = abs(load(work, at - side)) + abs(load(work, at + side))
                along = abs(load(work, above)) + abs(load(work, below))
                store(work, SPARE, (abs(load(work, at)) * 2.0 + (across + along)) * 0.0625)
                first, second = _picked(work, left), _picked(work, right)
            store(work, PARENTS + row, first)
            store(work, PARENTS + row + WIDTH, second)
        store(work, PARENTS + z * PLANE + corner[1] * ROW, splat(0.0))


@inline
def _picked(work: np.ndarray, lanes: Lanes) -> Lanes:
    return select(lanes < 8, lookup8(work, SPARE, lanes), lookup8(work, SPARE + 8, lanes))


@inline
def place_of(band: np.ndarray, z: int, y: int) -> int:
    return VALUES + z * PLANE + y * ROW + band[START + 2]


@kernel
def _plan_rows(slots: np.ndarray, band: np.ndarray, parents: np.ndarray, steps: np.ndarray, deep: int, up: int) -> None:
    """For each y, how far its neighbours lie. Where one is missing, the nearest that there is stands in for it."""
    stay_a_call()
    for y in range(band[START + 1], band[STOP + 1]):
        down, parent = y - band[FLOOR + 1], parents[uint64(band[LEVEL]), 1, uint64(y)] * ROW
        north = -ROW if down else -PLANE if deep else up + parent - y * ROW
        back = near_back = below = -PLANE if deep else north
        if deep >= steps[0, 0]:
            near_back = -steps[0, 0] * PLANE
            below = near_back + steps[0, 1] * ROW * (y + steps[0, 1] < band[STOP + 1])
        plan = slots[uint64(PLANS + y * _PLANNED) :]
        plan[0], plan[1], plan[2] = north, -steps[1, 1] * ROW if down >= steps[1, 1] else north, back
        plan[3] = -steps[0, 1] * ROW if down >= steps[0, 1] else north
        plan[4], plan[5], plan[6] = near_back, below, parent


@inline
def plan_slice(
    slots: np.ndarray, band: np.ndarray, parents: np.ndarray, steps: np.ndarray, z: int, planned: int
) -> tuple[int, int, int]:
    """The depth that is now planned, and where y = 0 and its parents lie. Beyond the near step one plan serves."""
    deep, first = min(z - band[FLOOR], steps[0, 0]), place_of(band, z, int64(0))
    parent = PARENTS + parents[uint64(band[LEVEL]), 0, uint64(z)] * PLANE + band[START + 2]
    if deep != planned:
        _plan_rows(slots, band, parents, steps, deep, parent - first)
    return deep, first, parent


@inline
def _planned(slots: np.ndarray, y: int, column: int) -> int:
    return int64(slots[uint64(PLANS + y * _PLANNED + column)])


@inline
def features_of(
    work: np.ndarray, slots: np.ndarray, at: int, parents: int, y: int, side: int, siblings: tuple[int, int]
) -> Features:
    near_north, near_back, parent = (
        at + _planned(slots, y, 3),
        at + _planned(slots, y, 4),
        parents + _planned(slots, y, 6),
    )
    first, second = (at - siblings[0], at - siblings[1]) if siblings[0] else (parent, parent)
    return (
        abs(load(work, at + _planned(slots, y, 0))),
        abs(load(work, at + _planned(slots, y, 1))),
        abs(load(work, at + _planned(slots, y, 2))),
        abs(load(work, near_north - side)) + abs(load(work, near_north + side)),
        (abs(load(work, near_back - side)) + abs(load(work, near_back + side)))
        + abs(load(work, at + _planned(slots, y, 5))),
        load(work, parent),
        abs(load(work, first)) + abs(load(work, second)),
    )


@inline
def north_weights(w: np.ndarray, far: int) -> Lanes:
    """The row before also stands in for those west of the band."""
    return (select(lane_numbers() < 1, w[WEST], 0.0) + select(lane_numbers() < far, w[FAR_WEST], 0.0)) + w[NORTH]


@inline
def expected_from(f: Features, north: Lanes, w: np.ndarray) -> Lanes:
    """Without what the row's own values will add."""
    first = (f[1] * w[1] + f[2] * w[2]) + (f[4] * w[4] + f[5] * w[5])
    second = f[6] * w[6] + (w[CONSTANT] * f32(1 / 16) + f32(LEAST_EXPECTED))
    return (first + second) + (f[0] * north + f[3] * w[3])


@inline
def class_of(expected: float) -> int:
    return min((int64(f32(expected).view(np.int32)) >> 21) - (4 * 127 - CLASS_OF_ONE), CLASSES - 1)


@inline
def classes_of(expected: Lanes) -> Lanes:
    return min((float_bits(expected) >> 21) - (4 * 127 - CLASS_OF_ONE), CLASSES - 1)


@inline
def signs_of(values: Lanes) -> Lanes:
    return select(values > 0.0, 1, 0) - select(values < 0.0, 1, 0)


@inline
def signs_before(work: np.ndarray, band: np.ndarray, z: int, y: int) -> tuple[Lanes, Lanes]:
    """Along z and y. At the band's edge it is the row itself, which is still 0."""
    at = place_of(band, z, y)
    return signs_of(load(work, at - PLANE * (z > band[START]))), signs_of(load(work, at - ROW * (y > band[START + 1])))


@inline
def leans_of(band: np.ndarray, leans: np.ndarray) -> tuple[int, int, int]:
    return leans[0, uint64(band[HIGH])], leans[1, uint64(band[HIGH + 1])], leans[2, uint64(band[HIGH + 2])]


@inline
def start_row(
    line: np.ndarray, slots: np.ndarray, expected: Lanes, signs: tuple[Lanes, Lanes], leans: tuple[int, int, int]
) -> None:
    store(line, 0, expected)
    store(slots, CONTEXT, classes_of(expected) + (load(slots, STATE) & 1) * CLASSES)
    store(slots, PLUS, signs[0] * leans[0] + signs[1] * leans[1] + (1 << SIGN_BITS - 1))


@inline
def chance_of_plus(slots: np.ndarray, lane: int) -> int:
    return min(max(int64(slots[uint64(PLUS + lane)]), 2), (1 << SIGN_BITS) - 2)


@inline
def _raise(line: np.ndarray, slots: np.ndarray, lane: int, amount: float) -> None:
    line[uint64(lane)] = expected = line[uint64(lane)] + amount
    slots[uint64(CONTEXT + lane)] = class_of(expected) | slots[uint64(CONTEXT + lane)] & CLASSES


@inline
def put_value(
    work: np.ndarray,
    line: np.ndarray,
    slots: np.ndarray,
    at: int,
    lane: int,
    index: int,
    sign: int,
    onward: tuple[float, float, int, int],
) -> float:
    """Tell the rest of the row, and return the magnitude. `onward` is two weights, the far step, and the lean."""
    halves = 2 * index - (int64(slots[uint64(CONTEXT + lane)]) >= CLASSES)
    size = f32(halves) * f32(0.5)
    _raise(line, slots, lane + 1, size * onward[0])
    _raise(line, slots, lane + onward[2], size * onward[1])
    work[uint64(at + lane)] = size * f32(sign)
    slots[uint64(PLUS + lane + 1)] += sign * onward[3]
    return size


@inline
def chance_of_later(expected: float, rest: float) -> int:
    """That the value which a row has promised is not this one. `rest` is what is expected of those after it."""
    return min(int64(rest / (rest + expected) * f32(CERTAIN)) + 1, CERTAIN - 1)


@inline
def has_slice_flags(band: np.ndarray) -> bool:
    return bool(band[LEVEL] >= 2 and band[STOP] - band[START] > 1)


@inline
def slice_context(band: np.ndarray, z: int, used_rows: int) -> int:
    before = FIRST_SLICE if z == band[START] else min(used_rows, FIRST_SLICE - 1)
    return uint64(SLICES + (band[LEVEL] - 2) * (FIRST_SLICE + 1) + before)


@inline
def skip_slice(slots: np.ndarray, band: np.ndarray) -> None:
    """Take the trellis through its zeros."""
    states = load(slots, STATE)
    for _ in range(band[STOP + 1] - band[START + 1]):
        states = next_states(states, splat(0))
    store(slots, STATE, states)


@inline
def next_states(states: Lanes, parities: Lanes) -> Lanes:
    return states >> 1 ^ (states & 1) * FEEDBACK ^ parities * PARITY_FEED
