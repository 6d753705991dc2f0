"""Meeting one brick's budget of bytes or of error. Everything here takes and returns plain, picklable values."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from voxkit.codecs.bounded import encode_bounded, encode_to_noise
from voxkit.codecs.brick import Brick, encode_brick, make_grid, most_overhead, pack_brick
from voxkit.codecs.codec import AUTO, CodingOptions
from voxkit.codecs.filtered.encoder import BYTE_WORTH, fit_filter, with_filter
from voxkit.codecs.interface import Coded, Payloads
from voxkit.codecs.progressive.bit_planes import PASSES
from voxkit.codecs.progressive.distortion import Distortion, measure_error
from voxkit.codecs.progressive.encoder import encode_streams
from voxkit.codecs.progressive.noise import Noise
from voxkit.codecs.progressive.streams import EmbeddedStreams, trace_streams
from voxkit.codecs.ranges import measure_ranges
from voxkit.codecs.subband.cutting import cut_brick
from voxkit.codecs.subband.encoder import BrickCoefficients, transform_brick

AnyRate: TypeAlias = EmbeddedStreams | BrickCoefficients  # a brick that has yet to be given its size

_CLOSE = 0.99  # of the error allowed: 0.09 dB
_WRAPPING = 6  # the most bytes that a wrapper's fields add: a codec's number, and two lengths
_FULL = 0.95  # of the bytes allowed: a slice coder that took as many ran out of them
_FEW_BYTES = 8192  # below which a subband brick's tables and coarse sizes may cost more than it gains on bit planes
_FILLED = 0.99  # of the bytes allowed


class BrickBudget(NamedTuple):
    """One brick's share of what the options ask for. With no field set, the brick is lossless or within `max_error`."""

    size: int | None = None  # the most bytes
    error: float | None = None  # the largest root of the summed squared error
    tuned_level: float = 0.0  # the level that transforms are chosen for
    reach: float = 0.0  # the level up to which passes are coded
    level: float = 0.0  # where the cut is expected
    padding: tuple[float, float] | None = None  # the values that an error bound leaves alone
    noise: tuple[Noise, ...] = ()  # by channel


def prepare_brick(voxels: np.ndarray, options: CodingOptions, level: float, reach: float) -> AnyRate:
    """With transforms that suit `level`, for any size up to that at the level `reach`."""
    if options.codec == AUTO:
        return transform_brick(voxels, options, level)
    return encode_streams(voxels, options, level, reach)


def encode_within(
    voxels: np.ndarray,
    options: CodingOptions,
    brick_budget: BrickBudget,
    embedded: AnyRate | bytes | None = None,
    recorded: bool = True,
) -> tuple[bytes, Distortion | None]:
    """A brick, and with a lossy option the error of its own decoding. A `embedded` from the trial pass only saves time.

    Where the error is not `recorded`, a brick that is sure to have one is not decoded to learn how large it is.
    """
    if not options.lossy:
        return encode_brick(voxels, options), None
    surely_lossy = False
    if isinstance(embedded, bytes):
        data = embedded
    elif options.max_error is not None:
        data = encode_bounded(voxels, options, options.max_error, brick_budget.padding)
    elif options.noise_error is not None:
        data = encode_to_noise(voxels, options, brick_budget.noise, brick_budget.padding)
    elif brick_budget.error is not None:
        within = functools.partial(_within_error, voxels, options, brick_budget, brick_budget.error)
        found = within(prepare_brick, embedded)
        if options.codec == AUTO and len(found[0]) < _FEW_BYTES:
            return min(found, within(encode_streams, None), key=lambda own: len(own[0]))
        return found
    elif brick_budget.size is None:
        data = encode_brick(voxels, options.without_loss())
    elif options.codec.slices:
        room = brick_budget.size - most_overhead(make_grid(voxels.shape, voxels.dtype, options))
        data = encode_brick(voxels, dataclasses.replace(options, bpv=8 * max(room, 0) / voxels.size, ratio=None))
        surely_lossy = len(data) > _FULL * brick_budget.size
    else:
        embedded = embedded or prepare_brick(voxels, options, brick_budget.tuned_level, brick_budget.reach)
        data = _within_size(voxels, options, embedded, brick_budget.size)
        if options.codec == AUTO and brick_budget.size < _FEW_BYTES:
            return _or_bit_planes(voxels, options, brick_budget, brick_budget.size, data)
        surely_lossy = embedded.model.passes < PASSES or len(data) < embedded.totals[-1]
    return data, Distortion(largest=math.inf) if surely_lossy and not recorded else error_of(voxels, data)


def _within_size(voxels: np.ndarray, options: CodingOptions, embedded: AnyRate, size: int) -> bytes:
    data = embedded.pack_within(size)
    fitted = _useful_filter(voxels, options, data)
    room = size - len(fitted) - _WRAPPING
    return with_filter(embedded.pack_within(room), fitted) if fitted and room >= len(embedded.smallest) else data


def _or_bit_planes(
    voxels: np.ndarray, options: CodingOptions, brick_budget: BrickBudget, size: int, data: bytes
) -> tuple[bytes, Distortion]:
    """Of `data` and a brick in bit planes, the one that fits `size`, else that fills it, else with the lesser error."""
    reach = brick_budget.reach
    while True:
        streams = encode_streams(voxels, options, brick_budget.tuned_level, reach)
        if streams.totals[-1] + len(streams.smallest) >= size or streams.model.passes == PASSES:
            break
        reach = max(reach + 3, streams.model.first_level + streams.model.passes + 3)

    def rank(found: tuple[bytes, Distortion]) -> tuple[int, bool, float]:
        length, error = len(found[0]), found[1].root
        return max(length, size), error > 0 and length < _FILLED * size, error

    return min(((own, error_of(voxels, own)) for own in (data, _within_size(voxels, options, streams, size))), key=rank)


def _useful_filter(voxels: np.ndarray, options: CodingOptions, data: bytes) -> bytes:
    """At the effort max, a filter that is seen to repay its bytes, also once the voxels are rounded and clipped."""
    if options.effort != "max" or options.reversible or not (fitted := fit_filter(voxels, data)):
        return b""
    threshold = Brick.from_bytes(data).decoder.model.threshold
    before, after = (error_of(voxels, own).root / threshold for own in (data, with_filter(data, fitted)))
    return fitted if before * before - after * after > BYTE_WORTH * len(fitted) else b""


def error_of(voxels: np.ndarray, data: bytes) -> Distortion:
    return measure_error(voxels, Brick.from_bytes(data).voxels())


def _within_error(
    voxels: np.ndarray,
    options: CodingOptions,
    brick_budget: BrickBudget,
    most: float,
    prepare: Callable[[np.ndarray, CodingOptions, float, float], AnyRate],
    embedded: AnyRate | None,
) -> tuple[bytes, Distortion]:
    """Search for the shortest cut whose decoding is within the budget, guided by the streams' own estimates."""
    reach = brick_budget.reach
    embedded = embedded or prepare(voxels, options, brick_budget.tuned_level, reach)
    short, long, best = -1, math.inf, None  # streams of `short` bytes are too few, and of `long` enough
    total = embedded.total_at(brick_budget.level)
    fitted = _useful_filter(voxels, options, embedded.pack(total)) if options.effort == "max" else b""
    for attempt in range(40):
        data = with_filter(embedded.pack(total), fitted) if fitted else embedded.pack(total)
        error = error_of(voxels, data)
        if error.root <= most:
            best, long = (data, error), total
        else:
            short = total
        if _CLOSE * most <= error.root <= most or long - short <= 1:
            break
        if short >= embedded.totals[-1]:
            if embedded.model.passes == PASSES:
                break
            reach += 3
            embedded = prepare(voxels, options, brick_budget.tuned_level, reach)
        assert embedded.errors is not None
        ratio = min((1 + _CLOSE) / 2 * most / error.root, 1e6) if error.root else 1e6
        wanted = np.interp(total, embedded.totals, embedded.errors) * ratio * ratio
        total = int(np.interp(-wanted, -np.minimum.accumulate(embedded.errors), embedded.totals))
        if long < math.inf and (not short < total < long or attempt % 3 == 2):
            total = int(short + long) // 2
        total = max(total, min(short + 1 + (short >> 6) * attempt * (long == math.inf), int(embedded.totals[-1])))
    if best:
        return best
    data = encode_brick(voxels, options.without_loss())  # more is asked than float32 transforms can give
    return data, error_of(voxels, data)


def truncate_brick(brick: Brick, brick_budget: BrickBudget) -> bytes:
    """A stored brick with less in it. Nothing is encoded again."""
    grid, numbers = brick.grid, np.arange(brick.grid.count)
    if brick_budget.size is None or brick_budget.size >= brick.size or not brick.codec.truncatable:
        return brick.to_bytes()
    if brick.codec.progressive:
        plain = brick.decoder.unwrapped(brick) if brick.codec.wrapper else brick
        if plain.codec.name == "subband":
            return cut_brick(plain, brick_budget.size)
        return trace_streams(plain, brick_budget.level + 0.5).pack_within(brick_budget.size)
    whole = [bytes(payload) for payload in brick.payloads(numbers)]
    share = max(0, brick_budget.size - most_overhead(grid) - len(brick.model)) / max(1, sum(map(len, whole)))
    payloads = [payload[: int(share * len(payload))] for payload in whole]
    cubes = np.zeros((grid.count, grid.channels, *grid.cube), grid.dtype)
    brick.decoder(Payloads.join(payloads), numbers, cubes)
    return pack_brick(grid, Coded(brick.codec.name, bytes(brick.model), payloads), measure_ranges(cubes))
