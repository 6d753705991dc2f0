"""The volumes among the files of a tree."""

import contextlib
import itertools
import posixpath
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from voxkit.archives.disk_dict import DiskDict
from voxkit.archives.manifest import FILE, VolumeRecord
from voxkit.archives.tree import Tree, parents_of
from voxkit.core.geometry import on_axes
from voxkit.core.location import files_under
from voxkit.core.source import Source
from voxkit.formats.common.file_set import IMAGE_SUFFIXES, is_dicom
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import ChoiceError, sizes
from voxkit.formats.registry import open_file
from voxkit.store.registry import open_store

_ZARR_DOCUMENTS = ("zarr.json", ".zarray", ".zgroup")
_MOST_OPEN = 64  # scenes of one file that are searched for together
_MOST_CHANNELS = 4  # of a slice; more are likely a stack's planes
_MOST_LOOSE = 200  # DICOM files that are taken one by one, where their folder does not open


class FoundVolume(NamedTuple):
    record: VolumeRecord  # with no store yet
    source: Source


def open_original(path: Path, select: str | None) -> Source:
    """What a reader would warn of is no loss here, as every byte is kept."""
    with warnings.catch_warnings(action="ignore"):
        return open_store(path) or open_file(path, ReadOptions(select))


class Discovery:
    """Each group is the volumes that one file, or one set of files, holds. Those of `known` files are passed over."""

    def __init__(self, tree: Tree, known: Iterable[str]) -> None:
        self._tree, self._claimed = tree, DiskDict[None]()
        self._claim(known)

    def _claim(self, paths: Iterable[str]) -> None:
        self._claimed.update((path, None) for path in paths)

    def groups(self) -> Iterator[Iterator[list[FoundVolume]]]:
        """A group comes in batches that share their files. Use each before asking for the next, which closes it."""
        by_folder = DiskDict((f"{posixpath.dirname(e.path)}\0{e.path}", e.path) for e in self._tree.files())
        whole, zarrs = self._tree.source.is_dir(), set[str]()
        for folder, group in itertools.groupby(by_folder.values(), posixpath.dirname):
            if zarrs.intersection(parents_of(folder)):
                continue
            paths = list(group)
            if whole and self._free([path for path in paths if posixpath.basename(path) in _ZARR_DOCUMENTS]):
                yield self._batches(folder or ".", folder)
                zarrs.add(folder)
                continue
            if dicoms := whole and [path for path in self._free(paths) if self._is_dicom(path)]:
                yield self._batches(posixpath.join(folder, "*"), folder)
                if len(dicoms) > _MOST_LOOSE or self._free(dicoms) != dicoms:
                    self._claim(dicoms)
            for suffix in sorted({posixpath.splitext(path)[1] for path in paths}) if whole else ():
                images = [path for path in paths if suffix.lower() in IMAGE_SUFFIXES and path.endswith(suffix)]
                if len(images) > 1 and self._free(images) and self._is_one_slice(images[0]):
                    yield self._batches(posixpath.join(folder, f"*{suffix}"), folder)
            for path in sorted(paths, key=lambda path: path.lower().endswith((".img", ".rec", ".raw", ".h5"))):
                if self._free([path]):  # headers come first, and claim their data files
                    yield self._batches(path, path)

    def take_apart(self, record: VolumeRecord) -> bool:
        """Offer the files of a folder of slices one by one, as it does not read. Return whether it is such a folder."""
        if of_slices := len(record.files) > 1 and posixpath.basename(record.path).startswith("*."):
            for path in record.files:
                del self._claimed[path]
        return of_slices

    def _free(self, paths: list[str]) -> list[str]:
        return [path for path in paths if path not in self._claimed and not posixpath.basename(path).startswith("._")]

    def _is_dicom(self, path: str) -> bool:
        with contextlib.suppress(OSError):
            return is_dicom(self._tree.root / path)
        return False

    def _is_one_slice(self, path: str) -> bool:
        with contextlib.suppress(Exception), contextlib.closing(open_original(self._tree.root / path, None)) as source:
            return source.shape[0] * source.shape[2] == 1 and source.shape[1] <= _MOST_CHANNELS
        return False

    def _batches(self, path: str, name: str) -> Iterator[list[FoundVolume]]:
        batch: list[FoundVolume] = []
        try:
            for found in self._volumes(path, name or self._tree.root.name):
                if batch and (len(batch) == _MOST_OPEN or found.record.files != batch[0].record.files):
                    yield batch
                    _close(batch)
                batch.append(found)
            if batch:
                yield batch
        finally:
            _close(batch)

    def _volumes(self, path: str, name: str) -> Iterator[FoundVolume]:
        """Whatever a reader raises, the files are just kept as bytes."""
        try:
            yield from self._described(open_original(self._tree.root / path, None), name, "", path, None)
        except ChoiceError as error:
            for number, choice in enumerate(error.choices):
                with contextlib.suppress(Exception):
                    source = open_original(self._tree.root / path, str(number))
                    yield from self._described(source, f"{name}#{number}", choice, path, str(number))
        except Exception:
            return

    def _described(self, source: Source, name: str, choice: str, path: str, select: str | None) -> list[FoundVolume]:
        """Nothing, unless all its files are plain files of the tree."""
        root, entries = self._tree.root, self._tree.entries
        inside = [file.relative_to(root).as_posix() if file.is_relative_to(root) else "" for file in _files(source)]
        files = tuple(dict.fromkeys(map(posixpath.normpath, inside)))
        if not files or not all(file in entries and entries[file].kind == FILE for file in files):
            source.close()
            return []
        self._claim(files)
        detail = f"{source.axes} {sizes(on_axes(source.shape, source.axes))} {source.dtype}"
        return [
            FoundVolume(
                VolumeRecord(name, "; ".join(filter(None, (detail, choice))), path, select, files, None), source
            )
        ]


def _files(source: Source) -> list[Path]:
    """A reader of slices may list their folder too, which holds more than they are."""
    named = [file for file in source.files if not file.is_dir()]
    return named or list(files_under(source.files))


def _close(batch: list[FoundVolume]) -> None:
    while batch:
        batch.pop().source.close()
