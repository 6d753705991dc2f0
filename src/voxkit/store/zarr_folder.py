"""A store as an OME-Zarr 0.5 folder: one array for each level, one chunk for each brick.

The few JSON files are read and written here directly. zarr would pad edge bricks, read a missing one as zeros, and
fetch whole bricks where one cube is wanted.
"""

import json
import os
from pathlib import Path
from typing import Any

from voxkit.codecs.brick import ReadRange
from voxkit.errors import DamageError
from voxkit.store.container import Container, Description, Level, Sink, json_checksum, require_version
from voxkit.store.ome import ome_attributes
from voxkit.volume import Shape, on_axes

_DOCUMENT, _HEADS = "zarr.json", "heads.crc32"


def holds_store(path: Path) -> bool:
    """Whether voxkit's bricks are in this folder, sound or not."""
    return (path / "0" / _HEADS).is_file() or b'"voxkit":' in _read_or_empty(path / _DOCUMENT)


def _read_or_empty(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return b""


def _checksum(ome: Any, own: dict[str, Any], arrays: list[dict[str, Any]]) -> int:
    """Covers all that decides what a reader sees. Attributes that other tools add stay free."""
    arrays = [{key: value for key, value in array.items() if key != "attributes"} for array in arrays]
    return json_checksum([ome, {key: value for key, value in own.items() if key != "checksum"}, arrays])


class _Chunks(Container):
    def __init__(self, path: Path) -> None:
        self._root, self.name, self.files = path.absolute(), str(path), (path,)

    def _chunk_path(self, level: int, index: Shape) -> Path:
        return self._root.joinpath(str(level), "c", *map(str, on_axes(index, self.description.axes)))

    def brick(self, level: int, index: Shape) -> ReadRange:
        path = self._chunk_path(level, index)

        def read(start: int, stop: int) -> bytes:
            try:
                with path.open("rb") as file:
                    file.seek(start)
                    return file.read(max(0, min(stop, os.fstat(file.fileno()).st_size) - start))
            except (FileNotFoundError, NotADirectoryError):
                raise DamageError(f"its brick {path.relative_to(self._root).as_posix()} is missing") from None

        return read

    def overhead(self, description: Description) -> int:
        return sum(map(len, _documents(description).values())) + description.checksum_slack


class ZarrFolder(_Chunks):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            attributes = json.loads((path / _DOCUMENT).read_bytes())["attributes"]
            own = attributes["voxkit"]
            require_version(self.name, own["version"])
            folders = [path / str(number) for number in range(len(own["levels"]))]
            arrays = [json.loads((folder / _DOCUMENT).read_bytes()) for folder in folders]
            sound = own["checksum"] == _checksum(attributes["ome"], own, arrays)
        except FileNotFoundError as error:
            raise DamageError(
                f"{path} lacks {error.filename}, so it is incomplete; copy or compress it again"
            ) from None
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            sound = False
        if not sound:
            raise DamageError(f"{path}: its metadata was edited or damaged; restore its zarr.json files from a backup")
        self.description = Description.from_json(self.name, own, [_read_or_empty(f / _HEADS) for f in folders])


class ZarrSink(_Chunks, Sink):
    def put(self, level: int, index: Shape, data: bytes) -> None:
        path = self._chunk_path(level, index)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)

    def finish(self, description: Description) -> None:
        for name, data in _documents(description).items():
            (self._root / name).write_bytes(data)


def _documents(description: Description) -> dict[str, bytes]:
    """The files besides the bricks. The group's comes last: without it, the folder does not open."""
    files, arrays = {}, [_array_document(description, level) for level in description.levels]
    for number, (level, array) in enumerate(zip(description.levels, arrays, strict=True)):
        files |= {f"{number}/{_HEADS}": level.head_bytes, f"{number}/{_DOCUMENT}": _json_bytes(array)}
    factors = [level.factors for level in description.levels]
    ome, own = ome_attributes(description.axes, description.dtype, description.meta, factors), description.to_json()
    own["checksum"] = _checksum(ome, own, arrays)
    group = {"zarr_format": 3, "node_type": "group", "attributes": {"ome": ome, "voxkit": own}}
    return files | {_DOCUMENT: _json_bytes(group)}


def _json_bytes(document: dict[str, Any]) -> bytes:
    return json.dumps(document, separators=(",", ":"), allow_nan=False).encode("ascii")


def _array_document(description: Description, level: Level) -> dict[str, Any]:
    axes = description.axes
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": on_axes(level.shape, axes),
        "data_type": description.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": on_axes(level.brick, axes)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": description.dtype.type(0).item(),
        "codecs": [{"name": "voxkit", "configuration": {"axes": axes, "sealed": True}}],
        "dimension_names": list(axes),
    }
