"""A store as an OME-Zarr 0.5 folder: one array for each level, one chunk for each brick.

The few JSON files are read and written here directly. zarr would pad edge bricks, read a missing one as zeros, and
fetch whole bricks where one cube is wanted.
"""

import contextlib
import errno
import functools
import json
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.codecs.brick import Brick, ReadRange, encode_brick
from voxkit.codecs.codec import ERROR_BOUNDS, CodingOptions
from voxkit.core.errors import DamageError, needs_newer
from voxkit.core.geometry import Shape, box_shape, whole
from voxkit.core.location import Location, RemoteError, is_clutter, read_or_empty, read_range
from voxkit.core.ngff import chunk_name
from voxkit.output.staging import Stage
from voxkit.store.container import Container, Description, Sink, require_supported
from voxkit.store.features import UNFINISHED
from voxkit.store.zarr_documents import (
    DOCUMENT,
    HEADS,
    JOURNAL,
    MALFORMED,
    array_document,
    documents,
    is_intact,
    journal_name,
    json_bytes,
    layout_of,
)

HASTY = CodingOptions(effort="fast")  # for bricks that do not last


def holds_store(location: Location) -> bool:
    """Whether voxkit's bricks are in this folder, sound or not."""
    return b'"voxkit":' in read_or_empty(location / DOCUMENT) or (location / "0" / HEADS).is_file()


def brick_file(root: Location, name: str, journaled: int | None = None) -> ReadRange:
    """With its head checksum as `journaled`, the brick is first looked for in the journal, from where it may move."""

    def read(start: int, stop: int) -> bytes:
        try:
            if journaled is not None:
                with contextlib.suppress(FileNotFoundError):
                    return read_range(root / journal_name(name, journaled), start, stop)
            return read_range(root / name, start, stop)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise DamageError(f"its brick {name} is missing") from None
        except OSError as error:
            if error.errno != errno.EIO or isinstance(error, RemoteError):
                raise
            raise DamageError(f"the disk cannot read its brick {name}") from None

    return read


@functools.lru_cache(64)
def blank_brick(shape: Shape, dtype: np.dtype) -> bytes:
    return encode_brick(np.zeros(shape, dtype), HASTY)


class _Chunks(Container):
    _root: Location

    def brick(self, level: int, index: Shape) -> ReadRange:
        return brick_file(self._root, chunk_name(level, index, self.description.axes))

    def overhead(self, description: Description) -> int:
        return sum(map(len, documents(description).values())) + description.checksum_slack


class ZarrFolder(_Chunks):
    """It may be unfinished, with a writer at work. It then keeps the shape that it had when it was opened."""

    def __init__(self, location: Location, lenient: bool = False) -> None:
        self._root, self.name, self.lenient = location.absolute(), str(location), lenient
        self._later: ZarrFolder | None = None
        while True:  # files that do not fit the group's document are no damage if a writer has replaced that
            self.problems = ()
            try:
                self._text = (self._root / DOCUMENT).read_bytes()
            except FileNotFoundError:
                raise DamageError(
                    f"{location} lacks {DOCUMENT}, so it is incomplete; copy or compress it again"
                ) from None
            try:
                self._read_documents()
            except DamageError:
                if self._is_current():
                    raise
                continue
            if not self.problems or self._is_current():
                return

    def _is_current(self) -> bool:
        return read_or_empty(self._root / DOCUMENT) == self._text

    def _read_documents(self) -> None:
        edited = f"{self.name}: its metadata was edited or damaged; restore its zarr.json files from a backup"
        try:
            group = json.loads(self._text)
            own, arrays, unfinished = group["attributes"]["voxkit"], [], False
            with contextlib.suppress(*MALFORMED):
                unfinished = UNFINISHED in own.get("required", ())
                numbers = range(0 if unfinished else len(own["levels"]))
                arrays = [json.loads(read_or_empty(self._root / f"{number}/{DOCUMENT}")) for number in numbers]
            require_supported(self.name, own, sound := is_intact(group, own, arrays))
            heads = [self._heads(number, level, unfinished) for number, level in enumerate(own["levels"])]
        except MALFORMED:
            raise DamageError(edited) from None
        self._checksum = own.get("checksum")
        if not sound:
            self.report_damage(edited)
        self.describe(own, heads)
        if sound:
            self._require_known_layout(arrays)
        else:  # perhaps only in what is there for other tools, which can be derived again
            with contextlib.suppress(*MALFORMED):
                again = json.loads(documents(self.description)[DOCUMENT])["attributes"]["voxkit"]
                sound = again["checksum"] == own["checksum"]
        if not sound:
            self.distrust_metadata()

    def _heads(self, number: int, level: dict[str, Any], unfinished: bool) -> bytes:
        name = f"{number}/{HEADS}"
        waiting = read_or_empty(self._root / journal_name(name, level["heads"])) if unfinished else b""
        return waiting or read_or_empty(self._root / name)

    def brick(self, level: int, index: Shape) -> ReadRange:
        description = self.description
        if not description.unfinished:
            return super().brick(level, index)
        checksum = int(description.levels[level].heads[index])
        return brick_file(self._root, chunk_name(level, index, description.axes), checksum)

    def open_brick(self, level: int, index: Shape) -> Brick:
        description = self.description
        remade = level and description.coding.keys() & set(ERROR_BOUNDS)  # once the finer level has its loss
        if not description.unfinished or (description.is_complete(level, index) and not remade):
            return super().open_brick(level, index)
        # The writer may replace it by a fuller one at any moment, so it is read at once, and from the latest commit.
        shape, folder = box_shape(description.levels[level].box(index)), self._later or self
        if description.is_absent(level, index):
            return Brick.from_bytes(blank_brick(shape, description.dtype))
        while (brick := folder._whole_brick(level, index)) is None:
            self.require_unchanged()
            self._later = folder = ZarrFolder(self._root, self.lenient)
            self.require_unchanged()
        if brick.grid.shape == shape:
            return brick
        return Brick.from_bytes(encode_brick(np.ascontiguousarray(brick.voxels()[whole(shape)]), HASTY))

    def _whole_brick(self, level: int, index: Shape) -> Brick | None:
        """None if it is not there as this commit has it, and there is a later one."""
        try:
            data = self.brick(level, index)(0, 1 << 31)
            return self.placed(Brick.from_bytes(data), level, index)
        except DamageError:
            if self._is_current() or not (self._root / DOCUMENT).exists():
                raise
            return None

    def has_changed(self) -> bool:
        with contextlib.suppress(*MALFORMED):
            own = json.loads(read_or_empty(self._root / DOCUMENT))["attributes"]["voxkit"]
            if self.description.unfinished and (written := self.description.written):
                return bool(own.get("written", {}).get("token") != written.token)
            return bool(own["checksum"] != self._checksum)
        return False

    def additions(self) -> tuple[str, ...]:
        """Not at a URL, since a web server need not list a folder."""
        own = {DOCUMENT, *map(str, range(len(self.description.levels))), *[JOURNAL] * self.description.unfinished}
        with contextlib.suppress(PermissionError):
            names = sorted(child.name for child in self._root.iterdir()) if isinstance(self._root, Path) else []
            return tuple(name for name in names if name not in own and not is_clutter(name))
        return ()

    def _require_known_layout(self, arrays: list[dict[str, Any]]) -> None:
        """As in Zarr 3, a key of an array must be understood unless it says otherwise."""
        for level, array in zip(self.description.levels, arrays, strict=False):
            expected = json.loads(json_bytes(array_document(self.description, level)))
            for key, value in layout_of(array).items():
                optional = isinstance(value, dict) and value.get("must_understand") is False
                if not optional and value != expected.get(key):
                    raise needs_newer(f"{self.name} has an array with an unknown {key[:40]!r}")


class ZarrSink(_Chunks, Sink):
    """Any thread or worker may put a brick, one writer to each."""

    def __init__(self, stage: Stage) -> None:
        self.stage: Stage = stage
        self._root, self.name = stage.path, stage.path.name

    def put(self, level: int, index: Shape, data: bytes) -> None:
        self.stage.put(self._root, chunk_name(level, index, self.description.axes), data)

    def finish(self, description: Description) -> None:
        for name, data in documents(description).items():
            self.stage.put(self._root, name, data)
