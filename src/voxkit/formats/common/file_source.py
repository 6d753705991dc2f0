"""From a file's array, in the file's own order, to a `Source`. Every reader ends here.

A reader letters each axis with one of `tczyx`, or with `s` for the samples of a colour pixel, `p` for stage positions
and the like (one is chosen), or `?` where the file does not say.
"""

import dataclasses
import math
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.core.errors import DamageError, UsageError, VoxkitError, option, warn
from voxkit.core.file_stamps import FileStamps, closed, stamp
from voxkit.core.geometry import AXES, Box, Shape, box_shape, describe_box
from voxkit.core.location import Location, RemoteError, files_under
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import ArraySource, chunk_shape_of
from voxkit.formats.common.errors import noting_files, reading
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import sizes
from voxkit.formats.common.units import METERS, SECONDS

_MOST_SLICE_PIXELS = 2**36


class Stack:
    """An array of equal pieces, such as pages or files. `read(index, box)` gives a box of the piece at `index`."""

    def __init__(
        self,
        outer: Shape,
        inner: Shape,
        dtype: Any,
        read: Callable[[Shape, Box], Any],
        chunk_shape: Shape | None = None,
    ) -> None:
        self.shape, self.dtype = (*outer, *inner), np.dtype(dtype).newbyteorder("=")
        self.chunks = (*(1 for _ in outer), *(chunk_shape or inner))
        self.sequential = False
        self._depth, self._read = len(outer), read

    def __getitem__(self, box: Box) -> np.ndarray:
        out = np.empty(box_shape(box), self.dtype)
        for index in np.ndindex(out.shape[: self._depth]):
            place = tuple(i + part.start for i, part in zip(index, box, strict=False))
            piece = self._read(place, box[self._depth :])
            if piece.shape != out.shape[self._depth :] or piece.dtype.newbyteorder("=") != self.dtype:
                raise ValueError(f"its piece {place} has another size or type than the rest")
            out[index] = piece
        return out


class _Narrowed:
    """An array without some of its axes, each held at one index."""

    def __init__(self, array: Any, held: dict[int, int]) -> None:
        self._array, self._held, self.dtype = array, held, array.dtype
        self.sequential = getattr(array, "sequential", False)
        self.shape, self.chunks = (
            tuple(size for axis, size in enumerate(values) if axis not in held)
            for values in (array.shape, chunk_shape_of(array))
        )

    def __getitem__(self, box: Box) -> np.ndarray:
        parts = list(box)
        for axis, index in sorted(self._held.items()):
            parts.insert(axis, slice(index, index + 1))
        return np.asarray(self._array[tuple(parts)]).reshape(box_shape(box))


class FileSource(ArraySource):
    def __init__(
        self,
        path: Location,
        kind: str,
        array: Any,
        letters: str,
        options: ReadOptions,
        meta: Metadata,
        files: Sequence[Path] = (),
        *,
        position: Shape = (),
        close: Callable[[], object] = lambda: None,
    ) -> None:
        """`files` are all that are read, if `path` is not the only one. `close` also runs if the source is dropped."""
        self._options = options
        self._kind, self._close = kind, weakref.finalize(self, close)
        if array.dtype.kind not in "biufc" or min(array.shape, default=0) < 1:
            raise VoxkitError(
                f"{path} holds {array.shape} of {array.dtype}, not an image; check that it is the right file"
            )
        held = dict(zip((axis for axis, letter in enumerate(letters) if letter == "p"), position, strict=True))
        held |= _spare_axes(letters, array.shape, options)
        narrowed = _Narrowed(array, held)
        letters = "".join(letter for axis, letter in enumerate(letters) if axis not in held)
        order = options.axes or _name_axes(path, letters, narrowed.shape)
        super().__init__(str(path), narrowed, order, meta, [file.absolute() for file in files])
        if not files:
            self.files, self.url = ((path.absolute(),), None) if isinstance(path, Path) else ((), path)
        self._path, self._stamps = path.absolute(), FileStamps(self.files)
        if math.prod(self.shape[3:]) > _MOST_SLICE_PIXELS:
            raise VoxkitError(f"{path} claims slices of {sizes(self.shape[3:])}; its header must be damaged")
        rgb = "s" in letters and order[letters.index("s")] == "c" and self.shape[1] in (3, 4)
        self.meta = _fitted(dataclasses.replace(meta, rgb=rgb or meta.rgb), self.axes, self.shape)
        if (meta.slice_scaling, meta.positions) != (self.meta.slice_scaling, self.meta.positions):
            warn(f"{path}: its scaling or position of each slice does not fit these axes and sizes, so it is left out")

    def read(self, box: Box) -> np.ndarray:
        if not self._close.alive:
            raise closed(self.name)
        try:
            with noting_files() as files, reading(self.name, self._kind):
                voxels = super().read(box)
        except VoxkitError as error:
            self.require_unchanged()
            if not self.checksummed or isinstance(error, RemoteError) or isinstance(error.__cause__, PermissionError):
                raise
            raise DamageError(f"{error} (while reading {describe_box(box, self.axes)})") from error
        self._stamps.check(files)
        return voxels

    @property
    def locations(self) -> tuple[Location, ...]:
        """With the folder or the glob that its files were found by."""
        return tuple(dict.fromkeys((*super().locations, self._path)))

    def identity(self) -> str | None:
        stamps = [(str(file), stamp(file)) for file in files_under(self.files)]
        return repr((self._options, stamps)) if stamps else None

    def revision(self) -> str | None:
        return repr(list(self._stamps.stamps.values()))

    def require_unchanged(self) -> None:
        if not self._close.alive:
            raise closed(self.name)
        self._stamps.check()

    def close(self) -> None:
        self._close()


def unnamed_letters(shape: Shape) -> str:
    """For an array whose axes have no names. Only a short last axis suggests colour: three slices are three slices."""
    colour = len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4
    return "yx" if len(shape) == 2 else "?" * len(shape) if not colour else "?" * (len(shape) - 1) + "s"


def axis_names(array: Any) -> Sequence[Any]:
    """Those that a zarr or xarray array gives itself."""
    own = getattr(getattr(array, "metadata", None), "dimension_names", None) or getattr(array, "attrs", {}).get(
        "_ARRAY_DIMENSIONS"
    )
    dims = getattr(array, "dims", ())
    return own or (dims if isinstance(dims, tuple) else ())


def letters_of(names: Sequence[Any], shape: Shape) -> str:
    """From axis names such as "Z" or "channel"."""
    known = {axis: axis for axis in AXES} | {"time": "t", "channel": "c", "channels": "c", "s": "s", "rgb": "s"}
    letters = "".join(known.get(str(name).lower(), "?") for name in names)
    return letters if len(letters) == len(shape) and letters.strip("?") else unnamed_letters(shape)


def _spare_axes(letters: str, shape: Shape, options: ReadOptions) -> dict[int, int]:
    """The axes of size 1 to leave out: those that the option `axes` does not count, or that no name is left for."""
    single = [axis for axis, size in enumerate(shape) if size == 1 and letters[axis] not in "pyx"]
    single.sort(key=lambda axis: letters[axis] != "?")
    count = len(letters) - letters.count("p")
    if options.axes:
        return dict.fromkeys(single[: max(0, count - len(options.axes))], 0)
    return dict.fromkeys(single[: max(0, count - len(AXES))], 0)


def _name_axes(path: Location, letters: str, shape: Shape) -> str:
    order = list(letters.replace("s", "c"))
    order = ["?" if letter in order[axis + 1 :] else letter for axis, letter in enumerate(order)]
    unnamed = [axis for axis, letter in enumerate(order) if letter == "?"]
    free = [axis for axis in "xyzct" if axis not in order]
    if len(unnamed) > len(free):
        raise UsageError(f"{path} is {sizes(shape)}, with more axes than t, c, z, y and x; split it first")
    for axis, letter in zip(reversed(unnamed), free, strict=False):
        order[axis] = letter
    if unnamed:
        warn(
            f"{path} does not name all its axes, so {sizes(shape)} is guessed to be {''.join(order)}; "
            f"{option('axes')} overrides"
        )
    return "".join(order)


def _fitted(meta: Metadata, axes: str, shape: Shape) -> Metadata:
    """Without what is not finite, or describes an axis or channels that are not there."""
    times, channels, depth = shape[:3]
    spacing = {a: float(f"{abs(step):.15g}") for a, step in meta.spacing.items() if a in set(axes) - {"c"}}
    spacing = {axis: step for axis, step in spacing.items() if 0 < step < math.inf}
    units = {a: u for a, u in meta.units.items() if a in spacing and u in (SECONDS if a == "t" else METERS)}
    affine = np.array(meta.affine or math.nan, float)
    placed = affine.shape == (4, 4) and np.isfinite(affine).all() and np.abs(affine[:3, :3]).max(axis=0).all()
    described = len(meta.channels) == channels and any(channel != Channel() for channel in meta.channels)
    scaled = math.isfinite(meta.slope) and math.isfinite(meta.intercept) and meta.slope
    return Metadata(
        spacing,
        units,
        affine.tolist() if placed else None,
        tuple(Channel(str(c.name), _color(c.color)) for c in meta.channels) if described else (),
        meta.rgb and channels in (3, 4),
        meta.slope if scaled else 1.0,
        meta.intercept if scaled else 0.0,
        meta.slice_scaling if np.shape(meta.slice_scaling or 0) == (times * depth, 2) else None,
        meta.positions if np.shape(meta.positions or 0) == (depth, 3) else None,
        meta.extra,
        meta.unknown,
    )


def _color(parts: tuple[float, ...] | None) -> tuple[float, ...] | None:
    return parts if parts and len(parts) == 3 and all(0 <= part <= 1 for part in parts) else None
