"""Stored values that fill a slice's corners and measure nothing, as outside a CT's field of view."""

import numpy as np

from voxkit.core.metadata import Metadata


def padding_of(meta: Metadata) -> tuple[float, float] | None:
    """The lowest and the highest of them."""
    ends = meta.extra.get("padding")
    return (min(ends), max(ends)) if ends else None


def is_padding(stored: np.ndarray, padding: tuple[float, float] | None) -> np.ndarray:
    return (stored >= padding[0]) & (stored <= padding[1]) if padding else np.zeros(stored.shape, bool)
