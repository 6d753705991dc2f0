"""The part of space that an aligned stack shows: that of its input, what all slices cover, or what any does."""

import dataclasses
import math

import numpy as np

from voxkit.core.downsampled import moved_translation
from voxkit.core.errors import VoxkitError, option
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.registration.point_maps import MatrixMap
from voxkit.registration.stack import StackLayout
from voxkit.registration.table import ShiftTable

_ROUNDING = 1e-6
_MOST_GROWTH, _SMALL = 64, 1 << 24  # of a padded slice, and the pixels that it may have in any case


def _largest_rectangle(first: np.ndarray, last: np.ndarray) -> tuple[int, int, int, int]:
    """Top, left, height and width, inside a convex shape given by the first and last column of each row."""
    best = (0, 0, 0, 0)
    for top in np.flatnonzero(last >= first).tolist():
        left = np.maximum(first[top], first[top:])
        widths = np.minimum(last[top], last[top:]) - left + 1
        rows = int(np.argmax(widths * np.arange(1, len(widths) + 1)))
        if (rows + 1) * widths[rows] > best[2] * best[3]:
            best = top, int(left[rows]), rows + 1, int(widths[rows])
    return best


def _window(outlines: np.ndarray, frame: str) -> tuple[int, int, int, int]:
    """Top, left, height and width of the result. `outlines` has the four moved corners of each slice."""
    top, left = (math.floor(values.min() + _ROUNDING) for values in (outlines.real, outlines.imag))
    bottom, right = (math.ceil(values.max() - _ROUNDING) for values in (outlines.real, outlines.imag))
    if frame == "pad":
        return top, left, bottom - top + 1, right - left + 1
    rows = np.arange(top, bottom + 1)
    first, last = np.full(len(rows), float(left)), np.full(len(rows), float(right))
    for start, end in zip(outlines.ravel(), np.roll(outlines, -1, 1).ravel(), strict=True):
        edge = end - start
        if abs(edge.real) < _ROUNDING:
            last[(start.real - rows) * np.sign(edge.imag) < -_ROUNDING] = left - 1
        elif edge.real > 0:
            first = np.maximum(first, start.imag + (rows - start.real) * edge.imag / edge.real)
        else:
            last = np.minimum(last, start.imag + (rows - start.real) * edge.imag / edge.real)
    row, column, height, width = _largest_rectangle(np.ceil(first - _ROUNDING), np.floor(last + _ROUNDING))
    return top + row, column, height, width


def _outline(size: tuple[int, int], table: ShiftTable, number: int, layout: StackLayout, frame: str) -> np.ndarray:
    """The moved centres of the corner pixels, anticlockwise on a screen, with room for how far the edges are bent."""
    low, high = np.zeros(2), np.array(size) - 1.0
    if table.fields is not None:
        least, most = table.fields[number].min((1, 2)), table.fields[number].max((1, 2))
        low, high = (low - most, high - least) if frame == "pad" else (low - least, high - most)
    matrix = table.matrix(number, layout.frame)
    corners = MatrixMap(matrix)(np.where([[0, 0], [1, 0], [1, 1], [0, 1]], high, low)) @ (1, 1j)
    return corners if np.linalg.det(matrix) > 0 else corners[::-1]


def find_window(source: Source, layout: StackLayout, table: ShiftTable, frame: str) -> tuple[list[int], list[int]]:
    """The (z, y, x) of the result's first voxel among the input's, and its size."""
    depth = source.shape[2]
    if frame == "keep":
        return [0, 0, 0], [depth, *layout.frame]
    sizes = [source.slice_size(*layout.planes(number, depth)[0]) for number in range(layout.count)]
    outlines = np.array([_outline(size, table, number, layout, frame) for number, size in enumerate(sizes)])
    top, left, height, width = _window(outlines, frame)
    least, most = (0, 0) if table.dz is None else (table.dz.min(), table.dz.max())
    first, last = (math.floor(least), math.ceil(most)) if frame == "pad" else (math.ceil(most), math.floor(least))
    size = [depth + last - first, height, width]
    if min(size) < 1:
        raise VoxkitError(
            f"the aligned slices of {source.name} have no area in common; use {option('frame', 'keep')} or pad"
        )
    if math.prod(size) > depth * (_MOST_GROWTH * math.prod(layout.frame) + _SMALL) or size[0] > _MOST_GROWTH * depth:
        raise VoxkitError(
            f"padded, the slices of {source.name} would be {'×'.join(map(str, size[table.dz is None :]))}, "
            f"far larger than they are; check the shifts, or use {option('frame', 'keep')}"
        )
    return [first, top, left], size


def with_origin(meta: Metadata, origin: list[int]) -> Metadata:
    """Keep each voxel where it is in space, though the first is now another."""
    meta = dataclasses.replace(meta, extra=meta.extra | moved_translation(meta, origin, (1, 1, 1)))
    if meta.affine is None or not any(origin):
        return meta
    affine = np.array(meta.affine)
    step = affine[:3, :3] @ origin[::-1]
    affine[:3, 3] += step
    positions = meta.positions and (np.array(meta.positions) + step).tolist()
    return dataclasses.replace(meta, affine=affine.tolist(), positions=positions)
