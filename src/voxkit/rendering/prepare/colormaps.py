"""The colours of colour maps."""

import numpy as np

from voxkit.rendering.scene.black_body import black_body


def map_colors(name: str, shares: np.ndarray) -> np.ndarray:
    """(share, 3): a colour map's colours at these shares of its length."""
    if name == "blackbody":
        return black_body(1000 * 6.5**shares) * np.minimum(2.5 * shares, 1)[:, None]
    import matplotlib

    return matplotlib.colormaps[name](shares)[:, :3]
