"""A store as one HDF5 file: a dataset for each level, a chunk for each brick.

The file uses HDF5's checksummed structures only (the 1.10 format, no variable-length strings), so the library notices
damage to them. Bricks are read past the library, which would hold one lock for all threads.
"""

import contextlib
import json
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from voxkit.codecs.brick import ReadRange
from voxkit.core.errors import DamageError
from voxkit.core.file_stamps import stamp
from voxkit.core.geometry import Shape, on_axes
from voxkit.core.hdf5_io import RangeFile, creating, dataset_name
from voxkit.core.location import Location, RemoteError, Url, written_locally
from voxkit.output.staging import Stage
from voxkit.runtime.progress import tracked
from voxkit.store.container import HDF5_NOTE, Container, Description, json_checksum, require_supported
from voxkit.store.zarr_folder import ZarrSink

FILTER_ID = 47123  # from HDF5's range for private use

_WHOLE = 1 << 40  # more bytes than any brick has
_EXTENSION_AT = 48
# The extension's object header with its four times at 0: signature, times, the file space message, checksum.
_TIMELESS = (
    b"OHDR\x02\x20"
    + bytes(16)
    + bytes.fromhex("21171d0014010300010000000000000000100000000000000000ffffffffffffffff 456175d9")
)


def _corner(description: Description, level: int, index: Shape) -> Shape:
    corner = [i * step for i, step in zip(index, description.levels[level].brick, strict=True)]
    return on_axes(corner, description.axes)


@contextlib.contextmanager
def _library_errors(prefix: str = "", suffix: str = "") -> Iterator[None]:
    try:
        yield
    except RemoteError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, OverflowError) as error:
        raise DamageError(f"{prefix}its HDF5 structure is unsound ({' '.join(str(error).split())}){suffix}") from None


class Hdf5File(Container):
    def __init__(self, location: Location, lenient: bool = False) -> None:
        self.name, self.lenient = str(location), lenient
        files = contextlib.ExitStack()
        # This runs at exit too. HDF5 would close the file after Python is gone, and crash on one that Python reads.
        self._close = weakref.finalize(self, files.close)
        self._raw = files.enter_context(location.open("rb", buffering=0)) if isinstance(location, Path) else None
        self._stamp = self._raw and stamp(self._raw.fileno())
        self._read = location.read_range if isinstance(location, Url) else _range_reader(self._raw)
        self._ranges = RangeFile(self._read)
        with _library_errors(f"{location}: ", "; restore it from a backup"):
            self._file = files.enter_context(self._open(location))
            own = json.loads(self._stored("description"))
            intact = own.pop("checksum", None) == json_checksum(own)
            require_supported(self.name, own, intact)
            if not intact:
                self.report_damage(f"{location}: its metadata was edited or damaged; restore it from a backup")
            heads = [self._stored(f"heads{number}") for number in range(len(own["levels"]))]
        self._datasets: dict[int, Any] = {}
        edited = bool(self.problems)
        self.describe(own, heads)
        if edited:
            self.distrust_metadata()

    def _stored(self, name: str) -> bytes:
        def read() -> bytes:
            dataset = self._file[f"voxkit/{name}"]
            if dataset.nbytes > dataset.id.get_storage_size():  # HDF5 would make up the rest, at any size
                raise ValueError(f"{name} claims more bytes than it has")
            return bytes(dataset[...].tobytes())

        return self._ranges.fetching(read)

    def _open(self, location: Location) -> h5py.File:
        """HDF5 refuses a file that is cut short, though most of its bricks are there. A `RangeFile` has no end."""
        if isinstance(location, Path):
            with contextlib.suppress(OSError):
                return h5py.File(location, "r", locking=False)
        return self._ranges.fetching(lambda: h5py.File(self._ranges, "r"))

    def brick(self, level: int, index: Shape) -> ReadRange:
        def find() -> Any:
            if level not in self._datasets:  # an open dataset keeps its index in HDF5's cache
                self._datasets[level] = self._file[dataset_name(level)]
            return self._datasets[level].id.get_chunk_info_by_coord(_corner(self.description, level, index))

        self.require_open()
        with _library_errors():
            chunk = self._ranges.fetching(find)
        if chunk.byte_offset is None or chunk.filter_mask:
            raise DamageError("its brick is missing, or was overwritten by another program")

        def read(start: int, stop: int) -> bytes:
            stop = min(stop, chunk.size)
            return self._read(chunk.byte_offset + start, chunk.byte_offset + stop) if start < stop else b""

        return read

    def overhead(self, description: Description) -> int:
        return _overhead(description)

    def has_changed(self) -> bool:
        return bool(self._raw and stamp(self._raw.fileno()) != self._stamp)

    def additions(self) -> tuple[str, ...]:
        own = {"voxkit", *map(dataset_name, range(len(self.description.levels)))}
        with contextlib.suppress(DamageError), _library_errors():
            return tuple(str(name) for name in self._ranges.fetching(lambda: list(self._file)) if name not in own)
        return ()

    def close(self) -> None:
        super().close()
        self._close()


def _range_reader(file: Any) -> Callable[[int, int], bytes]:
    lock = threading.Lock()

    def read(start: int, stop: int) -> bytes:
        if hasattr(os, "pread"):  # uses no file offset, which forked processes would share
            return os.pread(file.fileno(), stop - start, start)
        with lock:
            file.seek(start)
            return bytes(file.read(stop - start))

    return read


class Hdf5Sink(ZarrSink):
    """Bricks wait as files, and one writer packs them in order at the end.

    HDF5 does not survive a crash in the middle of a write, and its bytes would depend on the order of arrival.
    """

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._root = stage.work / "bricks"

    def overhead(self, description: Description) -> int:
        return _overhead(description)

    def finish(self, description: Description) -> None:
        count = sum(level.heads.size for level in description.levels)
        with written_locally(self.stage.path) as path:
            packing = _pack(path, description, lambda level, index: bytes(self.brick(level, index)(0, _WHOLE)))
            for _ in tracked(packing, "Packing", count):
                pass


def _overhead(description: Description) -> int:
    """By rehearsal. HDF5 is told to keep no spare space, so the bricks' sizes do not matter."""
    with tempfile.TemporaryDirectory() as folder:
        for _ in _pack(path := Path(folder, "rehearsal.h5"), description, lambda *_: b"0"):
            pass
        return path.stat().st_size + description.checksum_slack


def _pack(path: Path, description: Description, brick_at: Callable[[int, Shape], bytes]) -> Iterator[None]:
    """One step for each brick. The metadata comes first, so that a file which loses its end can be salvaged."""
    own, axes, meta = description.to_json(), description.axes, description.meta
    parts = {f"heads{number}": level.head_bytes for number, level in enumerate(description.levels)}
    parts["description"] = json.dumps(own | {"checksum": json_checksum(own)}, separators=(",", ":")).encode()
    with creating(path, libver=("v110", "v110"), fs_strategy="none") as (file, check):
        file.attrs["note"] = np.bytes_(HDF5_NOTE)
        group = file.create_group("voxkit")  # one that HDF5 makes on the way would hold the time of day
        for name, data in parts.items():
            group[name] = np.frombuffer(data, np.uint8)
        datasets = []
        for number, level in enumerate(description.levels):
            dataset = file.create_dataset(
                dataset_name(number),
                on_axes(level.shape, axes),
                description.dtype,
                chunks=on_axes(level.brick, axes),
                compression=FILTER_ID,
                compression_opts=level.brick,
                allow_unknown_filter=True,
            )
            steps = [meta.spacing.get(a, 1.0) * n for a, n in zip(axes, on_axes(level.factors, axes), strict=True)]
            dataset.attrs.update({"note": np.bytes_(HDF5_NOTE), "axes": np.bytes_(axes), "spacing": steps})
            datasets.append(dataset)
        for number, (level, dataset) in enumerate(zip(description.levels, datasets, strict=True)):
            for index in np.ndindex(level.heads.shape):
                dataset.id.write_direct_chunk(_corner(description, number, index), brick_at(number, index))
                check()
                yield
    _clear_times(path)


def _clear_times(path: Path) -> None:
    """HDF5 puts the time of day into the superblock's extension, and has no setting against that."""
    with path.open("r+b") as file:
        file.seek(_EXTENSION_AT)
        found = file.read(len(_TIMELESS))
        if found[:6] + bytes(16) + found[22:-4] == _TIMELESS[:-4]:
            file.seek(_EXTENSION_AT)
            file.write(_TIMELESS)
