"""The `Volume`: a lazy array with named axes, through which users see a `Source`."""

import itertools
import math
import operator
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import EllipsisType
from typing import TYPE_CHECKING, Any, SupportsIndex, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from voxkit.core.errors import VoxkitWarning
from voxkit.core.geometry import AXES, Shape, on_axes
from voxkit.core.metadata import Channel
from voxkit.core.source import Source, reopening_same

if TYPE_CHECKING:
    import dask.array
    import xarray

Index: TypeAlias = SupportsIndex | slice | EllipsisType
_PIECE_BYTES = 1 << 26  # read at once for a slicing with steps
_reopening: dict[int, Any] = {}  # a lock for each process, since one that is held at a fork stays held


class Volume:
    """A lazy array with named axes. Nothing is read until it is sliced or given to `numpy.asarray`.

    `voxkit.open` makes one. Slicing takes integers, slices and `...`, and returns stored values, never rescaled.
    Threads may share it. It pickles, and in another process it opens its files again.

    Examples
    --------
    >>> volume = voxkit.datasets.cells((16, 48, 48))
    >>> volume.axes, volume.size, volume.nbytes
    ('czyx', 73728, 147456)
    >>> volume[0, 8].shape
    (48, 48)
    """

    def __init__(self, source: Source) -> None:
        self._sources = {os.getpid(): source}

    @property
    def _source(self) -> Source:
        """A forked process opens the files anew: it shares file offsets with its parent, and inherits held locks."""
        if (process := os.getpid()) not in self._sources:
            inherited = [*self._sources.values()][-1]
            inherited.require_unchanged()
            reopen = reopening_same(inherited)
            self._sources.setdefault(process, _quietly(reopen) if reopen else inherited)
        return self._sources[process]

    def __reduce__(self) -> tuple[Any, ...]:
        self._source.require_unchanged()
        reopen = reopening_same(self._source)
        return (_unpickled, (reopen,)) if reopen else (Volume, (self._source,))

    @property
    def axes(self) -> str:
        """Those of "tczyx" that the volume has, in that order. RGB is a `c` axis."""
        return self._source.axes

    @property
    def shape(self) -> Shape:
        """The size along each of `axes`."""
        return on_axes(self._source.shape, self.axes)

    @property
    def size(self) -> int:
        """The number of voxels, in all channels and time points."""
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        """The bytes that all its voxels take in memory."""
        return self._source.nbytes

    @property
    def chunks(self) -> Shape:
        """The shape of the pieces in which it is stored, such as bricks, slices or rows. Read whole ones."""
        return on_axes(self._source.shape if self._source.in_memory else self._source.chunk_shape, self.axes)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.axes)

    @property
    def dtype(self) -> np.dtype:
        """The type of the stored values, in native byte order."""
        return self._source.dtype

    @property
    def spacing(self) -> dict[str, float]:
        """The step along each axis in space, 1.0 where the file gives none, and along time where it gives one."""
        known = self._source.meta.spacing
        return {axis: known.get(axis, 1.0) for axis in self.axes if axis in "zyx" or axis in known}

    @property
    def units(self) -> dict[str, str]:
        """The unit of each step that has one, such as "micrometer" or "second"."""
        return {axis: unit for axis, unit in self._source.meta.units.items() if axis in self.axes}

    @property
    def affine(self) -> np.ndarray | None:
        """4×4, from the indices (x, y, z, 1) to right, anterior and superior, where the file gives an orientation."""
        affine = self._source.meta.affine
        return None if affine is None else np.array(affine)

    @property
    def channels(self) -> tuple[Channel, ...]:
        """The `name` and `color` of each channel, or nothing where the file describes none."""
        return self._source.meta.channels

    @property
    def positions(self) -> np.ndarray | None:
        """(slices, 3): each slice's first voxel in the space of `affine`, where slices are uneven or tilted."""
        positions = self._source.meta.positions
        return None if positions is None else np.array(positions)

    @property
    def slope(self) -> float | np.ndarray:
        """The measured value is `slope` × the stored value + `intercept`.

        Where slices differ, both are arrays that broadcast against the volume.
        """
        return self._scaling(0, self._source.meta.slope)

    @property
    def intercept(self) -> float | np.ndarray:
        """See `slope`."""
        return self._scaling(1, self._source.meta.intercept)

    def _scaling(self, column: int, uniform: float) -> float | np.ndarray:
        if (pairs := self._source.meta.slice_scaling) is None:
            return uniform
        return np.array(pairs)[:, column].reshape(
            [n if a in "tz" else 1 for a, n in zip(self.axes, self.shape, strict=True)]
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Index | tuple[Index, ...]) -> np.ndarray:
        picks = dict(zip(self.axes, _ranges(key, self.shape), strict=True))
        spans = [_as_range(picks.get(axis, 0)) for axis in AXES]
        if not all(spans):
            return np.empty([len(pick) for pick in picks.values() if isinstance(pick, range)], self.dtype)
        voxels = _read_picks(self._source, [span if span.step > 0 else span[::-1] for span in spans])
        ordered = voxels[tuple(slice(None, None, 1 if span.step > 0 else -1) for span in spans)]
        return ordered[tuple(slice(None) if isinstance(picks.get(axis), range) else 0 for axis in AXES)]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a Volume cannot become an array without a copy")
        return np.asarray(self[...], dtype)

    def to_dask(self) -> "dask.array.Array":
        """The stored values as a lazy dask array. Keep the volume open until it is computed.

        Returns
        -------
        dask.array.Array
            Its chunks are `chunks`. Where a file is kept in rows, they are slices.

        Examples
        --------
        >>> volume = voxkit.open(np.arange(24).reshape(2, 3, 4))
        >>> int(volume.to_dask().max().compute())
        23
        """
        from voxkit.core.lazy_arrays import as_dask

        return as_dask(self, self._source)

    def to_xarray(self) -> "xarray.DataArray":
        """`to_dask` with named dimensions and physical coordinates. `voxkit.open` takes it back, or any part of it.

        Returns
        -------
        xarray.DataArray
            Its dimensions are `axes`. A coordinate is the centre of a voxel, in the attribute `units`, or a channel's
            name. The values are the stored ones; `xarray.decode_cf` applies `scale_factor` and `add_offset`.

        Examples
        --------
        >>> volume = voxkit.open(np.zeros((3, 8, 8), np.uint16), spacing=(2, 0.5, 0.5), unit="um")
        >>> array = volume.to_xarray()
        >>> array.z.values.tolist(), array.z.units
        ([0.0, 2.0, 4.0], 'micrometer')
        """
        from voxkit.core.lazy_arrays import as_xarray

        return as_xarray(self.to_dask(), self._source)

    def close(self) -> None:
        """Close the files behind the volume, after which it cannot be read. A `with` block does it too."""
        self._source.close()

    def __enter__(self) -> "Volume":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        sizes = " ".join(f"{axis}={size}" for axis, size in zip(self.axes, self.shape, strict=True))
        return f"<Volume {self._source.name}: {sizes}, {self.dtype}>"

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        from voxkit.core.notebook import summary_html

        return summary_html(self._source)


def _quietly(reopen: Callable[[], Source]) -> Source:
    """Its warnings were given when it was first opened."""
    lock = _reopening.setdefault(os.getpid(), threading.RLock())
    with lock, warnings.catch_warnings(action="ignore", category=VoxkitWarning):
        return reopen()


def _unpickled(reopen: Callable[[], Source]) -> Volume:
    return Volume(_quietly(reopen))


def _read_picks(source: Source, spans: Sequence[range]) -> np.ndarray:
    """A new array of the voxels at these rising indices. With steps, only a piece of what lies between is held."""

    def read(parts: Sequence[range]) -> np.ndarray:
        return source.read(tuple(slice(part[0], part[-1] + 1) for part in parts))

    if all(span.step == 1 for span in spans):
        voxels = read(spans)
        return voxels if voxels.flags.owndata and voxels.flags.writeable else voxels.copy()
    piece = list(source.chunk_shape)
    for axis in reversed(range(len(AXES))):
        if AXES[axis] in "yx" or spans[axis].step <= piece[axis]:  # else whole slices can be passed over
            room = max(1, _PIECE_BYTES // (math.prod(piece) * source.dtype.itemsize))
            piece[axis] *= min(room, -(-source.shape[axis] // piece[axis]))
    out = np.empty([len(span) for span in spans], source.dtype)
    for box in itertools.product(*map(_runs_by_piece, spans, piece)):
        parts = [span[run] for span, run in zip(spans, box, strict=True)]
        out[box] = read(parts)[tuple(slice(None, None, span.step) for span in spans)]
    return out


def _runs_by_piece(span: range, size: int) -> Iterator[slice]:
    """The runs of `span` whose indices lie in one piece, where pieces of `size` tile the axis."""
    start = 0
    while start < len(span):
        stop = start + len(range(span[start], (span[start] // size + 1) * size, span.step))
        yield slice(start, stop)
        start = stop


def _as_range(pick: int | range) -> range:
    return pick if isinstance(pick, range) else range(pick, pick + 1)


def _ranges(key: Any, shape: Shape) -> list[int | range]:
    parts = list(key) if isinstance(key, tuple) else [key]
    at = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
    del parts[at : at + 1]
    if len(parts) > len(shape):
        raise IndexError(f"{len(parts)} indices for a volume of {len(shape)} axes")
    parts[at:at] = [slice(None)] * (len(shape) - len(parts))
    picks: list[int | range] = []
    for part, size in zip(parts, shape, strict=True):
        if isinstance(part, slice):
            picks.append(range(size)[part])
        elif isinstance(part, bool) or not isinstance(part, int | np.integer):
            raise IndexError("a Volume takes integers, slices and one ...; for more, slice numpy.asarray(volume)")
        elif not -size <= part < size:
            raise IndexError(f"index {part} is outside an axis of size {size}")
        else:
            picks.append(operator.index(part) % size)
    return picks
