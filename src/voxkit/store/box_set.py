"""Sets of voxels, as boxes."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from voxkit.core.geometry import AXES, Box, box_shape


class BoxSet:
    """Boxes that do not overlap. It never changes, so threads may share it."""

    def __init__(self, boxes: Iterable[Box] | np.ndarray = ()) -> None:
        rows = boxes if isinstance(boxes, np.ndarray) else [_corners(box) for box in boxes]
        corners = np.asarray(rows, np.int64).reshape(-1, 2, len(AXES))
        self._corners = corners[(corners[:, 0] < corners[:, 1]).all(axis=1)]

    def __bool__(self) -> bool:
        return bool(len(self._corners))

    def __iter__(self) -> Iterator[Box]:
        return (tuple(map(slice, starts, stops)) for starts, stops in self._corners.tolist())

    @property
    def voxels(self) -> int:
        return int((self._corners[:, 1] - self._corners[:, 0]).prod(axis=1).sum())

    def within(self, box: Box) -> "BoxSet":
        starts, stops = _corners(box)
        return BoxSet(self._corners.clip(starts, stops)) if self else self

    def covers(self, box: Box) -> bool:
        return self.within(box).voxels == math.prod(box_shape(box))

    def plus(self, box: Box) -> "BoxSet":
        """`box` must lie outside it."""
        return BoxSet(np.concatenate([self._corners, [_corners(box)]]))

    def without(self, box: Box) -> "BoxSet":
        starts, stops = _corners(box)
        hit = ((self._corners[:, 0] < stops) & (self._corners[:, 1] > starts)).all(axis=1)
        parts, rest = [self._corners[~hit]], self._corners[hit]
        for axis in range(len(AXES) if len(rest) else 0):
            before, after = rest.copy(), rest.copy()
            before[:, 1, axis], after[:, 0, axis] = starts[axis], stops[axis]
            rest[:, :, axis] = rest[:, :, axis].clip(starts[axis], stops[axis])
            parts += [before, after]
        return BoxSet(np.concatenate(parts))


def _corners(box: Box) -> list[list[int]]:
    return [[part.start for part in box], [part.stop for part in box]]


def joined(boxes: Iterable[Box]) -> list[Box]:
    """In order, with neighbours joined into larger boxes."""
    found = list(boxes)
    for axis in reversed(range(len(AXES))):
        rows: dict[object, list[Box]] = {}
        for box in sorted(found, key=lambda box: box[axis].start):
            row = rows.setdefault(tuple((p.start, p.stop) for a, p in enumerate(box) if a != axis), [])
            if row and row[-1][axis].stop == box[axis].start:
                box = (*box[:axis], slice(row.pop()[axis].start, box[axis].stop), *box[axis + 1 :])
            row.append(box)
        found = [box for row in rows.values() for box in row]
    return sorted(found, key=_corners)
