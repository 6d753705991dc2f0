"""The colours of colour maps and of labels."""

import colorsys
import functools

import numpy as np

from voxkit.rendering.prepare.records import TABLE_SIZE
from voxkit.rendering.scene.black_body import black_body


def map_colors(name: str, shares: np.ndarray) -> np.ndarray:
    """(share, 3): a colour map's colours at these shares of its length."""
    if name == "blackbody":
        return black_body(1000 * 6.5**shares) * np.minimum(2.5 * shares, 1)[:, None]
    import matplotlib

    return matplotlib.colormaps[name](shares)[:, :3]


@functools.cache
def label_table() -> np.ndarray:
    """(TABLE_SIZE, 3): entry n is the colour of label n."""
    return np.roll(label_colors(TABLE_SIZE), 1, axis=0)


def label_colors(count: int) -> np.ndarray:
    """Colours of which neighbours differ most: each hue is the golden angle from the last."""
    parts = (
        (0.02 + 0.618034 * i, 0.75 - 0.35 * (0.754878 * i % 1), 1 - 0.25 * (0.56984 * i % 1)) for i in range(count)
    )
    return np.array([colorsys.hsv_to_rgb(hue % 1, saturation, value) for hue, saturation, value in parts])
