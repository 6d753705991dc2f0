"""A source at half its resolution, as the next level of a pyramid."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from voxkit.core.geometry import AXES, Box, Shape, box_shape, overlap, tile_counts, tiles, within
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import TRANSLATION
from voxkit.core.source import DerivedSource, Source, reopening

_PIECE = (1, 4, 16, 256, 256)  # reduced at once, where the finer level can be read in parts


def halvings(coarse: Shape, fine: Shape) -> Shape:
    return tuple(a // b for a, b in zip(coarse, fine, strict=True))


def coarsened(meta: Metadata, factors: Shape) -> Metadata:
    """With the spacing of a level that has these factors."""
    steps = {axis: meta.spacing.get(axis, 1.0) * n for axis, n in zip(AXES, factors, strict=True) if n > 1}
    return dataclasses.replace(meta, spacing=meta.spacing | steps)


def moved_translation(meta: Metadata, shifts: Sequence[float], factors: Sequence[float]) -> dict[str, Any]:
    """For `extra`, where the first voxel moves by `shifts` old steps, and steps grow by `factors`: along z, y, x."""
    if not (before := meta.extra.get(TRANSLATION)):
        return {}
    after = {a: float((before.get(a, 0.0) + shift) / n) for a, shift, n in zip("zyx", shifts, factors, strict=True)}
    return {TRANSLATION: before | {axis: steps for axis, steps in after.items() if steps or axis in before}}


class DownsampledSource(DerivedSource):
    """`finer`, halved along the axes whose `step` is 2. A voxel is the mean of its block, or its commonest label.

    Padding has no part in a mean.
    """

    def __init__(self, finer: Source, step: Shape, labels: bool) -> None:
        meta = coarsened(finer.meta, step)
        super().__init__(finer, tile_counts(finer.shape, step), meta)
        self._step, self._labels = step, labels or finer.dtype.kind == "b"
        self.chunk_shape, self.serial, self.scratch_bytes = (
            tile_counts(finer.chunk_shape, step),
            finer.serial,
            finer.scratch_bytes,
        )
        self.reopen = reopening(finer, DownsampledSource, step, labels)

    def read(self, box: Box) -> np.ndarray:
        out = np.empty(box_shape(box), self.dtype)
        piece = [
            chunk_shape * max(1, size // chunk_shape)
            for chunk_shape, size in zip(self.chunk_shape, _PIECE, strict=True)
        ]
        for _, tile in tiles(self.shape, piece, box):
            part = overlap(tile, box)
            spans = zip(part, self._step, self._inner.shape, strict=True)
            voxels = self._inner.read(tuple(slice(p.start * n, min(p.stop * n, size)) for p, n, size in spans))
            for _, plane in tiles(box_shape(part), (1, 1, 1, *box_shape(part)[3:])):
                block = tuple(slice(p.start * n, p.stop * n) for p, n in zip(plane, self._step, strict=True))
                out[within(part, box)][plane] = self._reduce(voxels[block])
        return out

    def _reduce(self, voxels: np.ndarray) -> np.ndarray:
        voxels = np.pad(voxels, [(0, -size % n) for size, n in zip(voxels.shape, self._step, strict=True)], "edge")
        corners = itertools.product(*([slice(first, None, n) for first in range(n)] for n in self._step))
        members = np.stack([voxels[corner] for corner in corners])
        if self._labels:
            votes = np.stack([(members == member).sum(axis=0, dtype=np.uint8) for member in members])
            return np.take_along_axis(members, votes.argmax(axis=0)[None], axis=0)[0]
        means = self._mean(members)
        if self.meta.padding and self.dtype.kind in "iuf":
            padded = (members >= self.meta.padding[0]) & (members <= self.meta.padding[1])
            mixed = padded.any(axis=0) & ~padded.all(axis=0)
            rest = members[:, mixed].mean(axis=0, dtype=np.float64, where=~padded[:, mixed])
            means[mixed] = rest if self.dtype.kind == "f" else np.rint(rest)
        return means

    def _mean(self, members: np.ndarray) -> np.ndarray:
        if self.dtype.kind in "fc":
            with np.errstate(invalid="ignore"):
                while len(members) > 1:  # in pairs, so that equal values give that very value
                    members = members[::2] / np.float64(2) + members[1::2] / np.float64(2)
            return members[0]
        # Quotients and remainders apart, so that no sum overflows. Halves go to the even side, which keeps the mean.
        shift, mask = len(members).bit_length() - 1, len(members) - 1
        rests = (members & mask).sum(axis=0, dtype=self.dtype)
        floors = (members >> shift).sum(axis=0, dtype=self.dtype) + (rests >> shift)
        return floors + (2 * (rests & mask) + (floors & 1) > len(members))
