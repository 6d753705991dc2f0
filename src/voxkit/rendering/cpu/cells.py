"""The map of a page's 4³ cells by which rays leap over what cannot show."""

import numpy as np

from voxkit.kernels.gather import gather
from voxkit.kernels.jit import int64, kernel
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import load, select, splat, store, to_float, to_int
from voxkit.rendering.cpu.modes import table_entry
from voxkit.rendering.cpu.records import CELL, CELLS, Pages
from voxkit.rendering.prepare.records import CUBIC, Optics

OVERSHOOT = 0.48  # of its voxels' range, the most by which a tricubic value leaves it: (1.25³ - 1) / 2


@kernel
def map_cells(pages: Pages, optics: Optics, visible_below: np.ndarray, slot: int, side: int, work: np.ndarray) -> bool:
    """Fill one slot's part of `pages.cells`, and tell whether anything in it shows.

    `visible_below` is that of `optics.Tables`. `work` has room for one set of lanes.
    """
    channels, reach, first = optics.scales.size, pages.reach, slot * CELLS**3
    span, bits, shows = CELL + 1 + 2 * reach, 255 if pages.paired else 0xFFFF, False
    for group in range(CELLS**3 // 4):  # four cells along x at once, in every fourth lane
        corner = (((group >> 4) * CELL + reach) * side + ((group >> 1) & 7) * CELL + reach) * side + reach
        leap, peak = splat(CELLS), splat(0.0)
        for channel in range(channels):
            low, high = splat(0xFFFF), splat(0)
            start = (slot * channels + channel) * side**3 + corner + (group & 1) * WIDTH
            for z in range(span):
                for y in range(span):
                    for x in range(span):
                        levels = load(pages.levels, start + (z * side + y) * side + x) & bits
                        low, high = min(low, levels), max(high, levels)
            if optics.interpolation == CUBIC:
                beyond = to_int(to_float(high - low) * OVERSHOOT + 0.99)
                low, high = low - beyond, high + beyond
            ends = table_entry(optics, channel, to_float(low)), table_entry(optics, channel, to_float(high))
            peak, row = max(peak, max(ends[0], ends[1])), channel * visible_below.shape[1]
            below = gather(visible_below, 2 * max(low, 0) + row)
            leap = select(gather(visible_below, 2 * min(high, bits) + 1 + row) > below, 0, leap)
        store(work, 0, leap | (min(to_int(peak + 1.01) >> 4, 255) << 8))
        for cell in range(4):
            pages.cells[first + 4 * group + cell] = work[CELL * cell]
            shows |= work[CELL * cell] & 255 == 0
    # The chessboard distance to a cell that shows is found one axis after the other.
    for shift in range(0, 9, 3):
        for line in range(CELLS**2 if shows else 0):
            start = first + ((line >> shift) << (shift + 3)) + (line & ((1 << shift) - 1))
            for i in range(CELLS):
                work[i] = pages.cells[start + (i << shift)]
            for i in range(CELLS):
                least = int64(CELLS)
                for j in range(CELLS):
                    least = min(least, max(int64(work[j]) & 255, abs(i - j)))
                pages.cells[start + (i << shift)] = (work[i] & 0xFF00) | least
    return shows
