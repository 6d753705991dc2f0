"""Marching packets of 4×4 rays through the cache. A ray that meets a missing page waits until it is there.

No ray's result depends on its packet or on when it waited: leaps land on the ray's own steps, and skip only samples
that would add nothing.
"""

import numpy as np

from voxkit.kernels.gather import scatter
from voxkit.kernels.jit import inline, kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import (
    Lanes,
    any_lane,
    floor,
    load,
    multiply_add,
    select,
    splat,
    store,
    to_float,
    to_int,
)
from voxkit.rendering.cpu.interpolation import Four, Triple, eased, facing, tricubic, trilinear
from voxkit.rendering.cpu.modes import FAINT, FULL, NOT_YET, lighting, look_up, pixel, projected, table_entry, trace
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
from voxkit.rendering.cpu.records import (
    CELLS,
    CLEAR_ENOUGH,
    COMMON_ROWS,
    EMPTY,
    FINISHED,
    FIRST,
    MISSING,
    PAGE,
    Pages,
    Rays,
    slot_side,
)
from voxkit.rendering.prepare.records import COMPOSITE, COSINE, CUBIC, LINEAR, MAXIMUM, MEAN, OPACITY, Optics

_slot_side = inline(slot_side)


@inline
def _advance(
    pages: Pages,
    optics: Optics,
    rays: Rays,
    packet: int,
    ray: tuple[Triple, Triple, Lanes],
    mode: int,
    interpolation: int,
    shading: bool,
    channels: int,
    reach: int,
) -> tuple[Four, Lanes]:
    """Take a packet as far as it can go. Return its colour, and the page that each ray waits at or -1.

    Each step finds its page, leaps where the cell map allows, samples every channel, and adds that to the ray.
    """
    origin, step, last = ray
    inverse = reciprocal(step)
    state, side, base = rays.state, _slot_side(reach), packet * rays.state.shape[1] * WIDTH
    own, own_size = base + COMMON_ROWS * WIDTH, (state.shape[1] - COMMON_ROWS) // channels * WIDTH
    steps, (red, green, blue, alpha), mark = resumed(rays, packet, splat(0.0))
    end = last + optics.taps.size // 2 if mode == OPACITY else last  # the Gaussian lags by half its length
    going, look_ahead = (steps <= end) & (last >= 0.0), True
    stops, page, slot = splat(-1), splat(-1), splat(EMPTY)
    while any_lane(going):
        z, y, x = point_at(pages, origin, step, min(steps, last) if mode == OPACITY else steps)
        iz, iy, ix = to_int(z), to_int(y), to_int(x)
        kz, ky, kx = iz, iy, ix  # the first voxel that a sample needs decides its page and cell
        if reach:
            kz, ky, kx = max(iz - 1, 0), max(iy - 1, 0), max(ix - 1, 0)
        here = page_of(pages, kz, ky, kx)
        if any_lane(here != page):
            page, slot = here, slots_of(pages, here, going)
            stops = select(going & (slot == MISSING), page, stops)
            going &= slot != MISSING
        sampling, advance = going & (slot >= 0), splat(1.0)
        if look_ahead:  # how many cells each ray may leap, and so how many steps
            leap = splat(CELLS)
            if any_lane(sampling):
                cell = cell_at(pages, max(slot, 0), kz, ky, kx)
                leap = select(slot < 0, leap, cell & 255)
                if mode == MAXIMUM:  # `alpha` holds the least of the channels' maxima
                    leap = max(leap, select(to_float(((cell >> 4) & 0xFF0) + 15) <= alpha, 1, splat(0)))
            sampling &= leap == 0
            if mode == OPACITY:
                leap = select(steps < mark, 0, leap)
            wall = steps_over((z, y, x), (kz, ky, kx), inverse, leap, reach)
            advance = select(leap > 0, max(floor(wall + 0.99), 1.0), advance)
        look_ahead, counting = True, going
        if mode == OPACITY or any_lane(sampling):  # `at` is the voxel's index in the first channel of its slot
            at = ((iz - (kz & -PAGE) + reach) * side + iy - (ky & -PAGE) + reach) * side + ix - (kx & -PAGE) + reach
            at += max(slot, 0) * (channels * side**3)
            fractions = z - to_float(iz), y - to_float(iy), x - to_float(ix)
            weights = fractions
            if interpolation != LINEAR:
                fz, fy, fx = fractions
                weights = eased(fz, interpolation), eased(fy, interpolation), eased(fx, interpolation)
            r, g, b, clear, least = splat(0.0), splat(0.0), splat(0.0), splat(1.0), splat(FULL)
            matter, cosine = splat(0.0), splat(0.0)
            counting = going if mode != OPACITY else splat(False)
            for channel in range(channels):
                if channels > 1 and optics.scales[channel] == 0:
                    continue
                inner, row = at + channel * side**3, own + channel * own_size
                if interpolation == CUBIC:
                    level = tricubic(pages.levels, inner, side, pages.paired, fractions)
                else:
                    level = trilinear(pages.levels, inner, side, pages.paired, weights)
                entry = table_entry(optics, channel, level)
                if mode == COMPOSITE:
                    cr, cg, cb, opacity = look_up(optics, channel, entry)
                    r, g, b, clear = r + cr, g + cg, b + cb, clear * ((FULL - opacity) * (1 / FULL))
                    if shading and any_lane(sampling & (opacity > 0.0)):
                        faint = (FAINT / optics.scales[channel]) ** 2
                        cosine += opacity * facing(
                            pages.levels, inner, side, pages.paired, fractions, rays.to_view, faint
                        )
                    matter += opacity
                elif mode == MAXIMUM:
                    best = max(load(state, row), select(sampling, entry, 0.0))
                    store(state, row, best)
                    least = min(least, best)
                elif mode == MEAN:
                    store(state, row, load(state, row) + select(sampling, level - optics.floors[channel], 0.0))
                else:
                    entry = select(sampling & (entry > 0.5), entry, 0.0)
                    mark = select(entry > 0.0, steps + optics.taps.size, mark)
                    counting |= trace(optics, channel, state, row, entry, steps, going)
            if mode == COMPOSITE:
                shows = sampling & (matter > 0.0)
                look_ahead = not any_lane(shows)  # inside matter, asking for leaps costs more than it saves
                if channels > 1 and optics.true_color:
                    r, g, b = r * (1.0 - clear), g * (1.0 - clear), b * (1.0 - clear)
                if shading and not look_ahead:
                    mark = select(shows & (steps == 0.0), optics.face_steps, mark)
                    lit, gleam = lighting(cosine / max(matter, 1.0), steps < mark)
                    gleam *= (1.0 - clear) * FULL
                    r, g, b = multiply_add(r, lit, gleam), multiply_add(g, lit, gleam), multiply_add(b, lit, gleam)
                share = select(shows, 1.0 - alpha, 0.0)
                alpha, share = multiply_add(share, 1.0 - clear, alpha), share * (1 / FULL)
                red, green = multiply_add(r, share, red), multiply_add(g, share, green)
                blue = multiply_add(b, share, blue)
                counting = alpha < 1.0 - CLEAR_ENOUGH
            elif mode == MAXIMUM:
                alpha = least
        steps = select(going, steps + advance, steps)
        going &= (steps <= end) & counting
    keep(rays, packet, stops, steps, (red, green, blue, alpha), mark)
    return (red, green, blue, alpha), stops


@inline
def _project(optics: Optics, state: np.ndarray, own: int, own_size: int, last: Lanes) -> Four:
    red, green, blue, clear = splat(0.0), splat(0.0), splat(0.0), splat(1.0)
    for channel in range(optics.scales.size):
        r, g, b, opacity = projected(optics, channel, state, own + channel * own_size, last)
        red, green, blue, clear = red + r, green + g, blue + b, clear * (1.0 - opacity * (1 / FULL))
    alpha = select(last >= 0.0, 1.0 - clear, 0.0)
    share = (alpha if optics.true_color else select(last >= 0.0, 1.0, alpha)) * (1 / FULL)
    return red * share, green * share, blue * share, alpha


@kernel
def march(pages: Pages, optics: Optics, rays: Rays, packets: np.ndarray) -> None:
    """Advance these packets. One whose rays have all ended goes into the image; any other says what it waits for."""
    channels, state = optics.scales.size, rays.state
    own_size = (state.shape[1] - COMMON_ROWS) // channels * WIDTH
    plain, narrow = channels == 1 and not pages.reach, min(optics.interpolation, COSINE)
    for packet in packets:
        x, y = pixels_of(rays, packet)
        ray, own = start_rays(rays, x, y), (packet * state.shape[1] + COMMON_ROWS) * WIDTH
        if rays.waits_for[packet] < 0:
            for row in range(0, channels * own_size, WIDTH):
                store(state, own + row, splat(NOT_YET if row % own_size == FIRST * WIDTH else 0.0))
        # With constants, and a bound that rules out tricubic sampling, the compiler makes far leaner loops.
        if plain and optics.mode == MAXIMUM:
            color, stops = _advance(pages, optics, rays, packet, ray, MAXIMUM, narrow, False, 1, 0)
        elif optics.shading and optics.interpolation == LINEAR:
            color, stops = _advance(pages, optics, rays, packet, ray, COMPOSITE, LINEAR, True, channels, 1)
        else:
            color, stops = _advance(
                pages,
                optics,
                rays,
                packet,
                ray,
                optics.mode,
                optics.interpolation,
                optics.shading,
                channels,
                pages.reach,
            )
        rays.waits_for[packet] = FINISHED
        if any_lane(stops >= 0):
            wait(pages, rays, packet, stops)
        elif any_lane(ray[2] >= 0.0):
            if optics.mode != COMPOSITE:
                color = _project(optics, state, own, own_size, ray[2])
            place = select(ray[2] >= 0.0, y * rays.width + x, rays.image.size - 1)
            scatter(rays.image, place, pixel(color[0], color[1], color[2], color[3], optics.normalize))
