"""The options for decoding a store."""

from typing import Annotated, Any, Literal, TypeAlias

from voxkit.core.checks import above, refuse
from voxkit.core.options import Option

_MOST_ZOOM = 16


def _zoom(name: str, value: Any) -> float:
    if above(0)(name, value) > _MOST_ZOOM:
        refuse(name, value, f"give at most {_MOST_ZOOM}")
    return float(value)


ReadBpv: TypeAlias = Annotated[
    float | None, Option("Read a progressive store at this many bits per voxel.", above(0), "X")
]
Reduce: TypeAlias = Annotated[Literal[1, 2, 4, 8], Option("Read at this much less resolution along z, y and x.")]
Zoom: TypeAlias = Annotated[
    float | None,
    Option(f"For wfa and the fractal codecs: this many times the rows and columns, up to {_MOST_ZOOM}.", _zoom, "X"),
]
Deblock: TypeAlias = Annotated[bool, Option("Smooth the faces between lossy cubes, unless they have an error bound.")]
