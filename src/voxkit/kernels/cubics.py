"""Cubic interpolation, for scalars and lanes alike."""

from typing import Any

from voxkit.kernels.jit import inline


@inline
def catmull_rom(f: Any) -> tuple[Any, Any, Any, Any]:
    """The weights of four values in a row, for the point `f` of the way from the second to the third."""
    g = 1.0 - f
    bend = f * g * -0.5
    return bend * g, g + bend * (f * 3.0 - 2.0), f + bend * (1.0 - f * 3.0), bend * f
