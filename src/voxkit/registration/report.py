"""A picture of an alignment: shifts, angles and confidence by slice, side cuts, and the worst slices."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from voxkit.core.source import Source
from voxkit.registration.solver import CONFIDENT
from voxkit.registration.stack import StackLayout, matched_channels, read_slices
from voxkit.registration.table import ShiftTable
from voxkit.runtime.progress import tracked

_MOST_SLICES, _MOST_POINTS = 600, 800  # of a cut: the picture can show no more
_WORST, _OVERLAY_SIDE = 4, 300


@dataclasses.dataclass(frozen=True)
class _Sampler:
    source: Source
    layout: StackLayout
    table: ShiftTable
    channel: int | None
    batch: int

    def middle_planes(self, numbers: Sequence[int], aligned: bool) -> Iterator[np.ndarray]:
        """The channels that are shown of each slice."""
        planes = []
        for number in numbers:
            group = self.layout.planes(number, self.source.shape[2])
            dz = round(self.table.dz[number]) if aligned and self.table.dz is not None else 0
            planes.append(group[min(max(len(group) // 2 - dz, 0), len(group) - 1)])
        for number, pixels in zip(numbers, read_slices(self.source, planes, self.batch), strict=True):
            yield pixels[matched_channels(self.source, number if self.layout.along == "c" else self.channel)]

    def values(self, number: int, pixels: np.ndarray, points: np.ndarray, aligned: bool) -> np.ndarray:
        """(..., 1 or 3 colours), NaN outside the slice."""
        points = self.table.to_original(number, self.layout.frame)(points) if aligned else points
        rows, columns = np.moveaxis(np.floor(points + 0.5).astype(int), -1, 0)
        inside = (rows >= 0) & (rows < pixels.shape[1]) & (columns >= 0) & (columns < pixels.shape[2])
        values = np.where(inside, pixels[:, rows * inside, columns * inside].astype(float), np.nan)
        return np.moveaxis(values if self.source.meta.rgb else values.mean(0, keepdims=True), 0, -1)


def _side_cuts(sampler: _Sampler) -> list[np.ndarray]:
    """Along y and along x through the centre, before and then after: each (points, slices, 1 or 3 colours)."""
    (height, width), count = sampler.layout.frame, sampler.layout.count
    numbers, cuts = range(0, count, math.ceil(count / _MOST_SLICES)), list[list[np.ndarray]]([[], [], [], []])
    down = np.linspace((0, (width - 1) / 2), (height - 1, (width - 1) / 2), min(height, _MOST_POINTS))
    across = np.linspace(((height - 1) / 2, 0), ((height - 1) / 2, width - 1), min(width, _MOST_POINTS))
    for whens in [(False, True)] if sampler.table.dz is None else [(False,), (True,)]:
        slices = zip(numbers, sampler.middle_planes(numbers, whens[0]), strict=True)
        for number, pixels in tracked(slices, "Drawing", len(numbers)):
            for aligned, (axis, line) in itertools.product(whens, enumerate((down, across))):
                cuts[2 * aligned + axis].append(sampler.values(number, pixels, line, aligned))
    return [np.stack(cut, 1) for cut in cuts]


def _shades(values: np.ndarray, like: np.ndarray, outside: float = 0.5) -> np.ndarray:
    """From 0 to 1 over most of the range of `like`."""
    known = like[np.isfinite(like)]
    low, high = np.percentile(known, (0.2, 99.8)) if known.size else (0, 1)
    return np.nan_to_num(np.clip((values - low) / (high - low or 1), 0, 1), nan=outside)


def _plot_worst(plots: Sequence[Axes], sampler: _Sampler) -> None:
    """Each over its neighbour. What the two share is grey."""
    layout, table = sampler.layout, sampler.table
    step = math.ceil(max(layout.frame) / _OVERLAY_SIDE)
    points = np.moveaxis(np.mgrid[: layout.frame[0] : step, : layout.frame[1] : step], 0, -1)
    worst: dict[tuple[int, ...], int] = {}  # by pair, as the first two slices have the same
    for number in np.lexsort((table.confidence, ~table.flagged))[: 2 * _WORST * (layout.length > 1)].tolist():
        worst.setdefault((number - 1, number) if number % layout.length else (number, number + 1), number)
    for plot in plots:
        plot.set_axis_off()
    for plot, (pair, number) in zip(plots, worst.items(), strict=False):
        other = sum(pair) - number
        greys = {
            one: sampler.values(one, pixels, points, True).mean(-1)
            for one, pixels in zip(pair, sampler.middle_planes(pair, True), strict=True)
        }
        on_white = (
            np.median(_shades(greys[number], greys[number])) > 0.5
        )  # then a slice's tissue takes away the other colour
        own, beside = (_shades(greys[one], greys[one], float(on_white)) for one in (number, other))
        plot.imshow(np.stack([beside, own, beside] if on_white else [own, beside, own], -1))
        plot.set_title(f"{number} (magenta) on {other} (green)\nconfidence {table.confidence[number]:.2f}", fontsize=10)


def _plot_transforms(shifts: Axes, confidence: Axes, table: ShiftTable) -> None:
    numbers = np.arange(len(table.angles))
    lines = [*shifts.plot(numbers, table.shifts, ".-", label=["dy", "dx"], markersize=4, linewidth=1)]
    if table.dz is not None:
        lines += shifts.plot(numbers, table.dz, ".-", label="dz", color="C4", markersize=4, linewidth=1)
    shifts.set_title("Moves", loc="left")
    shifts.set(ylabel="shift (pixels)")
    if table.angles.any():
        angles = shifts.twinx()
        lines += angles.plot(numbers, table.angles, ".:", label="angle", color="C2", markersize=4, linewidth=1)
        angles.set(ylabel="angle (degrees)")
    shifts.legend(handles=lines, ncols=4, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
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
    channel: int | None,
    batch: int,
) -> None:
    figure, sampler = Figure(figsize=(12, 13), layout="constrained"), _Sampler(source, layout, table, channel, batch)
    parts = figure.add_gridspec(2, 1, height_ratios=(10, 3))
    above, below = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
    plots = above.subplots(3, 2, sharex=True, height_ratios=(2, 3, 3))
    figure.suptitle(Path(source.name).name, parse_math=False)
    _plot_transforms(plots[0, 0], plots[0, 1], table)
    cuts = _side_cuts(sampler)
    _plot_worst(below.subplots(1, _WORST), sampler)
    for (when, axis), cut in zip(itertools.product(range(2), range(2)), cuts, strict=True):
        shades = np.broadcast_to(_shades(cut, np.concatenate(cuts[:2])), (*cut.shape[:2], 3))
        plot, extent = plots[1 + axis, when], (-0.5, layout.count - 0.5, layout.frame[axis] - 0.5, -0.5)
        plot.imshow(shades, aspect="auto", interpolation="nearest", extent=extent)
        plot.set(title=("Before", "After")[when], ylabel="yx"[axis])
    for plot in plots[-1]:
        plot.set(xlabel={"z": "slice", "t": "time point", "c": "channel"}[layout.along])
        plot.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.savefig(path, dpi=110)
