"""What a notebook shows of a volume: its facts and its three middle slices, read at bounded cost."""

import base64
import html
import io
import math
from typing import NamedTuple

import numpy as np
from PIL import Image

from voxkit.core.byte_sizes import format_bytes
from voxkit.core.errors import VoxkitError
from voxkit.core.geometry import AXES
from voxkit.core.source import Source

_SIDE = 256  # pixels along the volume's longest side
_MOST_READ = 1 << 26  # voxels for one slice, counting those that have to be decoded with it
_MOST_CHANNELS, _MOST_NAMES = 6, 32
_COLORS = ((0, 1, 0), (1, 0, 1), (0, 0.5, 1), (1, 0.8, 0), (1, 0, 0), (0, 1, 1))


class _MiddleSlice(NamedTuple):
    values: np.ndarray  # (channel, row, column), measured
    lengths: list[float]  # along its rows' and its columns' axis, as shares of the volume's
    caption: str


def summary_html(source: Source) -> str:
    rows = "".join(
        f'<tr><th style="text-align:left">{label}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
        for label, text in _facts(source).items()
        if text
    )
    try:
        figures = _figures(source) if source.nbytes and source.dtype.kind in "biufc" else ""
    except (VoxkitError, OSError, ValueError) as error:  # a closed or damaged file still has its facts
        figures = html.escape(f"The slices cannot be read: {error}")
    return (
        f"<div><b>{html.escape(source.name)}</b><table>{rows}</table>"
        f'<div style="display:flex;flex-wrap:wrap;gap:8px;align-items:flex-end">{figures}</div></div>'
    )


def _facts(source: Source) -> dict[str, str]:
    meta = source.meta
    steps = (f"{a} {meta.spacing[a]:.4g} {meta.units.get(a, '')}".strip() for a in source.axes if a in meta.spacing)
    names = [channel.name or str(number) for number, channel in enumerate(meta.channels)]
    return {
        "shape": ", ".join(f"{axis} {source.shape[AXES.index(axis)]}" for axis in source.axes),
        "type": f"{source.dtype}, {format_bytes(source.nbytes)}",
        "spacing": ", ".join(steps),
        "channels": ", ".join(names[:_MOST_NAMES] + ["…"] * (len(names) > _MOST_NAMES)),
    }


def _figures(source: Source) -> str:
    extents = [size * abs(source.meta.spacing.get(a, 1.0)) for a, size in zip("zyx", source.shape[2:], strict=True)]
    level = source
    while (coarser := level.coarser()) and max(coarser.shape[2:]) >= _SIDE:
        level = coarser
    # A lone image has only one slice that is more than a line.
    axes = [axis for axis in (2, 3, 4) if sum(source.shape[a] > 1 for a in (2, 3, 4) if a != axis) == 2] or [2]
    slices = [_middle_slice(level, axis, source.shape[axis] // 2) for axis in axes]
    ranges = _ranges(source, slices)
    figures = []
    for axis, found in zip(axes, slices, strict=True):
        lengths = np.multiply(np.delete(extents, axis - 2), found.lengths)
        longest = max(extents) if min(found.lengths) == 1 else lengths.max()
        height, width = np.rint(lengths / longest * _SIDE).clip(4).astype(int).tolist()
        picture = Image.fromarray(_colored(source, found.values, ranges))
        picture.resize((width, height), Image.Resampling.BOX).save(png := io.BytesIO(), "PNG")
        figures.append(
            f'<figure style="margin:0"><img alt="{found.caption}" src="data:image/png;base64,'
            f'{base64.b64encode(png.getvalue()).decode()}"><figcaption>{found.caption}</figcaption></figure>'
        )
    return "".join(figures)


def _middle_slice(source: Source, axis: int, label: int) -> _MiddleSlice:
    """Of the first time point. Where all of it would cost too much, z is sampled or the slice is cut to its centre."""
    shape, channels = source.shape, min(source.shape[1], _MOST_CHANNELS)
    # A store's bricks are decoded by cubes, and an array in memory by single voxels.
    chunk_shape = [
        1 if source.in_memory else min(n, 32) if source.chunk_shape[2] >= 32 else n for n in source.chunk_shape
    ]
    counts = {a: 1 if a == axis else shape[a] for a in (2, 3, 4)}
    sampled = chunk_shape[2] == 1
    if sampled:
        counts[2] = min(counts[2], _SIDE)
    while max(channels, chunk_shape[1]) * math.prod(max(n, chunk_shape[a]) for a, n in counts.items()) > _MOST_READ:
        if not (divisible := [a for a, n in counts.items() if n > max(chunk_shape[a], 8)]):
            break
        counts[max(divisible, key=counts.__getitem__)] //= 2
    box = [slice(shape[a] // 2 - n // 2, shape[a] // 2 - n // 2 + n) for a, n in counts.items()]
    layers = [box[0]]
    if sampled and axis != 2:
        layers = [slice(z := int((i + 0.5) * shape[2] / counts[2]), z + 1) for i in range(counts[2])]
        counts[2] = shape[2]
    values = np.concatenate([_measured(source, channels, layer, *box[1:]) for layer in layers], axis=1)
    lengths = [n / shape[a] for a, n in counts.items() if a != axis]
    caption = f"{AXES[axis]} = {label}" + ", t = 0" * (shape[0] > 1) + ", centre only" * (min(lengths) < 1)
    return _MiddleSlice(values.squeeze(axis - 1), lengths, caption)


def _measured(source: Source, channels: int, z: slice, y: slice, x: slice) -> np.ndarray:
    """(channel, z, y, x), thinned to a few voxels for each pixel."""
    voxels = source.read((slice(0, 1), slice(0, channels), z, y, x))[0]
    steps = [max(1, size // (2 * _SIDE)) for size in voxels.shape[1:]]
    voxels = voxels[:, :: steps[0], :: steps[1], :: steps[2]]
    with np.errstate(over="ignore"):  # what is too large becomes infinite, and is shown as white or black
        values = (abs(voxels) if voxels.dtype.kind == "c" else voxels).astype(float)
    if (pairs := source.meta.slice_scaling) is None or len(pairs) != source.shape[0] * source.shape[2]:
        return values * math.copysign(1, source.meta.slope)
    slopes, intercepts = np.transpose(pairs[z][:: steps[0]])[..., None, None]
    return values * slopes + intercepts


def _ranges(source: Source, slices: list[_MiddleSlice]) -> np.ndarray:
    """(channel, 2): black and white, alike in all slices."""
    ranges = []
    for values in np.concatenate([found.values.reshape(len(found.values), -1) for found in slices], axis=1):
        finite = values[abs(values) < 1e300]
        low, high = np.quantile(finite, [0.001, 0.999]) if finite.size else (0, 0)
        if low == high:
            low, high = finite.min(initial=0), finite.max(initial=0)
        ranges.append((0, 255) if source.meta.rgb and source.dtype == np.uint8 else (low, high if high > low else 1))
    return np.array(ranges, float)


def _colored(source: Source, values: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    count = len(values)
    own = [channel.color for channel in source.meta.channels[:count] if channel.color and max(channel.color)]
    colors = np.array(own if len(set(own)) == count else _COLORS[:count] if count > 1 else [(1, 1, 1)])
    if source.meta.rgb:
        colors = np.eye(count, 3)
    low, high = ranges.T[..., None, None]
    shares = np.nan_to_num((values.clip(low, high) - low) / (high - low))
    return np.rint(np.tensordot(shares, colors, (0, 0)).clip(0, 1) * 255).astype(np.uint8)
