"""The picture of a comparison: rate-distortion curves above, and below them a crop for each codec and rate."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from voxkit.core.results import Trial

_PANEL = 2.6  # inches


def draw_comparison(
    path: Path, name: str, original: np.ndarray, rgb: bool, trials: Sequence[Trial], crops: Sequence[np.ndarray]
) -> None:
    """`original` and `crops` are (c, y, x). Without `rgb` the first channel is shown."""
    lossy = [(trial, crop) for trial, crop in zip(trials, crops, strict=True) if trial.bpv is not None]
    codecs, rates = (list(dict.fromkeys(getattr(trial, key) for trial, _ in lossy)) for key in ("codec", "bpv"))
    columns = max(2, 1 + len(codecs))
    figure = Figure((_PANEL * columns, 4 + _PANEL * len(rates)), layout="constrained")
    grid = figure.add_gridspec(1 + len(rates), columns, height_ratios=[4, *[_PANEL] * len(rates)])
    _draw_curves(figure.add_subplot(grid[0, :]), name, trials, codecs)
    shown = slice(3) if rgb and len(original) >= 3 else slice(1)
    finite = original[shown][np.isfinite(original[shown])].astype(np.float64)
    # Values are halved, so that no difference of two overflows.
    low, high = np.percentile(finite / 2, [0.2, 99.8]) if finite.size else (0, 1)
    panels = [(row, 0, "original", original) for row in range(len(rates))]
    for trial, crop in lossy:
        title = f"{trial.codec}, {trial.bits_per_voxel:.2g} bpv, {trial.psnr:.1f} dB"
        panels.append((rates.index(trial.bpv), 1 + codecs.index(trial.codec), title, crop))
    for row, column, title, crop in panels:
        shares = np.nan_to_num((crop[shown].astype(np.float64) / 2 - low) / (high - low or 1)).clip(0, 1)
        axes = figure.add_subplot(grid[1 + row, column])
        axes.imshow(np.broadcast_to(shares, (3, *shares.shape[1:])).transpose(1, 2, 0), interpolation="nearest")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(path, dpi=110)


def _draw_curves(axes: Axes, name: str, trials: Sequence[Trial], codecs: Sequence[str]) -> None:
    for number, codec in enumerate(codecs):
        own = [trial for trial in trials if trial.codec == codec and math.isfinite(trial.psnr)]
        size = 6 + 6 * (not number)  # `auto` comes first, and its curve often lies under another
        axes.plot([trial.bits_per_voxel for trial in own], [trial.psnr for trial in own], "o-", ms=size, label=codec)
    ticks = sorted({trial.bpv for trial in trials if trial.bpv})
    if exact := [trial for trial in trials if trial.psnr == math.inf]:
        best = min(exact, key=lambda trial: trial.bits_per_voxel)
        label = f"lossless ({best.codec}): {best.bits_per_voxel:.3g}"
        axes.axvline(best.bits_per_voxel, color="grey", linestyle=":", label=label)
        ticks.append(float(f"{best.bits_per_voxel:.2g}"))
    axes.set(xscale="log", xlabel="bits per voxel", ylabel="PSNR (dB)")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()
    axes.set_title(f"A sample of {name}", parse_math=False)
    axes.grid(alpha=0.3)
    axes.legend()
