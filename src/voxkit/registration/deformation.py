"""The second stage, for the models that change a slice's shape: from flows to matrices and fields."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from voxkit.core.source import Source
from voxkit.registration.flow import CELLS, find_flow, grid_shape
from voxkit.registration.guide import edges_of, guide_greys
from voxkit.registration.interpolation import Warp, interpolate
from voxkit.registration.links import MatchOptions, cleared_greys
from voxkit.registration.point_maps import FieldMap, MatrixMap, grid_points, sample_grid, shift_matrix
from voxkit.registration.pyramid import Band, build_pyramid
from voxkit.registration.shape_solver import FIXED, FlowLink, solve_shapes
from voxkit.registration.solver import CONFIDENT
from voxkit.registration.table import ShiftTable
from voxkit.registration.tissue import shrunk
from voxkit.runtime.progress import tracked
from voxkit.runtime.streaming import map_source

_MOST_PIXELS, _SMALLEST_SIDE = 600_000, 16  # of the copies that flows are found on
_NEAR, _RUN = 2, 16  # each slice is compared with this many before it; slices in one task
_STEEPEST, _FAR = 0.7, 3.0  # of a field; pixels by which a model may miss a slice
_UNLIKE = 0.4  # of the usual likeness: a pair with less has nothing to tell


@dataclasses.dataclass(frozen=True)
class ShapeOptions:
    model: str
    stiffness: float = 1.0


@dataclasses.dataclass(frozen=True)
class _Task:
    pairs: list[tuple[int, int]]  # a fixed slice that is the moving one stands for its slice of the guide
    matrices: dict[int, np.ndarray]  # from the pixels of an aligned copy to those of the slice's own
    guides: dict[int, np.ndarray]


def _shrinking(options: MatchOptions) -> int:
    """Of the binned slices."""
    return min(
        math.ceil(math.sqrt(math.prod(options.layout.binned_frame) / _MOST_PIXELS)), *options.layout.binned_frame
    )


def _bands(image: np.ndarray) -> list[Band] | None:
    pyramid = build_pyramid(image)
    return pyramid.bands if pyramid else None


def _find_flows(source: Source, task: _Task, options: MatchOptions) -> list[FlowLink]:
    numbers = list(dict.fromkeys(number for pair in task.pairs for number in pair))
    last_use = {number: index for index, pair in enumerate(task.pairs) for number in pair}
    arriving = zip(numbers, cleared_greys(source, numbers, options), strict=True)
    held, copies, links = {}, {}, []
    for index, (fixed, moving) in enumerate(task.pairs):
        while fixed not in held or moving not in held:
            number, grey = next(arriving)
            small = shrunk(grey, _shrinking(options))
            copies[number] = interpolate(small, small.shape, Warp(task.matrices[number]), math.nan)
            held[number] = _bands(copies[number])
        one, other = held[fixed], held[moving]
        if fixed == moving:  # the guide may have any contrast, so only edges are compared
            one, other = _bands(edges_of(task.guides[fixed])), _bands(edges_of(copies[moving]))
        if one and other:
            links.append(FlowLink(FIXED if fixed == moving else fixed, moving, find_flow(one, other)))
        for number in {fixed, moving}:
            if last_use[number] == index:
                del held[number], copies[number]
    return links


def _pairs(numbers: Sequence[int], reference: int | None, guided: bool) -> Iterator[list[tuple[int, int]]]:
    """Those of each slice."""
    for index, number in enumerate(numbers):
        partners = numbers[max(index - _NEAR, 0) : index] if reference is None else [reference] * (number != reference)
        yield [(partner, number) for partner in (*partners, *[number] * guided)]


def _unfolded(field: np.ndarray, frame: tuple[int, int]) -> np.ndarray:
    """Smoothed wherever it is so steep that it might fold."""
    for _ in range(200):
        if not (steep := FieldMap(field, frame).slopes() > _STEEPEST).any():
            return field
        near = ndimage.maximum_filter(np.pad(steep, ((0, 1), (0, 1))), 5)
        field = np.where(near, ndimage.uniform_filter(field, (1, 3, 3), mode="nearest"), field)
    return field * min(1, _STEEPEST / FieldMap(field, frame).slopes().max())


def deform(
    source: Source,
    table: ShiftTable,
    placed: np.ndarray,
    options: MatchOptions,
    shape: ShapeOptions,
    guide: Source | None,
    workers: int,
) -> ShiftTable:
    """`table` with the change of shape of each slice that was `placed`."""
    layout, shrinking = options.layout, _shrinking(options)
    step, small = layout.binning * shrinking, (layout.binned_frame[0] // shrinking, layout.binned_frame[1] // shrinking)
    if min(small) < _SMALLEST_SIDE:
        return table
    options = dataclasses.replace(options, flipped=frozenset(), scales={})  # the table's matrices do that
    centre = (np.array(layout.frame) - 1) / 2
    from_small = shift_matrix((step - 1) / 2 - centre) @ np.diag([step, step, 1])  # to pixels about the centre
    to_small, small_centre = np.linalg.inv(from_small), (np.array(small) - 1) / 2
    backs = np.linalg.inv([table.centred_matrix(number) for number in range(layout.count)])
    nodes = grid_points(grid_shape(layout.frame, 2 * CELLS), layout.frame) - centre
    fields = np.zeros((layout.count, 2, *nodes.shape[:2]), np.float32)

    flagged = table.flagged.copy()

    def task_of(run: list[list[tuple[int, int]]]) -> _Task:
        pairs = [pair for own in run for pair in own]
        guided = [moving for fixed, moving in pairs if fixed == moving]
        guides = dict(zip(guided, guide_greys(guide, guided, layout, step, small), strict=True)) if guide else {}
        return _Task(pairs, {n: to_small @ backs[n] @ from_small for pair in pairs for n in pair}, guides)

    for series in layout.series():
        reference = None if options.reference is None else series[options.reference]
        pairs = list(_pairs([number for number in series if placed[number]], reference, guide is not None))
        runs = [pairs[start : start + _RUN] for start in range(0, len(pairs), _RUN)]
        parts = map_source(functools.partial(_find_flows, options=options), source, map(task_of, runs), workers)
        links = _telling([link for part in tracked(parts, "Shaping", len(runs)) for link in part], series, reference)
        if not links:
            continue
        matrices, bends, misfits = solve_shapes(links, len(series), small, shape.model, shape.stiffness)
        own = slice(series.start, series.stop)
        flagged[own] = _judged(links, misfits * step, table.confidence[own], flagged[own])
        linked = sorted({end for link in links for end in link[:2]} - {FIXED})
        if reference is None:  # a slice without flows goes with its neighbours, to which it was matched
            entries = [np.interp(range(len(series)), linked, entry) for entry in matrices[linked].reshape(-1, 9).T]
            matrices = np.stack(entries, 1).reshape(-1, 3, 3)
        for index, number in enumerate(series):
            change = shift_matrix(small_centre) @ matrices[index] @ shift_matrix(-small_centre)
            linear, backs[number] = backs[number, :2, :2].copy(), backs[number] @ from_small @ change @ to_small
            if shape.model == "elastic" and index in linked:
                # The field is kept in the slice's own frame, so that it follows a shift or angle that is edited.
                places = MatrixMap(to_small @ np.linalg.inv(backs[number]))(nodes)
                field = step * sample_grid(bends[index], small, places, 3) @ linear.T
                fields[number] = _unfolded(np.moveaxis(field, -1, 0), layout.frame).round(4)
    return table.with_matrices(np.linalg.inv(backs))._replace(
        flagged=flagged, fields=fields if shape.model == "elastic" else None
    )


def _judged(links: list[FlowLink], misfits: np.ndarray, confidence: np.ndarray, flagged: np.ndarray) -> np.ndarray:
    """The flags anew: a slice that matched badly only for its shape is sound, and one that the model misfits is not."""
    likeness, misfit = np.zeros(len(flagged)), np.full(len(flagged), np.inf)
    for link, error in zip(links, misfits, strict=True):
        ends = [end for end in link[:2] if end != FIXED]
        likeness[ends], misfit[ends] = np.maximum(likeness[ends], link.flow.likeness), np.minimum(misfit[ends], error)
    linked = np.isfinite(misfit)
    fits = misfit < max(_FAR, 3 * np.median(misfit[linked]))
    mended = fits & (likeness > 0.8 * np.median(likeness[linked])) & (confidence >= CONFIDENT)
    return (flagged & ~mended) | (linked & ~fits)


def _telling(links: list[FlowLink], series: range, reference: int | None) -> list[FlowLink]:
    """Those between slices that are alike, counted within the series."""
    kept = []
    for guided in (False, True):
        kind = [link for link in links if (link.fixed == FIXED) == guided]
        least = _UNLIKE * float(np.median([link.flow.likeness for link in kind] or [0]))
        kept += [link for link in kind if link.flow.likeness > least]
    return [
        FlowLink(FIXED if fixed in (FIXED, reference) else fixed - series.start, moving - series.start, flow)
        for fixed, moving, flow in kept
    ]
