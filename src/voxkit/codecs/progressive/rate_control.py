"""Meeting one brick's allowance of bytes or of error. Everything here takes and returns plain, picklable values."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from voxkit.codecs.brick import Brick, encode_brick, make_grid, most_overhead, pack_brick
from voxkit.codecs.interface import Coded, Options, Payloads
from voxkit.codecs.progressive.bit_planes import PASSES
from voxkit.codecs.progressive.bounded import encode_bounded, round_to_noise
from voxkit.codecs.progressive.distortion import Error, measure_error
from voxkit.codecs.progressive.encoder import make_draft
from voxkit.codecs.progressive.noise import Noise
from voxkit.codecs.progressive.streams import Draft, trace
from voxkit.codecs.ranges import measure_ranges
from voxkit.codecs.registry import CODECS

_CLOSE = 0.99  # of the error allowed: 0.09 dB
_FULL = 0.95  # of the bytes allowed: a slice coder that took as many ran out of them


class Allowance(NamedTuple):
    """One brick's share of what the options ask for. With no field set, the brick is lossless or within `max_error`."""

    size: int | None = None  # the most bytes
    error: float | None = None  # the largest root of the summed squared error
    suited: float = 0.0  # the level that transforms are chosen for
    reach: float = 0.0  # the level up to which passes are coded
    level: float = 0.0  # where the cut is expected
    noise: tuple[Noise, ...] = ()  # by channel


def encode_within(
    voxels: np.ndarray,
    options: Options,
    allowance: Allowance,
    draft: Draft | bytes | None = None,
    recorded: bool = True,
) -> tuple[bytes, Error | None]:
    """A brick, and with a lossy option the error of its own decoding. A `draft` from the survey only saves time.

    Where the error is not `recorded`, a brick that is sure to have one is not decoded to learn how large it is.
    """
    if not options.lossy:
        return encode_brick(voxels, options), None
    surely_lossy = False
    if isinstance(draft, bytes):
        data = draft
    elif options.max_error is not None:
        data = encode_bounded(voxels, options, options.max_error)
    elif options.noise_error is not None:
        data = encode_brick(round_to_noise(voxels, allowance.noise, options.noise_error), options.without_loss())
    elif allowance.error is not None:
        return _within_error(voxels, options, allowance, allowance.error, draft)
    elif allowance.size is None:
        data = encode_brick(voxels, options.without_loss())
    elif CODECS[options.codec].slices:
        room = allowance.size - most_overhead(make_grid(voxels.shape, voxels.dtype, options))
        data = encode_brick(voxels, dataclasses.replace(options, bpv=8 * max(room, 0) / voxels.size, ratio=None))
        surely_lossy = len(data) > _FULL * allowance.size
    else:
        draft = draft or make_draft(voxels, options, allowance.suited, allowance.reach)
        data = draft.pack_within(allowance.size)
        surely_lossy = draft.model.passes < PASSES or len(data) < draft.totals[-1]
    return data, Error(largest=math.inf) if surely_lossy and not recorded else error_of(voxels, data)


def error_of(voxels: np.ndarray, data: bytes) -> Error:
    return measure_error(voxels, Brick.from_bytes(data).voxels())


def _within_error(
    voxels: np.ndarray, options: Options, allowance: Allowance, most: float, draft: Draft | None
) -> tuple[bytes, Error]:
    """Search for the shortest cut whose decoding is within the allowance, guided by the draft's own estimates."""
    reach = allowance.reach
    draft = draft or make_draft(voxels, options, allowance.suited, reach)
    short, long, best = -1, math.inf, None  # streams of `short` bytes are too few, and of `long` enough
    total = draft.total_at(allowance.level)
    for attempt in range(40):
        data = draft.pack(total)
        error = error_of(voxels, data)
        if error.root <= most:
            best, long = (data, error), total
        else:
            short = total
        if _CLOSE * most <= error.root <= most or long - short <= 1:
            break
        if short >= draft.totals[-1]:
            if draft.model.passes == PASSES:
                break
            reach += 3
            draft = make_draft(voxels, options, allowance.suited, reach)
        assert draft.errors is not None
        ratio = min((1 + _CLOSE) / 2 * most / error.root, 1e6) if error.root else 1e6
        wanted = np.interp(total, draft.totals, draft.errors) * ratio * ratio
        total = int(np.interp(-wanted, -np.minimum.accumulate(draft.errors), draft.totals))
        if long < math.inf and (not short < total < long or attempt % 3 == 2):
            total = int(short + long) // 2
        total = max(total, min(short + 1 + (short >> 6) * attempt * (long == math.inf), int(draft.totals[-1])))
    if best:
        return best
    data = encode_brick(voxels, options.without_loss())  # more is asked than float32 transforms can give
    return data, error_of(voxels, data)


def cut_brick(brick: Brick, allowance: Allowance) -> bytes:
    """A stored brick with less in it. Nothing is encoded again."""
    grid, numbers, entry = brick.grid, np.arange(brick.grid.count), CODECS[brick.codec]
    if allowance.size is None or allowance.size >= brick.size or not (entry.progressive or entry.embedded):
        return brick.to_bytes()
    if entry.progressive:
        return trace(brick, allowance.level + 0.5).pack_within(allowance.size)
    whole = [bytes(payload) for payload in brick.payloads(numbers)]
    share = max(0, allowance.size - most_overhead(grid) - len(brick.model)) / max(1, sum(map(len, whole)))
    payloads = [payload[: int(share * len(payload))] for payload in whole]
    cubes = np.zeros((grid.count, grid.channels, *grid.cube), grid.dtype)
    brick.decoder(Payloads.join(payloads), numbers, cubes)
    return pack_brick(grid, Coded(brick.codec, bytes(brick.model), payloads), measure_ranges(cubes))
