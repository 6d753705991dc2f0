"""Light and labels at a point of a surface, sixteen at a time. The cache's slots are wide ones."""

import numpy as np

from voxkit.kernels.gather import words_at
from voxkit.kernels.jit import inline
from voxkit.kernels.lanes import Lanes, multiply_add, select, splat, sqrt, to_float, to_int
from voxkit.rendering.cpu.interpolation import Triple, along, squares
from voxkit.rendering.cpu.modes import FAINT, lighting
from voxkit.rendering.prepare.layer_records import GLEAM, SHADOW_BIAS, SKY, SUN, Light
from voxkit.rendering.prepare.quantizer import FIRST_LABEL


@inline
def _blend(first: Lanes, second: Lanes, fraction: Lanes) -> Lanes:
    return multiply_add(second - first, fraction, first)


@inline
def label_entry(levels: np.ndarray, at: Lanes, side: int, fractions: Triple) -> Lanes:
    """The label with the most trilinear weight, as an entry of its table. The background has no vote."""
    near, far = squares(levels, at, side, False, 0, side * side)
    fz, fy, fx = fractions
    square = (1.0 - fy) * (1.0 - fx), (1.0 - fy) * fx, fy * (1.0 - fx), fy * fx
    best, most = splat(0.0), splat(-1.0)
    for label in near + far:
        votes = splat(0.0)
        for i in range(4):
            votes += square[i] * (select(near[i] == label, 1.0 - fz, 0.0) + select(far[i] == label, fz, 0.0))
        wins = (label > 0.0) & (votes > most)
        best, most = select(wins, label, best), select(wins, votes, most)
    return max(best - (FIRST_LABEL - 1), 0.0)


@inline
def _along_x(word: Lanes, fx: Lanes) -> tuple[Lanes, Lanes]:
    sun = _blend(to_float(word & 255), to_float((word >> 16) & 255), fx)
    return sun, _blend(to_float((word >> 8) & 255), to_float((word >> 24) & 255), fx)


@inline
def _light_at(light: Light, point: Triple, outward: Triple, sureness: Lanes) -> tuple[Lanes, Lanes]:
    """The shares of the sun and the sky."""
    oz, oy = along(light.from_view, 0, outward), along(light.from_view, 1, outward)
    ox = along(light.from_view, 2, outward)
    bias = SHADOW_BIAS * sureness / sqrt(oz * oz + oy * oy + ox * ox + 1e-30)
    z = min(max(along(light.to_cell, 0, point) + light.to_cell[0, 3] + oz * bias, 0.0), light.last[0])
    y = min(max(along(light.to_cell, 1, point) + light.to_cell[1, 3] + oy * bias, 0.0), light.last[1])
    x = min(max(along(light.to_cell, 2, point) + light.to_cell[2, 3] + ox * bias, 0.0), light.last[2])
    iz, iy, ix, row = to_int(z), to_int(y), to_int(x), light.cells.shape[2]
    fz, fy, fx, plane = z - to_float(iz), y - to_float(iy), x - to_float(ix), light.cells.shape[1] * row
    words = words_at(light.cells, iz * plane + iy * row + ix, (0 * row, row, plane, plane + row))
    a, b, c, d = _along_x(words[0], fx), _along_x(words[1], fx), _along_x(words[2], fx), _along_x(words[3], fx)
    sun = _blend(_blend(a[0], b[0], fy), _blend(c[0], d[0], fy), fz)
    return sun * (1 / 255), _blend(_blend(a[1], b[1], fy), _blend(c[1], d[1], fy), fz) * (1 / 255)


@inline
def shade(light: Light, to_view: np.ndarray, point: Triple, gradient: Triple, scale: float) -> tuple[Lanes, Lanes]:
    """The factor on a colour and the highlight to add. `scale` turns the gradient into table entries."""
    forward, right = along(to_view, 0, gradient) * -scale, along(to_view, 1, gradient) * -scale
    down = along(to_view, 2, gradient) * -scale
    square = multiply_add(forward, forward, FAINT * FAINT)
    shorter = 1.0 / sqrt(multiply_add(right, right, multiply_add(down, down, square)))
    cosine = sqrt(square) * shorter
    if not light.soft:
        return lighting(cosine, splat(False))
    sun, sky = _light_at(light, point, (forward, right, down), 1.0 - FAINT * shorter)
    normal = -cosine, right * shorter, down * shorter
    gleam = max(along(light.toward, 1, normal), 0.0)
    for _ in range(4):
        gleam *= gleam
    lit = SKY * sky * multiply_add(cosine, 0.3, 0.7) + SUN * sun * max(along(light.toward, 0, normal), 0.0)
    return lit, GLEAM * sun * gleam
