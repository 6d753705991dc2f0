"""The `predict` model of one channel of a brick, and its bytes."""

import dataclasses
import functools

import numpy as np

from voxkit.codecs.predict.layout import (
    BIAS,
    CANDIDATES,
    PLACES,
    WEIGHT_BITS,
    WEST_PAIR,
    Tap,
    WorkLayout,
    paired,
    taps_of,
    usable,
)
from voxkit.codecs.predict.voxel import (
    CLASSES,
    EARLIER_ERRORS,
    ERROR_PAIRS,
    KIND_STARTS,
    LARGEST_SHORT,
    SPREAD_BITS,
    SPREAD_TERMS,
    PredictorTables,
)
from voxkit.core.errors import DamageError
from voxkit.entropy.fields import FieldReader, FieldWriter

LARGEST_CONSTANT = 1 << 22


@dataclasses.dataclass
class PredictorModel:
    channel: int
    top: int
    background: int
    flat: bool
    thresholds: np.ndarray  # of activity, between the classes
    chosen: tuple[int, ...]  # positions in CANDIDATES, ascending
    error_count: int  # of ERROR_PAIRS
    sets: np.ndarray  # for each place its number of weight sets: 0 (no voxel is there), 1, or one for each class
    weights: np.ndarray = dataclasses.field(init=False)  # (place, 1 + tap, class)
    spread_weights: np.ndarray = dataclasses.field(init=False)  # (place, SPREAD_TERMS + error tap, class)

    def __post_init__(self) -> None:
        self.weights, self.spread_weights = (np.zeros((*mask.shape, CLASSES), np.int32) for mask in self.masks)

    @property
    def pairs(self) -> tuple[Tap, ...]:
        """Each channel's nearest last."""
        return (*(CANDIDATES[index] for index in reversed(self.chosen)), WEST_PAIR)

    @property
    def error_pairs(self) -> tuple[Tap, ...]:
        return (WEST_PAIR, *ERROR_PAIRS[: self.error_count], *[EARLIER_ERRORS][: self.channel])

    @property
    def masks(self) -> tuple[np.ndarray, np.ndarray]:
        """(place, term): the weights and the spread weights that are in use."""
        return term_mask(self.pairs, 1), term_mask(self.error_pairs, SPREAD_TERMS)

    def tables(self, layout: WorkLayout) -> PredictorTables:
        weights, spread = self.weights.astype(np.int64), self.spread_weights.astype(np.int64)
        unbias = BIAS * (weights[:, 1:].sum(axis=1, keepdims=True) - (1 << WEIGHT_BITS))
        terms = [(weights[:, :1] << WEIGHT_BITS - 4) + unbias, paired(weights[:, -2:], 1), paired(weights[:, 1:-2], 1)]
        return PredictorTables(
            _near_offsets(layout),
            tuple(self.thresholds.tolist()),
            layout.offsets(self.pairs[:-1]),
            np.concatenate(terms, axis=1).astype(np.int32),
            layout.offsets(self.error_pairs[1:]) + layout.layer,
            np.concatenate([spread[:, :1] << SPREAD_BITS - 2, paired(spread[:, 1:], 1)], axis=1).astype(np.int32),
            KIND_STARTS,
            self.top,
            self.background,
            self.flat,
        )

    def write(self, fields: FieldWriter) -> None:
        fields.varint(self.background + 1, self.flat, *np.diff(self.thresholds, prepend=0))
        fields.varint(sum(1 << index for index in self.chosen), self.error_count, *np.minimum(self.sets, 2))
        for weights, stored in zip((self.weights, self.spread_weights), self._stored(), strict=True):
            steps = np.diff(weights, axis=2, prepend=0)
            for part in (slice(0, 1), slice(1, None)):  # constants have another size than weights
                fields.signed(steps[:, part][stored[:, part]])

    @classmethod
    def read(cls, fields: FieldReader, channel: int, top: int) -> "PredictorModel":
        background, flat = fields.varint(top + 1) - 1, bool(fields.varint(1))
        steps = [fields.varint(LARGEST_SHORT) for _ in range(CLASSES - 1)]
        bitmap, error_count = fields.varint((1 << len(CANDIDATES)) - 1), fields.varint(len(ERROR_PAIRS))
        chosen = tuple(index for index in range(len(CANDIDATES)) if bitmap >> index & 1)
        if any(CANDIDATES[index][0] < -channel for index in chosen):
            raise DamageError("its brick's model names a neighbour that does not exist")
        sets = np.array([(0, 1, CLASSES)[fields.varint(2)] for _ in range(PLACES)])
        model = cls(channel, top, background, flat, np.cumsum(steps, dtype=np.int32), chosen, error_count, sets)
        for weights, stored in zip((model.weights, model.spread_weights), model._stored(), strict=True):
            for part in (slice(0, 1), slice(1, None)):
                weights[:, part][stored[:, part]] = fields.signed(int(stored[:, part].sum()), 2 * LARGEST_CONSTANT)
            np.cumsum(weights, axis=2, out=weights)
        return model

    def _stored(self) -> list[np.ndarray]:
        """Which weights and spread weights the model's bytes hold; the others are 0 or equal the class before."""
        in_use = (np.arange(CLASSES) < self.sets[:, None])[:, None, :]
        return [mask[:, :, None] & in_use for mask in self.masks]


@functools.lru_cache(maxsize=256)
def term_mask(pairs: tuple[Tap, ...], leading: int) -> np.ndarray:
    """(place, term): the leading terms, which every place has, then the taps that are usable there."""
    return np.array([[True] * leading + [usable(tap, place) for tap in taps_of(pairs)] for place in range(PLACES)])


@functools.lru_cache(maxsize=64)
def _near_offsets(layout: WorkLayout) -> np.ndarray:
    row, plane = layout.row, layout.plane
    above, before = [-row, -2 * row], [-plane, row - plane]
    return np.array([[0] * 4, above * 2, before * 2, above + before])
