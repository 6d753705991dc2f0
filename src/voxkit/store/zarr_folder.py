"""A store as an OME-Zarr 0.5 folder: one array for each level, one chunk for each brick.

The few JSON files are read and written here directly. zarr would pad edge bricks, read a missing one as zeros, and
fetch whole bricks where one cube is wanted.
"""

import contextlib
import errno
import json
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.codecs.brick import ReadRange
from voxkit.core.errors import DamageError, needs_newer
from voxkit.core.geometry import Shape, on_axes
from voxkit.core.location import Location, RemoteError, is_clutter, read_or_empty, read_range
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import chunk_name, ome_attributes
from voxkit.output.staging import Stage
from voxkit.store.container import Container, Description, Level, Sink, json_checksum, require_supported

_DOCUMENT, _HEADS = "zarr.json", "heads.crc32"
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, RecursionError)


def holds_store(location: Location) -> bool:
    """Whether voxkit's bricks are in this folder, sound or not."""
    return b'"voxkit":' in read_or_empty(location / _DOCUMENT) or (location / "0" / _HEADS).is_file()


def _checksum(ome: Any, own: dict[str, Any], arrays: list[dict[str, Any]]) -> int:
    """Covers all that decides what a reader sees. Attributes that other tools add stay free."""
    arrays = [{key: value for key, value in array.items() if key != "attributes"} for array in arrays]
    return json_checksum([ome, {key: value for key, value in own.items() if key != "checksum"}, arrays])


class _Chunks(Container):
    _root: Location

    def brick(self, level: int, index: Shape) -> ReadRange:
        name = chunk_name(level, index, self.description.axes)
        location = self._root / name

        def read(start: int, stop: int) -> bytes:
            try:
                return read_range(location, start, stop)
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                raise DamageError(f"its brick {name} is missing") from None
            except OSError as error:
                if error.errno != errno.EIO or isinstance(error, RemoteError):
                    raise
                raise DamageError(f"the disk cannot read its brick {name}") from None

        return read

    def overhead(self, description: Description) -> int:
        return sum(map(len, _documents(description).values())) + description.checksum_slack


class ZarrFolder(_Chunks):
    def __init__(self, location: Location, lenient: bool = False) -> None:
        self._root, self.name, self.lenient = location.absolute(), str(location), lenient
        edited = f"{location}: its metadata was edited or damaged; restore its zarr.json files from a backup"
        try:
            group = json.loads((location / _DOCUMENT).read_bytes())
            own, arrays = group["attributes"]["voxkit"], []
            with contextlib.suppress(*_MALFORMED):
                arrays = [json.loads(read_or_empty(folder / _DOCUMENT)) for folder in _level_folders(location, own)]
            require_supported(self.name, own, sound := _is_intact(group, own, arrays))
            folders = _level_folders(location, own)
        except FileNotFoundError:
            raise DamageError(f"{location} lacks {_DOCUMENT}, so it is incomplete; copy or compress it again") from None
        except _MALFORMED:
            raise DamageError(edited) from None
        self._checksum = own.get("checksum")
        if not sound:
            self.report_damage(edited)
        self.describe(own, [read_or_empty(folder / _HEADS) for folder in folders])
        if sound:
            self._require_known_layout(arrays)
        else:  # perhaps only in what is there for other tools, which can be derived again
            with contextlib.suppress(*_MALFORMED):
                again = json.loads(_documents(self.description)[_DOCUMENT])["attributes"]["voxkit"]
                sound = again["checksum"] == own["checksum"]
        if not sound:
            self.distrust_metadata()

    def has_changed(self) -> bool:
        with contextlib.suppress(*_MALFORMED):
            own = json.loads(read_or_empty(self._root / _DOCUMENT))["attributes"]["voxkit"]
            return bool(own["checksum"] != self._checksum)
        return False

    def additions(self) -> tuple[str, ...]:
        """Not at a URL, since a web server need not list a folder."""
        own = {_DOCUMENT, *map(str, range(len(self.description.levels)))}
        with contextlib.suppress(PermissionError):
            names = sorted(child.name for child in self._root.iterdir()) if isinstance(self._root, Path) else []
            return tuple(name for name in names if name not in own and not is_clutter(name))
        return ()

    def _require_known_layout(self, arrays: list[dict[str, Any]]) -> None:
        """As in Zarr 3, a key of an array must be understood unless it says otherwise."""
        for level, array in zip(self.description.levels, arrays, strict=True):
            expected = json.loads(_json_bytes(_array_document(self.description, level)))
            for key, value in array.items():
                optional = key == "attributes" or (isinstance(value, dict) and value.get("must_understand") is False)
                if not optional and value != expected.get(key):
                    raise needs_newer(f"{self.name} has an array with an unknown {key[:40]!r}")


def _level_folders(root: Location, own: dict[str, Any]) -> list[Location]:
    return [root / str(number) for number in range(len(own["levels"]))]


def _is_intact(group: dict[str, Any], own: dict[str, Any], arrays: list[dict[str, Any]]) -> bool:
    with contextlib.suppress(*_MALFORMED):
        ome = group["attributes"]["ome"]
        return (group["zarr_format"], group["node_type"]) == (3, "group") and (
            own["checksum"] == _checksum(ome, own, arrays)
            or own["checksum"] == _checksum(_with_own_display(ome, own), own, arrays)
        )
    return False


def _with_own_display(ome: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """The OME attributes as they were written, if a viewer has changed only the image's name or how it is shown."""
    written = ome_attributes(own["axes"], np.dtype(own["dtype"]), Metadata.from_json(own["metadata"]), [])
    scales = [{k: v for k, v in one.items() if k not in ("name", "type", "metadata")} for one in ome["multiscales"]]
    return written | {"version": ome["version"], "multiscales": scales}


class ZarrSink(_Chunks, Sink):
    """Any thread or worker may put a brick, one writer to each."""

    def __init__(self, stage: Stage) -> None:
        self.stage: Stage = stage
        self._root, self.name = stage.path, stage.path.name

    def put(self, level: int, index: Shape, data: bytes) -> None:
        self.stage.put(self._root, chunk_name(level, index, self.description.axes), data)

    def finish(self, description: Description) -> None:
        for name, data in _documents(description).items():
            self.stage.put(self._root, name, data)


def _documents(description: Description) -> dict[str, bytes]:
    """The files besides the bricks. The group's comes last: without it, the folder does not open."""
    files: dict[str, bytes] = {}
    arrays = [_array_document(description, level) for level in description.levels]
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
