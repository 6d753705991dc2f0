"""What the layers add to a ray: over the segment between two samples, and on a cut face.

The value is taken to change evenly along a segment, and the transfer function is integrated over that change. So a thin
surface counts in full wherever it lies between the samples, which is what keeps rings away.
"""

from typing import TypeAlias

import numpy as np

from voxkit.kernels.gather import two_words_at
from voxkit.kernels.jit import inline
from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import (
    Lanes,
    any_lane,
    float_from_bits,
    load,
    multiply_add,
    select,
    splat,
    store,
    to_float,
    to_int,
)
from voxkit.rendering.cpu.interpolation import Four, Triple, eased, gradient_at, halves, tricubic, trilinear
from voxkit.rendering.cpu.modes import FULL
from voxkit.rendering.cpu.records import PAGE, Pages, Rays, slot_side
from voxkit.rendering.cpu.surfaces import label_entry, shade
from voxkit.rendering.prepare import layer_records as columns
from voxkit.rendering.prepare.layer_records import LayerOptics, Light
from voxkit.rendering.prepare.records import CUBIC, LINEAR, NEAREST, TABLE_SIZE

SIDE = slot_side(1)
# A field's rows of `Rays.state`: the last sample's table entry, the integral up to it, and the light so far.
_INTEGRAL, _WEIGHT, _FACTOR, _HIGHLIGHT, _GRADIENT = range(WIDTH, 6 * WIDTH, WIDTH)
FIELD_ROWS = 8

Slot: TypeAlias = tuple[Lanes, Triple]  # the index of its page's first voxel in the cache, and that voxel's (z, y, x)
Spot: TypeAlias = tuple[Lanes, Triple]  # `at` and `fractions`, as in interpolation.py
# None for a single field with linear interpolation. numba then compiles only that case: sooner, and to a leaner loop.
General: TypeAlias = bool | None


@inline
def _count(optics: LayerOptics, general: General) -> int:
    return 1 if general is None else optics.fields.shape[0]


@inline
def _column(optics: LayerOptics, field: int, column: int, general: General, usual: int) -> int:
    return usual if general is None else optics.fields[field, column]


@inline
def locate(slot: Slot, point: Triple) -> Spot:
    first, (z, y, x) = slot
    iz, iy, ix = to_int(point[0]), to_int(point[1]), to_int(point[2])
    fractions = point[0] - to_float(iz), point[1] - to_float(iy), point[2] - to_float(ix)
    return first + ((iz - z) * SIDE + iy - y) * SIDE + ix - x, fractions


@inline
def _within(position: Lanes, corner: Lanes, size: int) -> Lanes:
    low = to_float(corner)
    return min(max(position, select(corner > 0, low + 1.0, 0.0)), min(low + (PAGE + 0.95), size - 1))


@inline
def _back(pages: Pages, slot: Slot, point: Triple, step: Triple, steps: Lanes) -> Triple:
    """The point so many steps earlier, or the nearest that the same slot holds."""
    z = _within(point[0] - step[0] * steps, slot[1][0], pages.size[0])
    y = _within(point[1] - step[1] * steps, slot[1][1], pages.size[1])
    return z, y, _within(point[2] - step[2] * steps, slot[1][2], pages.size[2])


@inline
def _level(pages: Pages, optics: LayerOptics, field: int, spot: Spot, general: General) -> Lanes:
    at, weights = spot[0] + optics.fields[field, columns.VALUES] * SIDE**3, spot[1]
    if general is not None:
        how = optics.fields[field, columns.INTERPOLATION]
        if how == CUBIC:
            return tricubic(pages.levels, at, SIDE, pages.paired, weights)
        if how != LINEAR:
            weights = eased(weights[0], how), eased(weights[1], how), eased(weights[2], how)
    return trilinear(pages.levels, at, SIDE, pages.paired, weights)


@inline
def _entry(optics: LayerOptics, field: int, level: Lanes) -> Lanes:
    """Not clipped to the table. Entry i reaches from i to i + 1."""
    return multiply_add(level, optics.maps[field, columns.SCALE], optics.maps[field, columns.SHIFT]) + 0.5


@inline
def _index(entry: Lanes) -> Lanes:
    return to_int(min(max(entry, 0.0), TABLE_SIZE - 1))


@inline
def _integral(optics: LayerOptics, field: int, entry: Lanes) -> tuple[Lanes, Lanes]:
    """The sum of the optical depths up to an entry, and the depth at it."""
    index = _index(entry)
    low, high = two_words_at(optics.integrals, index, (field * (TABLE_SIZE + 1),))
    depth = float_from_bits(high) - float_from_bits(low)
    return multiply_add(depth, entry - to_float(index), float_from_bits(low)), depth


@inline
def _color(table: np.ndarray, field: int, entry: Lanes) -> Four:
    low, high = two_words_at(table, _index(entry) << 2, (4 * field * TABLE_SIZE,))
    return halves(low) + halves(high)


@inline
def _label(pages: Pages, optics: LayerOptics, field: int, spot: Spot) -> Lanes:
    return label_entry(pages.levels, spot[0] + optics.fields[field, columns.LABELS] * SIDE**3, SIDE, spot[1])


@inline
def _absorbed(depth: Lanes) -> Lanes:
    """1 - exp(-depth), to within 0.001."""
    x = depth * 0.25
    root = 1.0 / multiply_add(multiply_add(multiply_add(x, 1 / 6, 0.5), x, 1.0), x, 1.0)
    square = root * root
    return 1.0 - square * square


@inline
def _nothing() -> Four:
    return splat(0.0), splat(0.0), splat(0.0), splat(0.0)


@inline
def _joined(layer: Four, color: Four, opacity: Lanes, true_color: int) -> Four:
    """With one more of its channels. Those of a photograph are scaled by their joint opacity later."""
    share = splat(1 / FULL) if true_color else opacity * (1 / FULL)
    red, green = multiply_add(color[0], share, layer[0]), multiply_add(color[1], share, layer[1])
    return red, green, multiply_add(color[2], share, layer[2]), multiply_add(1.0 - layer[3], opacity, layer[3])


@inline
def over(front: Four, back: Four) -> Four:
    through = 1.0 - front[3]
    red, green = multiply_add(back[0], through, front[0]), multiply_add(back[1], through, front[1])
    return red, green, multiply_add(back[2], through, front[2]), multiply_add(back[3], through, front[3])


@inline
def _lit(layer: Four, lit: Lanes, gleam: Lanes, true_color: int) -> Four:
    lit, gleam = lit * layer[3] if true_color else lit, gleam * layer[3]
    red, green = multiply_add(layer[0], lit, gleam), multiply_add(layer[1], lit, gleam)
    return red, green, multiply_add(layer[2], lit, gleam), layer[3]


@inline
def _light_so_far(
    pages: Pages,
    optics: LayerOptics,
    light: Light,
    rays: Rays,
    field: int,
    own: int,
    place: Triple,
    spot: Spot,
    share: Lanes,
    begun: Lanes,
) -> tuple[Lanes, Lanes]:
    """The factor and the highlight under the mean gradient of the matter so far, in which this place has a `share`.

    A sample's own gradient turns over in the middle of a thin bright layer, such as skin, and would draw rings there.
    """
    state, row = rays.state, own + _GRADIENT
    z, y = select(begun, load(state, row), 0.0), select(begun, load(state, row + WIDTH), 0.0)
    x = select(begun, load(state, row + 2 * WIDTH), 0.0)
    if optics.fields[field, columns.SHADED]:
        at = spot[0] + optics.fields[field, columns.SHAPE] * SIDE**3
        gz, gy, gx = gradient_at(pages.levels, at, SIDE, pages.paired, spot[1])
        z, y, x = multiply_add(gz - z, share, z), multiply_add(gy - y, share, y), multiply_add(gx - x, share, x)
    store(state, row, z)
    store(state, row + WIDTH, y)
    store(state, row + 2 * WIDTH, x)
    return shade(light, rays.to_view, place, (z, y, x), optics.maps[field, columns.SHAPE_SCALE])


@inline
def _keep(state: np.ndarray, row: int, where: Lanes, values: Lanes) -> None:
    store(state, row, select(where, values, load(state, row)))


@inline
def segment(
    pages: Pages,
    optics: LayerOptics,
    light: Light,
    rays: Rays,
    row: int,
    slot: Slot,
    point: Triple,
    step: Triple,
    length: Lanes,
    layers: Lanes,
    sampling: Lanes,
    known: Lanes,
    clear: Lanes,
    general: General,
) -> tuple[Four, Lanes]:
    """The colour of the `length` before `point`, which lies in these `layers`; and where the point itself shows.

    The fields' rows of the state begin at `row`. Where they are not `known`, the ray has leapt to this point.
    `clear` is the share of light that comes through what lies before.
    """
    spot, total, layer, shows, state = locate(slot, point), _nothing(), _nothing(), splat(False), rays.state
    matter, lit, gleam, found = splat(0.0), splat(0.0), splat(0.0), False
    for field in range(_count(optics, general)):
        own, true_color = row + field * FIELD_ROWS * WIDTH, _column(optics, field, columns.TRUE_COLOR, general, 0)
        low, high = optics.maps[field, columns.FIRST_SHOWN], optics.maps[field, columns.LAST_SHOWN]
        entry = _entry(optics, field, _level(pages, optics, field, spot, general))
        earlier = select(known, load(state, own), entry)
        _keep(state, own, sampling, entry)
        if low > 0 and not true_color and not any_lane(sampling & (max(entry, earlier) >= low)):  # all clear
            _keep(state, own + _INTEGRAL, sampling, splat(0.0))
            _keep(state, own + _WEIGHT, sampling, splat(0.0))
        else:
            (integral, depth), earlier_integral = _integral(optics, field, entry), load(state, own + _INTEGRAL)
            _keep(state, own + _INTEGRAL, sampling, integral)
            inside = sampling & ((layers & optics.fields[field, columns.LAYER_BIT]) != 0)
            shows, lost = shows | (depth > 0.0), inside & ~known & (depth > 0.0)
            if any_lane(lost):
                level = _level(pages, optics, field, locate(slot, _back(pages, slot, point, step, length)), general)
                earlier = select(lost, _entry(optics, field, level), earlier)
                earlier_integral = select(lost, _integral(optics, field, earlier)[0], earlier_integral)
            if _column(optics, field, columns.INTERPOLATION, general, LINEAR) == NEAREST:
                earlier = entry
            changes = (abs(entry - earlier) > 1.0) & (_index(entry) != _index(earlier))
            per_change = 1.0 / (entry - earlier)
            depth = select(changes, (integral - earlier_integral) * per_change, depth)
            depth = select(inside, max(depth, 0.0) * length, 0.0)
            # Colour and light are those of where the segment absorbs: the more it does, the nearer to its front.
            front, share = min(max(earlier, low), high), 1.0 / multiply_add(depth, 0.5, 2.0)
            middle = multiply_add(min(max(entry, low), high) - front, share, front)
            back = (1.0 - min(max(select(changes, (middle - earlier) * per_change, share), 0.0), 1.0)) * length
            if optics.fields[field, columns.LABELS] >= 0:
                middle = _label(pages, optics, field, locate(slot, _back(pages, slot, point, step, back)))
                depth = select(middle > 0.0, depth, 0.0)
            opacity, found = _absorbed(depth), True
            layer = _joined(layer, _color(optics.colors, field, middle), opacity, true_color)
            factor, highlight = splat(1.0), splat(0.0)
            if optics.fields[field, columns.SHADED] or light.soft:
                weight = select(known & (depth > 0.0), load(state, own + _WEIGHT) * (1.0 - optics.fading * length), 0.0)
                added, least = opacity * clear * clear, optics.negligible
                share = max(added / (weight + added + 1e-30) - least, 0.0) * (1.0 / (1.0 - least))
                if any_lane(share > 0.0):  # deeper in what is opaque, the light of its surface serves
                    place, begun = _back(pages, slot, point, step, back), select(sampling, weight, 1.0) > 0.0
                    factor, highlight = _light_so_far(
                        pages, optics, light, rays, field, own, place, locate(slot, place), share, begun
                    )
                    _keep(state, own + _FACTOR, share > 0.0, factor)
                    _keep(state, own + _HIGHLIGHT, share > 0.0, highlight)
                _keep(state, own + _WEIGHT, sampling, weight + added)
                factor = select(opacity > 0.0, load(state, own + _FACTOR), 0.0)
                highlight = select(opacity > 0.0, load(state, own + _HIGHLIGHT), 0.0)
            matter, lit = matter + opacity, multiply_add(opacity, factor, lit)
            gleam = multiply_add(opacity, highlight, gleam)
        if found and _column(optics, field, columns.ENDS_LAYER, general, 1):
            each = 1.0 / max(matter, 1e-20)
            total = over(_lit(layer, lit * each, gleam * each, true_color), total)
            layer, matter, lit, gleam, found = _nothing(), splat(0.0), splat(0.0), splat(0.0), False
    return total, shows


@inline
def face(pages: Pages, optics: LayerOptics, spot: Spot, layers: Lanes, general: General) -> Four:
    """The unshaded values of the `layers` that are cut here. Each later one lies over the others."""
    total, layer = _nothing(), _nothing()
    for field in range(_count(optics, general)):
        scale, shift = optics.maps[field, columns.FACE_SCALE], optics.maps[field, columns.FACE_SHIFT]
        color = _color(
            optics.faces, field, multiply_add(_level(pages, optics, field, spot, general), scale, shift) + 0.5
        )
        opacity = select((layers & optics.fields[field, columns.LAYER_BIT]) != 0, color[3] * (1 / FULL), 0.0)
        if optics.fields[field, columns.LABELS] >= 0:
            entry = _label(pages, optics, field, spot)
            color, opacity = _color(optics.colors, field, entry), select(entry > 0.0, opacity, 0.0)
        true_color = _column(optics, field, columns.TRUE_COLOR, general, 0)
        layer = _joined(layer, color, opacity, true_color)
        if _column(optics, field, columns.ENDS_LAYER, general, 1):
            total, layer = over(_lit(layer, splat(1.0), splat(0.0), true_color), total), _nothing()
    return total
