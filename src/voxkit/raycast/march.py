"""Marching packets of 4×4 rays through the cache. A ray that meets a missing page waits until it is there."""

from typing import NamedTuple

import numpy as np

from voxkit.kernels.jit import inline, int64, kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import (
    Lanes,
    any_lane,
    floor,
    gather,
    gather_word,
    lane_numbers,
    load,
    multiply_add,
    scatter,
    select,
    shift_right_unsigned,
    splat,
    sqrt,
    store,
    to_float,
    to_int,
)
from voxkit.raycast.cache import PAGE, SIDE
from voxkit.raycast.look import TABLE_SIZE

MISSING, EMPTY = -1, -2  # in the page table, for a page without a whole slot
CELL, CELLS = 4, 8  # a page is 8³ cells of 4³ voxels
FINISHED = -1  # in `wanted`, for a ray that needs no page
_CLEAR_ENOUGH = 1 / 512  # a ray ends once less than this shows through


class Scene(NamedTuple):
    size: tuple[int, ...]  # (z, y, x) in voxels
    pages: np.ndarray  # each page's slot, MISSING or EMPTY
    voxels: np.ndarray
    leaps: np.ndarray  # (slot, cell): the chessboard distance to a cell with something to see
    last_used: np.ndarray  # has a spare entry at the end
    clock: int
    tables: np.ndarray  # (channel, TABLE_SIZE, 2): red and green, then blue and opacity, 16 bits each
    windows: np.ndarray  # (channel, 2): table index = level × first + second
    maximum: bool


class Rays(NamedTuple):
    """Directions are physical; `per_unit` turns them into voxels for each step."""

    origin: np.ndarray  # in voxels
    corner: np.ndarray  # the direction of the first pixel
    right: np.ndarray
    down: np.ndarray
    per_unit: np.ndarray
    columns: int  # of packets
    state: np.ndarray  # (packet, row, lane): steps taken, then red, green, blue and opacity, or each channel's maximum
    wanted: np.ndarray  # (packet, lane)


@inline
def _direction(rays: Rays, packet: int) -> tuple[Lanes, Lanes, Lanes]:
    x = to_float((lane_numbers() & 3) + 4 * (packet % rays.columns))
    y = to_float((lane_numbers() >> 2) + 4 * (packet // rays.columns))
    dz = x * rays.right[0] + y * rays.down[0] + rays.corner[0]
    dy = x * rays.right[1] + y * rays.down[1] + rays.corner[1]
    dx = x * rays.right[2] + y * rays.down[2] + rays.corner[2]
    scale = 1.0 / sqrt(dz * dz + dy * dy + dx * dx)
    dz, dy, dx = dz * scale * rays.per_unit[0], dy * scale * rays.per_unit[1], dx * scale * rays.per_unit[2]
    return select(dz == 0.0, 1e-20, dz), select(dy == 0.0, 1e-20, dy), select(dx == 0.0, 1e-20, dx)


@inline
def _slab(origin: float, inverse: Lanes, size: int, enter: Lanes, leave: Lanes) -> tuple[Lanes, Lanes]:
    """Narrow the steps inside the volume by one axis. A single slice is given one voxel of thickness."""
    margin = 0.5 if size == 1 else 0.0
    near, far = inverse * (-margin - origin), inverse * (size - 1 + margin - origin)
    return max(min(near, far), enter), min(max(near, far), leave)


@inline
def _to_wall(position: Lanes, index: Lanes, inverse: Lanes, leap: Lanes) -> Lanes:
    """Steps until the ray has left the `leap` cells ahead of it, or its page."""
    cell, page = index & -CELL, index & -PAGE
    ahead, behind = min(cell + CELL * leap, page + PAGE), max(cell + CELL - CELL * leap, page)
    return (to_float(select(inverse > 0.0, ahead, behind)) - position) * inverse


@inline
def _along_x(voxels: np.ndarray, at: Lanes, fraction: Lanes) -> Lanes:
    pair = gather_word(voxels, at)
    return _blend(to_float(pair & 0xFFFF), to_float(shift_right_unsigned(pair, 16)), fraction)


@inline
def _blend(first: Lanes, second: Lanes, fraction: Lanes) -> Lanes:
    return multiply_add(second - first, fraction, first)


@inline
def _trilinear(voxels: np.ndarray, at: Lanes, fz: Lanes, fy: Lanes, fx: Lanes) -> Lanes:
    near = _blend(_along_x(voxels, at, fx), _along_x(voxels, at + SIDE, fx), fy)
    far = _blend(_along_x(voxels, at + SIDE * SIDE, fx), _along_x(voxels, at + SIDE * SIDE + SIDE, fx), fy)
    return _blend(near, far, fz)


@kernel
def march(scene: Scene, rays: Rays, packets: np.ndarray) -> None:
    channels, state = scene.windows.shape[0], rays.state
    for packet in packets:
        dz, dy, dx = _direction(rays, packet)
        rz, ry, rx = 1.0 / dz, 1.0 / dy, 1.0 / dx
        enter, leave = _slab(rays.origin[0], rz, scene.size[0], splat(0.0), splat(1e30))
        enter, leave = _slab(rays.origin[1], ry, scene.size[1], enter, leave)
        enter, leave = _slab(rays.origin[2], rx, scene.size[2], enter, leave)
        oz, oy, ox = dz * enter + rays.origin[0], dy * enter + rays.origin[1], dx * enter + rays.origin[2]
        row, length = packet * state.shape[1] * WIDTH, min(leave - enter, 8e6)
        steps, red, green = load(state, row), load(state, row + WIDTH), load(state, row + 2 * WIDTH)
        blue, opacity = load(state, row + 3 * WIDTH), load(state, row + 4 * WIDTH)
        going = (steps <= length) & (load(rays.wanted, packet * WIDTH) != FINISHED)
        wanted, page, slot, look_ahead = splat(FINISHED), splat(-1), splat(EMPTY), True
        while any_lane(going):
            z = min(max(multiply_add(dz, steps, oz), 0.0), scene.size[0] - 1)
            y = min(max(multiply_add(dy, steps, oy), 0.0), scene.size[1] - 1)
            x = min(max(multiply_add(dx, steps, ox), 0.0), scene.size[2] - 1)
            iz, iy, ix = to_int(z), to_int(y), to_int(x)
            here = ((iz >> 5) * scene.pages.shape[1] + (iy >> 5)) * scene.pages.shape[2] + (ix >> 5)
            if any_lane(here != page):
                page, slot = here, gather(scene.pages, here)
                scatter(scene.last_used, select(slot < 0, scene.last_used.size - 1, slot), splat(scene.clock))
                wanted = select(going & (slot == MISSING), page, wanted)
                going &= slot != MISSING
            sampling, advance = going & (slot >= 0), splat(1.0)
            if look_ahead:
                cell = (max(slot, 0) << 9) + ((iz & 28) << 4) + ((iy & 28) << 1) + ((ix & 28) >> 2)
                leap = select(slot < 0, CELLS, gather_word(scene.leaps, cell) & 255)
                wall = min(min(_to_wall(z, iz, rz, leap), _to_wall(y, iy, ry, leap)), _to_wall(x, ix, rx, leap))
                advance = select(leap > 0, max(floor(wall + 0.99), 1.0), advance)
                sampling &= leap == 0
            look_ahead = True
            if any_lane(sampling):
                at = max(slot, 0) * (channels * SIDE**3) + ((iz & 31) * SIDE + (iy & 31)) * SIDE + (ix & 31)
                fz, fy, fx = z - to_float(iz), y - to_float(iy), x - to_float(ix)
                share, clear = select(sampling, (1.0 - opacity) * (1 / 65535), 0.0), splat(1.0)
                for channel in range(channels):
                    level = _trilinear(scene.voxels, at + channel * SIDE**3, fz, fy, fx)
                    entry = multiply_add(level, scene.windows[channel, 0], scene.windows[channel, 1])
                    entry = min(max(entry, 0.0), TABLE_SIZE - 1)
                    if scene.maximum:
                        best = row + (5 + channel) * WIDTH
                        store(state, best, max(load(state, best), select(sampling, entry, 0.0)))
                        look_ahead &= not any_lane(sampling & (entry >= 1.0))
                        continue
                    index = 2 * (to_int(entry) + channel * TABLE_SIZE)
                    second = gather(scene.tables, index + 1)
                    if any_lane(sampling & (second != 0)):
                        first, look_ahead = gather(scene.tables, index), False
                        red = multiply_add(to_float(first & 0xFFFF), share, red)
                        green = multiply_add(to_float(shift_right_unsigned(first, 16)), share, green)
                        blue = multiply_add(to_float(second & 0xFFFF), share, blue)
                        clear *= 1.0 - to_float(shift_right_unsigned(second, 16)) * (1 / 65535)
                opacity = select(sampling, opacity + (1.0 - opacity) * (1.0 - clear), opacity)
            steps = select(going, steps + advance, steps)
            going &= (steps <= length) & (opacity < 1.0 - _CLEAR_ENOUGH)
        store(state, row, steps)
        store(state, row + WIDTH, red)
        store(state, row + 2 * WIDTH, green)
        store(state, row + 3 * WIDTH, blue)
        store(state, row + 4 * WIDTH, opacity)
        store(rays.wanted, packet * WIDTH, wanted)


@kernel
def map_leaps(voxels: np.ndarray, visible_below: np.ndarray, leaps: np.ndarray) -> None:
    """Fill one slot's (z, y, x) `leaps`. `visible_below[channel, level]` counts the lower levels that show."""
    for cz, cy, cx in np.ndindex(CELLS, CELLS, CELLS):
        leaps[cz, cy, cx] = CELLS
        for channel in range(voxels.shape[0]):
            low, high = 0xFFFF, 0
            for z, y, x in np.ndindex(CELL + 1, CELL + 1, CELL + 1):
                level = int64(voxels[channel, CELL * cz + z, CELL * cy + y, CELL * cx + x])
                low, high = min(low, level), max(high, level)
            if visible_below[channel, high + 1] > visible_below[channel, low]:
                leaps[cz, cy, cx] = 0
    for forward in (True, False):
        for number in range(CELLS**3):
            cell = number if forward else CELLS**3 - 1 - number
            cz, cy, cx = cell >> 6, (cell >> 3) & 7, cell & 7
            for z in range(max(cz - 1, 0), min(cz + 2, CELLS) if leaps[cz, cy, cx] > 1 else 0):
                for y in range(max(cy - 1, 0), min(cy + 2, CELLS)):
                    for x in range(max(cx - 1, 0), min(cx + 2, CELLS)):
                        leaps[cz, cy, cx] = min(int64(leaps[cz, cy, cx]), int64(leaps[z, y, x]) + 1)
