"""Meeting a brick's budget: by cutting embedded streams at one common threshold, or by searching one quality."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from voxkit.codecs.classic.slice_model import QUALITIES, SliceModel
from voxkit.entropy.logarithm import log2

# From a cube's number and the most bytes wanted: its stream, and that stream's length after each stage of the coder.
Embed: TypeAlias = Callable[[int, int], tuple[bytes, np.ndarray]]

_CLOSE = 0.998  # the share of the budget at which the search stops
_PATIENCE, _MOST_TRIALS = 5, 24  # after so many trials, each further one lowers that share


def most_bytes(voxels: int) -> int:
    """More than any of the coders writes for so many voxels."""
    return 8 * voxels + 4096


def cut_to_budget(embed: Embed, count: int, voxels: int, budget: int | None) -> list[bytes]:
    """Prefixes of `count` embedded streams of `voxels` each that end at the same point of the same stage."""
    if budget is None:
        return [embed(number, most_bytes(voxels))[0] for number in range(count)]
    largest = min(budget, most_bytes(voxels))
    limits = np.full(count, min(largest, 2 * budget // count + 16))
    coded = [embed(number, int(limit)) for number, limit in enumerate(limits)]
    while True:
        marks = np.array([[0, *np.minimum(ends, len(stream)), len(stream)] for stream, ends in coded])
        lengths = _common_cut(marks, budget)
        cramped = np.flatnonzero((lengths >= limits) & (limits < largest))
        if not cramped.size:
            return [stream[:length] for (stream, _), length in zip(coded, lengths, strict=True)]
        for number in cramped.tolist():
            limits[number] = min(largest, 3 * limits[number])
            coded[number] = embed(number, int(limits[number]))


def _common_cut(marks: np.ndarray, budget: int) -> np.ndarray:
    totals = marks.sum(0)
    stage = int(np.searchsorted(totals, budget, "right")) - 1
    if stage == len(totals) - 1:
        return marks[:, -1]
    reached = np.cumsum(marks[:, stage + 1] - marks[:, stage])
    return marks[:, stage] + np.diff(reached * (budget - totals[stage]) // reached[-1], prepend=0)


def first_guess(frame: SliceModel, cubes: np.ndarray, budget: int) -> SliceModel:
    """A quality to start from, by how much neighbouring voxels differ."""
    slopes = abs(np.diff(cubes[..., ::8, :].astype(np.int32)))
    roughness = (int(slopes.sum(dtype=np.int64)) + 1) / (slopes.size + 1)
    step = roughness * cubes.size / (4 * budget + 8)
    return dataclasses.replace(frame, quality=min(max(int(256 * (log2(step) + 2)), 0), QUALITIES - 1))


def search_quality(
    write: Callable[[SliceModel], list[bytes]], frame: SliceModel, budget: int, close: float = _CLOSE
) -> tuple[SliceModel, list[bytes]]:
    """The largest payloads found that fit, starting from `frame`; if none can, those of the coarsest quality.

    Size falls about as a power of the step, so this takes secant steps on its logarithm, inside the bracket so far.
    """
    too_fine, fitting, slope = -1, QUALITIES, -1.1 / 256
    tried: dict[int, int] = {}
    best: tuple[SliceModel, list[bytes]] | None = None
    last: tuple[int, float] | None = None
    while True:
        payloads, quality = write(frame), frame.quality
        size = tried[quality] = sum(map(len, payloads))
        if size > budget:
            too_fine = max(too_fine, quality)
        else:
            fitting = min(fitting, quality)
            if best is None or size >= tried[best[0].quality]:
                best = frame, payloads
        share, closed = tried[best[0].quality] / max(budget, 1) if best else 0.0, fitting - too_fine <= 1
        if 1 - share <= (1 - close) * max(1, len(tried) - _PATIENCE + 1) and best:
            break
        if (closed and (too_fine < 0 or best is None)) or (best and len(tried) >= _MOST_TRIALS):
            break
        excess = float(log2((size + 1) / ((1 + close) / 2 * budget + 1)))
        if last and abs(quality - last[0]) > 8:
            slope = min((excess - last[1]) / (quality - last[0]), slope / 4)
        last, wanted = (quality, excess), quality - round(excess / slope)
        if closed:  # on a small picture size jumps about, and a quality nearby may come closer
            wanted = min(set(range(QUALITIES)) - set(tried), key=lambda other: (abs(other - too_fine), other))
        elif too_fine >= 0 and fitting < QUALITIES and not too_fine <= wanted <= fitting:
            wanted = (too_fine + fitting) // 2
        else:
            wanted = min(max(wanted, too_fine + 1), fitting - 1)
        frame = dataclasses.replace(frame, quality=wanted)
    return best or (frame, payloads)
