"""The five-dimensional `Source`, as which every volume is read inside voxkit."""

import contextlib
import functools
import hashlib
import itertools
import math
import types
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voxkit.core.array_files import is_instance, locations_of
from voxkit.core.errors import UsageError
from voxkit.core.file_stamps import changed
from voxkit.core.geometry import AXES, Box, Shape, box_shape, on_axes, whole, within
from voxkit.core.location import Location, Url
from voxkit.core.lossy_mark import marked, with_mark_of
from voxkit.core.metadata import Metadata


class Resolution(NamedTuple):
    source: "Source"
    factors: Shape  # (z, y, x): how many of the finest voxels one of its voxels stands for


class ValueRanges(NamedTuple):
    """Bounds on the finite stored values in some boxes of one time point."""

    starts: np.ndarray  # (box, 3) as (z, y, x)
    stops: np.ndarray
    channels: slice
    ranges: np.ndarray  # (box, channel, 2)


class Source(ABC):
    """Voxels that are read on demand, from any thread, always as (t, c, z, y, x) in native byte order.

    It tells all that a job needs to know of it, so no job asks for its class.
    """

    serial = False  # reads must come in order, as from a gzip stream, or each uses all threads by itself
    in_memory = False  # reads cost neither time nor memory
    computed = False  # a read computes whole slices in this process, with up to half of the memory
    partial_reads = False  # a part of a chunk costs less than all of it
    slice_files = False  # each slice has a file of its own, and perhaps a size
    checksummed = False  # voxkit wrote it, and each chunk has a checksum
    scratch_bytes = 0  # that a thread holds once it has read
    pyramid_level = 0
    coding: Mapping[str, Any] = types.MappingProxyType({})  # what a store records of its compression
    problems: tuple[str, ...] = ()  # damage to its metadata, which a lenient opening worked round
    omitted: tuple[str, ...] = ()  # what its files hold besides this volume, in words
    bricks: Any = None  # the reader of the bricks behind it, if any; `store.bricks.bricks_of` gives it a type
    reopen: "Callable[[], Source] | None" = None  # small and picklable: opens it again in another process
    url: Url | None = None  # where it lies, if not in `files`
    image_group: Location | None = None  # another tool's OME-Zarr image, if it is all of that at full resolution
    subset: Any = None  # the indices that it takes of the source behind it; `formats.common.subset` has their type

    def __init__(
        self, name: str, shape: Sequence[int], dtype: Any, axes: str, meta: Metadata, files: Sequence[Path] = ()
    ) -> None:
        self.name = name  # for messages
        self.shape: Shape = tuple(map(int, shape))
        self.dtype: np.dtype = np.dtype(dtype).newbyteorder("=")
        if self.dtype.kind in "fc":  # on Windows longdouble is float64, but other libraries do not take it for that
            self.dtype = np.dtype(self.dtype.str)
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

    def slice_size(self, t: int, z: int) -> tuple[int, int]:
        """(height, width), which can differ from the source's only with `slice_files`."""
        return self.shape[3], self.shape[4]

    def slice_file(self, t: int, z: int) -> Path | None:
        return None

    def read_slice(self, t: int, z: int) -> np.ndarray:
        """(c, y, x), at the slice's own size."""
        return self.read((slice(t, t + 1), slice(0, self.shape[1]), slice(z, z + 1), *whole(self.shape[3:])))[0, :, 0]

    def coarser(self) -> "Source | None":
        """The next level of its pyramid, if it has one."""
        return None

    def pyramid(self) -> "Iterator[Source]":
        """Itself, then each coarser level that it stores."""
        level: Source | None = self
        while level:
            yield level
            level = level.coarser()

    def resolutions(self) -> list[Resolution]:
        """Those at which it can be read cheaply, the finest first. Each keeps or halves the axes of the one before."""
        found = [Resolution(self, (1, 1, 1))]
        for coarse in itertools.islice(self.pyramid(), 1, None):
            pairs = list(zip(found[-1].source.shape[2:], coarse.shape[2:], strict=True))
            if not all(new in (old, old // 2, -(-old // 2)) for old, new in pairs):  # tools round either way
                break
            factors = (n * (1 + (new < old)) for n, (old, new) in zip(found[-1].factors, pairs, strict=True))
            found.append(Resolution(coarse, tuple(factors)))
        return found

    def value_ranges(self, time: int) -> Iterable[ValueRanges] | None:
        """Boxes that cover a time point, with bounds on their values, if those are known without reading the voxels."""
        return None

    def identity(self) -> str | None:
        """Text that changes whenever the voxels may have, if that is known without reading them."""
        return None

    def revision(self) -> str | None:
        """Text that tells which state of its files it was opened in. It is the same in every process."""
        return self.identity()

    def require_unchanged(self) -> None:  # noqa: B027
        """Raise if it is closed, or if its files are no longer those that were opened."""

    def close(self) -> None:  # noqa: B027 (most sources hold nothing open)
        """Let go of open files."""

    @property
    def locations(self) -> tuple[Location, ...]:
        """All that it reads, which no output may replace."""
        return (self.url,) if self.url else self.files

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


@contextlib.contextmanager
def unchanging(source: Source) -> Iterator[None]:
    """For a job that reads all of a source: raise at its end if any file has changed, of however many."""
    source.require_unchanged()
    before = source.identity()
    yield
    source.require_unchanged()
    if source.identity() != before:
        raise changed(source.name)


def reopening_same(source: Source) -> Callable[[], Source] | None:
    """Its `reopen`, which then refuses files that have changed since the source was opened."""
    return source.reopen and functools.partial(_reopen_same, source.reopen, _revision_digest(source))


def _revision_digest(source: Source) -> bytes:
    return hashlib.sha256(ascii(source.revision()).encode()).digest()


def _reopen_same(reopen: Callable[[], Source], digest: bytes) -> Source:
    if _revision_digest(source := reopen()) != digest:
        source.close()
        raise changed(source.name)
    return source


def reopening(inner: Source, wrap: Callable[..., Source], *arguments: Any) -> Callable[[], Source] | None:
    """The `reopen` of the source that `wrap(inner, *arguments)` makes."""
    return inner.reopen and functools.partial(_wrap_reopened, inner.reopen, wrap, arguments)


def _wrap_reopened(reopen: Callable[[], Source], wrap: Callable[..., Source], arguments: tuple[Any, ...]) -> Source:
    return wrap(reopen(), *arguments)


class DerivedSource(Source):
    """One whose voxels come from another, and so from that one's files."""

    def __init__(
        self, inner: Source, shape: Sequence[int] | None = None, meta: Metadata | None = None, dtype: Any = None
    ) -> None:
        dtype = inner.dtype if dtype is None else dtype
        meta = with_mark_of(marked(inner.meta, inner.coding), meta or inner.meta)
        super().__init__(inner.name, shape or inner.shape, dtype, inner.axes, meta, inner.files)
        self._inner, self.url = inner, inner.url

    @property
    def locations(self) -> tuple[Location, ...]:
        return self._inner.locations

    def revision(self) -> str | None:
        return self._inner.revision()

    def require_unchanged(self) -> None:
        self._inner.require_unchanged()

    def close(self) -> None:
        self._inner.close()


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

    @property
    def locations(self) -> tuple[Location, ...]:
        return super().locations or locations_of(self._array)

    def __getstate__(self) -> dict[str, Any]:
        """h5py's datasets do not pickle, so their names do."""
        if is_instance(self._array, "h5py", "Dataset") and (files := locations_of(self._array)):
            return vars(self) | {"_array": None, "_dataset": (files[0], self._array.name)}
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if dataset := vars(self).pop("_dataset", None):
            import h5py

            self._array = h5py.File(dataset[0], "r")[dataset[1]]


def chunk_shape_of(array: Any) -> Shape:
    """The chunk of a zarr, h5py or dask array. Dask lists every chunk's size."""
    chunks = getattr(array, "chunks", None) or (1,) * len(array.shape)
    return tuple(max(sizes) if isinstance(sizes, tuple) else sizes for sizes in chunks)
