"""What a sample of a volume tells: its histograms, its kind, its backdrop."""

import functools

import numpy as np

from voxkit.core.ngff import is_label_image
from voxkit.core.source import Source
from voxkit.rendering.prepare.histogram import Histogram, histogram, noise_floor
from voxkit.rendering.prepare.labels import Palette
from voxkit.rendering.prepare.sample import VolumeSample, bright_spots, sample_volume
from voxkit.rendering.prepare.space import Space


class VolumeSurvey:
    """The volume is sampled once, and only if something is asked."""

    def __init__(self, source: Source, space: Space) -> None:
        self._source, self._space = source, space
        self._sign = -1 if source.meta.extra.get("inverted") else 1
        self.palette = Palette(source.meta)

    @functools.cached_property
    def sample(self) -> VolumeSample:
        return sample_volume(self._source)

    @functools.cached_property
    def _histograms(self) -> list[Histogram]:
        """Of the negated values where the file shows low ones white, so that what is bright is always high."""
        return [found for found, _ in self._surveys]

    @functools.cached_property
    def _surveys(self) -> list[tuple[Histogram, np.ndarray]]:
        """Each channel's histogram, and the indices of its puncta if it holds nothing else."""
        surveys = []
        for channel, values in enumerate(self._sign * self.sample.values):
            found, indices = histogram(values), np.zeros((0, 3), int)
            if self._space.size.min() > 1 and (floor := noise_floor(values, self.sample.changes[channel], found)):
                middle, spread = floor
                indices, bright = bright_spots(self._source, channel, self._sign, middle + 5 * spread)
                most = float(np.quantile(bright, 0.97)) if len(bright) > 2 else None
                # The brightest of a faint structure, as in a tomogram, are no puncta.
                if most is None or (found.tail and most < middle + 12 * spread):
                    indices = indices[:0]
                else:
                    faintest = middle + max(4 * spread, 0.1 * (most - middle))
                    found = found._replace(most=most, peak=most, split=(middle + most) / 2, tail=(faintest, most))
            surveys.append((found, indices))
        return surveys

    @functools.cached_property
    def _preset(self) -> str:
        source, values, histograms = self._source, self.sample.values[0], self._histograms
        if source.meta.rgb and source.shape[1] >= 3:
            return "solid" if self._space.size[0] == 1 else "photo"
        if source.shape[1] == 1 and values.any():
            if is_label_image(source.meta) or self._holds_labels():
                return "labels"
            air, water = (abs(values + 1000) < 80).mean(), (abs(values) < 150).mean()
            is_ct = source.meta.extra.get("dicom", {}).get("Modality") == "CT" or min(air, water) > 0.04
            if is_ct and values.min() < -500:
                return "ct-bone" if (values > 300).mean() > 0.003 else "ct-soft"
        tail, medical = histograms[0].tail, self._space.oriented or self._space.unit == "millimeter"
        # Rare dark things are the specimen in a tomogram, but not in a scan, such as a field map.
        featureless = histograms[0].dense and (not tail or (self._space.oriented and tail[1] < tail[0]))
        if self._space.size.min() == 1 or (source.shape[1] == 1 and featureless):
            return "solid"
        return "mri" if source.shape[1] == 1 and medical else "confocal"

    def _holds_labels(self) -> bool:
        """Whole numbers on a background of 0, in flat regions, none of which is the top of a soft edge."""
        values = self.sample.values[0]
        counts = np.unique(values[values != 0], return_counts=True)[1]
        whole = values.min() == 0 and (values == np.rint(values)).all()
        saturated = len(counts) > 16 and counts[-1] > 0.4 * counts.sum()
        several = len(counts) > (1 if values.max() <= 16 else 2)  # two large values are more likely a phantom
        return bool(whole and several and not saturated and (self.sample.changes[0, values != 0] == 0).mean() > 0.6)

    def is_signed(self, channel: int) -> bool:
        return bool((self.measured(channel) < 0).any())

    def measured(self, channel: int) -> np.ndarray:
        return self.sample.values[channel][self.sample.finite[channel]]

    @property
    def thickness(self) -> float:
        """The side of a cube as large as the volume, in smallest voxel edges."""
        volume = abs(np.linalg.det(self._space.matrix / self._space.edge)) * self._space.size.prod(dtype=float)
        return max(float(volume) ** (1 / 3), 1)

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

    @functools.cached_property
    def _backdrop(self) -> np.ndarray:
        """The colour at the slices' edges."""
        y, x = self.sample.indices[:, 1:].T
        return np.median(self.sample.values[:, np.isin(y, (y.min(), y.max())) | np.isin(x, (x.min(), x.max()))], axis=1)
