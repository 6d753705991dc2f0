"""Which slices a figure shows."""

from collections.abc import Sequence
from typing import Annotated, Literal, TypedDict

from voxkit.core.checks import number
from voxkit.core.options import Option, Record, parse_numbers
from voxkit.rendering.scene.cuts import place

PLANE_NAMES = ("coronal", "sagittal", "axial")  # in the order of `plane_views`


class PlaneOptions(TypedDict, total=False):
    """Each is a keyword and a flag of `slices`, and a key in a scene file's `slices`."""

    at: Annotated[
        Sequence[float] | str | None,
        Option(
            "The point that the planes go through, in physical units or as in L40,P20,S50.",
            place,
            "Z,Y,X",
            unset="the content's centre",
            parse=parse_numbers,
        ),
    ]
    axis: Annotated[
        Literal["z", "y", "x", "axial", "coronal", "sagittal"] | None,
        Option("Show only planes across this.", unset="all three, or z in a montage or a movie"),
    ]
    montage: Annotated[int | None, Option("Show this many slices, evenly spread.", number(1, 400, whole=True), "N")]
    positions: Annotated[bool, Option("Write under each slice where it lies.", default=False)]


class SliceChoice(Record, keys=PlaneOptions):
    """The planes of `voxkit.slices`, as a scene holds them."""
