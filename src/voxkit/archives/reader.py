"""An archive that is open for reading."""

import os
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.archives.contents import ContentReader
from voxkit.archives.discovery import open_original
from voxkit.archives.extraction import extract
from voxkit.archives.manifest import Manifest, VolumeRecord
from voxkit.archives.members import Members
from voxkit.core.errors import DamageError
from voxkit.core.geometry import Box
from voxkit.core.location import read_or_empty
from voxkit.core.source import DerivedSource, Source
from voxkit.formats.common.selection import Choice, ChoiceError, choose
from voxkit.store.source import StoreSource
from voxkit.store.zarr_folder import ZarrFolder

MANIFESTS = ("manifest-a.xz", "manifest-b.xz")


class Archive:
    """`problems` names a copy of the manifest that is damaged, where the other serves."""

    def __init__(self, path: Path) -> None:
        self.path, self.members, self.problems = path, Members(path), list[str]()
        copies = {name: read_or_empty(self.locate(f"{self.members.last_segment}/{name}")) for name in MANIFESTS}
        manifest, sound = None, None
        for name, data in copies.items():
            try:
                if data != sound:
                    parsed = Manifest.from_bytes(str(path), data)
                    manifest, sound = manifest or parsed, sound or data
            except ValueError as error:
                cause = str(error)
                self.problems.append(
                    f"{path}: {name} is damaged ({cause}); its other copy serves, and an update mends it"
                )
        if manifest is None:
            raise DamageError(f"{path}: both copies of its manifest are damaged ({cause}); restore it from a backup")
        self.manifest = manifest

    def locate(self, member: str) -> Any:
        return self.members.root / member

    def contents(self) -> ContentReader:
        return ContentReader(self.manifest, self.locate)

    def open_volume(self, select: str | None, lenient: bool = False) -> Source:
        choices = [Choice(volume.name, volume.detail, volume) for volume in self.manifest.volumes]
        record: VolumeRecord = choose(self.path, choices, select, "volumes").value
        source = (
            StoreSource(ZarrFolder(self.locate(record.store), lenient)) if record.store else _Unpacked(self, record)
        )
        source.name, source.files = f"{self.path} ({record.name})", (self.path.absolute(),)
        return source


class _Unpacked(DerivedSource):
    """A volume whose files were kept as bytes. Readers need real files, so it has a temporary copy of them."""

    def __init__(self, archive: Archive, record: VolumeRecord) -> None:
        folder = Path(tempfile.mkdtemp(prefix="voxkit-"))
        self._remove = weakref.finalize(self, _remove, folder, os.getpid())
        entries = [archive.manifest.entries[path]._replace(mode=0o600) for path in record.files]
        if problems := extract(archive.manifest, archive.contents(), entries, folder, False):
            raise DamageError(f"{archive.path}: {problems[0]}")
        if not (path := (folder / record.path).resolve()).is_relative_to(folder.resolve()):
            raise DamageError(f"{archive.path} claims a volume outside itself; restore it from a backup")
        try:
            inner = open_original(path, None)  # a series is alone here, where it was one of several
        except ChoiceError:
            inner = open_original(path, record.select)
        super().__init__(inner)
        self.chunk_shape, self.serial, self.scratch_bytes = inner.chunk_shape, inner.serial, inner.scratch_bytes

    def read(self, box: Box) -> np.ndarray:
        return self._inner.read(box)

    def close(self) -> None:
        super().close()
        self._remove()


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked child, whose parent still reads it
        shutil.rmtree(folder, ignore_errors=True)
