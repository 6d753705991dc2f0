"""A source on an even, orthogonal grid, interpolated linearly as it is read."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from voxkit.core.downsampled import moved_translation
from voxkit.core.errors import UsageError, VoxkitError, option
from voxkit.core.geometry import Box, box_shape, whole
from voxkit.core.metadata import Metadata
from voxkit.core.sidecars import extra_for_new_grid
from voxkit.core.source import DerivedSource, Source, reopening
from voxkit.formats.common.affine import in_unit
from voxkit.formats.common.read_options import GridSteps
from voxkit.formats.common.units import METERS

_SLACK = 1e-3  # of a step: positions are rounded
_MOST_GROWTH, _MOST_SLICE_PIXELS = 1 << 12, 1 << 30
_CHUNK_VOXELS, _LEAST_SIDE, _LEAST_DEPTH = 1 << 22, 256, 4
_BYTES_A_PIXEL = 96  # of the planes of doubles that are held at once


def regridded(source: Source, wanted: GridSteps) -> Source:
    """The source itself, if it lies on that grid already."""
    if 0 in source.shape:
        return source
    result = RegriddedSource(source, wanted)
    return source if result.changes_nothing else result


def _layout(source: Source, meta: Metadata) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The new axes as columns, the first voxel, the old steps along the new axes, and each slice's first voxel."""
    steps = np.diag([meta.spacing.get(axis, 1.0) for axis in "xyz"] + [1.0])
    affine = steps if meta.affine is None else np.array(meta.affine)
    origins = affine[:3, 3] + np.arange(source.shape[2])[:, None] * affine[:3, 2]
    origins = origins if meta.positions is None else np.array(meta.positions, float)
    axes, upper = np.linalg.qr(affine[:3, :3])
    axes = axes * np.sign(np.diag(upper))
    offsets = (origins - origins[0]) @ axes
    if len(offsets) > 1 and offsets[-1, 2] < 0:
        axes, offsets = axes * [1, 1, -1], offsets * [1, 1, -1]
    if not (np.abs(np.diag(upper)) > 1e-6 * np.abs(upper).max(axis=0)).all() or not (np.diff(offsets[:, 2]) > 0).all():
        raise VoxkitError(
            f"{source.name} has slices that do not follow each other in space; leave out {option('resample')}"
        )
    return axes, origins[0], np.sign(np.diag(upper))[:, None] * upper, offsets


def _even_step(heights: np.ndarray) -> float:
    """About the smallest gap, so that no slice is passed over, but at least a quarter of the mean."""
    gaps = np.diff(heights)
    finest = max(np.mean(gaps[gaps < 1.1 * gaps.min()]), gaps.mean() / 4)
    return float(heights[-1] / round(heights[-1] / finest))


def _neighbours(places: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices on both sides of each place, and the share of the second."""
    places = np.where(np.abs(places - np.rint(places)) < _SLACK, np.rint(places), places).clip(0, size - 1)
    return np.floor(places).astype(np.intp), np.ceil(places).astype(np.intp), places % 1


def _blend(first: np.ndarray, second: np.ndarray, share: Any) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(share == 0, first, first * (1 - share) + second * share)


class RegriddedSource(DerivedSource):
    """The grid has the directions of the slices and their normal, goes through the first voxel, and covers all slices.

    Slices that are scaled differently give measured values, as float32. Padding is not blended with measurements.
    """

    def __init__(self, inner: Source, wanted: GridSteps) -> None:
        meta = in_unit(inner.meta, inner.meta.units.get("x"))
        axes, origin, self._old, self._offsets = _layout(inner, meta)
        heights, unit = self._offsets[:, 2], meta.units.get("x")
        if wanted.unit and not unit:
            raise UsageError(f"{inner.name} has no unit of length; give one with {option('spacing')}, or leave it out")
        factor = METERS[wanted.unit] / METERS[unit] if wanted.unit and unit else 1.0
        given = {axis: step * factor for axis, step in wanted.steps if axis in inner.axes}
        own = [self._old[0, 0], self._old[1, 1], _even_step(heights) if len(heights) > 1 else self._old[2, 2]]
        self._steps = steps = np.array([given.get(axis, step) for axis, step in zip("xyz", own, strict=True)])
        corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * (np.array(inner.shape[:2:-1]) - 1) @ self._old[:, :2].T
        slack = np.append(np.minimum(0.25, 0.25 * np.diag(self._old)[:2] / steps[:2]), _SLACK)
        with np.errstate(over="ignore"):
            first = np.ceil((self._offsets.min(axis=0) + corners.min(axis=0)) / steps - slack)
            counts = np.floor((self._offsets.max(axis=0) + corners.max(axis=0)) / steps + slack) - first + 1
            too_many = (
                counts.prod() > _MOST_GROWTH * math.prod(inner.shape[2:]) or counts[:2].prod() > _MOST_SLICE_PIXELS
            )
        if too_many:
            raise UsageError(
                f"{inner.name} would have {'×'.join(f'{n:.6g}' for n in counts[::-1])} voxels on that grid; "
                f"give {option('resample')} larger steps, in {unit or 'the unit of its spacing'}"
            )
        self._corner, shape = first * steps, (*inner.shape[:2], *map(int, counts[::-1]))
        self._picks = np.interp(np.arange(shape[2]) * steps[2], heights, np.arange(len(heights)))
        aligned = np.abs(self._offsets[:, :2] / steps[:2]).max() < 0.01 and abs(self._old[0, 1]) < 1e-5 * steps[0]
        same_pixels = bool(np.allclose(steps[:2], own[:2], 1e-6, 0))
        same_slices = shape[2] == len(heights) and np.abs(self._picks - np.arange(shape[2])).max() < 0.01
        self.changes_nothing = aligned and same_pixels and same_slices and not meta.slice_scaling
        affine = np.eye(4)
        affine[:3] = np.column_stack([axes * steps, origin + axes @ self._corner]) + 0.0
        extra = extra_for_new_grid(meta, same_slices=same_slices, same_pixels=same_pixels)
        extra |= moved_translation(meta, (0, 0, 0), (steps / np.diag(self._old))[::-1].tolist())
        if meta.slice_scaling:
            extra.pop("padding", None)
        spacing = {
            axis: math.copysign(float(f"{step:.7g}"), meta.spacing.get(axis, 1.0))
            for axis, step in zip("xyz", steps, strict=True)
            if axis in inner.axes
        }
        changes: dict[str, Any] = {"affine": meta.affine and affine.tolist(), "positions": None, "slice_scaling": None}
        meta = dataclasses.replace(meta, spacing=meta.spacing | spacing, extra=extra, **changes)
        super().__init__(inner, shape, meta, np.result_type(inner.dtype, "f4") if inner.meta.slice_scaling else None)
        self._wanted, self.reopen = wanted, reopening(inner, RegriddedSource, wanted)
        self.serial, self.omitted, self.computed = inner.serial, inner.omitted, inner.computed
        self._fill: Any = None  # found when it is first needed
        self._plan_chunks()

    def _plan_chunks(self) -> None:
        """Each needs about one chunk of the inner source, but enough slices that few are read twice."""
        inner = self._inner
        least = (_LEAST_DEPTH, _LEAST_SIDE, _LEAST_SIDE)
        old = [min(size, max(n, m)) for size, n, m in zip(inner.shape[2:], inner.chunk_shape[2:], least, strict=True)]
        depth, height, width = (
            -(-n * new // size) for n, new, size in zip(old, self.shape[2:], inner.shape[2:], strict=True)
        )
        channels = inner.chunk_shape[1]
        self.chunk_shape = (
            1,
            channels,
            max(1, min(depth, _CHUNK_VOXELS // (channels * height * width))),
            height,
            width,
        )
        self._run = inner.chunk_shape[2]
        held = 2 * self._run * old[1] * old[2] * inner.dtype.itemsize + _BYTES_A_PIXEL * max(old[1], height) * max(
            old[2], width
        )
        self.scratch_bytes = inner.scratch_bytes + channels * held

    def identity(self) -> str | None:
        return (own := self._inner.identity()) and repr((own, self._wanted))

    def _fill_value(self) -> Any:
        """For what no slice covers: the padding value, or else the darkest value of the middle slice."""
        inner, z = self._inner, self._inner.shape[2] // 2
        if self.meta.padding and self.dtype.kind in "iuf":
            limits: Any = np.finfo(self.dtype) if self.dtype.kind == "f" else np.iinfo(self.dtype)
            if limits.min <= self.meta.padding[0] <= limits.max:
                return self.meta.padding[0]
        values = inner.read((slice(0, 1), slice(0, inner.shape[1]), slice(z, z + 1), *whole(inner.shape[3:])))
        values = self._measured(values[np.isfinite(values)], 0, z)
        if not values.size or self.dtype.kind == "c":
            return 0
        return values.max() if self.meta.extra.get("inverted") else values.min()

    def _measured(self, stored: np.ndarray, t: int, z: int) -> np.ndarray:
        values = stored.astype(np.result_type(stored.dtype, "f8"))
        if pairs := self._inner.meta.slice_scaling:
            slope, intercept = pairs[t * self._inner.shape[2] + z]
            return values * slope + intercept
        return values

    def _places(self, box: Box, z: int) -> tuple[np.ndarray, np.ndarray]:
        """Where a box's rows and its pixels lie in slice `z`, by index: (y, 1), and (y, x) or (1, x)."""
        x, y = (
            self._corner[n] - self._offsets[z, n] + np.arange(part.start, part.stop) * self._steps[n]
            for n, part in enumerate(box[:2:-1])
        )
        rows, skew = y[:, None] / self._old[1, 1], self._old[0, 1]
        return rows, (x[None] - (rows * skew if abs(skew) > 1e-5 * self._old[0, 0] else 0)) / self._old[0, 0]

    def _region(self, box: Box, slices: list[int]) -> Box:
        ends = np.array([[(p.min(), p.max()) for p in self._places(box, z)] for z in slices])
        return tuple(
            slice(
                int(np.clip(np.floor(ends[:, n].min()), 0, size - 1)),
                int(np.clip(np.ceil(ends[:, n].max()), 0, size - 1)) + 1,
            )
            for n, size in enumerate(self._inner.shape[3:])
        )

    def _plane(self, stored: np.ndarray, region: Box, box: Box, t: int, z: int) -> tuple[np.ndarray, np.ndarray]:
        """Slice `z` on the new grid, as (c, y, x): its values times their weights, and the weights, from 0 to 1."""
        (rows, columns), (height, width) = self._places(box, z), self._inner.shape[3:]
        (above, below, down), (left, right, across) = _neighbours(rows, height), _neighbours(columns, width)
        top, start = region[0].start, region[1].start

        def sample(plane: np.ndarray) -> np.ndarray:
            plane = _blend(plane[:, above[:, 0] - top], plane[:, below[:, 0] - top], down)
            if len(columns) == 1:
                return _blend(plane[..., left[0] - start], plane[..., right[0] - start], across)
            first, second = (np.take_along_axis(plane, side[None] - start, 2) for side in (left, right))
            return _blend(first, second, across)

        inside = (np.abs(rows - (height - 1) / 2) <= height / 2) & (np.abs(columns - (width - 1) / 2) <= width / 2)
        values, weights = self._measured(stored, t, z), inside.astype(float)
        if (padding := self._inner.meta.padding) and self.dtype.kind != "c":
            real = (stored < padding[0]) | (stored > padding[1])
            values, weights = np.where(real, values, 0), weights * sample(real.astype(float))
        return np.where(inside, sample(values), 0), weights

    def read(self, box: Box) -> np.ndarray:
        out = np.empty(box_shape(box), self.dtype)
        lower, upper, shares = (part.tolist() for part in _neighbours(self._picks[box[2]], self._inner.shape[2]))
        needed = sorted({*lower, *upper})
        for t in range(box[0].start, box[0].stop):
            planes: dict[int, tuple[np.ndarray, np.ndarray]] = {}
            coming = self._planes(box, t, needed)
            for number, (low, high, share) in enumerate(zip(lower, upper, shares, strict=True)):
                planes = {z: plane for z, plane in planes.items() if z >= low}
                while high not in planes:
                    planes.update([next(coming)])
                values, weights = (
                    _blend(a, b, share) if share else a for a, b in zip(planes[low], planes[high], strict=True)
                )
                covered = weights >= 0.5
                values = values / np.where(covered, weights, 1)
                if not covered.all():
                    self._fill = self._fill_value() if self._fill is None else self._fill
                    values = np.where(covered, values, self._fill)
                out[t - box[0].start, :, number] = _stored(values, self.dtype)
        return out

    def _planes(self, box: Box, t: int, needed: list[int]) -> Iterator[tuple[int, tuple[np.ndarray, np.ndarray]]]:
        for _, group in itertools.groupby(needed, lambda z: z // self._run):
            region = self._region(box, run := list(group))
            voxels = self._inner.read((slice(t, t + 1), box[1], slice(run[0], run[-1] + 1), *region))
            for z in run:
                yield z, self._plane(voxels[0, :, z - run[0]], region, box, t, z)


def _stored(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind in "fc":
        return values
    # The largest 64-bit integers round up to a double that does not fit.
    return np.rint(values if dtype.itemsize < 8 else np.minimum(values, np.nextafter(float(np.iinfo(dtype).max), 0)))
