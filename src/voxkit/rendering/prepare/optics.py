"""From a resolved look to the tables that the kernels read."""

import math
from typing import NamedTuple

import numpy as np

from voxkit.core.source import Source
from voxkit.rendering.prepare.padding import padding_of
from voxkit.rendering.prepare.presets import ResolvedLook
from voxkit.rendering.prepare.quantizer import Quantizer, choose_quantizer
from voxkit.rendering.prepare.records import COMPOSITE, MEAN, OPACITY, TABLE_SIZE, Optics
from voxkit.rendering.scene.look import INTERPOLATIONS, MODES, of_channel

FACE_DEPTH = 6.0  # in smallest voxel edges: how deep a ray that begins inside matter goes unshaded
_FADED = 1 / 512  # opacity tracing ends where a sample's weight falls below this
_MOST_TAPS = 65


class Tables(NamedTuple):
    optics: Optics
    quantizer: Quantizer
    visible_below: np.ndarray  # levels a to b can change a ray if [channel, 2 × b + 1] exceeds [channel, 2 × a]


def tabulate(transfer: np.ndarray, exponent: float, scaled: bool = True) -> np.ndarray:
    """(TABLE_SIZE, 4) over the transfer's range. Opacity is for `exponent` edges; if `scaled`, it scales colour."""
    values = np.linspace(transfer[0, 0], transfer[-1, 0], TABLE_SIZE)
    table = np.column_stack([np.interp(values, transfer[:, 0], column) for column in transfer.T[1:]])
    table[0] = transfer[0, 1:]
    table[:, 3] = 1 - (1 - table[:, 3]).clip(0) ** exponent
    if scaled:
        table[:, :3] *= table[:, 3:]
    return table


def _trimmed(rows: np.ndarray) -> np.ndarray:
    """Without end rows that change nothing, so that the table's entries go where the function varies."""
    same = (rows[1:, 1:] == rows[:-1, 1:]).all(axis=1) | (rows[1:, 4] + rows[:-1, 4] == 0)
    changes = np.flatnonzero(~same)
    return rows[changes[0] : changes[-1] + 2] if changes.size else rows


def effective_transfer(resolved: ResolvedLook, channel: int) -> np.ndarray:
    """The rows that a channel's table is made from. They span more than one value."""
    rows, look = resolved.transfers[channel], resolved.look
    if look.preset == "map" and not look.transfer:
        return rows
    if look.mode == "isosurface" and (look.threshold or not resolved.true_color):
        at, half = resolved.thresholds[channel], (rows[-1, 0] - rows[0, 0]) / 2 or 1.0
        color = rows[np.argmax(rows[:, 1:4].sum(axis=1) * rows[:, 4]), 1:4] * (1 if look.color else 0.85)
        if look.transfer or look.colormap:
            color = np.array([np.interp(at, rows[:, 0], column) for column in rows.T[1:4]])
        below, above = (1, 0) if resolved.is_inverted(channel) else (0, 1)
        rows = np.array(
            [(at - half, *color, below), (at, *color, below), (at, *color, above), (at + half, *color, above)]
        )
    if look.mode == "composite" and look.preset not in ("photo", "labels"):
        rows = _trimmed(rows)
    if rows[0, 0] == rows[-1, 0]:
        half = np.array([abs(rows[0, 0]) / 16 or 1.0, 0, 0, 0, 0])
        return np.vstack([rows[0] - half, rows, rows[-1] + half])
    return rows


def quantizer_of(resolved: ResolvedLook, source: Source) -> Quantizer:
    labels = resolved.look.preset == "labels"
    slope, intercept = (1.0, 0.0) if labels else (source.meta.slope or 1.0, source.meta.intercept)
    ends = np.array([effective_transfer(resolved, channel)[[0, -1], 0] for channel in range(source.shape[1])])
    return choose_quantizer(source.dtype, (ends - intercept) / slope, labels)._replace(
        padding=padding_of(source.meta),
        fills=tuple((fill - intercept) / slope for fill in resolved.fills),
        blank=-intercept / slope if resolved.look.preset == "map" else None,
        listed=resolved.listed,
    )


def make_tables(resolved: ResolvedLook, source: Source, coarseness: float, longest: float) -> Tables:
    """`coarseness` is the pyramid level's smallest voxel edge and `longest` the longest ray, both in finest edges."""
    look, channels = resolved.look, range(source.shape[1])
    assert look.step is not None
    mode, step = COMPOSITE if look.mode == "isosurface" else MODES.index(look.mode), look.step * coarseness
    labels = look.preset == "labels"
    transfers = [effective_transfer(resolved, channel) for channel in channels]
    slope, intercept = (1.0, 0.0) if labels else (source.meta.slope or 1.0, source.meta.intercept)
    ends = (np.array([rows[[0, -1], 0] for rows in transfers]) - intercept) / slope
    quantizer = quantizer_of(resolved, source)
    flipped = [resolved.is_inverted(channel) for channel in channels]  # so that the last entry is the most matter
    ends[flipped] = ends[flipped, ::-1]
    spans = ends[:, 1] - ends[:, 0]
    per_value = (TABLE_SIZE - 1) / np.where(abs(spans) > 1e-290, spans, 1e-290)
    with np.errstate(over="ignore"):
        shown = np.isin(channels, look.channels)
        scales = np.copysign(abs(per_value * quantizer.units).clip(1e-12, 1e12), per_value) * shown
        shifts = (per_value * (quantizer.bases - ends[:, 0])).clip(-1e30, 1e30) * (scales != 0)
    tables = np.zeros((len(channels), TABLE_SIZE, 4), np.uint16)
    for channel in look.channels:
        exponent = of_channel(look.opacity, channel, 1.0) * (step if mode == COMPOSITE else 1)
        table = tabulate(transfers[channel], exponent, not resolved.true_color)
        tables[channel] = np.rint(table[:: -1 if flipped[channel] else 1] * 0xFFFF)
    floors, taps, fade = np.zeros(len(channels)), np.ones(1), np.ones(1)
    if mode == MEAN:
        floors = np.rint(-np.divide(quantizer.bases, quantizer.units)).clip(0, 0xFFFF)
    elif mode == OPACITY:
        floors = (((np.array(resolved.thresholds) - intercept) / slope - ends[:, 0]) * per_value).clip(0, TABLE_SIZE)
        taps, fade = gaussian_taps(look.smoothing / step), _fade(float(look.translucency or 0) ** step, longest / step)
    flat_faces = not look.transfer or look.cut or look.crop or look.mode == "isosurface"
    optics = Optics(
        mode,
        INTERPOLATIONS.index(look.interpolation),
        bool(look.shading) and mode == COMPOSITE,
        resolved.true_color,
        look.normalize,
        tables,
        scales.astype(np.float32),
        shifts.astype(np.float32),
        floors.astype(np.float32),
        taps.astype(np.float32),
        np.array([fade, np.cumsum(fade)], np.float32),
        FACE_DEPTH / look.step if flat_faces else 0.0,
    )
    return Tables(optics, quantizer, count_visible(optics, 256 if quantizer.narrow else 65536))


def gaussian_taps(deviation: float) -> np.ndarray:
    """Out to 2.5 deviations, which are in steps."""
    radius = min(math.ceil(2.5 * deviation), _MOST_TAPS // 2)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(deviation, 1e-3)) ** 2)
    return taps / taps.sum()


def _fade(per_step: float, most_steps: float) -> np.ndarray:
    weights = per_step ** np.arange(min(int(most_steps) + 2, 1 << 22))
    return np.append(weights[weights >= _FADED], 0)


def count_visible(optics: Optics, count: int) -> np.ndarray:
    """(channel, 2 × level): a running count of what can change a ray, over each level and the values up to the next."""
    counts = np.zeros((len(optics.tables), 2 * count), np.int32)
    for channel in np.flatnonzero(optics.scales):
        levels = np.arange(2 * count) // 2
        if optics.mode == MEAN:
            visible = (levels[:-1] != optics.floors[channel]) | (levels[1:] != optics.floors[channel])
        else:
            entries = levels * float(optics.scales[channel]) + float(optics.shifts[channel])
            low, high = np.minimum(entries[:-1], entries[1:]), np.maximum(entries[:-1], entries[1:])
            visible = high > 0.01  # less is the kernels' rounding
            if optics.mode == COMPOSITE:
                below = np.concatenate([[0], np.cumsum(optics.tables[channel, :, 3] > 0)])
                first, last = (entry.clip(0, TABLE_SIZE - 1).astype(int) for entry in (low + 0.49, high + 0.51))
                visible = below[last + 1] > below[first]
        counts[channel, 1:] = np.cumsum(visible)
    return counts
