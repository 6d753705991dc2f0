"""What the annotations of a picture say: its time, and the names and colours of what it shows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voxkit.core.metadata import Metadata
from voxkit.formats.common.units import SECONDS, symbol
from voxkit.rendering.prepare.volume import PreparedVolume, ResolvedLayer
from voxkit.rendering.scene.look import CUTS, PROJECTIONS, Look

_MOST_LABELS = 12  # of one layer, in the legend


class ColorBar(NamedTuple):
    name: str
    rows: np.ndarray  # of (value, red, green, blue, opacity)
    ticks: tuple[float, ...]


class Caption(NamedTuple):
    title: str
    time: str
    legend: list[tuple[str, np.ndarray | None]]  # words, and the colour beside them
    bars: list[ColorBar]


def time_text(meta: Metadata, point: int, count: int) -> str:
    """All time points of a volume have the same unit and decimals, so that the stamp stands still in a movie."""
    step, unit = meta.spacing.get("t"), meta.units.get("t")
    if not step or unit not in SECONDS:
        return f"time point {point}"
    step = abs(step) * SECONDS[unit]
    whole, units = step * max(count - 1, 1), ("hour", "minute", "second", "millisecond", "microsecond")
    unit = next((name for name in units if whole >= (5 if SECONDS[name] > 1 else 1) * SECONDS[name]), "nanosecond")
    step /= SECONDS[unit]
    most = max(0, 1 - math.floor(math.log10(step)))
    decimals = next((n for n in range(most) if math.isclose(round(step, n), step, rel_tol=1e-4)), most)
    return f"{point * step:.{decimals}f} {symbol(unit)}"


def _name(layer: ResolvedLayer, channel: int) -> str:
    source, names = layer.volume.source, layer.resolved.look.names or ()
    own = names[channel] if channel < len(names) else source.meta.channels[channel].name if source.meta.channels else ""
    if source.shape[1] == 1:
        return layer.name or own
    return own or f"{layer.name} channel {channel}".strip()


def _legend(layer: ResolvedLayer, rows: dict[int, np.ndarray]) -> list[tuple[str, np.ndarray | None]]:
    look = layer.resolved.look
    if look.preset != "labels":
        vivid = {c: np.ptp(it[:, 1:4], axis=1) + 0.1 * it[:, 1:4].max(axis=1) + it[:, 4] for c, it in rows.items()}
        return [(_name(layer, c) or f"channel {c}", rows[c][np.argmax(it), 1:4]) for c, it in vivid.items()]
    numbers, palette = layer.volume.label_numbers(look.time), layer.volume.builder.palette
    names, first = palette.names | dict(enumerate(look.names or (), 1)), numbers[:_MOST_LABELS]
    entries: list[tuple[str, np.ndarray | None]] = [
        (names.get(n, f"{layer.name} {n}".strip()), color)
        for n, color in zip(first, palette.colors(np.array(first, np.int64)), strict=True)
    ]
    return entries + [(f"and {len(numbers) - _MOST_LABELS} more", None)] * (len(numbers) > _MOST_LABELS)


def _bar(layer: ResolvedLayer, channel: int, rows: np.ndarray) -> ColorBar:
    look, ticks = layer.resolved.look, tuple(rows[[0, -1], 0])
    if look.preset == "map" and not look.transfer:
        least, most = layer.resolved.ranges[channel]
        signed = layer.volume.builder.is_signed(channel)
        rows, ticks = (rows, (-most, most, -least, least)) if signed else (rows[rows[:, 0] >= least], (least, most))
    name = _name(layer, channel) + " HU" * (look.preset in ("ct-bone", "ct-soft"))
    return ColorBar(name.strip(), rows, ticks)


def _shown_rows(layer: ResolvedLayer, channel: int, flat: bool) -> np.ndarray:
    """Those by which a value can be read: on slices and cut faces if there are any."""
    look, rows = layer.resolved.look, layer.resolved.transfers[channel]
    cut = any(getattr(layer.given, name) for name in (*CUTS, "crop")) and look.mode not in PROJECTIONS
    if (flat or cut) and not look.transfer and look.preset != "map":
        return layer.volume.image_transfer(look, channel)
    if look.mode in PROJECTIONS and not flat:
        return rows
    return np.column_stack([rows[:, :4], rows[:, 4] > 0])


def make_caption(prepared: PreparedVolume, look: Look, flat: bool = False) -> Caption:
    """For a rendering, or for slices if `flat`."""
    layers: Sequence[ResolvedLayer] = prepared.resolve_layers(look) if look.legend or look.color_bar else ()
    legend: list[tuple[str, np.ndarray | None]] = []
    bars: list[tuple[PreparedVolume, ColorBar]] = []
    for layer in layers:
        own = layer.resolved.look
        channels = (
            () if own.preset in ("labels", "photo") or layer.volume.source.meta.rgb else sorted(set(own.channels))
        )
        rows = {channel: _shown_rows(layer, channel, flat) for channel in channels}
        plain = layer.volume is prepared and layers[1:] and len(rows) == 1 and not _name(layer, min(rows))
        legend += _legend(layer, rows) if look.legend and not plain else []
        # Under an overlay, the bar is the overlay's.
        bars = [] if rows and layer.volume is not prepared and bars and bars[0][0] is prepared else bars
        bars += [(layer.volume, _bar(layer, channel, part)) for channel, part in rows.items() if look.color_bar]
    time = time_text(prepared.source.meta, look.time, prepared.source.shape[0]) if look.time_stamp else ""
    return Caption(look.title, time, legend, [bar for _, bar in bars])
