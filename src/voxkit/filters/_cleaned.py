"""The cleaned stack, as a source that repairs each slice when it is read."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from voxkit.core.geometry import Box, Shape, box_shape, whole
from voxkit.core.source import DerivedSource, Source, reopening
from voxkit.filters._infill import fill_plane
from voxkit.filters._repair import DEAD, GOOD, HOT, MISSING, STRIP_PIXELS, Criteria, classify, neighbours
from voxkit.runtime.memory import require_slice_memory, slab_shape
from voxkit.runtime.resources import current
from voxkit.runtime.threads import run_tasks

_STRIP_BYTES, _PLANE_BYTES = 90, 16  # that a thread holds for each pixel of a strip, and of a slice
_Neighbourhood: TypeAlias = tuple[list[np.ndarray], int, Criteria | None]  # planes, the one to repair, and how


class CleanedSource(DerivedSource):
    """`counts` has the hot, dead, missing and unfilled pixels of each (t, c, z) that has been read."""

    computed = serial = True

    def __init__(self, source: Source, criteria: Criteria) -> None:
        super().__init__(source)
        self._criteria, self.reopen = criteria, reopening(source, CleanedSource, criteria)
        workers, memory = current().workers, current().limit
        self.counts = np.zeros((*self.shape[:3], 4), np.int64)
        pixels = self.shape[3] * self.shape[4]
        need = _STRIP_BYTES * min(pixels, STRIP_PIXELS) + _PLANE_BYTES * pixels
        require_slice_memory(source, pixels, need, "clean")
        self._workers = max(1, min(workers, memory // (2 * need)))
        # Each slab reads two slices more than it gives in 3D, so there it should be thick.
        wanted = max(2 * self._workers, 16 * (criteria.dimensions == 3))
        self.chunk_shape = slab_shape(source, self.shape, wanted, memory)

    def read(self, box: Box) -> np.ndarray:
        times, channels, slices, *_ = box
        depth, dimensions = self.shape[2], self._criteria.dimensions
        around = slice(
            neighbours(slices.start, depth, dimensions).start, neighbours(slices.stop - 1, depth, dimensions).stop
        )
        slab = self._inner.read((times, channels, around, *whole(self.shape[3:])))
        out = np.empty(box_shape(box), self.dtype)

        def planes_at(index: Shape) -> _Neighbourhood:
            t, c, z = index
            near = neighbours(slices.start + z, depth, dimensions)
            planes, here = [slab[t, c, other - around.start] for other in near], near.index(slices.start + z)
            opacity = self.meta.rgb and channels.start + c == 3  # which is no measurement
            return planes, here, None if opacity else self._criteria

        indices, cluster = list(np.ndindex(out.shape[:3])), current().cluster
        tasks = map(planes_at, indices)
        results = cluster.map(_repair, tasks) if cluster else run_tasks(_repair, tasks, self._workers)
        for index, (repaired, counts) in zip(indices, results, strict=True):
            out[index], self.counts[box[:3]][index] = repaired[box[3:]], counts
        return out


def _repair(neighbourhood: _Neighbourhood) -> tuple[np.ndarray, Sequence[int]]:
    planes, here, criteria = neighbourhood
    repaired = planes[here].copy()
    if criteria is None:
        return repaired, [0] * 4
    kinds, good = classify(planes, here, criteria)
    unfilled = fill_plane(planes, list(good), here, kinds != GOOD, repaired)
    return repaired, [*(int(np.count_nonzero(kinds == kind)) for kind in (HOT, DEAD, MISSING)), unfilled]
