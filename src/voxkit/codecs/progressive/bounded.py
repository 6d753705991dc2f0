"""Bricks whose every voxel keeps within a bound: transform coding plus corrections, or rounding plus prediction."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from voxkit.codecs.brick import Brick, encode_brick
from voxkit.codecs.codec import AUTO, CodingOptions
from voxkit.codecs.progressive.distortion import distances
from voxkit.codecs.progressive.encoder import encode_streams
from voxkit.codecs.progressive.extras import LARGEST_CORRECTION, pack_corrections
from voxkit.codecs.progressive.noise import Noise
from voxkit.codecs.progressive.streams import EmbeddedStreams

_MARGIN = 1 - 2**-10  # of a float bound, left for rounding to the dtype
_FINEST_THRESHOLD = 1.1  # of the spacing of corrections; a lower one was never seen to pay
_MOST_RUNGS = 1 << 16


def encode_bounded(voxels: np.ndarray, options: CodingOptions, bound: float) -> bytes:
    """Every candidate is checked voxel by voxel. The rounded one cannot fail, since a voxel can stay as it is."""
    bound = bound if voxels.dtype.kind == "f" else math.floor(bound)
    transforms = bound and (options.codec == AUTO or options.codec.progressive)
    rounded = functools.cache(lambda: encode_brick(_rounded(voxels, bound), options.without_loss()))
    rival = len(rounded()) if options.codec == AUTO else math.inf
    data = _corrected(voxels, options, bound, rival) if transforms else b""
    return data if 0 < len(data) < rival and _holds(voxels, data, bound) else rounded()


def _holds(voxels: np.ndarray, data: bytes, bound: float) -> bool:
    return distances(voxels, Brick.from_bytes(data).voxels()).max().item() <= bound


def _spacing(dtype: np.dtype, bound: float) -> float:
    return min(2 * bound * _MARGIN, 1e308) if dtype.kind == "f" else float(min(2 * bound + 1, 1 << 65))


def _corrected(voxels: np.ndarray, options: CodingOptions, bound: float, rival: float) -> bytes:
    """Fewer passes leave more voxels to correct. Drop passes while the sum falls, if it may get below `rival`."""
    spacing = _spacing(voxels.dtype, bound)
    base, exponent = math.frexp(spacing * _FINEST_THRESHOLD)
    level = 3 * (1 - exponent) + 1
    embedded = encode_streams(voxels, options, level, level, 2 * base)
    embedded = dataclasses.replace(embedded, model=dataclasses.replace(embedded.model, spacing=spacing))
    best = _with_corrections(voxels, embedded, level, spacing)
    while 0 < len(best) < 1.15 * rival and options.effort != "fast":
        level -= 2
        data = _with_corrections(voxels, embedded, level, spacing)
        if not 0 < len(data) < 0.995 * len(best):
            return min(best, data or best, key=len)
        best = data
    return best


def _with_corrections(voxels: np.ndarray, embedded: EmbeddedStreams, level: float, spacing: float) -> bytes:
    total = embedded.total_at(level)
    decoded, corrections = Brick.from_bytes(embedded.pack(total)).voxels(), {}
    for number in range(embedded.grid.count):
        box = embedded.grid.box(number)
        with np.errstate(all="ignore"):
            counts = np.rint(np.subtract(voxels[box][0], decoded[box][0], dtype=np.float64) / spacing)
        counts[np.isnan(counts)] = 0
        if abs(counts).max() >= LARGEST_CORRECTION:
            return b""
        corrections[number] = [pack_corrections(channel) for channel in counts]
    return embedded.pack(total, corrections)


def _rounded(voxels: np.ndarray, bound: float) -> np.ndarray:
    """To multiples of a spacing. The lossless codecs leave unused values out, so they code only the multiple."""
    if not bound or voxels.dtype.kind == "b":
        return voxels
    if voxels.dtype.kind == "f":
        spacing, finite = _spacing(voxels.dtype, bound), voxels[np.isfinite(voxels)]
        if not finite.size:
            return voxels
        if (float(finite.max()) - float(finite.min())) / spacing > _MOST_RUNGS / 4:
            spacing = math.ldexp(0.5, math.frexp(spacing)[1])  # too many values for a table: clear their low bits
        with np.errstate(all="ignore"):
            rounded = np.rint(voxels.astype(np.float64) / spacing) * spacing + 0.0
            rounded = rounded.clip(finite.min(), finite.max()).astype(voxels.dtype)
    else:
        reach = voxels.dtype.type(min(bound, np.iinfo(voxels.dtype).max // 2))
        rests = voxels % (2 * reach + 1)
        lows, highs = voxels.min(), voxels.max()
        up = voxels + np.minimum(2 * reach + 1 - rests, distances(voxels, highs)).astype(voxels.dtype)
        rounded = np.where(rests > reach, up, voxels - np.minimum(rests, distances(voxels, lows)).astype(voxels.dtype))
    return np.where(distances(voxels, rounded) <= bound, rounded, voxels)


def round_to_noise(voxels: np.ndarray, noises: Sequence[Noise], deviations: float) -> np.ndarray:
    """Move each voxel to the middle of its rung, on a ladder whose rungs widen with the noise."""
    rounded = voxels.copy()
    for channel, noise in enumerate(noises if voxels.dtype.kind != "b" else ()):
        values, (starts, middles) = voxels[:, channel], noise.ladder(deviations, voxels.dtype.kind != "f")
        with np.errstate(all="ignore"):
            moved = middles[(np.searchsorted(starts, values, "right") - 1).clip(0)].astype(voxels.dtype)
            near = np.isfinite(values) & (distances(values, moved) <= deviations * noise.deviation(values))
        np.copyto(rounded[:, channel], moved, where=near)
    return rounded
