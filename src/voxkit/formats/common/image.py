"""One image whose header has been read, and turning it upright."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.core.metadata import Metadata

ORIENTATION = 274  # the tag, in TIFF and EXIF alike


@dataclasses.dataclass(frozen=True)
class PixelLayout:
    height: int
    width: int
    samples: int
    dtype: np.dtype
    alpha: bool = False  # the last sample is opacity
    rgb: bool = False
    inverted: bool = False  # low values are shown white


@dataclasses.dataclass(frozen=True)
class LazyImage:
    layout: PixelLayout
    read: Callable[[], np.ndarray]  # (y, x, samples)


class StackError(VoxkitError):
    """A file that was taken for one slice holds more."""


def turned_metadata(meta: Metadata, orientation: Any) -> Metadata:
    """Where `upright` swaps y and x, their steps and units go with them."""
    if orientation not in range(5, 9):
        return meta
    other = {"y": "x", "x": "y"}
    spacing = {other.get(axis, axis): step for axis, step in meta.spacing.items()}
    return dataclasses.replace(meta, spacing=spacing, units={other.get(a, a): unit for a, unit in meta.units.items()})


def upright(layout: PixelLayout, read: Callable[[], np.ndarray], orientation: Any) -> LazyImage:
    if orientation not in range(2, 9):
        return LazyImage(layout, read)

    def turn() -> np.ndarray:
        pixels = read().swapaxes(0, 1) if orientation > 4 else read()
        return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]

    turned = dataclasses.replace(layout, height=layout.width, width=layout.height)
    return LazyImage(turned if orientation > 4 else layout, turn)
