"""A picture of an alignment: shifts, angles and confidence by slice, and side cuts before and after."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from voxkit.core.source import Source
from voxkit.registration.shift_file import ShiftTable
from voxkit.registration.solver import CONFIDENT
from voxkit.registration.stack import StackLayout, read_slices
from voxkit.registration.transform import Transform, centre_of
from voxkit.runtime.progress import tracked

_MOST_SLICES, _MOST_POINTS = 600, 800  # of a cut: the picture can show no more


def _middle_planes(source: Source, layout: StackLayout, numbers: range, batch: int) -> Iterator[np.ndarray]:
    groups = (layout.planes(number, source.shape[2]) for number in numbers)
    return read_slices(source, [planes[len(planes) // 2] for planes in groups], batch)


def _side_cuts(
    source: Source, layout: StackLayout, transforms: Transform, channel: int | None, batch: int
) -> list[np.ndarray]:
    """Along y and along x through the centre, before and then after: each (points, slices, 1 or 3 colours)."""
    centre, numbers = centre_of(layout.frame), range(0, layout.count, math.ceil(layout.count / _MOST_SLICES))
    y, x = (np.linspace(-side / 2 + 0.5, side / 2 - 0.5, min(side, _MOST_POINTS)) for side in layout.frame)
    cuts: list[list[np.ndarray]] = [[], [], [], []]
    slices = zip(numbers, _middle_planes(source, layout, numbers, batch), strict=True)
    for number, pixels in tracked(slices, "Drawing", len(numbers)):
        for cut, (transform, line) in zip(
            cuts, itertools.product((Transform(), transforms.at(number)), (y, 1j * x)), strict=True
        ):
            points = transform.inverse().of(line) + centre
            rows, columns = (np.floor(part + 0.5).astype(int) for part in (points.real, points.imag))
            inside = (rows >= 0) & (rows < pixels.shape[1]) & (columns >= 0) & (columns < pixels.shape[2])
            values = np.where(inside, pixels[:, rows * inside, columns * inside].astype(float), np.nan)
            shown = values[:3] if source.meta.rgb else values.mean(0) if channel is None else values[channel]
            cut.append(np.atleast_2d(shown).T)
    return [np.stack(cut, 1) for cut in cuts]


def _plot_transforms(shifts: Axes, confidence: Axes, table: ShiftTable) -> None:
    numbers = np.arange(len(table.angles))
    lines = [*shifts.plot(numbers, table.shifts, ".-", label=["dy", "dx"], markersize=4, linewidth=1)]
    shifts.set_title("Moves", loc="left")
    shifts.set(ylabel="shift (pixels)")
    if table.angles.any():
        angles = shifts.twinx()
        lines += angles.plot(numbers, table.angles, ".:", label="angle", color="C2", markersize=4, linewidth=1)
        angles.set(ylabel="angle (degrees)")
    shifts.legend(handles=lines, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    confidence.plot(numbers, table.confidence, ".-", color="0.25", markersize=4, linewidth=1)
    confidence.axhline(CONFIDENT, color="0.6", linestyle=":")
    confidence.set(title="Confidence, with flagged slices in red", ylim=(-0.05, 1.05))
    for plot, number in itertools.product((shifts, confidence), np.flatnonzero(table.flagged)):
        plot.axvspan(number - 0.5, number + 0.5, color="C3", alpha=0.25, linewidth=0)


def write_report(
    path: Path,
    source: Source,
    layout: StackLayout,
    table: ShiftTable,
    transforms: Transform,
    channel: int | None,
    batch: int,
) -> None:
    figure = Figure(figsize=(12, 10), layout="constrained")
    plots = figure.subplots(3, 2, sharex=True, height_ratios=(2, 3, 3))
    figure.suptitle(Path(source.name).name, parse_math=False)
    _plot_transforms(plots[0, 0], plots[0, 1], table)
    cuts = _side_cuts(source, layout, transforms, channel, batch)
    values = np.concatenate([cut[np.isfinite(cut)] for cut in cuts[:2]])
    low, high = np.percentile(values, (0.2, 99.8)) if values.size else (0, 1)
    for (when, axis), cut in zip(itertools.product(range(2), range(2)), cuts, strict=True):
        shades = np.broadcast_to(np.clip((cut - low) / (high - low or 1), 0, 1), (*cut.shape[:2], 3))
        plot, extent = plots[1 + axis, when], (-0.5, layout.count - 0.5, layout.frame[axis] - 0.5, -0.5)
        plot.imshow(np.nan_to_num(shades, nan=0.5), aspect="auto", interpolation="nearest", extent=extent)
        plot.set(title=("Before", "After")[when], ylabel="yx"[axis])
    for plot in plots[-1]:
        plot.set(xlabel="slice" if layout.along == "z" else "time point")
        plot.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.savefig(path, dpi=110)
