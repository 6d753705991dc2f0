"""Marching packets through unshaded matter, as march.py would: the commonest look, in a loop that compiles quickly."""

import numpy as np

from voxkit.kernels.gather import scatter
from voxkit.kernels.jit import inline, kernel
from voxkit.kernels.lanes import Lanes, any_lane, floor, multiply_add, select, splat, to_float, to_int
from voxkit.rendering.cpu.interpolation import Four, Triple, eased, trilinear
from voxkit.rendering.cpu.modes import FULL, look_up, pixel, table_entry
from voxkit.rendering.cpu.packets import (
    cell_at,
    keep,
    page_of,
    pixels_of,
    point_at,
    reciprocal,
    resumed,
    slots_of,
    start_rays,
    steps_over,
    wait,
)
from voxkit.rendering.cpu.records import CELLS, CLEAR_ENOUGH, EMPTY, FINISHED, MISSING, PAGE, Pages, Rays, slot_side
from voxkit.rendering.prepare.records import LINEAR, Optics

_SIDE = slot_side(0)


@inline
def _sample(pages: Pages, optics: Optics, slot: Lanes, point: Triple, channels: int) -> Four:
    """The colour in the tables' units, and the opacity."""
    iz, iy, ix = to_int(point[0]), to_int(point[1]), to_int(point[2])
    at = ((iz & PAGE - 1) * _SIDE + (iy & PAGE - 1)) * _SIDE + (ix & PAGE - 1) + slot * (channels * _SIDE**3)
    fz, fy, fx = point[0] - to_float(iz), point[1] - to_float(iy), point[2] - to_float(ix)
    how = optics.interpolation
    if how != LINEAR:
        fz, fy, fx = eased(fz, how), eased(fy, how), eased(fx, how)
    red, green, blue, clear = splat(0.0), splat(0.0), splat(0.0), splat(1.0)
    for channel in range(channels):
        if channels == 1 or optics.scales[channel] != 0:
            level = trilinear(pages.levels, at + channel * _SIDE**3, _SIDE, pages.paired, (fz, fy, fx))
            entry = table_entry(optics, channel, level)
            if (
                not optics.true_color and not optics.tables[channel, 0, 3] and not any_lane(entry >= 0.4)
            ):  # clear, with no need to look it up
                continue
            r, g, b, opacity = look_up(optics, channel, entry)
            red, green, blue, clear = red + r, green + g, blue + b, clear * ((FULL - opacity) * (1 / FULL))
    if channels > 1 and optics.true_color:
        red, green, blue = red * (1.0 - clear), green * (1.0 - clear), blue * (1.0 - clear)
    return red, green, blue, 1.0 - clear


@inline
def _advance(
    pages: Pages, optics: Optics, rays: Rays, packet: int, ray: tuple[Triple, Triple, Lanes], channels: int
) -> tuple[Four, Lanes]:
    """Take a packet as far as it can go. Return its colour, and the page that each ray waits at or -1."""
    origin, step, last = ray
    steps, (red, green, blue, alpha), mark = resumed(rays, packet, splat(0.0))
    going, inverse, in_matter = steps <= last, reciprocal(step), False
    stops, page, slot = splat(-1), splat(-1), splat(EMPTY)
    while any_lane(going):
        point = point_at(pages, origin, step, steps)
        z, y, x = to_int(point[0]), to_int(point[1]), to_int(point[2])
        here = page_of(pages, z, y, x)
        if any_lane(here != page):
            page, slot = here, slots_of(pages, here, going)
            stops = select(going & (slot == MISSING), page, stops)
            going &= slot != MISSING
        sampling, advance = going & (slot >= 0), splat(1.0)
        if not in_matter:  # there, asking for leaps costs more than it saves
            leap = splat(CELLS)
            if any_lane(sampling):
                leap = select(slot < 0, leap, cell_at(pages, max(slot, 0), z, y, x) & 255)
            sampling &= leap == 0
            advance = select(leap > 0, max(floor(steps_over(point, (z, y, x), inverse, leap, 0) + 0.99), 1.0), advance)
        steps, in_matter = select(going, steps + advance, steps), False
        if any_lane(sampling):
            r, g, b, opacity = _sample(pages, optics, max(slot, 0), point, channels)
            shows = sampling & (opacity > 0.0)
            in_matter, share = any_lane(shows), select(shows, 1.0 - alpha, 0.0)
            alpha, share = multiply_add(share, opacity, alpha), share * (1 / FULL)
            red, green, blue = multiply_add(r, share, red), multiply_add(g, share, green), multiply_add(b, share, blue)
        going &= (steps <= last) & (alpha < 1.0 - CLEAR_ENOUGH)
    keep(rays, packet, stops, steps, (red, green, blue, alpha), mark)
    return (red, green, blue, alpha), stops


@kernel
def march_glow(pages: Pages, optics: Optics, rays: Rays, packets: np.ndarray) -> None:
    """Advance these packets, as `march` does. It composites, and the cache's slots are narrow ones."""
    for packet in packets:
        x, y = pixels_of(rays, packet)
        ray = start_rays(rays, x, y)
        if optics.scales.size == 1:  # with a constant, the compiler makes a leaner loop
            color, stops = _advance(pages, optics, rays, packet, ray, 1)
        else:
            color, stops = _advance(pages, optics, rays, packet, ray, optics.scales.size)
        rays.waits_for[packet] = FINISHED
        if any_lane(stops >= 0):
            wait(pages, rays, packet, stops)
        elif any_lane(ray[2] >= 0.0):
            place = select(ray[2] >= 0.0, y * rays.width + x, rays.image.size - 1)
            scatter(rays.image, place, pixel(color[0], color[1], color[2], color[3], optics.normalize))
