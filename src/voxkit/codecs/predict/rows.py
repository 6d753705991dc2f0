"""The steps before and after a row is decoded, which are the same for one cube and for sixteen."""

import numpy as np

from voxkit.codecs.predict.layout import BIAS, WorkLayout, begin_row, copy_row_out, finish_row
from voxkit.codecs.predict.voxel import PredictorTables, activity_of, begin_context, begin_prediction, classes_of
from voxkit.kernels.jit import inline
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import load, store
from voxkit.kernels.pairs import pair_up, store_pairs


@inline
def origin_of(tables: PredictorTables) -> int:
    """The value to the left of a cube's first voxel."""
    return max(tables.background, 0) - BIAS


@inline
def sum_row(
    work: np.ndarray,
    at: int,
    place: int,
    tables: PredictorTables,
    predictions: np.ndarray,
    contexts: np.ndarray,
    first: int,
) -> None:
    """Begin the row's predictions and contexts: from `first` those of the even voxels, then those of the odd."""
    activity = activity_of(work, at, place, tables)
    classes = classes_of(activity, tables)
    even, odd = begin_prediction(work, at, place, classes, tables)
    store(predictions, first, even)
    store(predictions, first + WIDTH, odd)
    even, odd = begin_context(work, at, place, activity, classes, tables)
    store(contexts, first, even)
    store(contexts, first + WIDTH, odd)


@inline
def keep_row(
    voxels: np.ndarray,
    first: int,
    work: np.ndarray,
    at: int,
    where: tuple[int, int, int, int],
    layout: WorkLayout,
    tables: PredictorTables,
    row: np.ndarray,
) -> None:
    """Copy decoded pairs of value and error to `work`, and the symbols to `row`. `where` is z, y, height and width."""
    (z, y, height, width), even, odd = where, load(voxels, first), load(voxels, first + WIDTH)
    begin_row(work, at, z, y, layout, origin_of(tables))
    begin_row(work, at + layout.layer, z, y, layout, 0)
    store_pairs(work, at, pair_up(even, odd))
    store_pairs(work, at + layout.layer, pair_up(even >> 16, odd >> 16))
    copy_row_out(work, at, row)
    finish_row(work, at, z, y, height, width, layout)
    finish_row(work, at + layout.layer, z, y, height, width, layout)
