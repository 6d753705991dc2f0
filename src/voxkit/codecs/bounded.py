"""Bricks whose every voxel keeps within a bound: the smaller of the codecs `quantized` and `corrected`.

Voxels that suit neither, since their bound is tiny beside their values, are rounded and coded without loss.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from voxkit.codecs.brick import Brick, encode_brick, make_grid
from voxkit.codecs.codec import AUTO, CodingOptions
from voxkit.codecs.progressive.distortion import distances
from voxkit.codecs.progressive.encoder import encode_streams
from voxkit.codecs.progressive.extras import LARGEST_CORRECTION, pack_corrections
from voxkit.codecs.progressive.noise import Noise
from voxkit.codecs.progressive.streams import EmbeddedStreams
from voxkit.codecs.quantized.encoder import ErrorBound, encode_quantized, exact_voxels
from voxkit.codecs.quantized.exact import Padding

_MARGIN = 1 - 2**-10  # of a float bound, left for rounding to the dtype
_FINEST_THRESHOLD = 1.1  # of the spacing of corrections; a lower one was never seen to pay
_MOST_RUNGS = 1 << 16


def encode_bounded(voxels: np.ndarray, options: CodingOptions, bound: float, padding: Padding = None) -> bytes:
    """Every candidate is checked voxel by voxel. Plain rounding cannot fail, since a voxel can stay as it is."""
    bound = bound if voxels.dtype.kind == "f" else math.floor(bound)
    if not bound or voxels.dtype.kind == "b":
        return encode_brick(voxels, options.without_loss())
    bounds = [ErrorBound(bound)] * voxels.shape[1]
    exact = exact_voxels(voxels, make_grid(voxels.shape, voxels.dtype, options), bounds, padding)

    @functools.cache
    def rounded() -> bytes:
        data = encode_quantized(voxels, options, bounds, exact)
        return _checked(voxels, options, data, bounds) or encode_brick(
            np.where(exact, voxels, _rounded(voxels, bound)), options.without_loss()
        )

    rival = len(rounded()) if options.codec == AUTO else math.inf
    transformed = (
        _transformed(voxels, options, bound, rival) if options.codec == AUTO or options.codec.progressive else b""
    )
    data = encode_quantized(voxels, options, bounds, exact, transformed) if transformed else None
    return (data and len(data) < rival and _checked(voxels, options, data, bounds)) or rounded()


def encode_to_noise(voxels: np.ndarray, options: CodingOptions, noises: Sequence[Noise], padding: Padding) -> bytes:
    if voxels.dtype.kind == "b":
        return encode_brick(voxels, options.without_loss())
    assert options.noise_error is not None
    bounds = [ErrorBound(options.noise_error, noise) for noise in noises]
    exact = exact_voxels(voxels, make_grid(voxels.shape, voxels.dtype, options), bounds, padding)
    return _checked(voxels, options, encode_quantized(voxels, options, bounds, exact), bounds) or encode_brick(
        np.where(exact, voxels, _round_to_noise(voxels, noises, options.noise_error)), options.without_loss()
    )


def _checked(
    voxels: np.ndarray, options: CodingOptions, data: bytes | None, bounds: Sequence[ErrorBound]
) -> bytes | None:
    """`data`, if it keeps the bounds. If it changes no value, a brick that keeps every bit, as its store will claim."""
    if data is None:
        return None
    decoded, changed = Brick.from_bytes(data).voxels(), False
    for t, channel, z in np.ndindex(voxels.shape[:3]):
        values = voxels[t, channel, z]
        apart = distances(values, decoded[t, channel, z])
        with np.errstate(all="ignore"):
            if not ((apart == 0) | ((apart <= bounds[channel].reach(values)) & np.isfinite(apart))).all():
                return None
        changed = changed or bool(apart.any())
    return data if changed else encode_brick(voxels, options.without_loss())


def _spacing(dtype: np.dtype, bound: float) -> float:
    return min(2 * bound * _MARGIN, 1e308) if dtype.kind == "f" else float(min(2 * bound + 1, 1 << 65))


def _transformed(voxels: np.ndarray, options: CodingOptions, bound: float, rival: float) -> bytes:
    """Fewer passes leave more voxels to correct. Drop passes while the sum falls, if it may get below `rival`."""
    spacing = _spacing(voxels.dtype, bound)
    base, exponent = math.frexp(spacing * _FINEST_THRESHOLD)
    level = 3 * (1 - exponent) + 1
    embedded = encode_streams(voxels, options, level, level, 2 * base)
    least, best = _with_corrections(voxels, embedded, level, spacing)
    while least < 1.15 * rival and options.effort != "fast":
        level -= 2
        size, data = _with_corrections(voxels, embedded, level, spacing)
        falling = size < 0.995 * least
        least, best = min((least, best), (size, data))
        if not falling:
            break
    return best if least < rival else b""


def _with_corrections(
    voxels: np.ndarray, embedded: EmbeddedStreams, level: float, spacing: float
) -> tuple[float, bytes]:
    """About the size that the brick of this level has once it is corrected, and that brick."""
    data = embedded.pack(embedded.total_at(level))
    decoded, size = Brick.from_bytes(data).voxels(), len(data)
    for number in range(embedded.grid.count):
        box = embedded.grid.box(number)
        with np.errstate(all="ignore"):
            counts = np.rint(np.subtract(voxels[box][0], decoded[box][0], dtype=np.float64) / spacing)
        counts[np.isnan(counts)] = 0
        if abs(counts).max() >= LARGEST_CORRECTION:
            return math.inf, b""
        size += sum(len(pack_corrections(channel)) for channel in counts)
    return size, data


def _rounded(voxels: np.ndarray, bound: float) -> np.ndarray:
    """To multiples of a spacing. The lossless codecs leave unused values out, so they code only the multiple."""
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
    return np.where((distances(voxels, rounded) <= bound) & (rounded != voxels), rounded, voxels)


def _round_to_noise(voxels: np.ndarray, noises: Sequence[Noise], deviations: float) -> np.ndarray:
    """Move each voxel to the middle of its rung, on a ladder whose rungs widen with the noise."""
    rounded = voxels.copy()
    for channel, noise in enumerate(noises):
        values, (starts, middles) = voxels[:, channel], noise.ladder(deviations, voxels.dtype.kind != "f")
        with np.errstate(all="ignore"):
            moved = middles[(np.searchsorted(starts, values, "right") - 1).clip(0)].astype(voxels.dtype)
            near = np.isfinite(values) & (distances(values, moved) <= deviations * noise.deviation(values))
        np.copyto(rounded[:, channel], moved, where=near)
    return rounded
