"""Trying the codecs on a sample of a volume."""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from voxkit.api.compress import decode, encode
from voxkit.api.open import opened
from voxkit.api.save import require_real_image
from voxkit.codecs.brick import MOST_CHANNELS
from voxkit.codecs.progressive.distortion import measure_error
from voxkit.codecs.registry import OFFERED, check_amount, make_options
from voxkit.core.errors import UsageError, VoxkitError, VoxkitWarning, require_choice, warn
from voxkit.core.location import PathLike, local
from voxkit.core.volume import Source, tile_box, tile_counts
from voxkit.kernels.jit import noticing_compilation
from voxkit.output.plots import plot_path
from voxkit.output.staging import staged
from voxkit.runtime.threads import tracked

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


def compare(
    source: Any,
    *,
    codec: str | Sequence[str] = ("auto", "predict", "bwt", "wavelet", "dct"),
    bpv: float | Sequence[float] = (0.1, 0.25, 0.5, 1.0),
    plot: PathLike | None = None,
    overwrite: bool = False,
) -> list[Trial]:
    """Try each `codec` without loss and at each `bpv`, as far as it can, on about two million voxels of `source`.

    The sample is patches from all over the volume. `plot` names a PNG, PDF or SVG file for the rate-distortion curves
    and a crop of each result.
    """
    names = list(dict.fromkeys(name.strip() for name in (codec.split(",") if isinstance(codec, str) else codec)))
    rates = sorted({check_amount("bpv", rate) for rate in np.ravel(np.array(bpv, object)).tolist()})
    for name in names or [""]:
        require_choice("codec", name, OFFERED)
    picture = None if plot is None else plot_path(plot)
    settings = [(name, rate) for rate in (None, *rates) for name in names if _takes(name, rate)]
    with opened(source) as volume, contextlib.ExitStack() as stack:
        require_real_image(volume, "compare")
        stage = stack.enter_context(staged(picture, overwrite, volume.places)) if picture else None
        sample, trials, crops, failures = _sample(volume), [], [], {}
        window = _liveliest(sample)
        for name, rate in tracked(settings, "Comparing", len(settings)):
            try:
                trial, decoded = _try(sample, name, rate)
            except VoxkitError as error:
                failures[name] = str(error).replace("the array", "the sample")
                continue
            trials.append(trial)
            crops.append(decoded[window].copy())
        for name, cause in failures.items():
            warn(f"{volume.name}: some trials of {name} are left out, since {cause}")
        if not trials:
            raise VoxkitError(f"{volume.name} suits none of these codecs and rates; give others")
        if stage:
            from voxkit.compression.trial_plot import draw_comparison

            draw_comparison(local(stage.path), Path(volume.name).name, sample[window], volume.meta.rgb, trials, crops)
    return trials


def _takes(codec: str, rate: float | None) -> bool:
    try:
        make_options(codec, bpv=rate)
    except UsageError:
        return False
    return True


def _sample(volume: Source) -> np.ndarray:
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


def _liveliest(sample: np.ndarray) -> tuple[Any, ...]:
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


def _try(sample: np.ndarray, codec: str, rate: float | None) -> tuple[Trial, np.ndarray]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VoxkitWarning)  # the table has the rate reached
        blob, encoding = _timed(lambda: encode(sample, codec=codec, bpv=rate, workers=1))
    decoded, decoding = _timed(lambda: decode(blob, workers=1))
    speeds = sample.size / 1e6 / encoding, sample.size / 1e6 / decoding
    error, sizes = measure_error(sample, decoded), (8 * len(blob) / sample.size, sample.nbytes / len(blob))
    return Trial(codec, rate, *sizes, error.psnr, error.largest, *speeds), decoded
