"""What a store from `voxkit.create` records of its writing: what is missing, and all that is needed to go on."""

import dataclasses
import sys
from typing import Any, TypeAlias

from voxkit.codecs.progressive.distortion import Distortion
from voxkit.core.geometry import AXES, Box, Shape, box_shape, describe_box, overlap, whole
from voxkit.store.box_set import BoxSet
from voxkit.store.validation import check_write_record

BrickKey: TypeAlias = tuple[int, Shape]  # level and index

_LARGEST = sys.float_info.max
_MOST_NAMED = 3


@dataclasses.dataclass(frozen=True)
class WriteRecord:
    token: str  # stays the same as long as voxels are only added
    grows: str = ""  # the axis that is appended to, if any
    pyramid: bool = False
    labels: bool = False
    planes: int = 0  # appended so far of the last time point, if that is not whole
    unwritten: BoxSet = dataclasses.field(default_factory=BoxSet)
    provisional: frozenset[BrickKey] = frozenset()  # stored without loss and in haste, until they are complete
    error: Distortion = dataclasses.field(default_factory=Distortion)  # of all that was written, with an error bound
    estimated: bool = False  # `error` counts voxels that were since replaced

    def is_complete(self, shape: Shape, box: Box) -> bool:
        """Whether nothing more can be added to a box of level 0, which may reach past the `shape`."""
        within_reach = not self.grows or box[AXES.index(self.grows)].stop <= shape[AXES.index(self.grows)]
        return within_reach and not self.unwritten.within(box)

    def is_blank(self, shape: Shape, box: Box) -> bool:
        """Whether none of it was written."""
        inside = overlap(box, whole(shape))
        return min(box_shape(inside)) <= 0 or self.unwritten.covers(inside)

    def missing(self, name: str, axes: str) -> str:
        """A line for people, if anything is unwritten."""
        boxes = list(self.unwritten)
        named = "; ".join(describe_box(box, axes) for box in boxes[:_MOST_NAMED])
        named += f"; and {len(boxes) - _MOST_NAMED} more regions" * (len(boxes) > _MOST_NAMED)
        return f"{name} was never written at {named}, so it reads as 0 there" if boxes else ""

    def to_json(self) -> dict[str, Any]:
        lists = {
            "unwritten": [[[part.start, part.stop] for part in box] for box in self.unwritten],
            "provisional": [[level, *index] for level, index in sorted(self.provisional)],
            "error": [max(-_LARGEST, min(n, _LARGEST)) for n in self.error[:5]] * (self.error != Distortion()),
        }
        return {key: value for key, value in (vars(self) | lists).items() if value}

    @classmethod
    def from_json(cls, fields: dict[str, Any], axes: str, levels: list[dict[str, Any]]) -> "WriteRecord":
        """Raises as the checks of `validation` do."""
        check_write_record(fields, axes, levels)
        return cls(
            fields["token"],
            fields.get("grows", ""),
            bool(fields.get("pyramid")),
            bool(fields.get("labels")),
            fields.get("planes", 0),
            BoxSet(tuple(slice(*span) for span in box) for box in fields.get("unwritten", ())),
            frozenset((level, tuple(index)) for level, *index in fields.get("provisional", ())),
            Distortion(*fields.get("error", ())),
            bool(fields.get("estimated")),
        )
