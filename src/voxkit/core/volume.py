"""Volumes. Inside voxkit every volume is a five-dimensional `Source`; users see it through a `Volume`."""

import dataclasses
import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from voxkit.core.errors import UsageError

if TYPE_CHECKING:  # kernels are compiled again whenever a module that they import changes
    from voxkit.core.location import Place, Url

AXES = "tczyx"
Shape: TypeAlias = tuple[int, ...]
Box: TypeAlias = tuple[slice, ...]  # one slice for each axis, with start and stop given and no step

_PIECE_BYTES = 1 << 26  # read at once for a slicing with steps


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def box_shape(box: Box) -> Shape:
    return tuple(part.stop - part.start for part in box)


def overlap(first: Box, second: Box) -> Box:
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))


def within(box: Box, outer: Box) -> Box:
    """`box`, counted from the corner of `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True))


def tiles(shape: Sequence[int], tile: Sequence[int], box: Box | None = None) -> Iterator[tuple[Shape, Box]]:
    """The index and box of each `tile` of an array of `shape` that touches `box`, in C order."""
    spans = [
        [(i, slice(i * step, min(size, (i + 1) * step))) for i in range(part.start // step, -(-part.stop // step))]
        for size, step, part in zip(shape, tile, box or whole(shape), strict=True)
    ]
    for combination in itertools.product(*spans):
        yield tuple(index for index, _ in combination), tuple(part for _, part in combination)


def tile_counts(shape: Sequence[int], tile: Sequence[int]) -> Shape:
    return tuple(-(-size // step) for size, step in zip(shape, tile, strict=True))


def tile_box(shape: Sequence[int], tile: Sequence[int], index: Sequence[int]) -> Box:
    return tuple(slice(i * step, min(size, (i + 1) * step)) for i, step, size in zip(index, tile, shape, strict=True))


def describe_box(box: Box, axes: str) -> str:
    return ", ".join(f"{axis} {part.start}:{part.stop}" for axis, part in zip(AXES, box, strict=True) if axis in axes)


def on_axes(values: Sequence[Any], axes: str) -> tuple[Any, ...]:
    """Of five values, those that belong to `axes`."""
    return tuple(values[AXES.index(axis)] for axis in axes)


@dataclasses.dataclass(frozen=True)
class Channel:
    name: str = ""
    color: tuple[float, ...] | None = None  # red, green and blue, from 0 to 1


@dataclasses.dataclass(frozen=True)
class Metadata:
    """All that travels with the voxels. Every field can be written as JSON."""

    spacing: dict[str, float] = dataclasses.field(default_factory=dict)  # by axis, where the file gives it
    units: dict[str, str] = dataclasses.field(default_factory=dict)  # by axis, as OME-Zarr names them
    affine: list[list[float]] | None = None  # 4×4, from the indices (x, y, z, 1) to right, anterior, superior
    channels: tuple[Channel, ...] = ()
    rgb: bool = False  # the channels are red, green, blue and perhaps alpha
    slope: float = 1.0  # measured value = slope × stored value + intercept
    intercept: float = 0.0
    slice_scaling: list[list[float]] | None = None  # [slope, intercept] of slice t × depth + z, where they differ
    positions: list[list[float]] | None = None  # where each z's first voxel lies, if slices are uneven or tilted
    extra: dict[str, Any] = dataclasses.field(default_factory=dict)  # by format: what only its writer needs

    def to_json(self) -> dict[str, Any]:
        defaults = dataclasses.asdict(Metadata())
        return {name: value for name, value in dataclasses.asdict(self).items() if value != defaults[name]}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Metadata":
        channels = tuple(Channel(c["name"], c["color"] and tuple(c["color"])) for c in fields.get("channels", ()))
        return cls(**{**fields, "channels": channels})


class Source(ABC):
    """Voxels that are read on demand, from any thread, always as (t, c, z, y, x) in native byte order."""

    serial = False  # reads must come in order, as from a gzip stream, or each uses all threads by itself
    in_memory = False  # reads cost neither time nor memory
    recipe: "Callable[[], Source] | None" = None  # opens it again on a worker of a cluster
    decoding_need = 0  # bytes of scratch arrays that a thread holds once it has read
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
        self.grain: Shape = (1, self.shape[1], 1, *self.shape[3:])  # reading less than this saves no work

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
    def places(self) -> "tuple[Place, ...]":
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
        grain = dict(zip(order, grain_of(array), strict=True))
        self.grain = tuple(max(1, min(size, grain.get(axis, 1))) for axis, size in zip(AXES, self.shape, strict=True))

    def read(self, box: Box) -> np.ndarray:
        part = np.asarray(self._array[on_axes(box, self._order)], self.dtype)
        return part.transpose([self._order.index(axis) for axis in self.axes]).reshape(box_shape(box))


def grain_of(array: Any) -> Shape:
    """The chunk of a zarr, h5py or dask array. Dask lists every chunk's size."""
    chunks = getattr(array, "chunks", None) or (1,) * len(array.shape)
    return tuple(max(sizes) if isinstance(sizes, tuple) else sizes for sizes in chunks)


def default_axes(name: str, dimensions: int) -> str:
    if not 1 <= dimensions <= len(AXES):
        raise UsageError(f"{name} has {dimensions} dimensions; reshape it to between 1 and 5, in the order tczyx")
    return AXES[-dimensions:]


class Volume:
    """A lazy array with named axes. Nothing is read until it is sliced or given to `numpy.asarray`.

    `voxkit.open` makes one. Slicing takes integers, slices and `...`, and returns stored values, never rescaled.
    """

    def __init__(self, source: Source) -> None:
        self._source = source

    @property
    def axes(self) -> str:
        """Those of "tczyx" that the volume has, in that order. RGB is a `c` axis."""
        return self._source.axes

    @property
    def shape(self) -> Shape:
        return on_axes(self._source.shape, self.axes)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def dtype(self) -> np.dtype:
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

    def __getitem__(self, key: Any) -> Any:
        picks = dict(zip(self.axes, _ranges(key, self.shape), strict=True))
        spans = [_as_range(picks.get(axis, 0)) for axis in AXES]
        if not all(spans):
            return np.empty([len(pick) for pick in picks.values() if isinstance(pick, range)], self.dtype)
        voxels = _read_picks(self._source, [span if span.step > 0 else span[::-1] for span in spans])
        ordered = voxels[tuple(slice(None, None, 1 if span.step > 0 else -1) for span in spans)]
        return ordered[tuple(slice(None) if isinstance(picks.get(axis), range) else 0 for axis in AXES)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a Volume cannot become an array without a copy")
        return np.asarray(self[...], dtype)

    def close(self) -> None:
        """Close the files behind the volume. A `with` block does it too."""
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


def _read_picks(source: Source, spans: Sequence[range]) -> np.ndarray:
    """A new array of the voxels at these rising indices. With steps, only a piece of what lies between is held."""

    def read(parts: Sequence[range]) -> np.ndarray:
        return source.read(tuple(slice(part[0], part[-1] + 1) for part in parts))

    if all(span.step == 1 for span in spans):
        voxels = read(spans)
        return voxels if voxels.flags.owndata and voxels.flags.writeable else voxels.copy()
    piece = list(source.grain)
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
