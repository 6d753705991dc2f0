"""Marching packets through layers with cuts and light. It waits for pages and leaps as march.py does.

Samples lie on the ray's whole steps, and exactly where it enters or leaves a layer.
"""

import numpy as np

from voxkit.kernels.gather import gather, scatter
from voxkit.kernels.jit import inline, kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, any_lane, floor, load, multiply_add, select, splat, store, to_float, to_int
from voxkit.rendering.cpu.interpolation import Four, Triple
from voxkit.rendering.cpu.march import CLEAR_ENOUGH, MOST_STEPS
from voxkit.rendering.cpu.modes import pixel
from voxkit.rendering.cpu.packets import aim, cell_at, pixels_of, reciprocal, to_wall, wait
from voxkit.rendering.cpu.records import (
    CELLS,
    COMMON_ROWS,
    EMPTY,
    FINISHED,
    MARK,
    MISSING,
    PAGE,
    PAGE_BITS,
    RED,
    STEPS,
    UNSEEN,
    Pages,
    Rays,
)
from voxkit.rendering.cpu.regions import FAR, find_spans, layers_at
from voxkit.rendering.cpu.segments import FIELD_ROWS, SIDE, face, locate, over, segment
from voxkit.rendering.prepare.layer_records import LayerOptics, Light, Regions

# A ray that is nearly opaque, and in matter whose step is this dense, ends: the rest has the colour so far.
NEARLY_OPAQUE, DENSE = 0.95, 0.25
_LENGTH, _FIELDS = COMMON_ROWS, COMMON_ROWS + 1  # further rows of `Rays.state`
_LEAPT, _CLEAR, _SHOWED = 0.0, 1.0, 2.0  # in the row MARK: what the ray's last sample was


def layer_state_rows(optics: LayerOptics) -> int:
    return _FIELDS + FIELD_ROWS * len(optics.fields)


@inline
def _advance(
    pages: Pages,
    optics: LayerOptics,
    regions: Regions,
    light: Light,
    rays: Rays,
    spans: np.ndarray,
    packet: int,
    ray: tuple[Triple, Triple, Lanes, Lanes],
) -> tuple[Four, Lanes]:
    """Take a packet as far as it can go. Return its colour, and the page that each ray waits at or -1."""
    (oz, oy, ox), step, steps, end = ray
    rz, ry, rx = reciprocal(step[0]), reciprocal(step[1]), reciprocal(step[2])
    state, base = rays.state, packet * rays.state.shape[1] * WIDTH
    color, length, mark, red = (splat(0.0), splat(0.0), splat(0.0), splat(0.0)), splat(0.0), splat(_LEAPT), RED * WIDTH
    if rays.waits_for[packet] >= 0:
        steps, mark = load(state, base + STEPS * WIDTH), load(state, base + MARK * WIDTH)
        length, at = load(state, base + _LENGTH * WIDTH), base + red
        color = load(state, at), load(state, at + WIDTH), load(state, at + 2 * WIDTH), load(state, at + 3 * WIDTH)
    going, ahead, change = steps <= end, splat(0), splat(-FAR)
    stops, page, slot = splat(-1), splat(-1), splat(EMPTY)
    while any_lane(going):
        behind, faces = ahead, splat(0)
        if any_lane(going & (steps >= change)):
            behind, ahead, faces, change = layers_at(regions, spans, steps)
        z = min(max(multiply_add(step[0], steps, oz), 0.0), pages.size[0] - 1)
        y = min(max(multiply_add(step[1], steps, oy), 0.0), pages.size[1] - 1)
        x = min(max(multiply_add(step[2], steps, ox), 0.0), pages.size[2] - 1)
        kz, ky, kx = max(to_int(z) - 1, 0), max(to_int(y) - 1, 0), max(to_int(x) - 1, 0)
        here = ((kz >> PAGE_BITS) * pages.rows + (ky >> PAGE_BITS)) * pages.columns + (kx >> PAGE_BITS)
        here = select((behind | ahead) != 0, here, -1)  # what is cut away is not decoded
        if any_lane(here != page):
            page, slot = here, select(here < 0, EMPTY, gather(pages.table, max(here, 0)))
            if any_lane(going & (slot < EMPTY)):
                unseen = going & (slot <= UNSEEN)
                slot = select(unseen, UNSEEN - slot, slot)
                scatter(pages.table, select(unseen, page, pages.table.size - 1), slot)
                stops = select(going & (slot == MISSING), page, stops)
                going &= slot != MISSING
        sampling, leap = going & (slot >= 0), select(slot < 0, CELLS, splat(0))
        if any_lane(sampling & (mark != _SHOWED)):
            leap = select(sampling & (mark != _SHOWED), cell_at(pages, max(slot, 0), kz, ky, kx) & 255, leap)
            sampling &= leap == 0
        after = floor(steps) + 1.0
        if any_lane(going & ~sampling):
            wall = min(min(to_wall(z, kz, rz, leap, 1), to_wall(y, ky, ry, leap, 1)), to_wall(x, kx, rx, leap, 1))
            after = select(sampling, after, max(floor(steps + min(wall, MOST_STEPS) + 0.99), after))
        after, shows = select(ahead != 0, min(after, change), change), splat(False)
        if any_lane(sampling):
            first = max(slot, 0) * (optics.channels * SIDE**3) + (SIDE * SIDE + SIDE + 1)
            held, row = (first, (kz & -PAGE, ky & -PAGE, kx & -PAGE)), base + _FIELDS * WIDTH
            added, shows = segment(
                pages,
                optics,
                light,
                rays,
                row,
                held,
                (z, y, x),
                step,
                length,
                behind,
                sampling,
                mark != _LEAPT,
                1.0 - color[3],
            )
            if any_lane(sampling & (faces != 0)):
                added = over(added, face(pages, optics, locate(held, (z, y, x)), select(sampling, faces, 0)))
            color = over(color, added)
            more = select((color[3] > NEARLY_OPAQUE) & (added[3] > DENSE), 1.0 / color[3], 1.0)
            color = color[0] * more, color[1] * more, color[2] * more, color[3] * more
        mark = select(going, select(sampling & (ahead != 0), select(shows, _SHOWED, splat(_CLEAR)), _LEAPT), mark)
        length, steps = select(going, min(after - steps, 1.0), length), select(going, after, steps)
        going &= (steps <= end) & (color[3] < 1.0 - CLEAR_ENOUGH)
    if any_lane(stops >= 0):  # keep the rays for when their pages are there
        store(state, base + STEPS * WIDTH, select(stops >= 0, steps, FAR))
        store(state, base + MARK * WIDTH, mark)
        store(state, base + _LENGTH * WIDTH, length)
        for part in range(4):
            store(state, base + red + part * WIDTH, color[part])
    return color, stops


@kernel
def march_layers(
    pages: Pages,
    optics: LayerOptics,
    regions: Regions,
    light: Light,
    rays: Rays,
    spans: np.ndarray,
    packets: np.ndarray,
) -> None:
    """Advance these packets, as `march` does. `spans` has room for two sets of lanes for each region."""
    for packet in packets:
        x, y = pixels_of(rays, packet)
        (oz, oy, ox), step = aim(rays, x, y)
        jitter = to_float((x * 49471 + y * 37345) & 0xFFFF) * (rays.jitter / 65536)
        zero, start, end = find_spans(regions, spans, (oz, oy, ox), step, jitter)
        end = select((x < rays.width) & (y < rays.height), min(end, MOST_STEPS), -1.0)
        origin = multiply_add(step[0], zero, oz), multiply_add(step[1], zero, oy), multiply_add(step[2], zero, ox)
        color, stops = _advance(pages, optics, regions, light, rays, spans, packet, (origin, step, start, end))
        rays.waits_for[packet] = FINISHED
        if any_lane(stops >= 0):
            wait(pages, rays, packet, stops)
        elif any_lane(end >= start):
            place = select(end >= start, y * rays.width + x, rays.image.size - 1)
            scatter(rays.image, place, pixel(color[0], color[1], color[2], color[3], optics.normalize))
