"""A source with even steps between its slices, and one scaling for them all."""

import dataclasses
import math

import numpy as np

from voxkit.core.geometry import Box
from voxkit.core.metadata import Metadata
from voxkit.core.source import DerivedSource, Source, reopening
from voxkit.rendering.prepare.padding import is_padding, padding_of

_SCALED_PADDING = -(2.0**127)  # no slice's scaling gives it to a measured value


def slice_places(meta: Metadata) -> np.ndarray | None:
    """Each slice's place in mean slice steps from the first, if they are uneven."""
    if meta.positions is None or meta.affine is None or len(meta.positions) < 3:
        return None
    across = np.array(meta.affine)[:3, :2].T
    heights = (np.array(meta.positions) - meta.positions[0]) @ np.cross(*across)
    if not (np.diff(heights) * heights[-1] > 0).all():
        return None
    places = heights / heights[-1] * (len(heights) - 1)
    return places if abs(places - np.arange(len(places))).max() > 0.02 else None


class ResampledSource(DerivedSource):
    def __init__(self, inner: Source, places: np.ndarray | None) -> None:
        self._scaling, depth = inner.meta.slice_scaling, inner.shape[2]
        self._picks, spacing = np.arange(depth, dtype=float), inner.meta.spacing
        if places is not None:
            count = math.ceil((depth - 1) / max(np.diff(places).min(), 0.25))
            self._picks = np.interp(np.linspace(0, depth - 1, count + 1), places, self._picks)
            spacing = spacing | {"z": spacing.get("z", 1.0) * (depth - 1) / count}
        meta = dataclasses.replace(inner.meta, spacing=spacing, positions=None, slice_scaling=None)
        if self._scaling and padding_of(meta):
            meta = dataclasses.replace(meta, extra=meta.extra | {"padding": [_SCALED_PADDING] * 2})
        shape = (*inner.shape[:2], len(self._picks), *inner.shape[3:])
        super().__init__(inner, shape, meta, np.float32 if self._scaling else None)
        self.reopen = reopening(inner, ResampledSource, places)
        slices = inner.chunk_shape[2] if inner.chunk_shape[2] == 1 else -(-inner.chunk_shape[2] * shape[2] // depth)
        self.chunk_shape = (*inner.chunk_shape[:2], slices, *inner.chunk_shape[3:])

    def span(self, start: float, stop: float) -> tuple[float, float]:
        """The slices that stand for these of the file."""
        first, last = np.interp([start, max(stop - 1, start)], self._picks, np.arange(len(self._picks))).tolist()
        return first, last + 1

    def read(self, box: Box) -> np.ndarray:
        picks = self._picks[box[2]]
        first, stop = math.floor(picks[0]), math.ceil(picks[-1]) + 1
        voxels = self._inner.read((*box[:2], slice(first, stop), *box[3:])).astype(np.result_type(self.dtype, "f4"))
        padded = is_padding(voxels, padding := padding_of(self._inner.meta))
        if self._scaling:
            pairs = np.reshape(self._scaling, (self.shape[0], 1, -1, 1, 1, 2))[box[0], :, first:stop]
            voxels *= pairs[..., 0]
            voxels += pairs[..., 1]
            voxels[padded] = _SCALED_PADDING
        out = np.empty((*voxels.shape[:2], len(picks), *voxels.shape[3:]), self.dtype)
        for z, pick in enumerate((picks - first).tolist()):
            plane, share = voxels[:, :, int(pick)], pick % 1
            if share:
                plane = plane + share * (voxels[:, :, int(pick) + 1] - plane)
                if padding:  # beside padding, the nearer slice stands alone
                    plane = np.where(
                        padded[:, :, int(pick) : int(pick) + 2].any(axis=2), voxels[:, :, round(pick)], plane
                    )
            out[:, :, z] = plane if self.dtype.kind == "f" else np.rint(plane)
        return out
