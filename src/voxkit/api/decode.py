"""`voxkit.decode`."""

import numpy as np

from voxkit.core.options import public
from voxkit.core.volume import Volume
from voxkit.runtime.budget import UNBOUNDED, budget
from voxkit.runtime.options import Workers
from voxkit.store.blob import Blob
from voxkit.store.options import Deblock, ReadBpv, Reduce, Zoom
from voxkit.store.source import StoreSource
from voxkit.store.views.selection import select_view


@public
def decode(
    blob: bytes | bytearray | memoryview,
    *,
    bpv: ReadBpv = None,
    reduce: Reduce = 1,
    zoom: Zoom = None,
    deblock: Deblock = False,
    workers: Workers = None,
) -> np.ndarray:
    """The array that `encode` was given.

    Parameters
    ----------
    blob : bytes
        What `encode` returned.

    Returns
    -------
    numpy.ndarray
        With the dtype of the original and, unless `reduce` or `zoom` is given, its shape.

    Examples
    --------
    >>> voxkit.decode(voxkit.encode(np.array([[1, 2], [3, 4]], np.uint8)))
    array([[1, 2],
           [3, 4]], dtype=uint8)
    """
    with budget(workers, UNBOUNDED):
        return np.asarray(Volume(select_view(StoreSource(Blob(blob)), bpv, reduce, zoom, deblock)))
