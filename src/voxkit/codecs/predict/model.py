"""The `predict` model of one channel of a brick, and its bytes."""

import dataclasses
import functools

import numpy as np

from voxkit.codecs.predict.layout import CANDIDATES, PLACES, Layout, Tap, usable, with_stand_ins
from voxkit.codecs.predict.voxel import CLASSES, ERROR_TAPS, NEAR, SPREAD_TERMS, Tables
from voxkit.entropy.fields import FieldReader, FieldWriter
from voxkit.errors import DamageError

LARGEST_WEIGHT = 1 << 22


@dataclasses.dataclass
class Model:
    channel: int
    top: int
    background: int
    flat: bool
    thresholds: np.ndarray
    chosen: np.ndarray  # positions in CANDIDATES, ascending
    sets: np.ndarray  # for each place its number of weight sets: 0 (no voxel is there), 1, or one for each class
    weights: np.ndarray
    spread_weights: np.ndarray

    @property
    def taps(self) -> list[Tap]:
        """The nearest last, so that the sum waits for the newest voxel only at its end."""
        return [CANDIDATES[index] for index in self.chosen[::-1]]

    def tables(self, layout: Layout) -> Tables:
        near, error_taps = _fixed_offsets(layout, self.channel)
        taps = layout.offsets(np.reshape(self.taps, (-1, 4)))
        arrays = (near, self.thresholds, taps, self.weights, error_taps, self.spread_weights)
        return Tables(*arrays, self.top, self.background, self.flat)

    def write(self, fields: FieldWriter) -> None:
        fields.varint(self.background + 1, self.flat, *np.diff(self.thresholds, prepend=0), self.chosen.size)
        fields.unsigned(np.diff(self.chosen, prepend=-1) - 1)
        fields.unsigned(np.minimum(self.sets, 2))
        for weights, stored in zip((self.weights, self.spread_weights), self._stored(), strict=True):
            steps = np.diff(weights, axis=2, prepend=0)
            for part in (slice(0, 1), slice(1, None)):  # constants have another size than weights
                fields.signed(steps[:, part][stored[:, part]])

    @classmethod
    def read(cls, fields: FieldReader, channel: int, top: int) -> "Model":
        background, flat = fields.varint(top + 1) - 1, bool(fields.varint(1))
        thresholds = np.cumsum([fields.varint(1 << 20) for _ in range(CLASSES - 1)]).astype(np.int32)
        chosen = np.cumsum(fields.unsigned(fields.varint(len(CANDIDATES)), len(CANDIDATES)) + 1) - 1
        if any(index >= len(CANDIDATES) or CANDIDATES[index][0] < -channel for index in chosen.tolist()):
            raise DamageError("its brick's model names a neighbour that does not exist")
        sets = np.array([0, 1, CLASSES])[fields.unsigned(PLACES, 2)]
        model = cls(channel, top, background, flat, thresholds, chosen, sets, *blank_weights(chosen.size, channel))
        for weights, stored in zip((model.weights, model.spread_weights), model._stored(), strict=True):
            for part in (slice(0, 1), slice(1, None)):
                weights[:, part][stored[:, part]] = fields.signed(int(stored[:, part].sum()), 2 * LARGEST_WEIGHT)
            np.cumsum(weights, axis=2, out=weights)
        return model

    def _stored(self) -> list[np.ndarray]:
        """Which weights and spread weights the model's bytes hold; the others are 0 or equal the class before."""
        in_use = (np.arange(CLASSES) < self.sets[:, None])[:, None, :]
        masks = (term_mask(self.taps, 1), term_mask(error_taps(self.channel), SPREAD_TERMS))
        return [mask[:, :, None] & in_use for mask in masks]


def error_taps(channel: int) -> tuple[Tap, ...]:
    return ERROR_TAPS if channel else ERROR_TAPS[1:]


def term_mask(taps: list[Tap] | tuple[Tap, ...], leading: int) -> np.ndarray:
    """(place, term): the leading terms, which every place has, then the taps that are usable there."""
    return np.hstack([np.ones((PLACES, leading), bool), usable(taps)])


def blank_weights(taps: int, channel: int) -> tuple[np.ndarray, np.ndarray]:
    spread_terms = SPREAD_TERMS + len(error_taps(channel))
    return np.zeros((PLACES, 1 + taps, CLASSES), np.int32), np.zeros((PLACES, spread_terms, CLASSES), np.int32)


@functools.lru_cache(maxsize=64)
def _fixed_offsets(layout: Layout, channel: int) -> tuple[np.ndarray, np.ndarray]:
    return layout.offsets(with_stand_ins(NEAR)), layout.offsets(error_taps(channel)) + layout.layer
