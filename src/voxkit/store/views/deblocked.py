"""Smoothing the faces between cubes that were coded apart, for reads of more than one cube."""

import numpy as np

from voxkit.codecs.progressive.decoder import clip_to_dtype, limits
from voxkit.core.geometry import Box, Shape, overlap, tiles, within
from voxkit.core.source import DerivedSource, Source, reopening
from voxkit.store.bricks import BrickReader

_HALO = 8  # voxels around a box that decide its result
_RAMP = (0.42, 0.13, 0.03)  # the share of a step that each voxel moves, from the face outward


class DeblockedSource(DerivedSource):
    """At each face, the part of the step that the slopes on both sides do not explain is spread into a ramp.

    A brick with an error bound has no slack, and stays.
    """

    def __init__(self, store: Source) -> None:
        super().__init__(store)
        self._bricks: BrickReader = store.bricks
        self.chunk_shape, self.reopen = store.chunk_shape, reopening(store, DeblockedSource)
        self.scratch_bytes = 3 * store.scratch_bytes  # its halo, and its values as floats

    def read(self, box: Box) -> np.ndarray:
        sides = zip(box[2:], self.shape[2:], strict=True)
        around = (*box[:2], *(slice(max(0, p.start - _HALO), min(size, p.stop + _HALO)) for p, size in sides))
        voxels = self._inner.read(around)
        out = voxels[within(box, around)].copy()
        for index, tile in tiles(self.shape, self.chunk_shape, box):
            with self._bricks.locating_errors(index):
                self._smooth_brick(index, overlap(tile, box), voxels, around, out[within(overlap(tile, box), box)])
        return out

    def _smooth_brick(self, index: Shape, part: Box, voxels: np.ndarray, around: Box, out: np.ndarray) -> None:
        brick = self._bricks.cached(index)
        model = brick.decoder.model if brick.codec.progressive else None
        if model is None or model.spacing is not None or model.threshold <= model.unit:
            return
        wider = overlap((*part[:2], *(slice(p.start - _HALO, p.stop + _HALO) for p in part[2:])), around)
        ranges = brick.ranges[:, within(part, self._bricks.box(index))[1]]
        bounds = limits(np.stack([ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)], axis=-1), self.dtype)
        for t, channel in np.ndindex(out.shape[:2]):
            source = voxels[within(wider, around)][t, channel]
            with np.errstate(all="ignore"):
                values = source.astype(np.float64)
                for axis, (span, edge) in enumerate(zip(wider[2:], brick.grid.cube, strict=True)):
                    _smooth_faces(np.moveaxis(values, axis, 0), -span.start % edge, edge, model.threshold)
                inner = within(part, wider)[2:]
                changed = np.isfinite(source[inner]) & (values[inner] != source[inner])
                smoothed = np.empty_like(out[t, channel])
                clip_to_dtype(values[inner], bounds[channel], smoothed)
            np.copyto(out[t, channel], smoothed, where=changed)


def _smooth_faces(values: np.ndarray, first: int, edge: int, threshold: float) -> None:
    """Across the first axis, in place."""
    for face in range(first, len(values) - 1, edge):
        if face < 2:
            continue
        step = (3 * (values[face] - values[face - 1]) - (values[face + 1] - values[face - 2])) / 2
        step = np.nan_to_num(step / threshold, posinf=0, neginf=0)
        step /= 1 + abs(step)  # the coding hardly causes more than a threshold
        for distance, share in enumerate(_RAMP):
            if face + distance < len(values):
                values[face + distance] -= share * threshold * step
            if face - distance > 0:
                values[face - distance - 1] += share * threshold * step
