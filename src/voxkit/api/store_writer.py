"""What `voxkit.create` returns."""

import contextlib
import operator
import os
import threading
import weakref
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from voxkit.api.store_request import require_growable
from voxkit.compression.brick_queue import THREAD_NAME
from voxkit.compression.incremental import IncrementalStore, new_token
from voxkit.core.errors import UsageError, VoxkitError, add_note, option, template_of, warn
from voxkit.core.geometry import AXES, Box, Shape, box_shape, on_axes
from voxkit.core.volume import Index
from voxkit.formats.common.xarray_source import in_axis_order
from voxkit.runtime.threads import single_threaded
from voxkit.store.box_set import joined
from voxkit.store.validation import is_possible


class StoreWriter:
    """A store that is being written. `voxkit.create` makes one.

    `out[region] = data` writes any region, given by integers and slices, and `append` makes the store longer. The data
    is copied, so its buffer may be used again at once. Threads may share a writer; processes may not.

    Examples
    --------
    >>> with voxkit.create("tiles.ome.zarr", shape=(4, 8, 16), dtype="uint8") as out:
    ...     out[:, :, :8] = np.ones((4, 8, 8), np.uint8)
    ...     out.unwritten
    ...     out[:, :, 8:] = 0
    [(slice(0, 4, None), slice(0, 8, None), slice(8, 16, None))]
    """

    def __init__(self, name: str, store: IncrementalStore, held: contextlib.ExitStack) -> None:
        self._name, self._store, self._held = name, store, held
        self._lock, self._process = threading.RLock(), os.getpid()
        self._open = weakref.finalize(self, _abandon, name, store, held, self._lock, self._process)

    @property
    def axes(self) -> str:
        """Those of "tczyx" that the store has."""
        return self._store.now.axes

    @property
    def shape(self) -> Shape:
        """With all that was appended, flushed or not."""
        return on_axes(self._store.now.levels[0].shape, self.axes)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.axes)

    @property
    def dtype(self) -> np.dtype:
        """The type that all data must have."""
        return self._store.now.dtype

    @property
    def chunks(self) -> Shape:
        """The shape of a brick. Writing whole ones takes the least time and memory."""
        return on_axes(self._store.now.levels[0].brick, self.axes)

    @property
    def unwritten(self) -> list[tuple[slice, ...]]:
        """The regions that nothing was written to, each as an index."""
        return [on_axes(box, self.axes) for box in joined(self._store.written.unwritten)]

    def __setitem__(self, key: Index | tuple[Index, ...], data: ArrayLike) -> None:
        voxels = self._checked(data)
        with self._using():
            spans, wanted, clipped = self._region(key)
            fits = _without_leading_ones(voxels.shape) == _without_leading_ones(wanted) and voxels.ndim
            if clipped and not fits:
                self._refuse(f"has the shape {self.shape}, so {clipped} is out of bounds; write within that shape")
            if voxels.ndim and not fits:
                self._refuse(f"cannot take data of shape {voxels.shape} in a region of {wanted}; make them the same")
            if min(shape := box_shape(box := _box(spans))):
                self._store.write(box, voxels.reshape(shape) if voxels.ndim else np.broadcast_to(voxels, shape))

    def append(self, data: ArrayLike) -> None:
        """Add to the end of the axis that was given the size 0. It waits if the coder has fallen behind.

        Parameters
        ----------
        data : array
            One item, which lacks that axis, or several, which have it. Where the store grows along t, it may also be a
            plane, which lacks t and z: planes fill a time point along z, and then begin the next.
        """
        voxels = self._checked(data)
        with self._using():
            store = self._store
            axis = store.written.grows or self._first_axis()
            sizes = dict(zip(AXES, store.now.levels[0].shape, strict=True))
            spans, planes = {name: slice(0, size) for name, size in sizes.items()}, store.written.planes
            item = tuple(sizes[name] for name in self.axes if name != axis)
            plane = tuple(sizes[name] for name in self.axes if name not in "tz")
            by_planes, place = axis == "t" and "z" in self.axes, self.axes.index(axis)
            if by_planes and voxels.shape == plane:
                start = sizes["t"] - bool(planes)
                spans |= {"t": slice(start, start + 1), "z": slice(planes, planes + 1)}
                planes = (planes + 1) % sizes["z"]
            elif item not in (voxels.shape, voxels.shape[:place] + voxels.shape[place + 1 :]) or (
                voxels.ndim not in (len(item), self.ndim)
            ):
                others = f", several of those along {axis}" + f", or a plane of {plane}" * by_planes
                self._refuse(f"cannot append data of shape {voxels.shape}; give one item of {item}{others}")
            elif planes and store.written.unwritten.within(_box(spans | {"t": slice(sizes["t"] - 1, sizes["t"])})):
                self._refuse(f"has only {planes} of the {sizes['z']} planes of its last time point; append the others")
            else:
                count, planes = voxels.shape[place] if voxels.ndim == self.ndim else 1, 0
                spans[axis] = slice(sizes[axis], sizes[axis] + count)
            shape = tuple((sizes | {axis: spans[axis].stop}).values())
            if not is_possible(self.axes, shape, store.now.levels[0].brick):
                self._refuse("cannot grow any further; go on in a new store")
            if (store.root / "labels").exists():
                self._refuse("has labels, which would no longer fit it; move its folder labels away first")
            if voxels.size:
                if not store.written.grows:
                    store.note(grows=axis, token=new_token())
                box, grown = _box(spans), shape != store.now.levels[0].shape
                store.write(box, voxels.reshape(box_shape(box)), planes, shape if grown else None)

    def flush(self) -> None:
        """Put all that was written on the disk. From then on no crash loses it, and other processes can read it."""
        with self._using():
            self._store.flush()

    def close(self) -> None:
        """Flush, and make it an ordinary store. The end of a `with` block does this, unless an exception ends it."""
        with self._lock:
            if not self._open.alive:
                return
            with self._using():
                empty = not min(self.shape)
                (self._store.flush if empty else self._store.finish)()
            self._release()
        if empty:
            warn(f"{self._name} is empty, so it stays unfinished; go on with {option('resume', True)}, or delete it")
        elif line := self._store.written.missing(self._name, self.axes):
            warn(f"{line}; write the rest with {option('resume', True)}")

    def __enter__(self) -> "StoreWriter":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is None:
            self.close()
        elif self._open.alive and self._process == os.getpid():
            with self._lock:
                try:
                    self.flush()
                finally:
                    self._release()
            add_note(error, f"{self._name} keeps all that was written; go on with {option('resume', True)}")

    def __reduce__(self) -> NoReturn:
        raise self._elsewhere()

    def __dask_tokenize__(self) -> object:
        return self._name, id(self)

    def __repr__(self) -> str:
        sizes = " ".join(f"{axis}={size}" for axis, size in zip(self.axes, self.shape, strict=True))
        return f"<StoreWriter {self._name}: {sizes}, {self.dtype}>"

    @contextlib.contextmanager
    def _using(self) -> Iterator[None]:
        """A failure that leaves a step half done ends the writing, and the store stays at its last commit."""
        if self._process != os.getpid():
            raise self._elsewhere()
        with self._lock:
            if not self._open.alive:
                self._refuse(f"is closed; open it again with {option('resume', True)}")
            ending = not threading.main_thread().is_alive()  # Python's pools of threads have then stopped
            try:
                with single_threaded() if ending else contextlib.nullcontext():
                    yield
            except BaseException as error:
                if self._store.sound and not isinstance(error, OSError):
                    raise
                self._release()
                kept = f"all before the last flush is kept, and {option('resume', True)} goes on from there"
                if isinstance(error, OSError):
                    raise VoxkitError(f"{self._name}: {error.strerror or error}; fix that; {kept}") from None
                if isinstance(error, VoxkitError):
                    raise type(error)(f"{self._name}: {template_of(error)}; {kept}") from None
                add_note(error, f"{self._name}: {kept}")
                raise

    def _release(self) -> None:
        self._open.detach()
        self._held.close()

    def _refuse(self, words: str) -> NoReturn:
        raise UsageError(f"{self._name} {words}")

    def _elsewhere(self) -> UsageError:
        return UsageError(
            f"{self._name} can be written only by the process that created it; with dask, pass scheduler='threads'"
        )

    def _checked(self, data: Any) -> np.ndarray:
        """Nothing is converted, but for the byte order, and a number that the dtype holds exactly."""
        if isinstance(data, bool | int | float | np.generic):
            number = data.item() if isinstance(data, np.generic) else data
            with contextlib.suppress(OverflowError, ValueError, TypeError), np.errstate(all="ignore"):
                held = np.array(number, self.dtype)
                if held.item() == number or (self.dtype.kind == "f" and np.isfinite(held) == np.isfinite(number)):
                    return held
            self._refuse(f"holds {self.dtype}, which has no value {number!r}; give one that it has")
        try:
            voxels = np.asarray(in_axis_order(data))
        except ValueError:
            self._refuse("cannot take rows of different lengths; give an array")
        if voxels.dtype.newbyteorder("=") != self.dtype:
            self._refuse(f"holds {self.dtype}, not {voxels.dtype}; convert the data with astype first")
        return voxels

    def _region(self, key: Any) -> tuple[dict[str, slice], Shape, str]:
        """The span along each axis, the shape that numpy would give the region, and a slice that had to be clipped."""
        parts = list(key) if isinstance(key, tuple) else [key]
        at = next((place for place, part in enumerate(parts) if part is Ellipsis), len(parts))
        del parts[at : at + 1]
        if len(parts) > self.ndim:
            self._refuse(f"has the {self.ndim} axes {self.axes}, not {len(parts)}; give fewer indices")
        parts[at:at] = [slice(None)] * (self.ndim - len(parts))
        spans, wanted, clipped = dict.fromkeys(AXES, slice(0, 1)), [], ""
        for axis, part, size in zip(self.axes, parts, self.shape, strict=True):
            ends = (part.start, part.stop) if isinstance(part, slice) else (part,)
            plain = all(
                isinstance(end, int | np.integer) and not isinstance(end, bool) for end in ends if end is not None
            )
            if part is None or not plain or (isinstance(part, slice) and part.step not in (None, 1)):
                self._refuse("takes integers, slices without steps and one ...; write one box at a time")
            if isinstance(part, slice):
                picked = range(size)[part]
                spans[axis] = slice(picked.start, picked.start + len(picked))
                wanted.append(len(picked))
                if any(end is not None and not -size <= end <= size for end in ends):
                    clipped = f"{axis} {':'.join('' if end is None else str(end) for end in ends)}"
            elif -size <= part < size:
                spans[axis] = slice(start := operator.index(part) % size, start + 1)
            else:
                self._refuse(f"has the shape {self.shape}, so {axis} {part} is out of bounds; write within that shape")
        return spans, tuple(wanted), clipped

    def _first_axis(self) -> str:
        """For a store that was not made to grow."""
        if self._store.written.unwritten:
            self._refuse(
                f"has the fixed shape {self.shape}, and is not full; write to it with out[...] = data, "
                f"or give the axis that grows the size 0 in {option('shape')}"
            )
        require_growable(self._name, self._store.now, self.axes[0])
        return self.axes[0]


def _box(spans: dict[str, slice]) -> Box:
    return tuple(spans[axis] for axis in AXES)


def _without_leading_ones(shape: Shape) -> Shape:
    return shape[next((place for place, size in enumerate(shape) if size != 1), len(shape)) :]


def _abandon(name: str, store: IncrementalStore, held: contextlib.ExitStack, lock: Any, process: int) -> None:
    """For a writer that is dropped, or still open when Python ends."""
    if threading.current_thread().name == THREAD_NAME:  # the garbage collector ran there, and it cannot wait for itself
        threading.Thread(target=_abandon, args=(name, store, held, lock, process), daemon=False).start()
    elif process == os.getpid():
        state = "it is unfinished"
        try:
            with lock, held, single_threaded():
                store.flush()
        except (OSError, VoxkitError) as error:
            state = f"all after its last flush is lost ({error})"
        warn(f"{name} was not closed, so {state}; open it with {option('resume', True)} and close it")
