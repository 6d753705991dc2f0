"""A volume at a half, a quarter or an eighth of its resolution."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from voxkit.core.downsampled import DownsampledSource, moved_translation
from voxkit.core.errors import VoxkitError, option
from voxkit.core.geometry import Box, Shape, box_shape, overlap, tile_counts, tiles, within
from voxkit.core.metadata import Metadata
from voxkit.core.sidecars import extra_for_new_grid
from voxkit.core.source import DerivedSource, Source, ValueRanges, reopening
from voxkit.runtime.resources import current
from voxkit.runtime.threads import run_all
from voxkit.store.bricks import bricks_of


class ReducedSource(DerivedSource):
    """Means over `factor` voxels along z, y and x. Of a reducible brick only the coarse segments are decoded."""

    def __init__(self, finer: Source, factor: int) -> None:
        factors = (1, 1, *(factor if size > 1 else 1 for size in finer.shape[2:]))
        super().__init__(finer, tile_counts(finer.shape, factors), rescaled_metadata(finer, factors))
        self._factor, self._averaged, self.reopen = factor, finer, reopening(finer, ReducedSource, factor)
        for _ in range(factor.bit_length() - 1):
            self._averaged = DownsampledSource(self._averaged, tuple(min(2, n) for n in factors), False)
        self.chunk_shape, self.serial = tile_counts(finer.chunk_shape, factors), finer.serial
        self.scratch_bytes, self.partial_reads = finer.scratch_bytes, finer.partial_reads

    def read(self, box: Box) -> np.ndarray:
        if self.meta.padding or not (bricks := bricks_of(self._inner)):  # coarse segments have padding blended in
            return self._averaged.read(box)
        out = np.empty(box_shape(box), self.dtype)

        def read_brick(tile: tuple[Shape, Box]) -> None:
            index, part = tile[0], overlap(tile[1], box)
            with bricks.locating_errors(index):
                if (brick := bricks.cached(index)).codec.reducible:
                    return brick.read([(within(part, tile[1]), out[within(part, box)])], self._factor)
            out[within(part, box)] = self._averaged.read(part)

        run_all(read_brick, tiles(self.shape, self.chunk_shape, box), current().workers)
        return out

    def read_many(self, boxes: Sequence[Box]) -> list[np.ndarray]:
        return list(map(self.read, boxes)) if self.partial_reads else super().read_many(boxes)

    def value_ranges(self, time: int) -> Iterable[ValueRanges] | None:
        if (finer := self._inner.value_ranges(time)) is None:
            return None
        return (own._replace(starts=own.starts // self._factor, stops=-(-own.stops // self._factor)) for own in finer)


def rescaled_metadata(finer: Source, factors: tuple[Any, ...]) -> Metadata:
    """For voxels that are `factors` times as large. Along y and x they may be any positive numbers."""
    meta, steps = finer.meta, dict(zip("zyx", factors[2:], strict=True))
    if meta.slice_scaling is not None and steps["z"] > 1:
        raise VoxkitError(
            f"{finer.name} scales each slice differently, so they cannot be averaged; leave out {option('reduce')}"
        )
    changes: dict[str, Any] = {
        "extra": extra_for_new_grid(meta, same_slices=steps["z"] == 1, same_pixels=steps["y"] == steps["x"] == 1)
    }
    changes["spacing"] = meta.spacing | {axis: meta.spacing.get(axis, 1.0) * n for axis, n in steps.items() if n != 1}
    shift = (np.array(factors[:1:-1]) - 1) / 2
    changes["extra"] |= moved_translation(meta, shift[::-1].tolist(), factors[2:])
    if meta.affine is not None:
        to_finer = np.diag([*factors[:1:-1], 1.0])
        to_finer[:3, 3] = shift
        changes["affine"] = (np.array(meta.affine) @ to_finer).tolist()
    if meta.positions is not None:
        across = 0 if meta.affine is None else np.array(meta.affine)[:3, :2] @ shift[:2]
        groups = (meta.positions[z : z + steps["z"]] for z in range(0, len(meta.positions), steps["z"]))
        changes["positions"] = [(np.mean(group, axis=0) + across).tolist() for group in groups]
    return dataclasses.replace(meta, **changes)
