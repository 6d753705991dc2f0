"""From voxel values to colour and opacity: transfer functions, and good ones chosen from a sample of the volume."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from voxkit.errors import UsageError
from voxkit.volume import Source

Transfer: TypeAlias = Sequence[Sequence[float]]  # rows of (value, red, green, blue, opacity)

TABLE_SIZE = 4096
_COLORS = ((0.1, 1.0, 0.25), (1.0, 0.15, 0.9), (0.2, 0.6, 1.0), (1.0, 0.8, 0.1), (1.0, 0.3, 0.2), (0.2, 1.0, 1.0))
_SAMPLED_SLICES, _SAMPLED_SIDE = 5, 1024


def sample_values(source: Source) -> list[np.ndarray]:
    """For each channel, the finite values of a few slices of the first time point, sorted."""
    _, channels, depth, *sides = source.shape
    middle = [slice(max(0, (n - _SAMPLED_SIDE) // 2), min(n, (n + _SAMPLED_SIDE) // 2)) for n in sides]
    picks = np.unique((np.arange(_SAMPLED_SLICES) + 0.5) * depth // _SAMPLED_SLICES).astype(int).tolist()
    planes = [source.read((slice(0, 1), slice(0, channels), slice(z, z + 1), *middle)) for z in picks]
    values = np.concatenate([plane.reshape(channels, -1) for plane in planes], axis=1)
    thinned = values[:, :: values.shape[1] // 200_000 | 1].astype(np.float64)
    return [np.sort(row[np.isfinite(row)]) if np.isfinite(row).any() else np.zeros(1) for row in thinned]


def checked_transfer(transfer: Transfer) -> np.ndarray:
    try:
        rows = np.array(transfer, float)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.ndim != 2 or rows.shape[1] != 5 or not len(rows) or not np.isfinite(rows).all():
        raise UsageError("transfer must be rows of five numbers: (value, red, green, blue, opacity)")
    if (np.diff(rows[:, 0]) < 0).any() or rows[:, 1:].min() < 0 or rows[:, 1:].max() > 1:
        raise UsageError("transfer needs ascending values, and colours and opacities from 0 to 1")
    return rows


def default_transfers(source: Source, samples: list[np.ndarray], mode: str, thickness: float) -> list[np.ndarray]:
    """Clear up to the background's noise, then ever brighter. `thickness` is the volume's, in smallest voxel edges."""
    transfers = []
    for channel, values in enumerate(samples):
        low, high = _window(values)
        color = np.array(_channel_color(source, channel))
        shares = np.array([0, 0.15, 0.4, 0.7, 1])
        brightness = shares**0.8 if mode == "maximum" else 0.25 + 0.85 * shares
        opacity = 1 - np.exp(-(shares**1.5) * 45 / max(thickness, 1))
        transfers.append(
            np.column_stack([low + shares * (high - low), np.outer(brightness, color).clip(0, 1), opacity])
        )
    return transfers


def _channel_color(source: Source, channel: int) -> Sequence[float]:
    meta = source.meta
    if meta.rgb:
        return np.eye(4)[channel, :3].tolist()
    if source.shape[1] == 1:
        return (1.0, 0.95, 0.88)
    return (meta.channels and meta.channels[channel].color) or _COLORS[channel % len(_COLORS)]


def _window(values: np.ndarray) -> tuple[float, float]:
    """From above the darker of Otsu's two classes to nearly the brightest value."""
    high = values[int(0.999 * (values.size - 1))]
    high = high if high > values[0] else values[-1]
    if high == values[0]:
        return high - 1, high
    clipped, before = values.clip(None, high), np.arange(1, values.size)
    separation = np.cumsum(clipped - clipped.mean())[:-1] ** 2 / (before * (values.size - before))
    split = int(np.argmax(separation)) + 1
    low = (values[split // 2] + values[split - 1]) / 2
    return float(low), float(high)


def tabulate(transfer: np.ndarray, step: float, mode: str) -> np.ndarray:
    """(TABLE_SIZE, 4) over the transfer's own range. For compositing, opacity is per step and scales colour."""
    values = np.linspace(transfer[0, 0], transfer[-1, 0], TABLE_SIZE)
    table = np.column_stack([np.interp(values, transfer[:, 0], column) for column in transfer.T[1:]])
    table[0] = transfer[0, 1:]
    if mode == "composite":
        table[:, 3] = 1 - (1 - table[:, 3]) ** step
        table[:, :3] *= table[:, 3:]
    return table
