"""From a look and a sample of the volume to a transfer function for each channel."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from voxkit.core.checks import refuse
from voxkit.core.source import Source
from voxkit.rendering.prepare.colormaps import label_colors, map_colors
from voxkit.rendering.prepare.histogram import Histogram, histogram
from voxkit.rendering.prepare.padding import padding_of
from voxkit.rendering.prepare.quantizer import FIRST_LABEL
from voxkit.rendering.prepare.records import TABLE_SIZE
from voxkit.rendering.prepare.sample import VolumeSample, sample_volume
from voxkit.rendering.prepare.space import Space
from voxkit.rendering.scene.look import Look, of_channel

_COLORS = ((0.1, 1.0, 0.25), (1.0, 0.15, 0.9), (0.2, 0.6, 1.0), (1.0, 0.8, 0.1), (1.0, 0.3, 0.2), (0.2, 1.0, 1.0))
_SHARES = np.linspace(0, 1, 65)  # of a channel's range, where a preset's transfer function has its rows
_OPTICAL_DEPTH = 2.2  # of the denser lines of sight under the preset confocal: a ninth shows through
_PROJECTIONS = ("maximum", "mean", "opacity")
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

    @property
    def true_color(self) -> bool:
        return self.look.preset == "photo" and not self.look.transfer

    def is_inverted(self, channel: int) -> bool:
        """Low values are the matter, as under a reversed range or on a white backdrop."""
        rows = self.transfers[channel]
        low, high = self.ranges[channel]
        return not self.look.transfer and bool(rows[0, 4] > rows[-1, 4] or (low > high and not self.true_color))


class TransferBuilder:
    """Chooses what a look leaves open. The volume is sampled once, and only if something is left open."""

    def __init__(self, source: Source, space: Space) -> None:
        self._source, self._space = source, space
        self._sign = -1 if source.meta.extra.get("inverted") else 1

    @functools.cached_property
    def sample(self) -> VolumeSample:
        return sample_volume(self._source)

    @functools.cached_property
    def _histograms(self) -> list[Histogram]:
        """Of the negated values where the file shows low ones white, so that what is bright is always high."""
        return [histogram(self._sign * values) for values in self.sample.values]

    @functools.cached_property
    def _preset(self) -> str:
        source, values, histograms = self._source, self.sample.values[0], self._histograms
        if source.meta.rgb and source.shape[1] >= 3:
            return "solid" if self._space.size[0] == 1 else "photo"
        if source.shape[1] == 1 and values.any():
            if self._holds_labels():
                return "labels"
            air, water = (abs(values + 1000) < 80).mean(), (abs(values) < 150).mean()
            is_ct = source.meta.extra.get("dicom", {}).get("Modality") == "CT" or min(air, water) > 0.04
            if is_ct and values.min() < -500:
                return "ct-bone" if (values > 300).mean() > 0.003 else "ct-soft"
        if self._space.size.min() == 1 or (source.shape[1] == 1 and histograms[0].dense and not histograms[0].tail):
            return "solid"
        medical = self._space.oriented or self._space.unit == "millimeter"
        return "mri" if source.shape[1] == 1 and medical else "confocal"

    def _holds_labels(self) -> bool:
        """Whole numbers on a background of 0, in flat regions, none of which is the top of a soft edge."""
        values = self.sample.values[0]
        counts = np.unique(values[values != 0], return_counts=True)[1]
        whole = values.min() == 0 and (values == np.rint(values)).all()
        saturated = len(counts) > 16 and counts[-1] > 0.4 * counts.sum()
        several = len(counts) > (1 if values.max() <= 16 else 2)  # two large values are more likely a phantom
        return bool(whole and several and not saturated and self.sample.repeats[values != 0].mean() > 0.6)

    def resolve(self, look: Look) -> ResolvedLook:
        count = self._source.shape[1]
        preset = look.preset or (None if look.transfer else self._preset)
        asked_grey = look.mode != "composite" or look.color or look.colormap or look.range
        if preset == "labels" and not look.preset and asked_grey:
            preset = "mri"
        if preset == "labels" and (asked_grey or look.transfer):
            refuse("preset", preset, "labels have colours of their own, so leave out mode, colours and range")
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
            not look.transfer and preset in ("mri", "ct-bone", "ct-soft", "labels", "photo")
        )
        chosen: dict[str, Any] = {
            "shading": surface,
            "jitter": not look.transfer and preset != "solid",
            "step": 0.25 if look.mode == "isosurface" else 0.5 if surface and look.mode == "composite" else 1.0,
            "channels": tuple(range(3 if self._source.meta.rgb and count == 4 else count)),
        }
        if look.mode == "opacity" and look.translucency is None:
            chosen["translucency"] = math.exp(-30 / self._thickness)  # a thirtieth of the volume dims by 1/e
        open_fields = {name: value for name, value in chosen.items() if getattr(look, name) is None}
        interpolation = "nearest" if preset == "labels" else look.interpolation
        look = look._replace(preset=preset, interpolation=interpolation, **open_fields)
        fills = [self._fill(preset, c, transfers[c], *ranges[c]) for c in range(count) if padding_of(self._source.meta)]
        return ResolvedLook(look, transfers, thresholds, ranges, tuple(fills))

    def _fill(self, preset: str | None, channel: int, rows: np.ndarray, low: float, high: float) -> float:
        """The emptiest value that was measured: air, in a CT."""
        if preset in ("labels", "photo"):
            return 0.0 if preset == "labels" else float(self._backdrop[channel])
        values = self.sample.values[channel]
        return float(values.max() if low > high or rows[0, 4] > rows[-1, 4] else values.min())

    @property
    def _thickness(self) -> float:
        """The side of a cube as large as the volume, in smallest voxel edges."""
        volume = abs(np.linalg.det(self._space.matrix / self._space.edge)) * self._space.size.prod(dtype=float)
        return max(float(volume) ** (1 / 3), 1)

    def _threshold(
        self, look: Look, preset: str | None, channel: int, rows: np.ndarray, low: float, high: float
    ) -> float:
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
        if look.mode in _PROJECTIONS:
            return min(background + noise, split), peak if look.mode == "maximum" else most
        return max(above_noise, background + (0.55 if preset == "mri" else 0.3) * (split - background)), most

    @functools.cached_property
    def _lines(self) -> list[np.ndarray]:
        """For each axis, the number of the line along it that each sample lies on."""
        indices, pairs = self.sample.indices, ((1, 2), (0, 2), (0, 1))
        return [
            np.unique(indices[:, a] * self._space.size[b] + indices[:, b], return_inverse=True)[1] for a, b in pairs
        ]

    def _line_means(self, values: np.ndarray) -> list[np.ndarray]:
        return [np.bincount(lines, values) / np.bincount(lines) for lines in self._lines]

    def _brightest_mean(self, channel: int) -> float:
        """Nearly the greatest mean along any axis."""
        values = self._sign * self.sample.values[channel]
        return max(float(np.quantile(means, 0.998)) for means in self._line_means(values))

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
        return np.array(own if own and distinct and max(own) > 0 else _COLORS[channel % len(_COLORS)])

    def _transfer(self, look: Look, preset: str, channel: int, low: float, high: float) -> np.ndarray:
        if preset == "labels":
            rows = np.column_stack([np.arange(TABLE_SIZE) + FIRST_LABEL - 1, _label_table(), np.full(TABLE_SIZE, 0.9)])
            rows[0, 4] = 0
            return rows
        color = self._color(look, channel)
        on_light = look.background != "transparent" and np.mean(look.background) > 0.6
        plain = np.full(3, 0.1 if on_light and look.mode in _PROJECTIONS else 1.0)
        brightness, colors = np.ones_like(_SHARES), np.tile(plain if color is None else color, (len(_SHARES), 1))
        if preset == "photo":
            brightness, opacities = _SHARES, self._photo_opacities(look, channel, low, high)
        elif preset == "solid" and look.mode != "isosurface":
            brightness, opacities = _SHARES, brightness
        elif look.mode in _PROJECTIONS:
            opacities = (
                np.minimum(_SHARES * 32, 1) if look.colormap else _SHARES ** (1 if look.mode == "maximum" else 0.7)
            )
        elif preset in _SURFACES and preset != "solid":
            table = np.array(_SURFACES[preset])
            *parts, opacities = (np.interp(_SHARES, table[:, 0], column) for column in table.T[1:])
            colors = np.transpose(parts) if color is None else colors * np.mean(parts, axis=0)[:, None]
        else:
            brightness = np.minimum(0.35 + 1.4 * _SHARES, 1)
            opacities = 1 - np.exp(-(_SHARES**1.5) * self._absorption(channel, low, high))
        colors = (
            map_colors(of_channel(look.colormap, channel), _SHARES) if look.colormap else colors * brightness[:, None]
        )
        rows = np.column_stack([low + _SHARES * (high - low), colors, opacities])
        return rows if high > low else rows[::-1]

    @functools.cached_property
    def _backdrop(self) -> np.ndarray:
        """The colour at the slices' edges."""
        y, x = self.sample.indices[:, 1:].T
        return np.median(self.sample.values[:, np.isin(y, (y.min(), y.max())) | np.isin(x, (x.min(), x.max()))], axis=1)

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
            if resolved.look.preset == "labels":
                shows |= values != 0
            else:
                shows |= np.interp(values, rows[:, 0], rows[:, 4]) > 0.04 * rows[:, 4].max()
        return self.sample.indices[shows]


@functools.cache
def _label_table() -> np.ndarray:
    return np.roll(label_colors(TABLE_SIZE), 1, axis=0)
