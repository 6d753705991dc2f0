"""Fitting one channel's model to a sample of its voxels."""

import functools
from typing import NamedTuple

import numpy as np

from voxkit.codecs.predict import regression
from voxkit.codecs.predict.layout import CANDIDATES, NORTH, PLACES, PREVIOUS, WEST, Layout, Tap, row_start
from voxkit.codecs.predict.model import LARGEST_WEIGHT, Model, blank_weights, error_taps, term_mask
from voxkit.codecs.predict.voxel import (
    CLASSES,
    FLAT,
    PLAIN,
    SPREAD_BITS,
    SPREAD_TERMS,
    WEIGHT_BITS,
    Tables,
    activity_at,
    class_of,
    kind_at,
    predict,
    spread_terms,
)
from voxkit.kernels.jit import kernel, uint64
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import lane_sum, load, select, splat, store
from voxkit.kernels.scratch import scratch


class Effort(NamedTuple):
    taps: int
    least_gain: float  # the share of the squared error that another tap must remove
    vectors: int  # sampled in the commonest place
    rounds: int  # of reweighting


EFFORTS = {"fast": Effort(8, 5e-3, 512, 1), "default": Effort(24, 6e-4, 2560, 3), "max": Effort(56, 5e-5, 16384, 4)}
_VOXELS_TO_SPLIT = 40_000  # in a place, before weights for each class repay their bytes
_SELECTION_VECTORS = 768
_LAYERS = 1 - min(tap[0] for tap in CANDIDATES)


class Fitter:
    """`work` is (group, work array). Call `fit_prediction`, fill the layer of errors, then call `fit_spread`."""

    def __init__(
        self, work: np.ndarray, layout: Layout, sizes: np.ndarray, channel: int, counts: np.ndarray, effort: str
    ) -> None:
        self._work, self._layout, self._effort = work.ravel(), layout, EFFORTS[effort]
        groups, z, y, x, self._places, population = _sample_positions(layout, len(work), self._effort.vectors)
        self._vectors = groups * work.shape[1] + row_start(layout, channel, z, y) + x * WIDTH
        inside = (sizes[groups] > np.stack([z, y, x], axis=1)[:, :, None]).all(axis=1)
        none, thresholds = np.zeros(0, np.int64), np.zeros(CLASSES - 1, np.int32)
        self._model = model = Model(
            channel, counts.size - 1, _find_background(counts), True, thresholds, none, none, *blank_weights(0, channel)
        )
        activity, kinds, hits = self._survey()
        flat = inside & (kinds == FLAT)
        model.flat = bool(np.count_nonzero(hits & flat) > 0.7 * np.count_nonzero(flat) + 0.002 * inside.size)
        wanted = inside & ~(hits & (kinds != PLAIN) & ((kinds != FLAT) | model.flat))
        if wanted.any():
            ordered = np.sort(activity[wanted])
            thresholds[:] = ordered[ordered.size * np.array([12, 26, 42, 58, 73, 85, 95]) // 100]
        self._floor = np.float32(1 + thresholds[0])
        sampled = np.bincount(self._places, minlength=PLACES)
        kept = np.bincount(self._places, wanted.sum(axis=1), PLACES).astype(np.int64)
        model.sets = np.where(kept * population > _VOXELS_TO_SPLIT * sampled, CLASSES, np.minimum(kept, 1))
        classes = np.searchsorted(thresholds, activity) * (model.sets[self._places] > 1)[:, None]
        self._activity, self._wanted = activity, wanted
        self._bounds, self._order = _sort_by_set(np.where(wanted, self._places[:, None] * CLASSES + classes, -1))
        self._at = self._positions(self._order)

    def fit_prediction(self) -> Model:
        model = self._model
        model.chosen = self._choose_taps()
        model.weights = blank_weights(model.chosen.size, model.channel)[0]
        features, mask = self._tap_features(self._at, model.taps), term_mask(model.taps, 1)
        weights, sizes = self._first_weights(self._order)
        plan = (mask, _layers(model.taps), self._bounds, self._effort.rounds)
        _fit_sets(features, *plan, weights, sizes, model.weights, *_space(features))
        model.weights[model.sets == 1] = model.weights[model.sets == 1, :, :1]
        return model

    def fit_spread(self) -> Model:
        model, tables = self._model, self._model.tables(self._layout)
        terms = np.zeros((2, *self._activity.shape), np.int32)
        _survey_spread(self._work, self._vectors, self._places, tables, terms[0], terms[1])
        features = _feature_space(SPREAD_TERMS + tables.error_taps.size + 1, self._at.size)
        used = features[:, : self._at.size]
        used[0], used[1], used[2:4] = 1, self._activity.take(self._order), terms.reshape(2, -1)[:, self._order]
        offsets = np.append(tables.error_taps, self._layout.layer)
        _gather_features(self._work, self._at, offsets, features[SPREAD_TERMS:])
        weights, _ = self._first_weights(self._order)
        found: np.ndarray = np.zeros((PLACES * CLASSES, len(features)))
        mask = term_mask(error_taps(model.channel), SPREAD_TERMS)
        rows, gram, _, _, fitted = _space(features)
        _fit_spread_sets(features, mask, self._bounds, self._effort.rounds, weights, found, rows, gram, fitted)
        found = found[:, :-1].reshape(PLACES, CLASSES, -1).transpose(0, 2, 1) * (1 << SPREAD_BITS)
        found[:, 0] /= 1 << (SPREAD_BITS - 2)
        found = np.where((model.sets > 1)[:, None, None], found, found[:, :, :1])
        model.spread_weights = np.ascontiguousarray(np.rint(np.nan_to_num(found).clip(0, LARGEST_WEIGHT)), np.int32)
        return model

    def _survey(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        activity, kinds, hits = np.zeros((3, self._vectors.size, WIDTH), np.int32)
        _survey(self._work, self._vectors, self._places, self._model.tables(self._layout), activity, kinds, hits)
        return activity, kinds, hits > 0

    def _positions(self, samples: np.ndarray) -> np.ndarray:
        return (self._vectors[samples // WIDTH] + samples % WIDTH).astype(np.int32)

    def _first_weights(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights of 1 / size², with the activity as each error's likely size; 0 for the fillers, numbered -1."""
        sizes = self._activity.take(samples).astype(np.float32) + self._floor
        return np.where(samples >= 0, 1 / (sizes * sizes), np.float32(0)), sizes

    def _tap_features(self, at: np.ndarray, taps: list[Tap]) -> np.ndarray:
        features = _feature_space(len(taps) + 2, at.size)
        _gather_features(self._work, at, self._layout.offsets([*taps, (0, 0, 0, 0)]), features[1:])
        features[0] = 1
        return features

    def _choose_taps(self) -> np.ndarray:
        """The neighbours that predict best in the commonest place, and those that the faces cannot do without."""
        model, layout = self._model, self._layout
        place = int(np.argmax(np.bincount(self._places, minlength=PLACES)))
        extent, reachable = (model.channel + 1, *layout[:3]), term_mask(CANDIDATES, 0)[place]
        fits = [all(-step < size for step, size in zip(tap, extent, strict=True)) for tap in CANDIDATES]
        needed = np.array([tap in (WEST, NORTH, PREVIOUS) or tap[1:] == (0, 0, 0) for tap in CANDIDATES]) & fits
        offered = np.flatnonzero(fits & reachable)[::-1]
        samples = np.flatnonzero(self._wanted & (self._places == place)[:, None])
        samples = samples[: min(samples.size // WIDTH, _SELECTION_VECTORS * self._effort.taps // 24) * WIDTH]
        if samples.size:
            taps = [CANDIDATES[index] for index in offered]
            features = self._tap_features(self._positions(samples), taps)
            rows, gram, means, _, _ = _space(features)
            count = _centre(features, np.ones(len(features) - 1, bool), _layers(taps), 0, samples.size, rows, means)
            regression.gram_matrix(features, rows[:count], 0, samples.size, self._first_weights(samples)[0], gram)
            taken = np.append(True, needed[offered])
            least_gain = max(self._effort.least_gain, 3 / samples.size)
            regression.choose_features(gram, count, taken, 1 + self._effort.taps, least_gain)
            needed[offered] |= taken[1:]
        return np.flatnonzero(needed)


def _find_background(counts: np.ndarray) -> int:
    """The commonest symbol, if it stands out from the symbols beside it as no noise would."""
    mode = int(np.argmax(counts))
    beside = counts[max(mode - 1, 0) : mode + 2].sum() - counts[mode]
    return mode if counts[mode] > 2 * beside + counts.sum() // 200 else -1


@functools.lru_cache(maxsize=32)
def _sample_positions(layout: Layout, groups: int, most: int) -> tuple[np.ndarray, ...]:
    """Group, z, y, x and place of well-spread vectors, more of them in commoner places; and each place's vectors."""
    z, y, x = np.indices(layout[:3]).reshape(3, -1)
    places = 12 * np.minimum(z, 1) + 4 * np.minimum(y, 2) + np.where((x > 1) & (x == layout.width - 1), 3, x.clip(0, 2))
    population = np.bincount(places, minlength=PLACES) * groups
    picks = []
    for place in np.flatnonzero(population):
        size = population[place]
        count = min(
            size, max(16, int(most * np.sqrt(size / population.max()) / (1 if size == population.max() else 2)))
        )
        step = int(size * 0.6180339887)
        while np.gcd(step, size) != 1:
            step += 1
        group, member = np.divmod(np.arange(count) * step % size, size // groups)
        picks.append((group, np.flatnonzero(places == place)[member]))
    group, voxel = map(np.concatenate, zip(*picks, strict=True))
    return group, z[voxel], y[voxel], x[voxel], places[voxel], population


def _sort_by_set(sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each weight set's samples start, and the samples in that order, filled up to whole vectors with -1."""
    counts = np.bincount(sets.ravel() + 1, minlength=PLACES * CLASSES + 1)[1:]
    bounds = np.concatenate([[0], np.cumsum(-(-counts // WIDTH) * WIDTH)])
    order = np.full(bounds[-1], -1)
    _distribute(sets.ravel(), bounds.copy(), order)
    return bounds, order


def _layers(taps: list[Tap]) -> np.ndarray:
    """How many channels back each term lies; -1 for the constant."""
    return np.array([-1, *(-tap[0] for tap in taps)])


def _feature_space(count: int, samples: int) -> np.ndarray:
    stride = samples | WIDTH  # an odd number of cache lines keeps rows from evicting each other
    return scratch("features", count * stride, np.float32).reshape(count, stride)


def _space(features: np.ndarray) -> tuple[np.ndarray, ...]:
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
def _survey(
    work: np.ndarray,
    vectors: np.ndarray,
    places: np.ndarray,
    tables: Tables,
    activity: np.ndarray,
    kinds: np.ndarray,
    hits: np.ndarray,
) -> None:
    for index in range(vectors.size):
        kind, expected = kind_at(work, vectors[index], places[index], tables)
        store(activity, index * WIDTH, activity_at(work, vectors[index], places[index], tables))
        store(kinds, index * WIDTH, kind)
        store(hits, index * WIDTH, select(load(work, vectors[index]) == expected, 1, 0))


@kernel
def _survey_spread(
    work: np.ndarray, vectors: np.ndarray, places: np.ndarray, tables: Tables, distances: np.ndarray, roots: np.ndarray
) -> None:
    for index in range(vectors.size):
        at, place = vectors[index], places[index]
        prediction = predict(work, at, place, class_of(activity_at(work, at, place, tables), tables), tables)
        distance, brightness = spread_terms(work, at, place, prediction, tables)
        store(distances, index * WIDTH, distance)
        store(roots, index * WIDTH, brightness)


@kernel
def _gather_features(work: np.ndarray, at: np.ndarray, offsets: np.ndarray, features: np.ndarray) -> None:
    for first in range(0, at.size, 4 * WIDTH):
        for row in range(offsets.size):
            offset, target = offsets[row], features[row]
            for sample in range(first, min(first + 4 * WIDTH, at.size)):
                target[uint64(sample)] = work[uint64(at[uint64(sample)] + offset)]


@kernel
def _list_rows(mask: np.ndarray, rows: np.ndarray) -> int:
    count = 0
    for row in range(mask.size + 1):
        if row == mask.size or mask[row]:
            rows[count] = row
            count += 1
    return count


@kernel
def _anchor(layers: np.ndarray, rows: np.ndarray, count: int, layer: int) -> int:
    """Of the rows in use, the last (and so the nearest) tap in this layer, or -1."""
    for index in range(count - 2, 0, -1):
        if layers[rows[index]] == layer:
            return index
    return -1


@kernel
def _centre(
    features: np.ndarray,
    mask: np.ndarray,
    layers: np.ndarray,
    first: int,
    stop: int,
    rows: np.ndarray,
    means: np.ndarray,
) -> int:
    """Take each layer's anchor from its other taps, and its mean from the anchor: float32 needs small numbers."""
    count, stride = _list_rows(mask, rows), features.shape[1]
    for layer in range(_LAYERS):
        anchor = _anchor(layers, rows, count, layer)
        if anchor < 0:
            continue
        base, total = rows[anchor] * stride, 0.0
        for index in range(1, count):
            if index != anchor and (layers[rows[index]] if index < count - 1 else 0) == layer:
                for at in range(rows[index] * stride + first, rows[index] * stride + stop, WIDTH):
                    store(features, at, load(features, at) - load(features, at - rows[index] * stride + base))
        for at in range(base + first, base + stop, WIDTH):
            total += lane_sum(load(features, at))
        means[anchor] = total // (stop - first)
        for at in range(base + first, base + stop, WIDTH):
            store(features, at, load(features, at) - means[anchor])
    return count


@kernel
def _fit_sets(
    features: np.ndarray,
    masks: np.ndarray,
    layers: np.ndarray,
    bounds: np.ndarray,
    rounds: int,
    weights: np.ndarray,
    sizes: np.ndarray,
    found: np.ndarray,
    rows: np.ndarray,
    gram: np.ndarray,
    means: np.ndarray,
    coefficients: np.ndarray,
    fitted: np.ndarray,
) -> None:
    """Fit each set's weights, reweighting toward the absolute error in units of the sample's likely error."""
    target = (features.shape[0] - 1) * features.shape[1]
    for number in range(bounds.size - 1):
        first, stop, result = bounds[number], bounds[number + 1], found[number // CLASSES, :, number % CLASSES]
        if first == stop:
            for term in range(result.size if number % CLASSES else 0):
                result[term] = found[number // CLASSES, term, number % CLASSES - 1]
            continue
        count = _centre(features, masks[number // CLASSES], layers, first, stop, rows, means)
        for remaining in range(rounds - 1, -1, -1):
            regression.gram_matrix(features, rows[:count], first, stop, weights, gram)
            regression.solve(gram, count, 2e-6 + 0.2 / (stop - first) ** 1.5, False, coefficients)
            if not remaining:
                break
            regression.evaluate(features, rows[:count], first, stop, coefficients, fitted)
            total = splat(0.0)
            for at in range(first, stop, WIDTH):
                error = abs(load(features, target + at) - load(fitted, at)) / load(sizes, at)
                store(fitted, at, error)
                total += select(load(weights, at) > 0.0, error, 0.0)
            typical = 0.5 * lane_sum(total) / (stop - first) + 1e-6
            for at in range(first, stop, WIDTH):
                weight = 1.0 / ((load(fitted, at) + typical) * load(sizes, at) * load(sizes, at))
                store(weights, at, select(load(weights, at) > 0.0, weight, 0.0))
        constant = coefficients[0]
        for layer in range(_LAYERS):
            anchor = _anchor(layers, rows, count, layer)
            if anchor < 0:
                continue
            level = _rounded(coefficients[anchor] * (1 << WEIGHT_BITS))
            constant -= level * means[anchor] / (1 << WEIGHT_BITS)
            level += (1 << WEIGHT_BITS) * (layer == 0)
            for index in range(1, count - 1):
                if index != anchor and layers[rows[index]] == layer:
                    result[rows[index]] = _rounded(coefficients[index] * (1 << WEIGHT_BITS))
                    level -= result[rows[index]]
            result[rows[anchor]] = _rounded(level)
        result[0] = _rounded(16 * constant)


@kernel
def _rounded(value: float) -> int:
    return int(np.rint(value)) if abs(value) < LARGEST_WEIGHT else 0


@kernel
def _fit_spread_sets(
    features: np.ndarray,
    masks: np.ndarray,
    bounds: np.ndarray,
    rounds: int,
    weights: np.ndarray,
    found: np.ndarray,
    rows: np.ndarray,
    gram: np.ndarray,
    fitted: np.ndarray,
) -> None:
    """Fit each set's expected error. An error scatters in proportion to its expectation, which gives the weights."""
    for number in range(bounds.size - 1):
        first, stop, result = bounds[number], bounds[number + 1], found[number]
        if first == stop:
            for term in range(result.size if number % CLASSES else 0):
                result[term] = found[number - 1, term]
            continue
        count = _list_rows(masks[number // CLASSES], rows)
        for _ in range(rounds):
            regression.gram_matrix(features, rows[:count], first, stop, weights, gram)
            regression.solve(gram, count, 1e-4, True, result)
            regression.evaluate(features, rows[:count], first, stop, result, fitted)
            for at in range(first, stop, WIDTH):
                expected = load(fitted, at) + 1.0
                store(weights, at, select(load(weights, at) > 0.0, 1.0 / (expected * expected), 0.0))
        for index in range(count - 2, -1, -1):
            coefficient, result[index] = result[index], 0.0
            result[rows[index]] = coefficient
