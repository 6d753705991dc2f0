"""The five-dimensional `Source`, as which every volume is read inside voxkit."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voxkit.core.errors import UsageError, VoxkitError
from voxkit.core.geometry import AXES, Box, Shape, box_shape, on_axes, within
from voxkit.core.location import Location, Url
from voxkit.core.metadata import Metadata


class Source(ABC):
    """Voxels that are read on demand, from any thread, always as (t, c, z, y, x) in native byte order."""

    serial = False  # reads must come in order, as from a gzip stream, or each uses all threads by itself
    in_memory = False  # reads cost neither time nor memory
    reopen: "Callable[[], Source] | None" = None  # opens it again on a worker of a cluster
    scratch_bytes = 0  # bytes of scratch arrays that a thread holds once it has read
    checksummed = False  # it is no store, but voxkit wrote it, and each chunk has a checksum
    request = ""  # how its files were asked to be read, such as which scene
    url: "Url | None" = None  # where it lies, if not in `files`

    def __init__(
        self, name: str, shape: Sequence[int], dtype: Any, axes: str, meta: Metadata, files: Sequence[Path] = ()
    ) -> None:
        self.name = name  # for messages
        self.shape: Shape = tuple(map(int, shape))
        self.dtype: np.dtype = np.dtype(dtype).newbyteorder("=")
        self.axes = "".join(axis for axis in AXES if axis in axes)  # the others have size 1
        self.meta = meta
        self.files = tuple(files)  # every file that is read
        self.chunk_shape: Shape = (1, self.shape[1], 1, *self.shape[3:])  # reading less than this saves no work

    @abstractmethod
    def read(self, box: Box) -> np.ndarray:
        """The voxels of a box that is not empty. The result may be a view: do not write to it."""

    def read_many(self, boxes: Sequence[Box]) -> list[np.ndarray]:
        """The voxels of several boxes that lie near each other, sharing the work between them."""
        around = tuple(
            slice(min(p.start for p in parts), max(p.stop for p in parts)) for parts in zip(*boxes, strict=True)
        )
        voxels = self.read(around)
        return [voxels[within(box, around)] for box in boxes]

    def coarser(self) -> "Source | None":
        """The next level of its pyramid, if it has one."""
        return None

    def close(self) -> None:  # noqa: B027 (most sources hold nothing open)
        """Let go of open files."""

    @property
    def locations(self) -> "tuple[Location, ...]":
        return (self.url,) if self.url else self.files

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class ArraySource(Source):
    """Anything with a shape, a dtype and numpy's slicing, whose axes are named by `order`."""

    def __init__(
        self, name: str, array: Any, order: str, meta: Metadata | None = None, files: Sequence[Path] = ()
    ) -> None:
        if len(order) != len(array.shape) or len(set(order) & set(AXES)) != len(order):
            raise UsageError(f"{name}: axes {order!r} do not fit its shape {array.shape}; give one of tczyx to each")
        shape = [array.shape[order.index(axis)] if axis in order else 1 for axis in AXES]
        super().__init__(name, shape, array.dtype, order, meta or Metadata(), files)
        self._array, self._order = array, order
        self.serial = getattr(array, "sequential", False) is True
        self.in_memory = isinstance(array, np.ndarray) and array.dtype.isnative
        chunk_shape = dict(zip(order, chunk_shape_of(array), strict=True))
        self.chunk_shape = tuple(
            max(1, min(size, chunk_shape.get(axis, 1))) for axis, size in zip(AXES, self.shape, strict=True)
        )

    def read(self, box: Box) -> np.ndarray:
        part = np.asarray(self._array[on_axes(box, self._order)], self.dtype)
        return part.transpose([self._order.index(axis) for axis in self.axes]).reshape(box_shape(box))


def chunk_shape_of(array: Any) -> Shape:
    """The chunk of a zarr, h5py or dask array. Dask lists every chunk's size."""
    chunks = getattr(array, "chunks", None) or (1,) * len(array.shape)
    return tuple(max(sizes) if isinstance(sizes, tuple) else sizes for sizes in chunks)


def require_image(source: Source, verb: str) -> None:
    if not source.axes.endswith("yx") or 0 in source.shape:
        raise VoxkitError(f"{source.name} holds no image to {verb}; it needs a y and an x axis, and at least one voxel")


def require_real_image(source: Source, verb: str) -> None:
    require_image(source, verb)
    if source.dtype.kind not in "biuf" or source.dtype.itemsize > 8:
        raise VoxkitError(f"{source.name} holds {source.dtype} values; convert them to integers or floats")


def require_storable(source: Source, option: str, value: float | None) -> None:
    if value is None:
        return
    with np.errstate(invalid="ignore", over="ignore"):
        stored = np.array(float(value)).astype(source.dtype).item() if isinstance(value, numbers.Real) else None
    if stored is None or not (stored == value or (source.dtype.kind == "f" and not math.isinf(stored))):
        raise UsageError(
            f"{option} cannot be {value!r}; give a value that the {source.dtype} of {source.name} can hold"
        )


class Resolution(NamedTuple):
    source: Source
    factors: Shape  # (z, y, x): how many of the finest voxels one of its voxels stands for
    store: Any  # the level whose bricks are behind it
    reduction: int = 1  # of the decoding of those bricks
