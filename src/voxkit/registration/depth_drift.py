"""The drift in z between stacks, once they are in line along y and x."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from voxkit.core.source import Source
from voxkit.registration.interpolation import Warp, interpolate
from voxkit.registration.links import MatchOptions, partners
from voxkit.registration.point_maps import shift_matrix
from voxkit.registration.solver import CONFIDENT
from voxkit.registration.stack import matched_channels, read_slices, tamed
from voxkit.registration.table import ShiftTable, rounded
from voxkit.registration.tissue import shrunk
from voxkit.runtime.progress import tracked
from voxkit.runtime.resources import current
from voxkit.runtime.streaming import map_source

FEWEST_PLANES = 4
_SIDE, _RUN = 128, 16  # the longest side of the planes that are compared; stacks in one task
_EVEN_ODDS = 0.1  # the correlation, and the lead over another peak as a share of it, that give a confidence of one half
_FLAT = 0.02  # where correlation varies less with z, all planes are alike


def _details(source: Source, number: int, matrix: np.ndarray, options: MatchOptions) -> np.ndarray:
    """(z, pixel): small aligned planes without their light, and 0 where they do not reach."""
    layout = options.layout
    step = min(math.ceil(max(layout.frame) / _SIDE), *layout.frame)
    enlarge = shift_matrix(((step - 1) / 2,) * 2) @ np.diag([step, step, 1])
    warp, shape = Warp(np.linalg.inv(matrix @ enlarge) @ enlarge), tuple(side // step for side in layout.frame)
    colours, planes = matched_channels(source, number if layout.along == "c" else options.channel), []
    for pixels in read_slices(source, layout.planes(number, source.shape[2]), options.batch):
        grey = shrunk(tamed(pixels[colours]), step).sum(0, float)
        known = np.isfinite(grey)
        grey = np.where(known, grey - (grey[known].mean() if known.any() else 0), 0)
        detail = ndimage.gaussian_filter(grey, 0.6) - ndimage.uniform_filter(grey, 15)
        planes.append(interpolate(detail, shape, warp, 0.0).ravel())
    stack = np.array(planes)
    return (stack / (np.abs(stack).max() or 1)).astype(np.float32)


def _match_depth(fixed: np.ndarray, moving: np.ndarray, reach: float) -> tuple[float, float]:
    """The dz that takes `moving` onto `fixed`, and the confidence in it."""
    depth, both = len(fixed), fixed.any(0) & moving.any(0)
    a, b = fixed[:, both], moving[:, both]
    products, aa, bb = (a @ b.T).astype(float), np.square(a).sum(1, float), np.square(b).sum(1, float)
    lags = np.arange(-(most := int(min(0.6 * depth, reach + 1))), most + 1)
    energies = np.array(
        [aa[max(n, 0) : depth + min(n, 0)].sum() * bb[max(-n, 0) : depth - max(n, 0)].sum() for n in lags.tolist()]
    )
    found = np.array([products.trace(-lag) for lag in lags]) / np.sqrt(energies + 1e-3 * energies.max() + 1e-30)
    best = int(found.argmax())
    if found[best] <= 0:
        return 0.0, 0.0
    if np.ptp(found) < _FLAT * found[best]:
        return 0.0, 1.0
    if best in (0, len(lags) - 1):
        return 0.0, 0.0
    near = found[best - 1 : best + 2]
    before, peak, after = np.log(near) if near.min() > 0 else near  # a Gaussian fits a narrow peak better
    peaks = np.sort(found[found == ndimage.maximum_filter1d(found, 3)])
    lead = 1 - peaks[-2] / peaks[-1] if len(peaks) > 1 else 1
    odds = (min(found[best], lead) / _EVEN_ODDS) ** 3
    dz = lags[best] + (before - after) / (2 * (before - 2 * peak + after) - 1e-12)
    return float(np.clip(dz, -reach, reach)), odds / (1 + odds)


def _match_run(
    source: Source, task: tuple[range, dict[int, np.ndarray]], options: MatchOptions
) -> list[tuple[int, int, float, float]]:
    numbers, matrices = task
    held: dict[int, np.ndarray] = {}
    links = []
    for moving in numbers:
        needed = *partners(moving, options), moving
        held = {n: held[n] if n in held else _details(source, n, matrices[n], options) for n in needed}
        links += [(n, moving, *_match_depth(held[n], held[moving], options.max_shift)) for n in needed[:-1]]
    return links


def _solve(links: Sequence[tuple[int, int, float, float]], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Reweighted least squares, in which a stack that nothing places stays with its neighbours. Also the confidence."""
    fixed, moving, steps, sureness = (np.array(column) for column in zip(*links, strict=True))
    ends = sparse.eye_array(count, format="csr")
    design, beside = ends[moving] - ends[fixed], ends[1:] - ends[:-1]
    weights, errors = np.where(sureness > 0.3, sureness, 0), np.zeros(len(links))
    for _ in range(8):
        weighted = design.T @ sparse.diags_array(weights / (1 + np.square(2 * errors)))
        dz = spsolve(sparse.csc_array(weighted @ design + 1e-6 * beside.T @ beside + 1e-11 * ends), weighted @ steps)
        errors = design @ dz - steps
    confidence = np.zeros(count)
    for end in (fixed, moving):
        np.maximum.at(confidence, end, sureness * (np.abs(errors) < 1))
    return dz, confidence


def with_depth_drift(source: Source, table: ShiftTable, options: MatchOptions, workers: int) -> ShiftTable:
    layout = options.layout
    need = 48 * source.shape[2] * min(_SIDE**2, math.prod(layout.frame))
    current().require(need, source.name, "to find its drift in z")
    runs = [range(start, min(start + _RUN, layout.count)) for start in range(0, layout.count, _RUN)]
    tasks = ((run, {n: table.matrix(n, layout.frame) for m in run for n in (*partners(m, options), m)}) for run in runs)
    workers = max(1, min(workers, current().limit // need))
    parts = map_source(functools.partial(_match_run, options=options), source, tasks, workers)
    dz, confidence = _solve(
        [link for part in tracked(parts, "Matching in z", len(runs)) for link in part], layout.count
    )
    if options.reference is not None:
        confidence[options.reference] = 1
    flagged = table.flagged | (confidence < CONFIDENT)
    dz -= dz[np.argmin(flagged) if options.reference is None else options.reference]
    if layout.along == "c":  # a channel has no neighbours to stay with
        dz[confidence < 0.3] = 0
    return table._replace(dz=rounded(dz), confidence=rounded(np.minimum(table.confidence, confidence)), flagged=flagged)
