"""What the keys do to a look. Each function gives the new look, and words for the change."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from voxkit.core.errors import UsageError
from voxkit.preview.keyframes import shown_ranges
from voxkit.rendering.prepare.projection import unit_vector, view_axes
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import INTERPOLATIONS, MODES, Look, of_channel

Change: TypeAlias = tuple[Look, str]

_CONTRAST_STEP, _OPACITY_STEP, _CUT_STEP = 0.05, 2**0.5, 0.02  # of the range; a factor; of the volume's depth


def _after(choices: Sequence[str], now: str, step: int) -> str:
    return choices[(choices.index(now) + step) % len(choices)]


def _listed(values: Sequence[float], channels: Sequence[int]) -> str:
    return ", ".join(f"{values[channel]:.4g}" for channel in channels)


def mode(prepared: PreparedVolume, look: Look, step: int) -> Change:
    return look._replace(mode=(name := _after(MODES, look.mode, step))), f"Mode {name}"


def interpolation(prepared: PreparedVolume, look: Look, step: int) -> Change:
    if prepared.resolve(look).look.preset == "labels":
        raise UsageError("labels are never interpolated")
    name = _after(INTERPOLATIONS, look.interpolation, step)
    return look._replace(interpolation=name), f"Interpolation {name}"


def shading(prepared: PreparedVolume, look: Look) -> Change:
    if look.mode not in ("composite", "isosurface"):
        raise UsageError("shading is for the modes composite and isosurface")
    lit = not prepared.resolve(look).look.shading
    return look._replace(shading=lit), f"Shading {'on' if lit else 'off'}"


def soft_light(prepared: PreparedVolume, look: Look) -> Change:
    if prepared.resolve(look).look.lighting == "soft":
        return look._replace(lighting=None, light=None), "Headlight"
    return look._replace(lighting="soft"), "Soft light"


def _showing(prepared: PreparedVolume, look: Look, channels: Sequence[int] | None) -> Change:
    described = prepared.source.meta.channels
    names = [f"{number} {described[number].name if described else ''}".strip() for number in channels or ()]
    return look._replace(channels=channels), f"Channel {', '.join(names)}" if names else "All channels"


def next_channel(prepared: PreparedVolume, look: Look) -> Change:
    """Each alone, then all."""
    following = look.channels[0] + 1 if look.channels and len(look.channels) == 1 else 0
    return _showing(prepared, look, [following] if following < prepared.source.shape[1] else None)


def toggle_channel(prepared: PreparedVolume, look: Look, channel: int) -> Change:
    if not (channels := sorted(set(prepared.resolve(look).look.channels) ^ {channel})):
        raise UsageError("one channel has to stay")
    return _showing(prepared, look, channels)


def contrast(prepared: PreparedVolume, look: Look, end: int, step: int) -> Change:
    """Move the low (0) or high (1) end of the range, in the channels that show. An isosurface has only one value."""
    resolved = prepared.resolve(look)
    if resolved.look.preset == "labels":
        raise UsageError("labels have colours of their own, and no contrast")
    ranges, shown = np.array(shown_ranges(prepared, look)), list(resolved.look.channels)
    spans = ranges[:, 1] - ranges[:, 0]
    moves = np.isin(range(len(ranges)), shown) * spans * _CONTRAST_STEP * step
    if look.mode == "isosurface":
        thresholds = resolved.thresholds + moves / 2
        return look._replace(threshold=thresholds), f"Threshold {_listed(thresholds.tolist(), shown)}"
    moved = ranges.copy()
    moved[:, end] += moves
    words = "Range " + ", ".join(f"{low:.4g} to {high:.4g}" for low, high in moved[shown])
    if not look.transfer:
        return look._replace(range=moved), words
    transfers = [
        np.column_stack([np.interp(rows[:, 0], old, new), rows[:, 1:]])
        for rows, old, new in zip(resolved.transfers, ranges, moved, strict=True)
    ]
    return look._replace(transfer=transfers), words


def opacity(prepared: PreparedVolume, look: Look, step: int) -> Change:
    shown = prepared.resolve(look).look.channels
    factors = [
        float(f"{of_channel(look.opacity, channel, 1.0) * _OPACITY_STEP ** (step * (channel in shown)):.6g}")
        for channel in range(prepared.source.shape[1])
    ]
    return look._replace(opacity=factors), f"Opacity {_listed(factors, shown)}"


def time(prepared: PreparedVolume, look: Look, step: int) -> Change:
    count = prepared.source.shape[0]
    point = (look.time + step) % count
    return look._replace(time=point), f"Time point {point} of 0 to {count - 1}"


def next_cut(prepared: PreparedVolume, look: Look, camera: Camera) -> Change:
    """Through the target across z, y and x, then facing the camera, then none. The camera's side is removed."""
    toward = -view_axes(camera)[0]
    normals = [unit_vector(row) for row in prepared.space.inverse]
    now = [abs(normal @ unit_vector(look.cut[-1][1])) > 1 - 1e-9 for normal in normals] if look.cut else []
    if look.cut and not any(now):
        return look._replace(cut=None), "No cut"
    axis = now.index(True) + 1 if look.cut else 0
    if axis == 3 and max(abs(normal @ toward) for normal in normals) > 1 - 1e-9:
        return look._replace(cut=None), "No cut"
    normal = toward if axis == 3 else normals[axis] * (1 if normals[axis] @ toward >= 0 else -1) + 0.0
    words = "Cut facing the camera" if axis == 3 else f"Cut across {'zyx'[axis]}"
    return look._replace(cut=[(camera.target, normal)]), words


def move_cut(prepared: PreparedVolume, look: Look, step: int) -> Change:
    """Deeper into what is left, as far as the volume goes."""
    if not look.cut:
        raise UsageError("there is no cut to move; x makes one")
    *others, (point, normal) = look.cut
    heights = (prepared.space.corners(look) - point) @ unit_vector(normal)
    moved = point + unit_vector(normal) * np.clip(-step * _CUT_STEP * np.ptp(heights), heights.min(), heights.max())
    return look._replace(cut=[*others, (moved, normal)]), f"Cut through {_listed(moved.tolist(), range(3))}"
