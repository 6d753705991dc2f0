"""Changing a store in place, so that a crash at any moment leaves its last commit.

New files wait in the store's folder `journal`, under names that hold their checksums. Replacing the group's document
commits them. Only then do they move to their own names, and readers look in both places.
"""

import contextlib
import dataclasses
import json
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from voxkit.codecs.brick import Brick, head_checksum
from voxkit.core.errors import DamageError, VoxkitError
from voxkit.core.geometry import Box, box_shape, describe_box, overlap, tile_counts, whole, within
from voxkit.core.location import read_or_empty, remove, write_whole
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import chunk_name
from voxkit.output.atomic import replace, replace_durably, sync, sync_all, sync_tree
from voxkit.store.container import Description, Level
from voxkit.store.features import UNFINISHED
from voxkit.store.write_record import BrickKey
from voxkit.store.zarr_documents import DOCUMENT, HEADS, JOURNAL, MALFORMED, documents, journal_name, json_bytes
from voxkit.store.zarr_folder import blank_brick, brick_file


class Journal:
    """For the holder of the store's lock. Threads may put and open different bricks at once, but not during a commit.

    `spare` is a folder on the same disk, for temporary files.
    """

    def __init__(self, root: Path, spare: Path, committed: Description) -> None:
        self.root, self._spare, self.committed, self.folder = root, spare, committed, root / JOURNAL
        self._staged: dict[BrickKey, int] = {}  # the head checksums of the bricks put since the last commit
        self._waiting: dict[str, Path] = {}  # the files in the journal, by the names that they are to have

    def recover(self) -> None:
        """Complete the last commit, and drop what came after it."""
        if self.committed.unfinished:
            found = set(self.folder.glob("*"))
            for name, checksum in self._committed_files() if found else ():
                if (file := self.root / journal_name(name, checksum)) in found:
                    self._waiting[name] = file
            self._settle()
            remove(self.folder)
        elif self.folder.exists():
            raise VoxkitError(f"{self.folder} was not written by voxkit, which needs that name; move it away")

    def _committed_files(self) -> Iterator[tuple[str, int]]:
        for number, level in enumerate(self.committed.levels):
            for index, checksum in np.ndenumerate(level.heads):
                yield self._name((number, index)), int(checksum)
            yield f"{number}/{HEADS}", zlib.crc32(level.head_bytes)

    def _name(self, key: BrickKey) -> str:
        return chunk_name(*key, self.committed.axes)

    def _checksum(self, key: BrickKey) -> int | None:
        """None for a brick that was never put."""
        number, index = key
        if key in self._staged or number >= len(self.committed.levels):
            return self._staged.get(key)
        heads = self.committed.levels[number].heads
        inside = all(place < count for place, count in zip(index, heads.shape, strict=True))
        return int(heads[index]) if inside and not self.committed.is_absent(number, index) else None

    def put(self, key: BrickKey, data: bytes) -> None:
        self._staged[key] = head_checksum(data)
        self._stage(self._name(key), self._staged[key], data)

    def _stage(self, name: str, checksum: int, data: bytes) -> None:
        """A second copy of a committed file would be taken for it, though a power cut may have torn it."""
        place, file = self.root / name, self.root / journal_name(name, checksum)
        if self._waiting.get(name) == file and file.read_bytes() == data:  # an interrupted commit may have promised it
            return
        if before := self._waiting.pop(name, None):
            before.unlink()
        if not (place.is_file() and place.stat().st_size == len(data) and place.read_bytes() == data):
            write_whole(self.root, journal_name(name, checksum), data, self._spare)
            self._waiting[name] = file

    def fill(self, key: BrickKey, level: Level, box: Box, out: np.ndarray) -> None:
        """Decode into `out`, which is `box` of a brick, as much of that as was put."""
        if (checksum := self._checksum(key)) is None:
            return
        try:
            brick = Brick(brick_file(self.root, self._name(key), checksum))
            if brick.checksum != checksum:
                raise DamageError("its brick belongs to another place or another store")
            if min(box_shape(part := overlap(box, whole(brick.grid.shape)))) > 0:
                brick.read([(part, out[within(part, box)])])
        except DamageError as error:
            region = describe_box(level.box(key[1]), self.committed.axes) + f" of level {key[0]}" * bool(key[0])
            raise DamageError(f"it is damaged at {region}: {error}; restore it, or write all of that region") from None

    def put_blanks(self, description: Description) -> None:
        """A finished store has every brick."""
        for number, level in enumerate(description.levels):
            for index in np.ndindex(tile_counts(level.shape, level.brick)):
                if self._checksum((number, index)) is None:
                    self.put((number, index), blank_brick(box_shape(level.box(index)), description.dtype))

    def commit(self, description: Description) -> None:
        """Make this the store, with the bricks that were put. Its lists of heads are filled in here."""
        levels = []
        for number, level in enumerate(description.levels):
            levels.append(dataclasses.replace(level, heads=np.zeros(tile_counts(level.shape, level.brick), np.uint32)))
            if number < len(self.committed.levels):
                before = self.committed.levels[number].heads
                levels[-1].heads[whole(before.shape)] = before
        for (number, index), checksum in self._staged.items():
            levels[number].heads[index] = checksum
        for number, level in enumerate(levels):
            self._stage(f"{number}/{HEADS}", zlib.crc32(level.head_bytes), level.head_bytes)
        for file in (self.root / DOCUMENT, *self._waiting.values()):
            file.stat()  # nothing is promised that somebody has removed
        sync_tree(self.folder)
        sync(self.root)
        description = dataclasses.replace(
            description, levels=tuple(levels), required=description.required | {UNFINISHED}
        )
        self._write_document(DOCUMENT, documents(description)[DOCUMENT])
        self.committed = description
        self._settle()
        self._staged.clear()

    def _settle(self) -> None:
        """Move files to their own names. The arrays' documents come last, so that zarr finds what they promise."""
        folders: set[Path] = set()
        for name, file in list(self._waiting.items()):
            (self.root / name).parent.mkdir(parents=True, exist_ok=True)
            replace(file, self.root / name)
            del self._waiting[name]
            folders.update(self.root / parent for parent in Path(name).parents)
        sync_all(folders)
        for name, data in documents(self.committed).items():
            if name.endswith(f"/{DOCUMENT}"):
                self._write_document(name, data)

    def _write_document(self, name: str, data: bytes) -> None:
        """Attributes that other tools added stay."""
        before = read_or_empty(self.root / name)
        with contextlib.suppress(*MALFORMED):
            document = json.loads(data)
            if attributes := json.loads(before)["attributes"] | document.get("attributes", {}):
                data = json_bytes(document | {"attributes": attributes})
        if data != before:
            (self.root / name).parent.mkdir(exist_ok=True)
            replace_durably(self.root / name, data, self._spare)

    def finish(self, meta: Metadata) -> None:
        """Make the last commit, which must have every brick, an ordinary store."""
        remove(self.folder)
        finished = dataclasses.replace(self.committed, meta=meta, required=self.committed.required - {UNFINISHED})
        self._write_document(DOCUMENT, documents(finished)[DOCUMENT])
        self.committed = finished
