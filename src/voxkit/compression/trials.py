"""Trying codecs on a sample of a volume."""

import dataclasses
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from voxkit.codecs.brick import MOST_CHANNELS
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.options import make_options
from voxkit.codecs.progressive.distortion import measure_error
from voxkit.compression.fidelity import Yardstick
from voxkit.compression.pipeline import encode_blob, padding_of
from voxkit.core.errors import UsageError, VoxkitError, VoxkitWarning, template_of, warn
from voxkit.core.geometry import AXES, tile_box, tile_counts, whole
from voxkit.core.metadata import Metadata
from voxkit.core.results import Trial
from voxkit.core.source import ArraySource, Source
from voxkit.kernels.jit import noticing_compilation
from voxkit.runtime.budget import UNBOUNDED, budget
from voxkit.runtime.progress import tracked
from voxkit.store.blob import Blob
from voxkit.store.source import StoreSource

Result = TypeVar("Result")
_LONG_SECONDS = 2.0
_SAMPLE_VOXELS = 1 << 21
_LARGEST_PATCH = (32, 128, 128)
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, and fall into no step with the rows of tiles
_CROP = 128
_USUAL_BOUNDS = (0.5, 1.0, 1.5, 2.0)  # deviations of the noise


def _options(codec: str, **keywords: Any) -> CodingOptions | None:
    try:
        return make_options(codec, **keywords)
    except UsageError:
        return None


def _sample_patches(volume: Source) -> np.ndarray:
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


def _best_crop(sample: np.ndarray) -> tuple[Any, ...]:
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


def _run_trial(source: Source, yardstick: Yardstick, options: CodingOptions) -> tuple[Trial, np.ndarray]:
    sample = source.read(whole(source.shape))
    with warnings.catch_warnings(), budget(1, UNBOUNDED):
        warnings.simplefilter("ignore", VoxkitWarning)  # the table has the rate reached
        blob, encoding = _timed(lambda: encode_blob(source, options))
        decoded, decoding = _timed(lambda: StoreSource(Blob(blob)).read(whole(sample.shape)))
    speeds = sample.size / 1e6 / encoding, sample.size / 1e6 / decoding
    error, sizes = measure_error(sample, decoded), (8 * len(blob) / sample.size, sample.nbytes / len(blob))
    rate = options.bpv or (sizes[0] if options.lossy else None)
    trial = Trial(options.codec.name, rate, *sizes, error.psnr, error.largest, *speeds)
    fidelity = yardstick.measure(decoded)._asdict() if options.lossy else {}
    return dataclasses.replace(trial, max_error=options.max_error, noise_error=options.noise_error, **fidelity), decoded


def _usual_bounds(yardstick: Yardstick, dtype: np.dtype) -> dict[str, Sequence[float]]:
    """Round numbers near the noise. Without noise there is nothing to stay within."""
    if not 0 < (deviation := yardstick.typical_deviation) < 1e300:
        return {}
    bounds = {float(f"{share * deviation:.2g}") for share in _USUAL_BOUNDS}
    bounds = bounds if dtype.kind == "f" else {float(max(1, round(bound))) for bound in bounds}
    return {"max_error": sorted(bounds), "noise_error": _USUAL_BOUNDS}


def _settings(
    codecs: Sequence[str],
    rates: Sequence[float],
    bounds: Mapping[str, Sequence[float]],
    camera: tuple[float, ...] | None,
) -> Iterator[CodingOptions]:
    """A bound is tried with the first codec that takes it."""
    for rate in (None, *rates):
        yield from filter(None, (_options(codec, bpv=rate) for codec in codecs))
    for name, values in bounds.items():
        for value in values:
            keywords = {name: value, "camera": camera if name == "noise_error" else None}
            yield from itertools.islice(filter(None, (_options(codec, **keywords) for codec in codecs)), 1)


def _require_codecs(codecs: Sequence[str], bounds: Mapping[str, Sequence[float]]) -> None:
    """A bound that none of the codecs takes is refused, in the words of `compress`."""
    for name, values in bounds.items():
        keywords: dict[str, Any] = {name: values[0]} if values else {}
        if keywords and not any(_options(codec, **keywords) for codec in codecs):
            make_options(codecs[0], **keywords)


def run_trials(
    source: Source,
    codecs: Sequence[str],
    rates: Sequence[float],
    bounds: Mapping[str, Sequence[float]] | None,
    camera: tuple[float, ...] | None,
    plot: Path | None,
) -> list[Trial]:
    """Each codec without loss and at each rate, as far as it can; then the `bounds`, by option, or else usual ones.

    A trial that fails is left out with a warning.
    """
    _require_codecs(codecs, bounds or {})
    sample, trials, crops, failures = _sample_patches(source), [], [], {}
    window, yardstick = _best_crop(sample), Yardstick(sample, camera)
    patches = ArraySource("the sample", sample, AXES, Metadata(extra={"padding": padding_of(source) or ()}))
    settings = list(
        _settings(codecs, rates, _usual_bounds(yardstick, sample.dtype) if bounds is None else bounds, camera)
    )
    for options in tracked(settings, "Comparing", len(settings)):
        try:
            trial, decoded = _run_trial(patches, yardstick, options)
        except VoxkitError as error:
            failures[options.codec.name] = template_of(error)
            continue
        trials.append(trial)
        crops.append((decoded[window].copy(), yardstick.residual(decoded)[window[0], *window[2:]].copy()))
    for codec, cause in failures.items():
        warn(f"{source.name}: some trials of {codec} are left out, since {cause}")
    if not trials:
        raise VoxkitError(f"{source.name} suits none of these codecs and rates; give others")
    if plot:
        from voxkit.compression.trial_plot import Crop, draw_comparison

        pictures = [Crop(*crop) for crop in crops]
        draw_comparison(plot, Path(source.name).name, sample[window], source.meta.rgb, trials, pictures)
    return trials
