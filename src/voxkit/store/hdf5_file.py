"""A store as one HDF5 file: a dataset for each level, a chunk for each brick.

The file uses HDF5's checksummed structures only (the 1.10 format, no variable-length strings), so the library notices
damage to them. Bricks are read past the library, which would hold one lock for all threads.
"""

import contextlib
import dataclasses
import json
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from voxkit.codecs.brick import ReadRange
from voxkit.errors import DamageError
from voxkit.store.container import HDF5_NOTE, Container, Description, Sink, json_checksum, require_version
from voxkit.volume import Shape, on_axes

FILTER_ID = 47123  # from HDF5's range for private use


def _dataset_name(level: int) -> str:
    return f"level{level}" if level else "volume"


class _Bricks(Container):
    _file: h5py.File

    def __init__(self, path: Path) -> None:
        self.name, self.files = str(path), (path,)
        self._raw, self._lock = path.open("rb", buffering=0), threading.Lock()

    def brick(self, level: int, index: Shape) -> ReadRange:
        with _library_errors():
            dataset = self._file[_dataset_name(level)]
            chunk = dataset.id.get_chunk_info_by_coord(self._corner(dataset, index))
        if chunk.byte_offset is None or chunk.filter_mask:
            raise DamageError("its brick is missing, or was overwritten by another program")

        def read(start: int, stop: int) -> bytes:
            with self._lock:
                self._raw.seek(chunk.byte_offset + start)
                return self._raw.read(max(0, min(stop, chunk.size) - start))

        return read

    def _corner(self, dataset: h5py.Dataset, index: Shape) -> Shape:
        return tuple(i * step for i, step in zip(on_axes(index, self.description.axes), dataset.chunks, strict=True))

    def overhead(self, description: Description) -> int:
        """By rehearsal. HDF5 is told to keep no spare space, so the bricks' sizes do not matter."""
        with tempfile.TemporaryDirectory() as folder:
            with contextlib.closing(Hdf5Sink(path := Path(folder, "rehearsal.h5"))) as sink:
                for number, level in enumerate(description.levels):
                    sink.begin(dataclasses.replace(description, levels=description.levels[: number + 1]))
                    for index in np.ndindex(level.heads.shape):
                        sink.put(number, index, b"0")
                sink.finish(description)
            return path.stat().st_size + description.checksum_slack

    def close(self) -> None:
        self._raw.close()
        if hasattr(self, "_file"):
            self._file.close()

    def __del__(self) -> None:
        if hasattr(self, "_raw"):
            self._raw.close()


@contextlib.contextmanager
def _library_errors(prefix: str = "", suffix: str = "") -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise DamageError(f"{prefix}its HDF5 structure is unsound ({' '.join(str(error).split())}){suffix}") from None


class Hdf5File(_Bricks):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with _library_errors(f"{path}: ", "; restore it from a backup"):
            self._file = h5py.File(path, "r", locking=False)
            own = json.loads(self._file["voxkit/description"][...].tobytes())
            require_version(self.name, own["version"])
            if own.pop("checksum") != json_checksum(own):
                raise DamageError(f"{path}: its metadata was edited or damaged; restore it from a backup")
            heads = [self._file[f"voxkit/heads{number}"][...].tobytes() for number in range(len(own["levels"]))]
        self.description = Description.from_json(self.name, own, heads)


class Hdf5Sink(_Bricks, Sink):
    def __init__(self, path: Path) -> None:
        self._file = h5py.File(path, "w", libver=("v110", "v110"), locking=False, fs_strategy="none")
        self._file.attrs["note"] = np.bytes_(HDF5_NOTE)
        super().__init__(path)

    def begin(self, description: Description) -> None:
        super().begin(description)
        axes, level, meta = description.axes, description.levels[-1], description.meta
        dataset = self._file.create_dataset(
            _dataset_name(len(description.levels) - 1),
            on_axes(level.shape, axes),
            description.dtype,
            chunks=on_axes(level.brick, axes),
            compression=FILTER_ID,
            compression_opts=level.brick,
            allow_unknown_filter=True,
        )
        steps = [meta.spacing.get(a, 1.0) * n for a, n in zip(axes, on_axes(level.factors, axes), strict=True)]
        dataset.attrs.update({"note": np.bytes_(HDF5_NOTE), "axes": np.bytes_(axes), "spacing": steps})

    def put(self, level: int, index: Shape, data: bytes) -> None:
        dataset = self._file[_dataset_name(level)]
        dataset.id.write_direct_chunk(self._corner(dataset, index), data)
        self._file.flush()

    def finish(self, description: Description) -> None:
        own = description.to_json()
        parts = {f"heads{number}": level.head_bytes for number, level in enumerate(description.levels)}
        parts["description"] = json.dumps(own | {"checksum": json_checksum(own)}, separators=(",", ":")).encode()
        for name, data in parts.items():
            self._file[f"voxkit/{name}"] = np.frombuffer(data, np.uint8)
        self._file.flush()
