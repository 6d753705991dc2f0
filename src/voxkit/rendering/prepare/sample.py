"""A sample of a volume, at bounded cost, from which looks and cameras are chosen."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from voxkit.core.geometry import Box, tile_counts
from voxkit.core.source import Source
from voxkit.rendering.prepare.padding import is_padding, padding_of

_MOST_READ = 48_000_000  # voxels of all channels
_SLAB_BYTES, _SLAB_DEPTH = 1 << 24, 32  # the most whole slices to read at once
_MOST_KEPT = 150_000  # of each channel
_TINY, _HUGE = 1e-280, 1e300  # floats beyond these leave no room for arithmetic, and count as 0 and as not finite


class VolumeSample(NamedTuple):
    indices: np.ndarray  # (sample, 3)
    values: np.ndarray  # (channel, sample), measured; the channel's least in place of what is not finite
    changes: np.ndarray  # (channel, sample): from each to the next voxel along x
    finite: np.ndarray  # (channel, sample)
    gaps: np.ndarray  # (3,): how many voxels may lie unseen beside a sample


def _spread(count: int, most: int) -> list[int]:
    return list(range(count)) if count <= most else [int((i + 0.5) * count / most) for i in range(most)]


def _read_plan(source: Source) -> tuple[list[Box], np.ndarray, np.ndarray, list[int]]:
    """The boxes to read; along each axis, the tiles that there are and those that are taken; and a tile's shape."""
    times, channels, *size = source.shape
    moments = sorted({0, times // 2, times - 1})
    budget = _MOST_READ // (channels * len(moments))
    if source.partial_reads:
        tile = list(source.chunk_shape[2:]) if math.prod(size) <= budget else [32, 64, 64]
    elif math.prod(size) <= budget:
        tile = [slab_depth(source), *size[1:]]
    else:
        tile = [
            min(source.chunk_shape[2], 32),
            *(min(max(chunk_shape, 256), 2048) for chunk_shape in source.chunk_shape[3:]),
        ]
    tile = np.minimum(tile, size).tolist()
    counts = tile_counts(size, tile)
    taken = list(counts)
    while math.prod(size) > budget < math.prod(taken) * math.prod(tile) and max(taken) > 1:
        taken[int(np.argmax(taken))] = max(taken) * 7 // 8
    boxes = [
        (
            slice(time, time + 1),
            slice(0, channels),
            *(slice(i * n, min(end, (i + 1) * n)) for i, n, end in zip(corner, tile, size, strict=True)),
        )
        for time, corner in itertools.product(moments, itertools.product(*map(_spread, counts, taken)))
    ]
    return boxes, np.array(counts), np.array(taken), tile


def sample_volume(source: Source) -> VolumeSample:
    """Voxels on a lattice through the first, middle and last time point. Of a large volume only some tiles are read.

    Padding is left out.
    """
    (boxes, counts, taken, tile), (_, channels, *size) = _read_plan(source), source.shape
    moments = {box[0].start for box in boxes}
    lengths, strides = np.minimum(np.multiply(taken, tile), size), np.ones(3, int)
    while np.prod(-(-lengths // strides)) * len(moments) > _MOST_KEPT:
        strides[np.argmax(lengths / strides)] += 1
    parts = []
    for moment, every, *box in boxes:
        firsts = [(s // 2 - b.start) % s for b, s in zip(box, strides, strict=True)]
        if (taken != counts).any():  # a tile that was picked must not fall between the lattice's points
            firsts = [first % (b.stop - b.start) for first, b in zip(firsts, box, strict=True)]
        picks = [np.arange(first, b.stop - b.start, s) for first, b, s in zip(firsts, box, strides, strict=True)]
        if not all(map(len, picks)):
            continue
        rows = source.read((moment, every, *box))[0][:, picks[0][:, None], picks[1]]
        values, after = rows[..., picks[2]], rows.take(picks[2] + 1, axis=-1, mode="clip")
        indices = np.stack(np.meshgrid(*picks, indexing="ij"), axis=-1).reshape(-1, 3) + [b.start for b in box]
        parts.append((indices, values.reshape(channels, -1).T, after.reshape(channels, -1).T))
    indices, stored, after = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort(indices.T[::-1])  # the same whatever the tiles were, so that a file and its store look alike
    indices, stored, after = indices[order], stored[order], after[order]
    if (padded := is_padding(stored, padding_of(source.meta))).all():
        stored = np.zeros_like(stored)
    elif padded.any():
        kept = ~padded.all(axis=1)
        indices, stored, after = indices[kept], np.where(padded, np.nan, stored)[kept], after[kept]
    with np.errstate(all="ignore"):
        values = np.ascontiguousarray(stored.T, float) * source.meta.slope + source.meta.intercept
        changes = np.nan_to_num((after.T - stored.T.astype(float)) * source.meta.slope, nan=_HUGE)
    finite = abs(values) < _HUGE
    values[abs(values) < _TINY] = 0
    for row, known in zip(values, finite, strict=True):
        row[~known] = row[known].min() if known.any() else 0
    gaps = strides + (np.divide(counts, taken) - 1) * tile / 2
    return VolumeSample(indices, values, changes, finite, gaps)


def bright_spots(source: Source, channel: int, sign: int, above: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of voxels whose value times `sign` is `above`, as is the next one's along x; and those products.

    It sees every voxel of the sample's tiles, and so what is too small for the lattice. Hot pixels stand alone.
    """
    boxes, found = _read_plan(source)[0], []
    for moment, _, *box in boxes:
        stored = source.read((moment, slice(channel, channel + 1), *box))[0, 0]
        with np.errstate(all="ignore"):
            values = stored * np.float32(sign * source.meta.slope) + sign * source.meta.intercept
        values[abs(values) < np.float64(_TINY)] = 0
        bright = (
            (values > np.float64(above)) & (values < np.float64(_HUGE)) & ~is_padding(stored, padding_of(source.meta))
        )
        indices = np.argwhere(bright[..., :-1] & bright[..., 1:])
        found.append(np.column_stack([indices + [part.start for part in box], values[*indices.T]])[:_MOST_KEPT])
    spots = np.vstack(found)
    return spots[:, :3].astype(int), spots[:, 3]


def slab_depth(source: Source) -> int:
    """How many whole slices to read at once."""
    fitting = _SLAB_BYTES // (source.shape[1] * math.prod(source.shape[3:]) * source.dtype.itemsize)
    return max(1, min(fitting, _SLAB_DEPTH) // source.chunk_shape[2]) * source.chunk_shape[2]
