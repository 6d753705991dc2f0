"""Trying codecs on a sample of a volume."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from voxkit.api.decode import decode
from voxkit.api.encode import encode
from voxkit.codecs.brick import MOST_CHANNELS
from voxkit.codecs.progressive.distortion import measure_error
from voxkit.codecs.registry import make_options
from voxkit.core.errors import UsageError, VoxkitWarning
from voxkit.core.geometry import tile_box, tile_counts
from voxkit.core.source import Source
from voxkit.kernels.jit import noticing_compilation

Result = TypeVar("Result")
_LONG_SECONDS = 2.0
_SAMPLE_VOXELS = 1 << 21
_LARGEST_PATCH = (32, 128, 128)
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, and fall into no step with the rows of tiles
_CROP = 128


@dataclasses.dataclass(frozen=True)
class Trial:
    """One codec at one setting, on the sample. Speeds are in millions of voxels a second, on one thread."""

    codec: str
    bpv: float | None
    """As asked for; None means lossless."""
    bits_per_voxel: float
    ratio: float
    psnr: float
    largest_error: float
    encode_speed: float
    decode_speed: float


def takes_rate(codec: str, rate: float | None) -> bool:
    try:
        make_options(codec, bpv=rate)
    except UsageError:
        return False
    return True


def sample_patches(volume: Source) -> np.ndarray:
    """(patch, c, z, y, x), or the whole volume if it is small."""
    channels, sizes = min(volume.shape[1], MOST_CHANNELS), (volume.shape[0], *volume.shape[2:])
    if channels * math.prod(sizes) <= _SAMPLE_VOXELS:
        return np.array(volume.read((slice(0, sizes[0]), slice(0, channels), *(slice(0, size) for size in sizes[1:]))))
    # Equal tiles that cover the volume, so that its rim is as likely to be drawn as its middle.
    counts = tile_counts(sizes, (1, *_LARGEST_PATCH))
    patch = [size // count for size, count in zip(sizes, counts, strict=True)]
    total, wanted = math.prod(counts), max(2, round(_SAMPLE_VOXELS / (channels * math.prod(patch))))
    places = range(total) if wanted >= total else {int((0.5 + n * _GOLDEN) % 1 * total) for n in range(wanted)}
    patches = []
    for place in sorted(places):
        t, *space = tile_box(sizes, patch, [int(i) for i in np.unravel_index(place, counts)])
        patches.append(np.array(volume.read((t, slice(0, channels), *space))))
    return np.concatenate(patches)


def liveliest_crop(sample: np.ndarray) -> tuple[Any, ...]:
    """The index of a (c, y, x) crop from the middle slice with the most contrast."""
    middle = [slice(max(0, size - _CROP) // 2, (size + _CROP) // 2) for size in sample.shape[3:]]
    crops = sample[(slice(None), slice(None), sample.shape[2] // 2, *middle)]
    with np.errstate(all="ignore"):
        spreads = np.nan_to_num(crops.astype(np.float64), posinf=0, neginf=0).std(axis=(1, 2, 3))
    return int(spreads.argmax()), slice(None), sample.shape[2] // 2, *middle


def _timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """A first run also compiles or loads kernels, so it counts only where it was long for other reasons."""
    compiled: list[bool] = []
    for _ in range(2):
        with noticing_compilation(lambda: compiled.append(True)):
            start = time.perf_counter()
            result, seconds = work(), time.perf_counter() - start
        if seconds > _LONG_SECONDS and not compiled:
            break
    return result, seconds


def run_trial(sample: np.ndarray, codec: str, rate: float | None) -> tuple[Trial, np.ndarray]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VoxkitWarning)  # the table has the rate reached
        blob, encoding = _timed(lambda: encode(sample, codec=codec, bpv=rate, workers=1))
    decoded, decoding = _timed(lambda: decode(blob, workers=1))
    speeds = sample.size / 1e6 / encoding, sample.size / 1e6 / decoding
    error, sizes = measure_error(sample, decoded), (8 * len(blob) / sample.size, sample.nbytes / len(blob))
    return Trial(codec, rate, *sizes, error.psnr, error.largest, *speeds), decoded
