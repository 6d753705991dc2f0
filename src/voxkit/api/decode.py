"""`voxkit.decode`."""

import numpy as np

from voxkit.core.volume import Volume
from voxkit.store.blob import Blob
from voxkit.store.source import StoreSource
from voxkit.store.views.selection import select_view


def decode(
    blob: bytes | bytearray | memoryview,
    *,
    bpv: float | None = None,
    reduce: int = 1,
    zoom: float | None = None,
    deblock: bool = False,
    workers: int | None = None,
) -> np.ndarray:
    """The array that `encode` was given. The options are those of `decompress`."""
    return np.asarray(Volume(select_view(StoreSource(Blob(blob), workers=workers), bpv, reduce, zoom, deblock)))
