"""The smooth displacement that takes one slice onto another, once the two are in line as wholes.

As in `overlap`, each small window of each band is compared at its own contrast and has a say in proportion to how well
it correlates, so uneven stain, noise and lost pieces pull at nothing.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from voxkit.kernels.jit import kernel, uint64
from voxkit.registration.interpolation import grid_cell
from voxkit.registration.patches import MARGIN
from voxkit.registration.point_maps import grid_points, sample_grid
from voxkit.registration.pyramid import Band

CELLS = 24  # of the grid, along the frame's longer side
_TILE = 4  # pixels of a band that are taken to move together; a window is three tiles wide
_COARSEST = 20  # the shorter side of the first band that is used
_BENDING, _STRETCHING = 10.0, 20.0
_SAY = 0.1  # of one pixel, as those beside it repeat what it says
_CHANCE, _MISFIT = 0.2, 0.05


class Flow(NamedTuple):
    """At `grid_points` of the fixed slice."""

    displacements: np.ndarray  # (2, rows, columns): to the same place in the moving slice
    precision: np.ndarray  # (3, rows, columns): the yy, yx and xx of their inverse covariance
    likeness: float  # the mean correlation of the windows


def grid_shape(frame: tuple[float, ...], cells: int) -> tuple[int, int]:
    rows, columns = (max(2, round(cells * side / max(frame))) + 1 for side in frame)
    return rows, columns


@kernel
def _pull(
    moving: np.ndarray, field: np.ndarray, step: int, scales: tuple[float, float], row: np.ndarray, out: np.ndarray
) -> None:
    """The band `moving` at the displaced pixels of `out`. Both have a margin."""
    height, width = out.shape[0] - 2 * MARGIN, out.shape[1] - 2 * MARGIN
    for y in range(height):
        i, down = grid_cell((y * step + 0.5) * scales[0], field.shape[0])
        for j in range(field.shape[1]):
            for k in range(2):
                row[j, k] = (field[i, j, k] + down * (field[i + 1, j, k] - field[i, j, k])) / step + MARGIN
        for x in range(width):
            j, across = grid_cell((x * step + 0.5) * scales[1], field.shape[1])
            at, after = uint64(j), uint64(j + 1)
            v = y + row[at, 0] + across * (row[after, 0] - row[at, 0])
            u = x + row[at, 1] + across * (row[after, 1] - row[at, 1])
            value = math.nan
            if 0 <= v < moving.shape[0] - 1 and 0 <= u < moving.shape[1] - 1:
                top, left, bottom, right = uint64(int(v)), uint64(int(u)), uint64(int(v) + 1), uint64(int(u) + 1)
                v, u = v - int(v), u - int(u)
                above = moving[top, left] + u * (moving[top, right] - moving[top, left])
                value = above + v * (moving[bottom, left] + u * (moving[bottom, right] - moving[bottom, left]) - above)
            out[uint64(y + MARGIN), uint64(x + MARGIN)] = value


@kernel
def _tile_moments(a: np.ndarray, b: np.ndarray, moments: np.ndarray) -> None:
    """For each tile, the count of its known pixels and their sums of aa, bb and ab."""
    for i in range(moments.shape[1]):
        for j in range(moments.shape[2]):
            count = aa = bb = ab = np.float32(0)
            for y in range(_TILE):
                for x in range(_TILE):
                    at = uint64(MARGIN + i * _TILE + y), uint64(MARGIN + j * _TILE + x)
                    p, q = a[at], b[at]
                    if p + q == p + q:
                        count, aa, bb, ab = count + np.float32(1), aa + p * p, bb + q * q, ab + p * q
            moments[0, i, j], moments[1, i, j], moments[2, i, j], moments[3, i, j] = count, aa, bb, ab


@kernel
def _add_tiles(
    a: np.ndarray,
    b: np.ndarray,
    windows: np.ndarray,
    step: int,
    scales: tuple[float, float],
    slope: np.ndarray,
    precision: np.ndarray,
    system: np.ndarray,
) -> None:
    """Add each tile's least squares to the nodes round it. `windows` has the gains of a and b, and the weight."""
    rows, columns = slope.shape[:2]
    for i in range(windows.shape[1]):
        top, down = grid_cell(((i * _TILE + (_TILE - 1) / 2) * step + 0.5) * scales[0], rows)
        for j in range(windows.shape[2]):
            ga, gb, weight = windows[0, i, j], windows[1, i, j], windows[2, i, j]
            if weight <= 0:
                continue
            ry = rx = yy = yx = xx = np.float32(0)
            for v in range(MARGIN + i * _TILE, MARGIN + (i + 1) * _TILE):
                y, above, below = uint64(v), uint64(v - 1), uint64(v + 1)
                for u in range(MARGIN + j * _TILE, MARGIN + (j + 1) * _TILE):
                    x, before, after = uint64(u), uint64(u - 1), uint64(u + 1)
                    gy = ga * (a[below, x] - a[above, x]) + gb * (b[below, x] - b[above, x])
                    gx = ga * (a[y, after] - a[y, before]) + gb * (b[y, after] - b[y, before])
                    r = ga * a[y, x] - gb * b[y, x]
                    if gy + gx + r == gy + gx + r:
                        ry, rx, yy, yx, xx = ry + r * gy, rx + r * gx, yy + gy * gy, yx + gy * gx, xx + gx * gx
            left, across = grid_cell(((j * _TILE + (_TILE - 1) / 2) * step + 0.5) * scales[1], columns)
            unit = 0.25 / step  # of the gradients
            for one in range(4):
                row, column = top + one // 2, left + one % 2
                share = weight * unit * (down if one // 2 else 1 - down) * (across if one % 2 else 1 - across)
                slope[row, column, 0] += share * ry
                slope[row, column, 1] += share * rx
                share *= unit
                precision[0, row, column] += share * yy
                precision[1, row, column] += share * yx
                precision[2, row, column] += share * xx
                at = 2 * (row * columns + column)
                for other in range(one, 4):
                    gap = 2 * ((top + other // 2) * columns + left + other % 2) - at
                    both = share * (down if other // 2 else 1 - down) * (across if other % 2 else 1 - across)
                    system[at, gap] += both * yy
                    system[at, gap + 1] += both * yx
                    system[at + 1, gap] += both * xx
                    if gap:
                        system[at + 1, gap - 1] += both * yx


@kernel
def _solve_banded(system: np.ndarray, values: np.ndarray) -> None:
    """In place, by elimination. Row i of `system` holds a positive definite matrix from its diagonal to the right."""
    count, width = system.shape
    for i in range(count):
        pivot = system[i]
        for gap in range(1, min(width, count - i)):
            factor, row, rest = pivot[gap] / pivot[0], system[i + gap], pivot[gap:]
            for k in range(len(rest)):
                row[uint64(k)] -= factor * rest[uint64(k)]
            values[i + gap] -= factor * values[i]
    for i in range(count - 1, -1, -1):
        for gap in range(1, min(width, count - i)):
            values[i] -= system[i, gap] * values[i + gap]
        values[i] /= system[i, 0]


@functools.lru_cache(8)
def _stiffness(nodes: tuple[int, int]) -> tuple[sparse.csr_array, np.ndarray]:
    """The energy of bending and stretching for displacements in units of the frame: as a matrix, and as its bands."""
    cells = max(nodes) - 1
    y, x = ([sparse.csr_array(np.diff(np.eye(count), order, axis=0)) for order in range(3)] for count in nodes)
    bending, stretching = _BENDING * cells**2, _STRETCHING
    terms = (2, 0, bending), (0, 2, bending), (1, 1, 2 * bending), (1, 0, stretching), (0, 1, stretching), (0, 0, 1e-3)
    energy = sum(weight * sparse.kron(y[i].T @ y[i], x[j].T @ x[j]) for i, j, weight in terms)
    matrix = sparse.csr_array(sparse.kron(energy, sparse.eye_array(2)))
    upper, bands = sparse.triu(matrix).tocoo(), np.zeros((matrix.shape[0], 4 * nodes[1] + 1))
    kept = upper.data != 0
    bands[upper.row[kept], (upper.col - upper.row)[kept]] = upper.data[kept]
    return matrix, bands


def _windows(fixed: Band, moving: Band, pulled: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The gains and the weight of each tile, and the sum of their correlations with how many there are."""
    moments = np.empty((4, *(-(-(side - 2 * MARGIN) // _TILE) for side in pulled.shape)), np.float32)
    _tile_moments(fixed.values, pulled, moments)
    count, aa, bb, ab = ndimage.uniform_filter(moments, (1, 3, 3), mode="constant")
    count = np.maximum(count, 4)
    ga, gb = (1 / np.sqrt(np.abs(sums) / count + 20 * band.floor) for sums, band in ((aa, fixed), (bb, moving)))
    found = np.clip(ab / count * ga * gb, -1, 1)
    likely = np.maximum(found - _CHANCE * (1 - found * found), 0)
    weight = _SAY * likely * likely / (1 + _MISFIT - likely * likely)
    detail = np.maximum(aa * ga * ga, bb * gb * gb) / count
    return np.stack([ga, gb, weight]).astype(np.float32), float((found * detail).sum()), float(detail.sum())


def find_flow(fixed: Sequence[Band], moving: Sequence[Band]) -> Flow:
    """By Gauss-Newton steps, from the coarse bands and a coarse grid to the fine ones."""
    frame = fixed[0].values.shape[0] - 2 * MARGIN, fixed[0].values.shape[1] - 2 * MARGIN
    start = min(max(0, int(math.log2(min(frame) / _COARSEST))), len(fixed) - 1)
    pulled = [np.full_like(band.values, np.nan) for band in fixed[: start + 1]]
    field = np.zeros((2, 2, 2))
    for level in range(start, -1, -1):
        nodes = grid_shape(frame, CELLS // (1, 2, 2, 4)[min(level, 3)])
        field = sample_grid(np.moveaxis(field, -1, 0), frame, grid_points(nodes, frame))
        (matrix, bands), scales = _stiffness(nodes), ((nodes[0] - 1) / frame[0], (nodes[1] - 1) / frame[1])
        for _ in range((2, 3, 5, 6)[min(level + (level == start), 3)]):
            system, slope = bands / max(frame) ** 2, (matrix @ field.ravel()).reshape(field.shape) / -(max(frame) ** 2)
            precision, likeness = np.zeros((3, *nodes)), []
            for a, b, out in zip(fixed[level:], moving[level:], pulled[level:], strict=False):
                _pull(b.values, field, a.step, scales, np.empty(field.shape[1:]), out)
                windows, total, count = _windows(a, b, out)
                _add_tiles(a.values, out, windows, a.step, scales, slope, precision, system)
                likeness.append(total / (count + 1))
            _solve_banded(system, slope.reshape(-1))
            field += np.clip(1.3 * slope, -2 << level, 2 << level)  # noise steepens gradients, which shortens steps
    return Flow(np.moveaxis(field, -1, 0).astype(np.float32), precision.astype(np.float32), float(np.mean(likeness)))
