"""The options for finding bad pixels."""

import numbers
from typing import Annotated, Any, Literal, TypeAlias

from voxkit.core.checks import above, refuse
from voxkit.core.options import Option


def _marker(name: str, value: Any) -> Any:
    if not isinstance(value, numbers.Real):
        refuse(name, value, "give the number that marks a missing pixel")
    return value


Threshold: TypeAlias = Annotated[
    float,
    Option(
        "How far a bad pixel stands out, in standard deviations of the noise. With inf, only missing ones count.",
        above(0, "a number of standard deviations", infinite=True),
        "SIGMAS",
    ),
]
Dimensions: TypeAlias = Annotated[Literal[2, 3], Option("With 3, the slices on either side are neighbours too.")]
Missing: TypeAlias = Annotated[
    float | None, Option("A value that marks missing pixels, as NaN and infinity always do.", _marker, "VALUE")
]
