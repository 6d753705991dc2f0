"""Moving an image. Pixel p of the result, as y + ix, comes from the point `turn × p + offset` of the original."""

import math

import numpy as np

from voxkit.kernels.cubics import catmull_rom
from voxkit.kernels.jit import kernel, uint64

_RIM = 2  # what a cubic reads beyond the edge


@kernel
def _interpolate_turned(padded: np.ndarray, turn: complex, offset: complex, out: np.ndarray) -> None:
    height, width = padded.shape[0] - 2 * _RIM, padded.shape[1] - 2 * _RIM
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            point = turn * complex(y, x) + offset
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
def _nearest_places(height: int, width: int, turn: complex, offset: complex, places: np.ndarray) -> None:
    """The flat index of the pixel nearest to each point, or -1 outside."""
    for y in range(places.shape[0]):
        for x in range(places.shape[1]):
            point = turn * complex(y, x) + offset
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


def nearest(image: np.ndarray, shape: tuple[int, ...], turn: complex, offset: complex, fill: object) -> np.ndarray:
    """Of any dtype, with every value as it was."""
    if turn == 1:
        out = np.full(shape, fill, image.dtype)
        (rows, from_rows), (columns, from_columns) = _covered(image.shape, shape, offset)
        out[rows, columns] = image[from_rows, from_columns]
        return out
    places = np.empty(shape, np.int64)
    _nearest_places(image.shape[0], image.shape[1], complex(turn), complex(offset), places)
    out = image.ravel()[places]
    out[places < 0] = fill
    return out


def interpolate(image: np.ndarray, shape: tuple[int, ...], turn: complex, offset: complex, fill: float) -> np.ndarray:
    """By Catmull-Rom cubics, as float32 where that holds the image's values and otherwise as float64."""
    exact = np.result_type(image.dtype, np.float32)
    padded, out = np.ascontiguousarray(np.pad(image, _RIM, "edge"), exact), np.full(shape, fill, exact)
    if turn != 1:
        _interpolate_turned(padded, complex(turn), complex(offset), out)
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


def resample(image: np.ndarray, shape: tuple[int, ...], turn: complex, offset: complex, fill: float) -> np.ndarray:
    """`interpolate`, but in the image's dtype and within its range. NaN and infinity move without spreading."""
    if image.dtype.kind == "b" or (turn == 1 and offset.real % 1 == 0 and offset.imag % 1 == 0):
        return nearest(image, shape, turn, offset, fill)
    low, high = image.min(), image.max()
    if not (finite := np.isfinite(low) and np.isfinite(high)):
        values = image[np.isfinite(image)]
        low, high = (values.min(), values.max()) if values.size else (0, 0)
    out = interpolate(image, shape, turn, offset, math.nan)
    unknown = ~np.isfinite(out)
    if image.dtype.kind != "f":
        np.rint(out, out=out)
        if float(high) > int(high):  # the nearest float to a 64-bit integer may be out of range
            high = np.nextafter(float(high), 0)
    np.clip(out, low, high, out=out)
    out[unknown] = 0
    moved = out.astype(image.dtype, copy=False)
    moved[unknown] = fill if finite else nearest(image, shape, turn, offset, fill)[unknown]
    return moved
