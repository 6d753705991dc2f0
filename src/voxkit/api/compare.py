"""Trying the codecs on a sample of a volume."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from voxkit.api.open import opened
from voxkit.codecs.registry import OFFERED, check_amount
from voxkit.compression.trials import Trial, liveliest_crop, run_trial, sample_patches, takes_rate
from voxkit.core.errors import VoxkitError, require_choice, warn
from voxkit.core.location import PathLike, local
from voxkit.core.source import require_real_image
from voxkit.output.plots import plot_path
from voxkit.output.staging import staged
from voxkit.runtime.progress import tracked

Result = TypeVar("Result")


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
    settings = [(name, rate) for rate in (None, *rates) for name in names if takes_rate(name, rate)]
    with opened(source) as volume, contextlib.ExitStack() as stack:
        require_real_image(volume, "compare")
        stage = stack.enter_context(staged(picture, overwrite, volume.locations)) if picture else None
        sample, trials, crops, failures = sample_patches(volume), [], [], {}
        window = liveliest_crop(sample)
        for name, rate in tracked(settings, "Comparing", len(settings)):
            try:
                trial, decoded = run_trial(sample, name, rate)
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
