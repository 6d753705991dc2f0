"""What a brick stores about its quantizer and its distributions, and the tables that kernels get of that."""

import dataclasses
import functools
import math
import struct

import numpy as np

from voxkit.codecs.progressive.bases import BLOCKS, Mode
from voxkit.codecs.subband.neighbours import (
    BANDS,
    CLASS_OF_ONE,
    CLASSES,
    CONTEXTS,
    FEATURES,
    LEVELS,
    PLAIN_TOKENS,
    ROWS,
    TOKENS,
)
from voxkit.core.errors import DamageError
from voxkit.entropy.fields import FieldReader, FieldWriter
from voxkit.entropy.range_coder import CERTAIN

WEIGHT_ROOT, LARGEST_ROOT = 16, 255  # a weight is the square of its root over 16
LARGEST_LEAN, CENTRE_STEPS = 30, 256
NOTCHES, USUAL_NOTCH, MOST_DOUBLINGS = 8, 4, 2  # a unit's step has a notch; eight of them double it
MOST_ODDS, SCALES, SHAPES = 64, 128, 6

USUAL_ROOTS = np.array([[[6, 3, 6, 3, 3, 4, 3, 2, 7, 3]] * LEVELS] * 2)
_CLASSES = np.arange(CLASSES) - CLASS_OF_ONE
USUAL_ODDS = np.concatenate([_CLASSES, _CLASSES, _CLASSES[:CLASS_OF_ONE], [0] * 2 * LEVELS, [-4, 2, 6, 16, 4] * 2])
USUAL_SCALES, USUAL_SHAPE = np.tile(np.maximum(_CLASSES + 8, 4), 2), 2
# Within each run of contexts, what differs from the usual is stored as its change from the context before.
RUNS = (slice(0, CLASSES), slice(CLASSES, ROWS), slice(ROWS, BANDS), slice(BANDS, CONTEXTS))
_STEP = struct.Struct("<f")


def _quarter_powers(exponents: np.ndarray) -> np.ndarray:
    """2 to a quarter of each."""
    root = math.sqrt(math.sqrt(2))
    return np.ldexp(np.array([1, root, math.sqrt(2), root * math.sqrt(2)])[exponents % 4], exponents // 4)


@functools.cache
def chances_by_odds() -> np.ndarray:
    """The chance of a 0 where a 1 is 2^(odds / 4) times as likely, from `-MOST_ODDS` on."""
    chances = np.rint(CERTAIN / (1 + _quarter_powers(np.arange(-MOST_ODDS, MOST_ODDS + 1))))
    return chances.clip(1, CERTAIN - 1).astype(np.int32)


@functools.cache
def distributions(odd: int) -> np.ndarray:
    """(scale, shape, token): where the next token starts, by Student's t with 2^(shape + 1) - 1 degrees of freedom."""
    tokens = np.arange(1, TOKENS)
    widths = np.where(tokens < PLAIN_TOKENS, 1, 1 << np.maximum((tokens >> 1) - 2, 0))
    middles = np.cumsum(widths) - (widths - 1 + odd) / 2
    ratios = middles / _quarter_powers(np.arange(SCALES) - 8)[:, None]
    starts = np.zeros((SCALES, SHAPES, TOKENS), np.int32)
    for shape in range(SHAPES):
        densities = 1 / (1 + ratios * ratios / ((2 << shape) - 1))
        for _ in range(shape):
            densities *= densities
        sums = np.cumsum(densities * widths, axis=1)
        starts[:, shape, 1:] = np.floor(sums / sums[:, -1:] * (CERTAIN - tokens.size)) + tokens
    return starts


def weight_set(mode: Mode) -> int:
    return int(mode[2].kind == BLOCKS)


@dataclasses.dataclass(frozen=True, eq=False)
class SymbolModel:
    step: float  # at notch 0; a float32, in the transform's units
    trellis: bool
    centres: np.ndarray  # (doublings of the step, magnitude from 0.5 to 3.5): what is added, in `CENTRE_STEPS`
    roots: np.ndarray  # (wavelet or blocks, level, feature)
    leans: np.ndarray  # (mode, axis, low or high): how a neighbour's sign changes the chance of plus
    odds: np.ndarray  # by binary context
    scales: np.ndarray  # by quantizer and class
    shapes: np.ndarray

    @classmethod
    def usual(cls, trellis: bool, modes: int) -> "SymbolModel":
        leans, shapes = np.zeros((modes, 3, 2), np.int64), np.full(ROWS, USUAL_SHAPE)
        return cls(1.0, trellis, np.zeros((1, 7), np.int64), USUAL_ROOTS, leans, USUAL_ODDS, USUAL_SCALES, shapes)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return np.square(self.roots / WEIGHT_ROOT).astype(np.float32)

    @functools.cached_property
    def chances(self) -> np.ndarray:
        return chances_by_odds().take(self.odds + MOST_ODDS, mode="clip")

    @functools.cached_property
    def starts(self) -> np.ndarray:
        scales, shapes = self.scales.clip(0, SCALES - 1), self.shapes.clip(0, SHAPES - 1)
        runs = enumerate(RUNS[: 1 + self.trellis])
        return np.concatenate([distributions(odd)[scales[run], shapes[run]] for odd, run in runs])

    def step_at(self, notch: int) -> float:
        """Each octave's notches lie evenly."""
        return float(np.float32(math.ldexp(self.step * (NOTCHES + notch % NOTCHES), notch // NOTCHES - 3)))

    def tables(self, number: int, mode: Mode) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For a unit with the palette's mode of this `number`."""
        return self.weights[weight_set(mode)], self.leans[number], self.chances, self.starts

    def write(self, fields: FieldWriter, palette: tuple[Mode, ...]) -> None:
        fields.varint(2 * (len(self.centres) - 1) + self.trellis)
        fields.raw(_STEP.pack(self.step) + self.centres.astype(np.int8).tobytes())
        fields.signed((self.roots - USUAL_ROOTS)[sorted(set(map(weight_set, palette)))])
        fields.signed(self.leans)
        unusual = self.odds - USUAL_ODDS, self.scales - USUAL_SCALES, self.shapes - USUAL_SHAPE
        changes = [np.diff(unusual[which][run], prepend=0) for which, run in _lists(self.trellis)]
        spans = [(at[0], at[-1] + 1 - at[0]) if at.size else (0, 0) for at in map(np.flatnonzero, changes)]
        fields.unsigned(np.transpose(spans))
        fields.signed(np.concatenate([own[first:][:count] for own, (first, count) in zip(changes, spans, strict=True)]))

    @classmethod
    def read(cls, fields: FieldReader, palette: tuple[Mode, ...]) -> "SymbolModel":
        doublings, trellis = (flags := fields.varint(2 * MOST_DOUBLINGS + 1)) >> 1, bool(flags & 1)
        (step,) = _STEP.unpack(fields.raw(_STEP.size))
        centres = np.frombuffer(fields.raw(7 * (doublings + 1)), np.int8).reshape(-1, 7)
        used, roots = sorted(set(map(weight_set, palette))), USUAL_ROOTS.copy()
        roots[used] += fields.signed(len(used) * LEVELS * FEATURES, LARGEST_ROOT).reshape(-1, LEVELS, FEATURES)
        leans, lists = fields.signed(6 * len(palette), LARGEST_LEAN).reshape(-1, 3, 2), _lists(trellis)
        firsts, counts = fields.unsigned(2 * len(lists), CLASSES).reshape(2, -1).tolist()
        changes = fields.signed(sum(counts), 2 * SCALES)
        if not 0.5 <= step <= 2.0**31:
            raise DamageError("its brick claims a quantizer that cannot be")
        found = np.zeros((3, CONTEXTS), np.int64)
        for (which, run), first, count in zip(lists, firsts, counts, strict=True):
            if run.start + first + count > run.stop:
                raise DamageError("its brick claims a quantizer that cannot be")
            own = found[which, run.start + first : run.stop]
            own[:count], changes = changes[:count], changes[count:]
            np.add.accumulate(own, out=own)
        odds, scales, shapes = found[0] + USUAL_ODDS, found[1, :ROWS] + USUAL_SCALES, found[2, :ROWS] + USUAL_SHAPE
        return cls(step, trellis, centres, roots, leans, odds, scales, shapes)


def _lists(trellis: bool) -> list[tuple[int, slice]]:
    """Odds, scales or shapes, and of which contexts."""
    return [*((which, run) for run in RUNS[: 1 + trellis] for which in range(3)), (0, RUNS[2]), (0, RUNS[3])]
