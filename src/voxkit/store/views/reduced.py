"""A volume at a half, a quarter or an eighth of its resolution."""

import dataclasses
from typing import Any

import numpy as np

from voxkit.codecs.registry import CODECS
from voxkit.core.downsampled import DownsampledSource
from voxkit.core.errors import VoxkitError
from voxkit.core.geometry import Box, Shape, box_shape, overlap, tile_counts, tiles, within
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.runtime.threads import run_all
from voxkit.store.source import StoreSource


class ReducedSource(Source):
    """Means over `factor` voxels along z, y and x. Of a progressive brick only the coarse segments are decoded."""

    def __init__(self, finer: Source, factor: int) -> None:
        factors = (1, 1, *(int(factor) if size > 1 else 1 for size in finer.shape[2:]))
        meta = rescaled_metadata(finer, factors)
        super().__init__(finer.name, tile_counts(finer.shape, factors), finer.dtype, finer.axes, meta, finer.files)
        self._finer, self._factor, self._averaged = finer, int(factor), finer
        for _ in range(self._factor.bit_length() - 1):
            self._averaged = DownsampledSource(self._averaged, tuple(min(2, n) for n in factors), False)
        self.chunk_shape, self.serial = tile_counts(finer.chunk_shape, factors), finer.serial
        self.scratch_bytes = finer.scratch_bytes

    def read(self, box: Box) -> np.ndarray:
        store, out = self._finer, np.empty(box_shape(box), self.dtype)
        if not isinstance(store, StoreSource):
            return self._averaged.read(box)

        def read_brick(tile: tuple[Shape, Box]) -> None:
            index, part = tile[0], overlap(tile[1], box)
            with store.locating_errors(index):
                if CODECS[store.brick(index).codec].progressive:
                    return store.brick(index).read([(within(part, tile[1]), out[within(part, box)])], self._factor)
            out[within(part, box)] = self._averaged.read(part)

        run_all(read_brick, tiles(self.shape, self.chunk_shape, box), store.workers)
        return out


def rescaled_metadata(finer: Source, factors: tuple[Any, ...]) -> Metadata:
    """For voxels that are `factors` times as large. Along y and x they may be any positive numbers."""
    meta, steps = finer.meta, dict(zip("zyx", factors[2:], strict=True))
    if meta.slice_scaling is not None and steps["z"] > 1:
        raise VoxkitError(f"{finer.name} scales each slice differently, so they cannot be averaged; leave out --reduce")
    changes: dict[str, Any] = {"extra": {}}  # a format's own header describes the full resolution
    changes["spacing"] = meta.spacing | {axis: meta.spacing.get(axis, 1.0) * n for axis, n in steps.items() if n != 1}
    shift = (np.array(factors[:1:-1]) - 1) / 2
    if meta.affine is not None:
        to_finer = np.diag([*factors[:1:-1], 1.0])
        to_finer[:3, 3] = shift
        changes["affine"] = (np.array(meta.affine) @ to_finer).tolist()
    if meta.positions is not None:
        across = 0 if meta.affine is None else np.array(meta.affine)[:3, :2] @ shift[:2]
        groups = (meta.positions[z : z + steps["z"]] for z in range(0, len(meta.positions), steps["z"]))
        changes["positions"] = [(np.mean(group, axis=0) + across).tolist() for group in groups]
    return dataclasses.replace(meta, **changes)
