"""Moving an image."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from voxkit.kernels.cubics import catmull_rom
from voxkit.kernels.jit import inline, kernel, uint64

_RIM = 2  # what a cubic reads beyond the edge


class Warp(NamedTuple):
    """Pixel (y, x) of the result comes from the point that `matrix` gives, displaced as by a `FieldMap`."""

    matrix: np.ndarray
    field: np.ndarray | None = None
    frame: tuple[int, int] = (1, 1)  # of the field

    @property
    def shift(self) -> complex | None:
        """As y + ix, if it is no more than that."""
        plain = self.field is None and np.array_equal(self.matrix[:, :2], np.eye(3, 2)) and self.matrix[2, 2] == 1
        return complex(*self.matrix[:2, 2]) if plain else None

    def for_kernels(self) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
        field = np.zeros((2, 0, 0)) if self.field is None else self.field
        scales = (field.shape[1] - 1) / self.frame[0], (field.shape[2] - 1) / self.frame[1]
        return np.array(self.matrix, float, order="C"), np.array(field, float, order="C"), scales


@inline
def grid_cell(place: float, nodes: int) -> tuple[int, float]:
    """The node before a place on one axis of a grid, and the share of the way to the next."""
    place = min(max(place, 0.0), nodes - 1.0)
    first = min(int(place), nodes - 2)
    return first, place - first


@inline
def _origin_of(y: int, x: int, matrix: np.ndarray, field: np.ndarray, scales: tuple[float, float]) -> complex:
    """Far outside for what lies beyond a projective matrix's horizon."""
    depth = matrix[2, 0] * y + matrix[2, 1] * x + matrix[2, 2]
    if not depth > 1e-9:
        return complex(-1e9, -1e9)
    v = (matrix[0, 0] * y + matrix[0, 1] * x + matrix[0, 2]) / depth
    u = (matrix[1, 0] * y + matrix[1, 1] * x + matrix[1, 2]) / depth
    if not field.size:
        return complex(v, u)
    i, down = grid_cell((v + 0.5) * scales[0], field.shape[1])
    j, across = grid_cell((u + 0.5) * scales[1], field.shape[2])
    for corner in range(4):
        row, column = uint64(i + corner // 2), uint64(j + corner % 2)
        share = (down if corner // 2 else 1 - down) * (across if corner % 2 else 1 - across)
        v, u = v + share * field[0, row, column], u + share * field[1, row, column]
    return complex(v, u)


@kernel
def _interpolate_warped(
    padded: np.ndarray, matrix: np.ndarray, field: np.ndarray, scales: tuple[float, float], out: np.ndarray
) -> None:
    height, width = padded.shape[0] - 2 * _RIM, padded.shape[1] - 2 * _RIM
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            point = _origin_of(y, x, matrix, field, scales)
            if -0.5 <= point.real < height - 0.5 and -0.5 <= point.imag < width - 0.5:
                top, left = math.floor(point.real), math.floor(point.imag)
                down, across = catmull_rom(point.real - top), catmull_rom(point.imag - left)
                total = 0.0
                for i in range(4):
                    line = 0.0
                    for j in range(4):
                        line += across[j] * padded[uint64(top + 1 + i), uint64(left + 1 + j)]
                    total += down[i] * line
                out[y, x] = total


@kernel
def _interpolate_shifted(
    padded: np.ndarray, top: int, left: int, down: np.ndarray, across: np.ndarray, row: np.ndarray, out: np.ndarray
) -> None:
    """Fill all of `out` from the 4×4 pixels that start at (`top`, `left`) for its first."""
    for y in range(out.shape[0]):
        a, b, c, d = padded[top + y], padded[top + y + 1], padded[top + y + 2], padded[top + y + 3]
        for x in range(len(row)):
            at = uint64(left + x)
            row[x] = down[0] * a[at] + down[1] * b[at] + down[2] * c[at] + down[3] * d[at]
        for x in range(out.shape[1]):
            out[y, x] = across[0] * row[x] + across[1] * row[x + 1] + across[2] * row[x + 2] + across[3] * row[x + 3]


@kernel
def _nearest_places(
    height: int, width: int, matrix: np.ndarray, field: np.ndarray, scales: tuple[float, float], places: np.ndarray
) -> None:
    """The flat index of the pixel nearest to each point, or -1 outside."""
    for y in range(places.shape[0]):
        for x in range(places.shape[1]):
            point = _origin_of(y, x, matrix, field, scales)
            row, column = math.floor(point.real + 0.5), math.floor(point.imag + 0.5)
            places[y, x] = row * width + column if 0 <= row < height and 0 <= column < width else -1


def _covered(size: tuple[int, ...], shape: tuple[int, ...], offset: complex) -> list[tuple[slice, slice]]:
    """For each axis, the part of a shifted result that the original covers, and the pixels nearest to it."""
    spans = []
    for have, want, start in zip(size, shape, (offset.real, offset.imag), strict=True):
        whole = math.floor(start + 0.5)
        first = min(max(-whole, 0), want)
        last = max(min(have - whole, want), first)
        spans.append((slice(first, last), slice(max(first + whole, 0), max(last + whole, 0))))
    return spans


def nearest(image: np.ndarray, shape: tuple[int, ...], warp: Warp, fill: object) -> np.ndarray:
    """Of any dtype, with every value as it was."""
    if (offset := warp.shift) is not None:
        out = np.full(shape, fill, image.dtype)
        (rows, from_rows), (columns, from_columns) = _covered(image.shape, shape, offset)
        out[rows, columns] = image[from_rows, from_columns]
        return out
    places = np.empty(shape, np.int64)
    _nearest_places(image.shape[0], image.shape[1], *warp.for_kernels(), places)
    out = image.ravel()[places]
    out[places < 0] = fill
    return out


def interpolate(image: np.ndarray, shape: tuple[int, ...], warp: Warp, fill: float) -> np.ndarray:
    """By Catmull-Rom cubics, as float32 where that holds the image's values and otherwise as float64."""
    exact = np.result_type(image.dtype, np.float32)
    padded, out = np.ascontiguousarray(np.pad(image, _RIM, "edge"), exact), np.full(shape, fill, exact)
    if (offset := warp.shift) is None:
        _interpolate_warped(padded, *warp.for_kernels(), out)
        return out
    (rows, _), (columns, _) = _covered(image.shape, shape, offset)
    part = np.empty_like(out[rows, columns])
    if part.size:
        top, left = math.floor(offset.real), math.floor(offset.imag)
        down, across = (np.array(catmull_rom(f), exact) for f in (offset.real - top, offset.imag - left))
        row = np.empty(part.shape[1] + 3, exact)
        _interpolate_shifted(padded, top + rows.start + 1, left + columns.start + 1, down, across, row, part)
        out[rows, columns] = part
    return out


def resample(image: np.ndarray, shape: tuple[int, ...], warp: Warp, fill: float) -> np.ndarray:
    """`interpolate`, but in the image's dtype and within its range. NaN and infinity move without spreading."""
    offset = warp.shift
    if image.dtype.kind == "b" or (offset is not None and offset.real % 1 == 0 and offset.imag % 1 == 0):
        return nearest(image, shape, warp, fill)
    low, high, finite = _finite_range(image)
    moved, unknown = _stored(interpolate(image, shape, warp, math.nan), image.dtype, low, high)
    moved[unknown] = fill if finite else nearest(image, shape, warp, fill)[unknown]
    return moved


def blend(images: Sequence[np.ndarray], weights: Sequence[float]) -> np.ndarray:
    """Their weighted sum, in their dtype and within their range. NaN and infinity do not spread."""
    if len(images) == 1:
        return images[0]
    total, ranges = np.zeros(images[0].shape, np.result_type(images[0].dtype, np.float32)), []
    for image, weight in zip(images, weights, strict=True):
        with np.errstate(invalid="ignore", over="ignore"):
            total += image * total.dtype.type(weight)
        ranges.append(_finite_range(image))
    out, unknown = _stored(total, images[0].dtype, min(one[0] for one in ranges), max(one[1] for one in ranges))
    out[unknown] = images[int(np.argmax(weights))][unknown]
    return out


def _finite_range(image: np.ndarray) -> tuple[Any, Any, bool]:
    """Also whether all values are finite."""
    low, high = image.min(), image.max()
    if np.isfinite(low) and np.isfinite(high):
        return low, high, True
    values = image[np.isfinite(image)]
    return (values.min(), values.max(), False) if values.size else (0, 0, False)


def _stored(values: np.ndarray, dtype: np.dtype, low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
    """`values`, which are used up, in `dtype`; and where they were not finite."""
    unknown = ~np.isfinite(values)
    if dtype.kind != "f":
        np.rint(values, out=values)
        if float(high) > int(high):  # the nearest float to a 64-bit integer may be out of range
            high = np.nextafter(float(high), 0)
    np.clip(values, low, high, out=values)
    values[unknown] = 0
    return values.astype(dtype, copy=False), unknown
