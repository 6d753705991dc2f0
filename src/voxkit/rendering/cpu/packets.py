"""What the kernels do alike with a packet of 4×4 rays: aim it, leap over empty cells, and wait for a page."""

import numpy as np

from voxkit.kernels.gather import gather, gather_word, scatter
from voxkit.kernels.jit import inline
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import (
    Lanes,
    any_lane,
    floor,
    lane_numbers,
    load,
    multiply_add,
    select,
    splat,
    sqrt,
    store,
    to_float,
)
from voxkit.rendering.cpu.interpolation import Four, Triple, along
from voxkit.rendering.cpu.records import (
    ALPHA,
    BLUE,
    CELL,
    CELL_BITS,
    CELLS,
    CELLS_BITS,
    ENDED,
    GREEN,
    MARK,
    MOST_STEPS,
    PAGE,
    PAGE_BITS,
    RED,
    STEPS,
    UNSEEN,
    Pages,
    Rays,
)


@inline
def pixels_of(rays: Rays, packet: int) -> tuple[Lanes, Lanes]:
    x = ((lane_numbers() & 3) + 4 * (packet % rays.columns)) * rays.stride + rays.left
    return x, ((lane_numbers() >> 2) + 4 * (packet // rays.columns)) * rays.stride + rays.top


@inline
def _across(vectors: np.ndarray, axis: int, u: Lanes, v: Lanes) -> Lanes:
    return multiply_add(u, vectors[1, axis], multiply_add(v, vectors[2, axis], vectors[0, axis]))


@inline
def _inverse(rate: Lanes) -> Lanes:
    return 1.0 / select(abs(rate) < 1e-20, 1e-20, rate)


@inline
def reciprocal(step: Triple) -> Triple:
    return _inverse(step[0]), _inverse(step[1]), _inverse(step[2])


@inline
def point_at(pages: Pages, origin: Triple, step: Triple, steps: Lanes) -> Triple:
    z = min(max(multiply_add(step[0], steps, origin[0]), 0.0), pages.size[0] - 1)
    y = min(max(multiply_add(step[1], steps, origin[1]), 0.0), pages.size[1] - 1)
    return z, y, min(max(multiply_add(step[2], steps, origin[2]), 0.0), pages.size[2] - 1)


@inline
def page_of(pages: Pages, z: Lanes, y: Lanes, x: Lanes) -> Lanes:
    return ((z >> PAGE_BITS) * pages.rows + (y >> PAGE_BITS)) * pages.columns + (x >> PAGE_BITS)


@inline
def slots_of(pages: Pages, page: Lanes, going: Lanes) -> Lanes:
    """Or EMPTY or MISSING. The pages of the rays that are `going` are marked as seen."""
    slot = gather(pages.table, page)
    unseen = going & (slot <= UNSEEN)
    if any_lane(unseen):
        slot = select(unseen, UNSEEN - slot, slot)
        scatter(pages.table, select(unseen, page, pages.table.size - 1), slot)
    return slot


@inline
def _to_wall(position: Lanes, index: Lanes, inverse: Lanes, leap: Lanes, reach: int) -> Lanes:
    cell, page = index & -CELL, index & -PAGE
    ahead, behind = min(cell + CELL * leap, page + PAGE), max(cell + CELL - CELL * leap, page)
    wall = select(inverse > 0.0, ahead + reach, select(behind > 0, behind + reach, -1))
    return (to_float(wall) - position) * inverse


@inline
def steps_over(point: Triple, voxel: Triple, inverse: Triple, leap: Lanes, reach: int) -> Lanes:
    """Steps until the ray has left the `leap` cells ahead of it, or its page."""
    z, y = _to_wall(point[0], voxel[0], inverse[0], leap, reach), _to_wall(point[1], voxel[1], inverse[1], leap, reach)
    return min(min(z, y), min(_to_wall(point[2], voxel[2], inverse[2], leap, reach), MOST_STEPS))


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
def start_rays(rays: Rays, x: Lanes, y: Lanes) -> tuple[Triple, Triple, Lanes]:
    """Each ray's first sample, its step, and the number of its last step, which is negative if it has none."""
    (oz, oy, ox), (dz, dy, dx) = aim(rays, x, y)
    enter, leave = splat(0.0), select((x < rays.width) & (y < rays.height), ENDED, splat(-1.0))
    for plane in range(rays.planes.shape[0]):
        height, rate = (
            along(rays.planes, plane, (oz, oy, ox)) + rays.planes[plane, 3],
            along(rays.planes, plane, (dz, dy, dx)),
        )
        crossing = -height / rate
        enter = select(rate > 0.0, max(crossing, enter), enter)
        leave = select(rate < 0.0, min(crossing, leave), select((rate == 0.0) & (height < 0.0), -1.0, leave))
    if rays.jitter:  # the R2 sequence, whose noise is finer than a hash's; a ray shorter than a step keeps one sample
        enter += to_float((x * 49471 + y * 37345) & 0xFFFF) * (1 / 65536) * min(max(leave - enter, 0.0), 1.0)
    last = select(leave >= enter, floor(min(leave - enter + 1e-3, MOST_STEPS)), -1.0)
    return (multiply_add(dz, enter, oz), multiply_add(dy, enter, oy), multiply_add(dx, enter, ox)), (dz, dy, dx), last


@inline
def resumed(rays: Rays, packet: int, start: Lanes) -> tuple[Lanes, Four, Lanes]:
    """A packet's steps, colour and mark: as they were kept, or as at its `start`."""
    if rays.waits_for[packet] < 0:
        return start, (splat(0.0), splat(0.0), splat(0.0), splat(0.0)), splat(0.0)
    state, base = rays.state, packet * rays.state.shape[1] * WIDTH
    red, green = load(state, base + RED * WIDTH), load(state, base + GREEN * WIDTH)
    color = red, green, load(state, base + BLUE * WIDTH), load(state, base + ALPHA * WIDTH)
    return load(state, base + STEPS * WIDTH), color, load(state, base + MARK * WIDTH)


@inline
def keep(rays: Rays, packet: int, stops: Lanes, steps: Lanes, color: Four, mark: Lanes) -> None:
    """For when the pages are there that some of its rays have stopped at."""
    if any_lane(stops >= 0):
        state, base = rays.state, packet * rays.state.shape[1] * WIDTH
        store(state, base + STEPS * WIDTH, select(stops >= 0, steps, ENDED))
        store(state, base + MARK * WIDTH, mark)
        for part in range(4):
            store(state, base + (RED + part) * WIDTH, color[part])


@inline
def wait(pages: Pages, rays: Rays, packet: int, stops: Lanes) -> None:
    """Ask for the pages that a packet's rays have stopped at."""
    store(rays.stops, packet * WIDTH, stops)
    for lane in range(WIDTH):
        page = rays.stops[packet, lane]
        if page >= 0:
            pages.wanted[page] = True
            rays.waits_for[packet] = min(rays.waits_for[packet], pages.order[page])
