"""From a look and a sample of the volume to a transfer function for each channel."""

import math
from typing import Any, NamedTuple

import numpy as np

from voxkit.core.checks import refuse
from voxkit.core.colors import channel_colors, emission
from voxkit.rendering.prepare.colormaps import map_colors
from voxkit.rendering.prepare.histogram import histogram
from voxkit.rendering.prepare.maps import map_range, map_transfer
from voxkit.rendering.prepare.padding import padding_of
from voxkit.rendering.prepare.quantizer import FIRST_LABEL
from voxkit.rendering.prepare.records import TABLE_SIZE
from voxkit.rendering.prepare.survey import VolumeSurvey
from voxkit.rendering.scene.look import PROJECTIONS, Look, of_channel

_COLORS = ((0.1, 1.0, 0.25), (1.0, 0.15, 0.9), (0.2, 0.6, 1.0), (1.0, 0.8, 0.1), (1.0, 0.3, 0.2), (0.2, 1.0, 1.0))
_SHADES = dict(zip(((0, 1, 0), (1, 0, 1), (0, 0, 1), (1, 1, 0), (1, 0, 0), (0, 1, 1)), _COLORS, strict=True))
_SHARES = np.linspace(0, 1, 65)  # of a channel's range, where a preset's transfer function has its rows
_STEP = 0.7  # for surfaces, in edges
_INK = 0.3  # the greatest luminance of a channel's colour on a light background
_OPTICAL_DEPTH = 2.2  # of the denser lines of sight under the preset confocal: a ninth shows through
_WINDOWS = {"ct-bone": (-450.0, 1300.0), "ct-soft": (-160.0, 240.0)}  # of slices and cut faces
SURFACE_PRESETS = ("mri", "ct-bone", "ct-soft")
_HOUNSFIELD = {"ct-bone": (150.0, 1300.0), "ct-soft": (-400.0, 400.0)}

# For compositing, rows of (share of the range, red, green, blue, opacity).
_SURFACES = {
    "mri": [(0, 0.5, 0.3, 0.24, 0), (0.2, 0.84, 0.64, 0.53, 0.45), (0.5, 0.9, 0.76, 0.66, 0.8), (1, 1, 1, 0.97, 0.9)],
    "ct-bone": [(0, 0.7, 0.35, 0.25, 0), (0.15, 0.92, 0.8, 0.62, 0.4), (0.4, 1, 0.95, 0.84, 0.8), (1, 1, 1, 1, 0.9)],
    "ct-soft": [
        (0, 0.8, 0.55, 0.42, 0),
        (0.3, 0.95, 0.74, 0.6, 0.7),
        (0.56, 0.8, 0.42, 0.36, 0.8),
        (1, 1, 1, 0.95, 0.9),
    ],
    "solid": [(0, 0, 0, 0, 1), (1, 1, 1, 1, 1)],
}


class ResolvedLook(NamedTuple):
    """A look with nothing left to choose."""

    look: Look
    transfers: list[np.ndarray]  # for each channel, rows of (value, red, green, blue, opacity); levels, for labels
    thresholds: list[float]
    ranges: list[tuple[float, float]]  # the values that are clear and brightest
    fills: tuple[float, ...] = ()  # the values that padding is drawn as, if there is any
    integrated: bool = False  # it is drawn by `march_layers`
    listed: tuple[int, ...] = ()  # the labels that have colours of their own

    @property
    def true_color(self) -> bool:
        return self.look.preset == "photo" and not self.look.transfer

    def is_inverted(self, channel: int) -> bool:
        """Low values are the matter, as under a reversed range or on a white backdrop."""
        rows = self.transfers[channel]
        low, high = self.ranges[channel]
        return not self.look.transfer and bool(rows[0, 4] > rows[-1, 4] or (low > high and not self.true_color))


class TransferBuilder(VolumeSurvey):
    """Chooses what a look leaves open."""

    def resolve(self, look: Look, layered: bool = False) -> ResolvedLook:
        """`layered` says that the picture has further layers."""
        count = self._source.shape[1]
        preset = look.preset or (None if look.transfer else self._preset)
        asked_grey = look.mode != "composite" or look.color or look.colormap or look.range
        if preset == "labels" and not look.preset and asked_grey:
            preset = "mri"
        if not (look.preset or look.transfer) and preset != "labels" and self._space.flat_axis(look) is not None:
            preset = "solid"
        if preset == "labels" and (asked_grey or look.transfer):
            refuse("preset", preset, "labels have colours of their own, so leave out mode, colours and range")
        if preset == "map" and look.mode in PROJECTIONS:
            refuse("mode", look.mode, "the preset map is for the mode composite; choose another preset, or a colormap")
        if preset == "photo" and count < 3:
            refuse("preset", preset, f"{self._source.name} has no red, green and blue; choose another")
        if look.transfer:
            transfers = [np.array(of_channel(look.transfer, channel)) for channel in range(count)]
            ranges = [(float(rows[0, 0]), float(rows[-1, 0])) for rows in transfers]
        else:
            ranges = [self._range(look, str(preset), channel) for channel in range(count)]
            transfers = [self._transfer(look, str(preset), channel, *ends) for channel, ends in enumerate(ranges)]
        thresholds = [self._threshold(look, preset, c, transfers[c], *ranges[c]) for c in range(count)]
        surface = look.mode == "isosurface" or (
            not look.transfer and preset in (*SURFACE_PRESETS, "labels", "photo", "map")
        )
        soft = look.lighting == "soft" or bool(look.light)
        # A transfer function of the user's keeps the picture of plain sampling, unless it asks for more.
        chosen_for = not look.transfer and (surface or (preset == "confocal" and self._space.is_cut(look)))
        integrated = look.mode not in PROJECTIONS and bool(layered or soft or look.wedge or look.cut_box or chosen_for)
        thick = abs(self._space.matrix[0, 0]) >= 2.5 * self._space.edge and preset in SURFACE_PRESETS
        steps = (0.5, 1.0 if thick else _STEP) if integrated else (0.25, 0.5)
        chosen: dict[str, Any] = {
            "shading": surface or (soft and preset != "solid"),
            "lighting": "soft" if soft else "headlight",
            "jitter": not (look.transfer or integrated) and preset != "solid",
            "step": steps[0]
            if look.mode == "isosurface"
            else steps[1]
            if surface and look.mode == "composite"
            else 1.0,
            "channels": tuple(range(3 if self._source.meta.rgb and count == 4 else count)),
        }
        if look.mode == "opacity" and look.translucency is None:
            chosen["translucency"] = math.exp(-30 / self.thickness)  # a thirtieth of the volume dims by 1/e
        open_fields = {name: value for name, value in chosen.items() if getattr(look, name) is None}
        interpolation = "nearest" if preset == "labels" else look.interpolation
        look = look._replace(preset=preset, interpolation=interpolation, **open_fields)
        fills = [self._fill(preset, c, transfers[c], *ranges[c]) for c in range(count) if padding_of(self._source.meta)]
        return ResolvedLook(look, transfers, thresholds, ranges, tuple(fills), integrated, self.palette.listed)

    def image_transfer(self, look: Look, channel: int) -> np.ndarray:
        """The rows with which a slice shows the values of a resolved look: an opaque ramp from black."""
        window = of_channel(look.range, channel) or _WINDOWS.get(look.preset) or self._range(look, "solid", channel)
        if look.preset == "mri" and not look.range:  # fat and vessels would leave the brain dark
            values, split = self._sign * self.sample.values[channel], self._histograms[channel].split
            window = (
                window[0],
                self._sign * float(np.quantile(values[values > split], 0.98)) if values.max() > split else window[1],
            )
        return self._transfer(look._replace(mode="composite", background="black"), "solid", channel, *window)

    def _fill(self, preset: str | None, channel: int, rows: np.ndarray, low: float, high: float) -> float:
        """The emptiest value that was measured: air, in a CT."""
        if preset in ("labels", "map", "photo"):
            return float(self._backdrop[channel]) if preset == "photo" else 0.0
        values = self.sample.values[channel]
        return float(values.max() if low > high or rows[0, 4] > rows[-1, 4] else values.min())

    def _threshold(
        self, look: Look, preset: str | None, channel: int, rows: np.ndarray, low: float, high: float
    ) -> float:
        if preset == "map" and not look.transfer:
            return low
        if look.threshold:
            return of_channel(look.threshold, channel)
        if not look.transfer and rows[0, 4] > rows[-1, 4] and low < high:
            low, high = high, low
        if look.mode != "isosurface":
            return low + 0.15 * (high - low)
        if look.transfer or look.range or preset in ("photo", *_HOUNSFIELD) or self._histograms[channel].tail:
            values = np.linspace(low, high, TABLE_SIZE)
            opacities = np.interp(values, rows[:, 0], rows[:, 4])
            return values[np.argmax(opacities >= opacities.max() / 2)]
        return self._sign * self._histograms[channel].split

    def _range(self, look: Look, preset: str, channel: int) -> tuple[float, float]:
        if preset == "labels":
            return FIRST_LABEL - 1, 0xFFFF
        if preset == "map":
            return map_range(look, channel, self.measured(channel))
        if look.range:
            return of_channel(look.range, channel)
        if preset in _HOUNSFIELD and look.mode not in ("mean", "maximum"):
            return _HOUNSFIELD[preset]
        if preset in _HOUNSFIELD and look.mode == "maximum":
            return -200, max(histogram(self.sample.values[channel]).peak, 200)
        if self._source.meta.rgb and preset in ("solid", "photo") and self._source.dtype == np.uint8:
            return 0, 255
        low, high = self._bright_range(look, preset, channel)
        return float(self._sign * low), float(self._sign * high)

    def _bright_range(self, look: Look, preset: str, channel: int) -> tuple[float, float]:
        least, most, background, noise, split, peak, _, tail = self._histograms[channel]
        if preset in ("solid", "photo"):
            return least, most
        if tail and look.mode != "mean":
            return tail
        if look.mode == "mean":
            return background, max(self._brightest_mean(channel), background + (most - background) / 1000)
        above_noise = min(background + 2.5 * noise, split)
        if look.mode in PROJECTIONS:
            return min(background + noise, split), peak if look.mode == "maximum" else most
        return max(above_noise, background + (0.55 if preset == "mri" else 0.3) * (split - background)), most

    def _absorption(self, channel: int, low: float, high: float) -> float:
        """Per smallest voxel edge at the top of the range, so that the denser lines of sight are just seen through."""
        density = ((self.sample.values[channel] - low) / (high - low)).clip(0, 1) ** 1.5
        lengths = self._space.size * np.abs(np.diag(self._space.matrix)) / self._space.edge
        depths = [length * means[means > 0] for length, means in zip(lengths, self._line_means(density), strict=True)]
        usual = min(float(np.quantile(depth, 0.9)) for depth in depths) if depths[0].size else 1.0
        return min(_OPTICAL_DEPTH / math.sqrt(self._source.shape[1]) / max(usual, 1e-9), 2.0)

    def _color(self, look: Look, channel: int) -> np.ndarray | None:
        meta, count = self._source.meta, self._source.shape[1]
        if look.color:
            return np.array(of_channel(look.color, channel))
        if meta.rgb or look.preset == "photo":
            return np.eye(max(count, 3))[channel, :3]
        own = meta.channels[channel].color if meta.channels else None
        if count == 1:
            return None if own is None or min(own) == max(own) else np.array(own)
        distinct = len({described.color for described in meta.channels}) > 1
        if own and distinct and max(own) > 0:
            return np.array(own)
        if any(emission(meta, number) for number in range(count)):  # as viewers show it, in a shade that is legible
            wanted = np.array(channel_colors(meta, count)[channel])
            return np.array(_SHADES.get(tuple(wanted), wanted))
        return np.array(_COLORS[channel % len(_COLORS)])

    def _transfer(self, look: Look, preset: str, channel: int, low: float, high: float) -> np.ndarray:
        if preset == "labels":
            rows = np.column_stack(
                [np.arange(TABLE_SIZE) + FIRST_LABEL - 1, self.palette.table, np.full(TABLE_SIZE, 0.999)]
            )
            rows[0, 4] = 0
            return rows
        if preset == "map":
            return map_transfer(look, channel, low, high, self.is_signed(channel))
        color = self._color(look, channel)
        on_light = look.background != "transparent" and np.mean(look.background) > 0.6
        # On paper a glow is drawn as ink.
        ink = on_light and preset not in ("solid", "photo") and (look.mode in PROJECTIONS or preset == "confocal")
        if ink and color is not None and not look.color:
            color = color * min(1, _INK / max(color @ (0.3, 0.6, 0.1), _INK))
        plain = np.full(3, (0.5 if look.mode == "isosurface" else 0.1) if ink else 1.0)
        brightness, colors = np.ones_like(_SHARES), np.tile(plain if color is None else color, (len(_SHARES), 1))
        if preset == "photo":
            brightness, opacities = _SHARES, self._photo_opacities(look, channel, low, high)
        elif preset == "solid" and look.mode != "isosurface":
            brightness, opacities = _SHARES, brightness
        elif look.mode in PROJECTIONS:
            opacities = (
                np.minimum(_SHARES * 32, 1) if look.colormap else _SHARES ** (1 if look.mode == "maximum" else 0.7)
            )
        elif preset in _SURFACES and preset != "solid":
            table = np.array(_SURFACES[preset])
            *parts, opacities = (np.interp(_SHARES, table[:, 0], column) for column in table.T[1:])
            colors = np.transpose(parts) if color is None else colors * np.mean(parts, axis=0)[:, None]
        else:
            if not (ink or look.light or look.lighting == "soft"):
                brightness = np.minimum(0.35 + 1.4 * _SHARES, 1)
            opacities = 1 - np.exp(-(_SHARES**1.5) * self._absorption(channel, low, high))
        colors = (
            map_colors(of_channel(look.colormap, channel), _SHARES) if look.colormap else colors * brightness[:, None]
        )
        rows = np.column_stack([low + _SHARES * (high - low), colors, opacities])
        return rows if high > low else rows[::-1]

    def _photo_opacities(self, look: Look, channel: int, low: float, high: float) -> np.ndarray:
        """Opaque where a colour is far from the backdrop's, as measured against the specimen's usual distance."""
        distances = abs(self.sample.values[:3].T - self._backdrop[:3]).max(axis=1) / abs(high - low)
        usual = np.median(distances[distances > 0.06]) if (distances > 0.06).any() else 0.1
        away = abs(_SHARES - (self._backdrop[channel] - low) / (high - low))
        start = max(0.45 * usual, 0.05)
        if look.mode == "isosurface":
            return (away > start) * 1.0
        if look.mode == "mean":  # the backdrop dilutes a mean
            return ((away - 0.01) / (0.2 * usual)).clip(0, 1)
        return ((away - start) / (0.5 * usual)).clip(0, 1) * (0.7 if look.mode == "composite" else 1)

    def content(self, look: Look) -> np.ndarray:
        """(point, 3): indices that mark out what shows in any mode of this look."""
        resolved = self.resolve(look._replace(mode="composite"))
        shows = np.zeros(len(self.sample.indices), bool)
        for channel in resolved.look.channels:
            values, rows = self.sample.values[channel], resolved.transfers[channel]
            dense = np.interp(values, rows[:, 0], rows[:, 4]) > 0.04 * rows[:, 4].max()
            shows |= (values != 0 if resolved.look.preset == "labels" else dense) & self.sample.finite[channel]
        puncta = (
            [] if look.transfer or look.range else [self._surveys[channel][1] for channel in resolved.look.channels]
        )
        return np.vstack([self.sample.indices[shows], *puncta])
