"""The picture of a comparison: curves of error and bias, and below them each result's crop and residual."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from voxkit.core.results import Trial

_PANEL = 2.1  # inches
_PAIRS = 3  # in a row
_RESIDUAL = 3  # deviations at the ends of the colours


class Crop(NamedTuple):
    voxels: np.ndarray  # (c, y, x)
    residual: np.ndarray  # (y, x): of the first channel, in deviations of the noise


def draw_comparison(
    path: Path, name: str, original: np.ndarray, rgb: bool, trials: Sequence[Trial], crops: Sequence[Crop]
) -> None:
    """`original` is (c, y, x). Without `rgb` the first channel is shown."""
    lossy = [(trial, crop) for trial, crop in zip(trials, crops, strict=True) if trial.bpv is not None]
    rows = 1 + -(-len(lossy) // _PAIRS)
    figure = Figure((2 * _PANEL * _PAIRS, 4 + (_PANEL + 0.2) * rows), layout="constrained")
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=[4, (_PANEL + 0.2) * rows]).ravel()
    curves, biases = above.subplots(1, 2)
    _draw_curves(curves, name, trials)
    _draw_biases(biases, [trial for trial, _ in lossy])
    panels = below.subplots(rows, 2 * _PAIRS, squeeze=False).ravel()
    for axes in panels:
        axes.set_axis_off()
    shown = slice(3) if rgb and len(original) >= 3 else slice(1)
    finite = original[shown][np.isfinite(original[shown])].astype(np.float64)
    # Values are halved, so that no difference of two overflows.
    low, high = np.percentile(finite / 2, [0.2, 99.8]) if finite.size else (0, 1)

    def show(axes: Axes, title: str, voxels: np.ndarray) -> None:
        shares = np.nan_to_num((voxels[shown].astype(np.float64) / 2 - low) / (high - low or 1)).clip(0, 1)
        axes.imshow(np.broadcast_to(shares, (3, *shares.shape[1:])).transpose(1, 2, 0), interpolation="nearest")
        axes.set_title(title, fontsize=9)

    show(panels[0], "original", original)
    for number, (trial, crop) in enumerate(lossy, _PAIRS):
        show(panels[2 * number], f"{trial.codec}, {trial.setting}", crop.voxels)
        axes, held = panels[2 * number + 1], crop.residual.clip(-_RESIDUAL, _RESIDUAL)
        image = axes.imshow(held, cmap="RdBu_r", vmin=-_RESIDUAL, vmax=_RESIDUAL, interpolation="nearest")
        axes.set_title(f"{trial.bits_per_voxel:.2g} bpv, {trial.noise_rms:.2g} × noise", fontsize=9)
    if lossy:
        bar = panels[1].inset_axes((0.1, 0.5, 0.8, 0.08))
        below.colorbar(image, bar, orientation="horizontal", label="residual / noise")
    figure.savefig(path, dpi=100)


def _series(trial: Trial) -> str:
    return trial.codec if trial.max_error is None and trial.noise_error is None else trial.setting.split()[0]


def _draw_curves(axes: Axes, name: str, trials: Sequence[Trial]) -> None:
    lossy = [trial for trial in trials if trial.bpv is not None and math.isfinite(trial.psnr)]
    for number, series in enumerate(dict.fromkeys(map(_series, lossy))):
        points = sorted((trial.bits_per_voxel, trial.psnr) for trial in lossy if _series(trial) == series)
        size = 5 + 5 * (not number)  # `auto` comes first, and its curve often lies under another
        axes.plot(*zip(*points, strict=True), "o-", ms=size, label=series)
    if exact := [trial for trial in trials if trial.psnr == math.inf]:
        best = min(exact, key=lambda trial: trial.bits_per_voxel)
        label = f"lossless ({best.codec}): {best.bits_per_voxel:.3g}"
        axes.axvline(best.bits_per_voxel, color="grey", linestyle=":", label=label)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="bits per voxel", ylabel="PSNR (dB)")
    axes.set_title(f"A sample of {name}", parse_math=False)
    axes.grid(alpha=0.3)
    if lossy or exact:
        axes.legend()


def _draw_biases(axes: Axes, trials: Sequence[Trial]) -> None:
    """Of the first codec and channel."""
    for trial in trials:
        points = [(brightness, bias) for channel, brightness, bias in trial.biases if not channel]
        if trial.codec == trials[0].codec and points and np.abs(points).max() < 1e300:
            axes.plot(*zip(*points, strict=True), "o:" if _series(trial) == trial.codec else "o-", label=trial.setting)
    axes.set(xlabel="brightness", ylabel="mean of decoded - original", title="Bias")
    if axes.lines:
        axes.legend(fontsize=8, ncols=2)
    axes.grid(alpha=0.3)
