"""What each mode does with a sample, and how a finished ray becomes a pixel. docs/reference/rendering.md has the rules.

`row` is where one channel's rows of a packet begin in the flat `Rays.state`.
"""

import numpy as np

from voxkit.kernels.gather import gather, two_words_at
from voxkit.kernels.jit import inline
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import Lanes, load, multiply_add, select, splat, store, to_int
from voxkit.rendering.cpu.interpolation import Four, halves
from voxkit.rendering.cpu.records import FIRST, HISTORY
from voxkit.rendering.prepare.records import MEAN, OPACITY, TABLE_SIZE, Optics

FULL = 65535.0  # 1 in a table
AMBIENT, DIFFUSE, SPECULAR = 0.25, 0.75, 0.15  # and the highlight's exponent is 16
FAINT = 8.0  # in table entries over two voxel edges: a weaker gradient counts as facing the light
NOT_YET = 1e9  # as FIRST, while a channel is still in its dim outer layer


@inline
def table_entry(optics: Optics, channel: int, level: Lanes) -> Lanes:
    return min(max(multiply_add(level, optics.scales[channel], optics.shifts[channel]), 0.0), TABLE_SIZE - 1)


@inline
def look_up(optics: Optics, channel: int, entry: Lanes) -> Four:
    low, high = two_words_at(optics.tables, to_int(entry + 0.5) << 2, (4 * channel * TABLE_SIZE,))
    return halves(low) + halves(high)


@inline
def lighting(cosine: Lanes, on_face: Lanes) -> tuple[Lanes, Lanes]:
    """The factor on a colour and the highlight to add, under a light at the camera that shines on both sides."""
    square = cosine * cosine
    fourth = square * square
    eighth = fourth * fourth
    lit = multiply_add(cosine, DIFFUSE, AMBIENT)
    return select(on_face, 1.0, lit), select(on_face, 0.0, eighth * eighth * SPECULAR)


@inline
def trace(optics: Optics, channel: int, state: np.ndarray, row: int, entry: Lanes, steps: Lanes, going: Lanes) -> Lanes:
    """Take one sample of opacity tracing. Return where later ones still count."""
    count, smooth, newer = optics.taps.size, splat(0.0), entry
    for tap in range(count):
        place = row + (HISTORY + tap) * WIDTH
        older = load(state, place)
        store(state, place, select(going, newer, older))
        smooth = multiply_add(newer, optics.taps[tap], smooth)
        newer = select(steps == 0.0, entry, older)
    middle, first = steps - count // 2, load(state, row + FIRST * WIDTH)
    first = select(going & (middle >= 0.0) & (smooth > optics.floors[channel]), min(first, middle), first)
    store(state, row + FIRST * WIDTH, first)
    depth, deepest = middle - first, optics.fade.shape[1] - 1
    weight = gather(optics.fade, to_int(min(max(depth, 0.0), deepest)))
    store(state, row, load(state, row) + select(going & (depth >= 0.0), weight * smooth, 0.0))
    return depth < deepest


@inline
def projected(optics: Optics, channel: int, state: np.ndarray, row: int, last: Lanes) -> Four:
    """The colour and opacity of one channel's maximum, mean or traced value. `last` is the ray's last step."""
    entry = load(state, row)
    if optics.mode == MEAN:
        entry = table_entry(optics, channel, entry / (last + 1.0) + optics.floors[channel])
    elif optics.mode == OPACITY:
        depth = min(max(last - load(state, row + FIRST * WIDTH), 0.0), optics.fade.shape[1] - 1)
        entry /= gather(optics.fade, to_int(depth) + optics.fade.shape[1])
    return look_up(optics, channel, min(max(entry, 0.0), TABLE_SIZE - 1))


@inline
def pixel(red: Lanes, green: Lanes, blue: Lanes, alpha: Lanes, normalize: bool) -> Lanes:
    scale = 255.0 / max(max(red, green), max(blue, 1.0)) if normalize else splat(255.0)
    return _byte(red * scale) | (_byte(green * scale) << 8) | (_byte(blue * scale) << 16) | (_byte(alpha * 255.0) << 24)


@inline
def _byte(value: Lanes) -> Lanes:
    return to_int(min(max(value + 0.5, 0.0), 255.0))
