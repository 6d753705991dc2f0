"""What the kernels do alike with a packet of 4×4 rays: aim it, leap over empty cells, and wait for a page."""

import numpy as np

from voxkit.kernels.gather import gather_word
from voxkit.kernels.jit import inline
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, lane_numbers, multiply_add, select, sqrt, store, to_float
from voxkit.rendering.cpu.interpolation import Triple
from voxkit.rendering.cpu.records import CELL, CELL_BITS, CELLS, CELLS_BITS, PAGE, Pages, Rays


@inline
def pixels_of(rays: Rays, packet: int) -> tuple[Lanes, Lanes]:
    x = ((lane_numbers() & 3) + 4 * (packet % rays.columns)) * rays.stride + rays.left
    return x, ((lane_numbers() >> 2) + 4 * (packet // rays.columns)) * rays.stride + rays.top


@inline
def _across(vectors: np.ndarray, axis: int, u: Lanes, v: Lanes) -> Lanes:
    return multiply_add(u, vectors[1, axis], multiply_add(v, vectors[2, axis], vectors[0, axis]))


@inline
def reciprocal(rate: Lanes) -> Lanes:
    return 1.0 / select(abs(rate) < 1e-20, 1e-20, rate)


@inline
def to_wall(position: Lanes, index: Lanes, inverse: Lanes, leap: Lanes, reach: int) -> Lanes:
    """Steps until the ray has left the `leap` cells ahead of it, or its page."""
    cell, page = index & -CELL, index & -PAGE
    ahead, behind = min(cell + CELL * leap, page + PAGE), max(cell + CELL - CELL * leap, page)
    wall = select(inverse > 0.0, ahead + reach, select(behind > 0, behind + reach, -1))
    return (to_float(wall) - position) * inverse


@inline
def cell_at(pages: Pages, slot: Lanes, z: Lanes, y: Lanes, x: Lanes) -> Lanes:
    """The entry of `Pages.cells` for these voxels, in the low 16 bits."""
    index = slot
    for voxel in (z, y, x):
        index = (index << CELLS_BITS) + ((voxel >> CELL_BITS) & (CELLS - 1))
    return gather_word(pages.cells, index)


@inline
def aim(rays: Rays, x: Lanes, y: Lanes) -> tuple[Triple, Triple]:
    """Each ray's origin and its step."""
    u, v = to_float(x) - (rays.width - 1) / 2, to_float(y) - (rays.height - 1) / 2
    shorter = 1.0 / sqrt(multiply_add(u * u + v * v, rays.slant * rays.slant, 1.0))
    dz, dy = _across(rays.directions, 0, u, v) * shorter, _across(rays.directions, 1, u, v) * shorter
    dx = _across(rays.directions, 2, u, v) * shorter
    oz, oy, ox = _across(rays.origins, 0, u, v), _across(rays.origins, 1, u, v), _across(rays.origins, 2, u, v)
    return (oz, oy, ox), (dz, dy, dx)


@inline
def wait(pages: Pages, rays: Rays, packet: int, stops: Lanes) -> None:
    """Ask for the pages that a packet's rays have stopped at."""
    store(rays.stops, packet * WIDTH, stops)
    for lane in range(WIDTH):
        page = rays.stops[packet, lane]
        if page >= 0:
            pages.wanted[page] = True
            rays.waits_for[packet] = min(rays.waits_for[packet], pages.order[page])
