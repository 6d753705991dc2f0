"""The preset `map`: a statistical map, warm above its threshold and cool below minus that."""

import numpy as np

from voxkit.rendering.prepare.colormaps import map_colors
from voxkit.rendering.scene.look import Look, of_channel

_SHARES = np.linspace(0, 1, 33)
_WARM, _COOL = ((0.9, 0.1, 0.05), (1.0, 0.95, 0.15)), ((0.1, 0.25, 0.95), (0.3, 0.95, 1.0))
_OPACITY = 0.95


def map_range(look: Look, channel: int, values: np.ndarray) -> tuple[float, float]:
    """The least size that shows, and that of the brightest colour."""
    sizes = abs(values[values != 0]) if values.any() else np.ones(1)
    # A map that was thresholded before has a gap around 0, and all of it shows.
    least, most = float(sizes.min()), float(np.quantile(sizes, 0.9999))
    least = least / 2 if least > 0.05 * most else max(float(np.quantile(sizes, 0.9)), 0.4 * most)
    if look.range:
        ends = of_channel(look.range, channel)
        least, most = least if min(ends) < 0 < max(ends) else min(map(abs, ends)), max(map(abs, ends))
    least = max(abs(of_channel(look.threshold, channel, least)), 1e-3 * most)
    return least, most if most > least else 1.5 * least


def map_transfer(look: Look, channel: int, least: float, most: float, two_sided: bool) -> np.ndarray:
    """The rows of the negative side, and as many of the positive one."""
    sizes, sides = least + _SHARES * (most - least), []
    for sign, (dim, bright) in ((-1, _COOL), (1, _WARM)):
        colors = np.outer(1 - _SHARES, dim) + np.outer(_SHARES, bright)
        if look.colormap:
            colors = map_colors(
                of_channel(look.colormap, channel), 0.5 + sign * sizes / most / 2 if two_sided else _SHARES
            )
        elif look.color:
            colors = np.outer(0.6 + 0.4 * _SHARES, of_channel(look.color, channel))
        rows = np.column_stack([sign * sizes, colors, np.full(len(sizes), _OPACITY)])
        clear = [[sign * least * share, *colors[0], 0] for share in (0.9, 0.9999)]
        sides.append(np.vstack([clear, rows])[::sign])
    return np.vstack(sides)
