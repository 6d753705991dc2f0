"""Choosing a cube's offsets and rungs so that the errors of each flat region cancel.

Where noise spans several rungs, errors cancel wherever the ladder stands. Where it does not, they cancel with the
ladder centred on the region, which also takes the fewest bits. What an offset leaves, as on a ladder whose steps widen,
is paid off by voxels that have two rungs within reach.
"""

from typing import NamedTuple

import numpy as np

from voxkit.codecs.quantized.rungs import BITS, BLOCK, ONE, dither, height, node_of
from voxkit.kernels.jit import inline, int64, kernel, uint64

CLASSES = 256  # of brightness, each with its own debt of error
BINS = 32
_LEAST_BIAS = 0.025  # of the errors' deviation: a cube with more gets a new offset, though chance could explain it
_TRIES = 6


class CubeVoxels(NamedTuple):
    """One channel of a cube."""

    values: np.ndarray
    base: np.ndarray  # what the transform gives
    reach: np.ndarray  # how far each voxel may move; negative where it must stay exact
    positions: np.ndarray  # work: where each lies on the ladder
    bins: np.ndarray  # work
    ladder: np.ndarray
    unit: float
    low: float
    high: float
    seed: int


@inline
def _error(cube: CubeVoxels, z: int, y: int, x: int, position: int) -> float:
    at = uint64(z), uint64(y), uint64(x)
    moved = cube.base[at] + cube.unit * height(cube.ladder, position, dither(cube.seed, z, y, x))
    return float(min(max(moved, cube.low), cube.high) - cube.values[at])


@inline
def _errors(cube: CubeVoxels, z: int, y: int, x: int, offset: int) -> tuple[int, float, float]:
    """The rung below a voxel, its error, and that of the rung above."""
    rung = (cube.positions[uint64(z), uint64(y), uint64(x)] - offset) >> BITS
    return rung, _error(cube, z, y, x, (rung << BITS) + offset), _error(cube, z, y, x, (rung << BITS) + offset + ONE)


@inline
def _rises(cube: CubeVoxels, z: int, y: int, x: int, offset: int, lower: float, upper: float) -> bool:
    """The nearer rung, judged before clipping, which would lure voxels to a rung of their own at the range's ends."""
    at = uint64(z), uint64(y), uint64(x)
    nearer = (cube.positions[at] - offset) & (ONE - 1) > ONE // 2
    return (abs(upper) <= cube.reach[at]) & (nearer | (abs(lower) > cube.reach[at]))


@kernel
def _measure(cube: CubeVoxels, box: tuple[int, ...], offset: int) -> tuple[float, float, float, int]:
    """Count, sum and summed squares of the errors, in rungs; and the voxels that no rung reaches."""
    count, total, squares, missed, places = 0, 0.0, 0.0, 0, 0
    per_unit = 1 / cube.unit  # a power of two
    for z in range(box[0], box[3]):
        for y in range(box[1], box[4]):
            for x in range(box[2], box[5]):
                reach = cube.reach[uint64(z), uint64(y), uint64(x)]
                if reach >= 0:
                    position = cube.positions[uint64(z), uint64(y), uint64(x)] - offset
                    rung, nearer = position >> BITS, int64(position & (ONE - 1) > ONE // 2)
                    error = _error(cube, z, y, x, (rung + nearer << BITS) + offset)
                    if abs(error) > reach:  # as `_rises` would choose; but the other rung is seldom needed
                        error = _error(cube, z, y, x, (rung + 1 - nearer << BITS) + offset)
                    out = abs(error) > reach
                    error = 0.0 if out else error * per_unit
                    count, total, squares, missed = count + 1, total + error, squares + error * error, missed + out
                    places += rung
    rung = min(max(places // max(count, 1), 0), cube.ladder.size - 2)
    step = float(cube.ladder[rung + 1] - cube.ladder[rung])
    return float(count), total / step, squares / (step * step), missed


@kernel
def _centre(cube: CubeVoxels, box: tuple[int, ...], offset: int) -> tuple[int, float]:
    """The offset with the least squared error, and the share of the error at `offset` that it leaves."""
    bins = cube.bins
    for number in range(BINS):
        bins[number] = 0
    for z in range(box[0], box[3]):
        for y in range(box[1], box[4]):
            for x in range(box[2], box[5]):
                at = uint64(z), uint64(y), uint64(x)
                bins[uint64(((cube.positions[at] - offset) * BINS + ONE // 2) >> BITS & BINS - 1)] += (
                    cube.reach[at] >= 0
                )
    best, least, now = 0, 0, 0
    for move in range(BINS):
        squares = 1
        for distance in range(-BINS // 2, BINS // 2):
            squares += bins[uint64((move + distance) & BINS - 1)] * (distance * distance + 1)
        now = now if move else squares
        if not move or squares < least:
            best, least = move, squares
    return offset + ((best + BINS // 2) % BINS - BINS // 2) * (ONE // BINS), least / now


@kernel
def _fit(cube: CubeVoxels, box: tuple[int, ...], offset: int, doubt: float, whole: bool) -> int:
    """A better offset, if the errors sum to more than `doubt` deviations or if centring saves bits."""
    count, total, squares, missed = _measure(cube, box, offset)
    if not count:
        return offset
    spread, allowed = squares - total * total / count, count / 512
    limit = min(doubt * doubt, _LEAST_BIAS * _LEAST_BIAS * count) if whole else doubt * doubt
    biased = total * total > limit * spread and (whole or count >= 16)
    centre, share = _centre(cube, box, offset)
    pays = (1 - share) * count > 200 and share < (0.98 if whole else 0.8)
    if not (biased or pays or missed > allowed):
        return offset
    best, least = offset, np.inf if missed > allowed else max(total * total / 4, pays * spread)
    tried, slope, before, last, noise = centre, 1.0, 0.0, 0, 0.0
    for attempt in range(_TRIES):
        _, total, squares, misses = _measure(cube, box, tried)
        spread = max(squares - total * total / count, 0.0)
        if misses <= allowed and total * total < least:
            best, least, noise = tried, total * total, spread
        if total * total <= 0.1 * spread:
            break
        if attempt and tried != last:
            slope = min(max((total - before) / count * ONE / (tried - last), 0.15), 1.5)
        before, last = total, tried
        tried -= int64(np.rint(min(max(total / count / slope, -0.2), 0.2) * ONE))
    if best == offset:
        return 0 if missed > allowed else offset  # a ladder that has not moved reaches every voxel
    step = 1
    while 32 * step <= np.sqrt(noise / count) * ONE and not whole:
        step *= 2
    return offset + (best - offset + step // 2) // step * step


@inline
def _locate(cube: CubeVoxels, extent: np.ndarray) -> None:
    ladder, last = cube.ladder, cube.ladder.size - 2
    for z in range(extent[0]):
        for y in range(extent[1]):
            for x in range(extent[2]):
                at = uint64(z), uint64(y), uint64(x)
                wanted = (cube.values[at] - cube.base[at]) / cube.unit if cube.reach[at] >= 0 else 0.0
                rung, left = 0, last + 1
                while left > 1:
                    half = left >> 1
                    rung += half * (ladder[uint64(rung + half)] <= wanted)
                    left -= half
                share = (wanted - ladder[uint64(rung)]) / (ladder[uint64(rung + 1)] - ladder[uint64(rung)])
                cube.positions[at] = (rung << BITS) + int64(min(max(share, 0.0), 1.0) * ONE)


@kernel
def _assign(cube: CubeVoxels, box: tuple[int, ...], offset: int, debts: np.ndarray, rungs: np.ndarray) -> None:
    """Give a block its rungs, and -1 to its exact voxels. `debts`, if any, is each class's error so far."""
    count, places, total, squares, ups, downs = 0, 0, 0.0, 0.0, 0.0, 0.0
    for z in range(box[0], box[3]):
        for y in range(box[1], box[4]):
            for x in range(box[2], box[5]):
                at = uint64(z), uint64(y), uint64(x)
                rung, lower, upper = _errors(cube, z, y, x, offset)
                rises = _rises(cube, z, y, x, offset, lower, upper)
                error, other = (upper, lower) if rises else (lower, upper)
                rungs[at] = rung + rises if abs(error) <= cube.reach[at] else -1
                if rungs[at] >= 0:
                    change = (other - error) / cube.unit if abs(other) <= cube.reach[at] else 0.0
                    error /= cube.unit
                    count, places = count + 1, places + cube.positions[at]
                    total, squares = total + error, squares + error * error
                    ups, downs = ups + max(change, 0.0), downs + min(change, 0.0)
    if not debts.size:
        return
    kind, slack = (4 * places // max(count, 1) >> BITS) % CLASSES, 2 * np.sqrt(squares)
    debt = debts[kind] + total
    excess = debt - min(max(debt, -slack), slack)
    room = downs if excess > 0 else ups
    share, due = min(-excess / room, 1.0) if room else 0.0, 0.5
    for z in range(box[0], box[3] if share else 0):
        for y in range(box[1], box[4]):
            for x in range(box[2], box[5]):
                at = uint64(z), uint64(y), uint64(x)
                rung, lower, upper = _errors(cube, z, y, x, offset)
                if rungs[at] == rung + (excess > 0) and lower < upper and max(-lower, upper) <= cube.reach[at]:
                    due += share
                    if due >= 1:
                        due, rungs[at] = due - 1, rung + (excess < 0)
                        debt += (lower - upper if excess > 0 else upper - lower) / cube.unit
    debts[kind] = min(max(debt, -2 * slack), 2 * slack) if count else debts[kind]


@inline
def _box(z: int, y: int, x: int, edge: int, extent: np.ndarray) -> tuple[int, ...]:
    return z, y, x, min(z + edge, extent[0]), min(y + edge, extent[1]), min(x + edge, extent[2])


@kernel
def quantize_cube(
    cube: CubeVoxels,
    extent: np.ndarray,
    offset: int,
    doubt: float,
    debts: np.ndarray,
    nodes: np.ndarray,
    rungs: np.ndarray,
) -> int:
    """Fill `nodes` and `rungs`, and return the cube's offset. That of the cube before is `offset`."""
    _locate(cube, extent)
    origin = int64(0)
    offset = _fit(cube, _box(origin, origin, origin, 4 * BLOCK, extent), offset, doubt, origin == 0)
    offset = (offset + ONE // 2) % ONE - ONE // 2
    for level in range(2):
        edge = 2 * BLOCK >> level
        for z in range(0, extent[0], edge):
            for y in range(0, extent[1], edge):
                for x in range(0, extent[2], edge):
                    box, outer = _box(z, y, x, edge, extent), offset + level * nodes[node_of(0, z, y, x)]
                    own = _fit(cube, box, outer, doubt, origin != 0)
                    own = own if abs(own) < ONE else own - np.sign(own) * ONE
                    nodes[node_of(level, z, y, x)] = own - outer
                    if level:
                        _assign(cube, box, own, debts, rungs)
    return offset
