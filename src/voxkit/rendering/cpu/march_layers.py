"""Marching packets through layers with cuts and light. It waits for pages and leaps as march.py does.

Samples lie on the ray's whole steps, and exactly where it enters or leaves a layer.
"""

import numpy as np

from voxkit.kernels.gather import scatter
from voxkit.kernels.jit import inline, kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, any_lane, floor, load, multiply_add, select, splat, store, to_float, to_int
from voxkit.rendering.cpu.interpolation import Four, Triple
from voxkit.rendering.cpu.modes import pixel
from voxkit.rendering.cpu.packets import (
    aim,
    cell_at,
    keep,
    page_of,
    pixels_of,
    point_at,
    reciprocal,
    resumed,
    slots_of,
    steps_over,
    wait,
)
from voxkit.rendering.cpu.records import (
    CELLS,
    CLEAR_ENOUGH,
    COMMON_ROWS,
    EMPTY,
    FINISHED,
    MISSING,
    MOST_STEPS,
    PAGE,
    Pages,
    Rays,
)
from voxkit.rendering.cpu.regions import FAR, find_spans, layers_at
from voxkit.rendering.cpu.segments import FIELD_ROWS, SIDE, General, face, locate, over, segment
from voxkit.rendering.prepare.layer_records import INTERPOLATION, TRUE_COLOR, LayerOptics, Light, Regions
from voxkit.rendering.prepare.records import LINEAR

# A ray that is nearly opaque, and in matter whose step is this dense, ends: the rest has the colour so far.
NEARLY_OPAQUE, DENSE = 0.95, 0.25
_LENGTH, _FIELDS = COMMON_ROWS, COMMON_ROWS + 1  # further rows of `Rays.state`
_LEAPT, _CLEAR, _SHOWED = 0.0, 1.0, 2.0  # in the row MARK: what the ray's last sample was


def layer_state_rows(optics: LayerOptics) -> int:
    return _FIELDS + FIELD_ROWS * len(optics.fields)


def generality(optics: LayerOptics) -> General:
    first = optics.fields[0]
    return True if len(optics.fields) > 1 or first[INTERPOLATION] != LINEAR or first[TRUE_COLOR] else None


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
    general: General,
) -> tuple[Four, Lanes]:
    """Take a packet as far as it can go. Return its colour, and the page that each ray waits at or -1."""
    origin, step, start, end = ray
    inverse, base = reciprocal(step), packet * rays.state.shape[1] * WIDTH
    steps, color, mark = resumed(rays, packet, start)
    length = load(rays.state, base + _LENGTH * WIDTH) if rays.waits_for[packet] >= 0 else splat(0.0)
    going, ahead, change = steps <= end, splat(0), splat(-FAR)
    stops, page, slot = splat(-1), splat(-1), splat(EMPTY)
    while any_lane(going):
        behind, faces = ahead, splat(0)
        if any_lane(going & (steps >= change)):
            behind, ahead, faces, change = layers_at(regions, spans, steps)
        z, y, x = point_at(pages, origin, step, steps)
        kz, ky, kx = max(to_int(z) - 1, 0), max(to_int(y) - 1, 0), max(to_int(x) - 1, 0)
        here = select((behind | ahead) != 0, page_of(pages, kz, ky, kx), -1)  # what is cut away is not decoded
        if any_lane(here != page):
            page, slot = here, select(here < 0, EMPTY, slots_of(pages, max(here, 0), going & (here >= 0)))
            stops = select(going & (slot == MISSING), page, stops)
            going &= slot != MISSING
        sampling, leap = going & (slot >= 0), select(slot < 0, CELLS, splat(0))
        if any_lane(sampling & (mark != _SHOWED)):
            leap = select(sampling & (mark != _SHOWED), cell_at(pages, max(slot, 0), kz, ky, kx) & 255, leap)
            sampling &= leap == 0
        after = floor(steps) + 1.0
        if any_lane(going & ~sampling):
            wall = steps_over((z, y, x), (kz, ky, kx), inverse, leap, 1)
            after = select(sampling, after, max(floor(steps + wall + 0.99), after))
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
                general,
            )
            if any_lane(sampling & (faces != 0)):
                added = over(added, face(pages, optics, locate(held, (z, y, x)), select(sampling, faces, 0), general))
            color = over(color, added)
            more = select((color[3] > NEARLY_OPAQUE) & (added[3] > DENSE), 1.0 / color[3], 1.0)
            color = color[0] * more, color[1] * more, color[2] * more, color[3] * more
        mark = select(going, select(sampling & (ahead != 0), select(shows, _SHOWED, splat(_CLEAR)), _LEAPT), mark)
        length, steps = select(going, min(after - steps, 1.0), length), select(going, after, steps)
        going &= (steps <= end) & (color[3] < 1.0 - CLEAR_ENOUGH)
    keep(rays, packet, stops, steps, color, mark)
    store(rays.state, base + _LENGTH * WIDTH, length)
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
    general: General,
) -> None:
    """Advance these packets, as `march` does. `spans` has room for two sets of lanes for each region."""
    for packet in packets:
        x, y = pixels_of(rays, packet)
        (oz, oy, ox), step = aim(rays, x, y)
        jitter = to_float((x * 49471 + y * 37345) & 0xFFFF) * (rays.jitter / 65536)
        zero, start, end = find_spans(regions, spans, (oz, oy, ox), step, jitter)
        end = select((x < rays.width) & (y < rays.height), min(end, MOST_STEPS), -1.0)
        origin = multiply_add(step[0], zero, oz), multiply_add(step[1], zero, oy), multiply_add(step[2], zero, ox)
        color, stops = _advance(pages, optics, regions, light, rays, spans, packet, (origin, step, start, end), general)
        rays.waits_for[packet] = FINISHED
        if any_lane(stops >= 0):
            wait(pages, rays, packet, stops)
        elif any_lane(end >= start):
            place = select(end >= start, y * rays.width + x, rays.image.size - 1)
            scatter(rays.image, place, pixel(color[0], color[1], color[2], color[3], optics.normalize))
