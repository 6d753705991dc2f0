"""Where voxels lie in space, and which way is up."""

import dataclasses
import itertools
import math

import numpy as np

from voxkit.core.volume import Box, Metadata, Source
from voxkit.formats.common.affine import in_unit
from voxkit.rendering.scene.checks import unit_vector
from voxkit.rendering.scene.look import Look


class Space:
    """Points are `matrix` @ (z, y, x): index × spacing, sheared along y and x where slices are tilted."""

    def __init__(self, source: Source) -> None:
        meta = in_unit(source.meta, source.meta.units.get("x"))
        self.size = np.array(source.shape[2:])
        self.matrix = np.diag([meta.spacing.get(axis, 1.0) for axis in "zyx"])
        self.edge = float(np.abs(np.diag(self.matrix))[self.size > 1 if self.size.max() > 1 else slice(None)].min())
        self.unit = meta.units.get("x")
        self.up, self.front = np.array([0.0, -1, 0]), np.array([-1.0, 0, 0])  # as an image viewer shows a slice
        self.mirrored = False  # the indices are left-handed in the patient, so the picture must be turned over
        self.oriented = False
        extent = self.size * np.abs(np.diag(self.matrix))
        if meta.rgb and extent[0] > 0.3 * extent[1:].min():  # a tall pile of photographs stands, its first on top
            self.up, self.front = np.array([-1.0, 0, 0]), np.array([0.0, 1, 0])
        if meta.affine is not None and np.isfinite(meta.affine).all():
            turn, shear = np.linalg.qr(np.array(meta.affine)[:3, :3] * np.sign(np.diag(self.matrix))[::-1])
            if (abs(lengths := np.diag(shear)) > 1e-9 * abs(shear).max()).all():
                turn, shear = turn * np.sign(lengths), shear * np.sign(lengths)[:, None] / abs(lengths)
                self.matrix = np.where(abs(shear) > 1e-4, shear, 0)[::-1, ::-1] @ self.matrix
                self.front, self.up = turn[1:, ::-1]
                self.mirrored, self.oriented = bool(np.linalg.det(turn) < 0), True
        self.inverse = np.linalg.inv(self.matrix)

    def bounds(self, look: Look) -> np.ndarray:
        """(2, 3): the first and last index to show. They are voxel centres, but a single layer is one voxel thick."""
        ends = np.array([np.zeros(3), self.size - 1])
        if look.crop:
            ends = (np.transpose(look.crop) - [[0], [1]]).clip(*ends)
        return ends + np.where(ends[1] <= ends[0], [[-0.5], [0.5]], 0)

    def corners(self, look: Look) -> np.ndarray:
        return np.array(list(itertools.product(*self.bounds(look).T))) @ self.matrix.T

    def planes(self, look: Look) -> np.ndarray:
        """(plane, 4): what shows has (z, y, x, 1) · plane ≥ 0, by index."""
        low, high = self.bounds(look)
        rows = [*np.column_stack([np.eye(3), -low]), *np.column_stack([-np.eye(3), high])]
        for point, normal in look.cut or ():
            outward = unit_vector(normal) / self.edge
            rows.append([*(-outward @ self.matrix), outward @ point])
        return np.array(rows)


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


def evened(source: Source) -> Source:
    """`source`, with even steps between its slices and one scaling for them all."""
    places = slice_places(source.meta)
    return source if places is None and source.meta.slice_scaling is None else Evened(source, places)


class Evened(Source):
    def __init__(self, inner: Source, places: np.ndarray | None) -> None:
        self._inner, self._scaling, depth = inner, inner.meta.slice_scaling, inner.shape[2]
        self._picks, spacing = np.arange(depth, dtype=float), inner.meta.spacing
        if places is not None:
            count = math.ceil((depth - 1) / max(np.diff(places).min(), 0.25))
            self._picks = np.interp(np.linspace(0, depth - 1, count + 1), places, self._picks)
            spacing = spacing | {"z": spacing.get("z", 1.0) * (depth - 1) / count}
        meta = dataclasses.replace(inner.meta, spacing=spacing, positions=None, slice_scaling=None)
        shape = (*inner.shape[:2], len(self._picks), *inner.shape[3:])
        super().__init__(inner.name, shape, np.float32 if self._scaling else inner.dtype, inner.axes, meta, inner.files)
        self.grain = inner.grain

    def span(self, start: float, stop: float) -> tuple[float, float]:
        """The slices that stand for these of the file."""
        first, last = np.interp([start, max(stop - 1, start)], self._picks, np.arange(len(self._picks))).tolist()
        return first, last + 1

    def read(self, box: Box) -> np.ndarray:
        picks = self._picks[box[2]]
        first, stop = math.floor(picks[0]), math.ceil(picks[-1]) + 1
        voxels = self._inner.read((*box[:2], slice(first, stop), *box[3:])).astype(np.result_type(self.dtype, "f4"))
        if self._scaling:
            pairs = np.reshape(self._scaling, (self.shape[0], 1, -1, 1, 1, 2))[box[0], :, first:stop]
            voxels *= pairs[..., 0]
            voxels += pairs[..., 1]
        out = np.empty((*voxels.shape[:2], len(picks), *voxels.shape[3:]), self.dtype)
        for z, pick in enumerate((picks - first).tolist()):
            plane, share = voxels[:, :, int(pick)], pick % 1
            if share:
                plane = plane + share * (voxels[:, :, int(pick) + 1] - plane)
            out[:, :, z] = plane if self.dtype.kind == "f" else np.rint(plane)
        return out
