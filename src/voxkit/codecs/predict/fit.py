"""Fitting one channel's model to a sample of its voxels."""

import dataclasses
from typing import NamedTuple

import numpy as np

from voxkit.codecs.predict import regression
from voxkit.codecs.predict.layout import (
    BIAS,
    CANDIDATES,
    PLACES,
    WEST_PAIR,
    Tap,
    WorkLayout,
    row_start,
    taps_of,
    usable,
)
from voxkit.codecs.predict.model import PredictorModel
from voxkit.codecs.predict.sample import sample_rows
from voxkit.codecs.predict.voxel import (
    CLASSES,
    CONTEXTS,
    KIND_CONTEXTS,
    LARGEST_SHORT,
    SPREAD_BITS,
    SPREAD_TERMS,
    PredictorTables,
    activity_of,
    brightness_of,
    halves,
    kind_of,
    north_of,
    settings_of,
)
from voxkit.codecs.predict.weights import centre, fit_sets, fit_spread_sets
from voxkit.kernels.gather import gather_word
from voxkit.kernels.jit import kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import load, store, to_float
from voxkit.kernels.pairs import PAIRED, equal_pairs, load_pairs, pair_up, store_pairs
from voxkit.kernels.scratch import scratch


class Effort(NamedTuple):
    pairs: int
    error_pairs: int
    least_gain: float  # the share of the squared error that another pair must remove
    samples: int  # in the commonest place
    rounds: int  # of reweighting


EFFORTS = {"default": Effort(11, 5, 1.2e-3, 32768, 3), "max": Effort(28, 12, 2e-4, 1 << 16, 3)}
_PERCENTILES = np.array([35, 70, 92])  # of activity, between the classes
_VOXELS_TO_SPLIT = 16_000  # in a place, before weights for each class repay their bytes
# North, previous and the earlier channels: rows on a face of the cube have little else.
_NEEDED = ((0, 0, -1, -1), (0, -1, 0, 0), (-1, 0, 0, -1), (-2, 0, 0, -1), (-3, 0, 0, -1))


class Fitter:
    """Call `fit_prediction`, fill the layer of errors, then call `fit_spread`. A sample is 32 × its row + its x."""

    def __init__(
        self,
        work: np.ndarray,
        layout: WorkLayout,
        extents: np.ndarray,
        channel: int,
        top: int,
        background: int,
        effort: Effort,
    ) -> None:
        self._work, self._layout, self._effort = work, layout, effort
        cubes, z, y, self._places, population = sample_rows(extents, effort.samples)
        self._rows = row_start(layout, cubes, channel, z, y)
        inside = np.arange(PAIRED) < extents[cubes, 2:]
        thresholds, sets = np.zeros(CLASSES - 1, np.int32), np.zeros(PLACES, np.int64)
        self._model = model = PredictorModel(channel, top, background, True, thresholds, (), effort.error_pairs, sets)
        activity, self._brightness, kinds, hits = surveyed = np.zeros((4, *inside.shape), np.int16)
        _measure_samples(work, self._rows, self._places, model.tables(layout), surveyed)
        # Level neighbourhoods get their own contexts if they mostly go on. What token 0 codes is left out of the fit.
        flat, hits = inside & (kinds == CONTEXTS - KIND_CONTEXTS), hits > 0
        model.flat = bool(np.count_nonzero(hits & flat) > 0.7 * np.count_nonzero(flat) + 0.002 * inside.size)
        wanted = inside & ~(hits & (kinds > 0) & (~flat | model.flat))
        if wanted.any():
            ordered = np.cumsum(np.bincount(activity[wanted]))
            thresholds[:] = np.searchsorted(ordered, ordered[-1] * _PERCENTILES // 100, "right")
        self._floor = np.float32(1 + thresholds[0] // 2)
        sampled = np.bincount(self._places, minlength=PLACES)
        kept = np.bincount(self._places, wanted.sum(axis=1), PLACES).astype(np.int64)
        split = kept * population > _VOXELS_TO_SPLIT * sampled
        model.sets = np.where(split, CLASSES, np.minimum(kept, 1))
        classes = sum(activity > threshold for threshold in thresholds.tolist()) * split[self._places, None]
        self._activity, self._wanted = activity, wanted
        self._bounds, self._order = _sort_by_set(np.where(wanted, self._places[:, None] * CLASSES + classes, -1))
        self._at = self._positions(self._order)

    def fit_prediction(self) -> PredictorModel:
        self._model = model = dataclasses.replace(self._model, chosen=self._choose_pairs())
        features = self._tap_features(self._at, model.pairs)
        weights, sizes = self._first_weights(self._order)
        plan = (model.masks[0], _layers(model.pairs), self._bounds, self._effort.rounds)
        fit_sets(features, *plan, weights, sizes, model.weights, *_workspace(features))
        model.weights[model.sets == 1] = model.weights[model.sets == 1, :, :1]
        return model

    def fit_spread(self) -> PredictorModel:
        model, layout = self._model, self._layout
        offsets = layout.offsets([*model.error_pairs, (0, 0, 0, 0)]) + layout.layer
        features = _feature_array(SPREAD_TERMS + 2 * offsets.size, self._at.size)
        _gather_features(self._work, self._at, offsets, 0, features[SPREAD_TERMS:])
        features = features[:-1]
        features[0] = 1
        features[1:SPREAD_TERMS, : self._at.size] = self._activity.take(self._order), self._brightness.take(self._order)
        weights, _ = self._first_weights(self._order)
        found: np.ndarray = np.zeros((PLACES * CLASSES, len(features)))
        rows, gram, _, _, fitted = _workspace(features)
        fit_spread_sets(features, model.masks[1], self._bounds, self._effort.rounds, weights, found, rows, gram, fitted)
        found = found[:, :-1].reshape(PLACES, CLASSES, -1).transpose(0, 2, 1) * (1 << SPREAD_BITS)
        found[:, 0] /= 1 << (SPREAD_BITS - 2)
        found = np.where((model.sets > 1)[:, None, None], found, found[:, :, :1])
        model.spread_weights[:] = np.rint(np.nan_to_num(found).clip(0, LARGEST_SHORT))
        return model

    def _positions(self, samples: np.ndarray) -> np.ndarray:
        return (self._rows[samples >> 5] + (samples & (PAIRED - 1))).astype(np.int32)

    def _first_weights(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights of 1 / size², with the activity as each error's likely size; 0 for the fillers, numbered -1."""
        sizes = self._activity.take(samples).astype(np.float32) + self._floor
        return np.where(samples >= 0, 1 / (sizes * sizes), np.float32(0)), sizes

    def _tap_features(self, at: np.ndarray, pairs: tuple[Tap, ...]) -> np.ndarray:
        features = _feature_array(2 * len(pairs) + 3, at.size)
        _gather_features(self._work, at, self._layout.offsets([*pairs, (0, 0, 0, 0)]), BIAS, features[1:])
        features[0] = 1
        return features[:-1]

    def _choose_pairs(self) -> tuple[int, ...]:
        """The neighbours that predict best in the commonest place, and those that the faces cannot do without."""
        model, effort = self._model, self._effort
        place = int(np.argmax(np.bincount(self._places, minlength=PLACES)))
        extent = (model.channel + 1, self._layout.depth, self._layout.height)
        fitting = [
            n for n, pair in enumerate(CANDIDATES) if all(-s < size for s, size in zip(pair, extent, strict=False))
        ]
        chosen = {number for number in fitting if CANDIDATES[number] in _NEEDED}
        offered = [number for number in reversed(fitting) if usable(CANDIDATES[number], place)]
        samples = np.flatnonzero(self._wanted & (self._places == place)[:, None])
        samples = samples[:: max(1, 3 * samples.size // effort.samples) | 1]
        samples = samples[: samples.size // WIDTH * WIDTH]
        if samples.size:
            pairs = (*(CANDIDATES[number] for number in offered), WEST_PAIR)
            features = self._tap_features(self._positions(samples), pairs)
            rows, gram, means, _, _ = _workspace(features)
            count = centre(features, np.ones(len(features) - 1, bool), _layers(pairs), 0, samples.size, rows, means)
            regression.gram_matrix(features, rows[:count], 0, samples.size, self._first_weights(samples)[0], gram)
            taken = np.array([*(number in chosen for number in offered), True])
            most = 1 + effort.pairs + 2 * min(model.channel, 2)
            regression.choose_pairs(gram, taken, most, max(effort.least_gain, 6 / samples.size))
            chosen.update(number for number, take in zip(offered, taken, strict=False) if take)
        return tuple(sorted(chosen))


def find_background(counts: np.ndarray) -> int:
    """The commonest symbol, if it stands out from the symbols beside it as no noise would; else -1."""
    mode = int(np.argmax(counts))
    beside = counts[max(mode - 1, 0) : mode + 2].sum() - counts[mode]
    return mode if counts[mode] > 2 * beside + counts.sum() // 200 else -1


def _sort_by_set(sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each weight set's samples start, and the samples in that order, filled up to whole vectors with -1."""
    counts = np.bincount(sets.ravel() + 1, minlength=PLACES * CLASSES + 1)[1:]
    bounds = np.concatenate([[0], np.cumsum(-(-counts // WIDTH) * WIDTH)])
    order = np.full(bounds[-1], -1)
    _distribute(sets.ravel(), bounds.copy(), order)
    return bounds, order


def _layers(pairs: tuple[Tap, ...]) -> np.ndarray:
    """How many channels back each term lies; -1 for the constant."""
    return np.array([-1, *(-tap[0] for tap in taps_of(pairs))])


def _feature_array(count: int, samples: int) -> np.ndarray:
    stride = samples | WIDTH  # an odd number of cache lines keeps rows from evicting each other
    return scratch("features", count * stride, np.float32).reshape(count, stride)


def _workspace(features: np.ndarray) -> tuple[np.ndarray, ...]:
    """Room for the rows in use, their Gram matrix, their means, coefficients, and the fitted values."""
    count = len(features)
    floats = (np.zeros((count, count + 4)), np.zeros(count), np.zeros(count))
    return np.zeros(count, np.int64), *floats, scratch("fitted", features.shape[1], np.float32)


@kernel
def _distribute(sets: np.ndarray, ends: np.ndarray, order: np.ndarray) -> None:
    for sample in range(sets.size):
        if sets[sample] >= 0:
            order[ends[sets[sample]]] = sample
            ends[sets[sample]] += 1


@kernel
def _measure_samples(
    work: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    tables: PredictorTables,
    found: np.ndarray,
) -> None:
    activity, brightness, kinds, hits = found[0], found[1], found[2], found[3]
    for index in range(rows.size):
        at, place = rows[index], places[index]
        settings, north = halves(settings_of(work, at, place, tables)), north_of(work, at, place, tables)
        even = kind_of(settings[0], load_pairs(work, at - 2), north << 16 >> 16, tables)
        odd = kind_of(settings[1], load_pairs(work, at - 1), north >> 16, tables)
        store_pairs(activity, index * PAIRED, activity_of(work, at, place, tables))
        store_pairs(brightness, index * PAIRED, brightness_of(work, at, place, tables))
        store_pairs(kinds, index * PAIRED, pair_up(even[0], odd[0]))
        store_pairs(hits, index * PAIRED, equal_pairs(load_pairs(work, at), pair_up(even[1], odd[1])) & 0x10001)


@kernel
def _gather_features(work: np.ndarray, at: np.ndarray, offsets: np.ndarray, bias: int, features: np.ndarray) -> None:
    """Two rows of `features` for the pair at each offset."""
    for first in range(0, at.size, WIDTH):
        for index in range(offsets.size):
            pairs = gather_word(work, load(at, first) + offsets[index])
            store(features[2 * index], first, to_float((pairs << 16 >> 16) + bias))
            store(features[2 * index + 1], first, to_float((pairs >> 16) + bias))
