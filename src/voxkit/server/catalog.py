"""The volumes of a server, by the paths in their URLs. A path is only ever looked up here, never on the disk."""

import contextlib
import functools
import itertools
import re
import threading
from collections.abc import Callable
from typing import Any, TypeAlias, cast

from voxkit.api.open import open as open_volume
from voxkit.api.open import opened
from voxkit.api.parts import opened_parts, plate_at
from voxkit.core.arguments import SourceLike
from voxkit.core.errors import warn
from voxkit.core.network import without_secrets
from voxkit.core.source import Source
from voxkit.core.volume import Volume
from voxkit.formats.common.errors import reading
from voxkit.formats.common.export import warn_of_losses
from voxkit.formats.common.omitted import names_in
from voxkit.formats.common.selection import ChoiceError
from voxkit.formats.zarr.groups import ZarrNode, group_documents, plate_groups
from voxkit.server.block_cache import BlockCache
from voxkit.server.image import VERSIONS, Caches, Entry, ServedImage, in_folder

Folder: TypeAlias = tuple[str, ...]  # a volume's name, and the folders below that


def _below(folder: Folder, path: str) -> Folder:
    return (*folder, *filter(None, path.split("/")))


class Catalog:
    """`titles` says, by name, what each volume is. Closing it closes what it opened."""

    def __init__(self, labels: bool, workers: int, memory: int) -> None:
        self.titles: dict[str, str] = {}
        self._groups: dict[Folder, dict[str, Any]] = {}  # the attributes of those that are no image
        self._images: dict[Folder, ServedImage] = {}
        self._on_demand: dict[Folder, Callable[[], Volume]] = {}  # a plate or an archive may have thousands
        self._labels, self._opening, self._open = labels, threading.Lock(), contextlib.ExitStack()
        self._caches = Caches(BlockCache(memory - memory // 4, workers), BlockCache(memory // 4))

    def add(self, given: SourceLike) -> None:
        if plate := plate_at(given):
            return self._add_plate(self._named(str(given), _stem(str(given))), plate)
        try:
            source = self._open.enter_context(opened(given))
        except ChoiceError as error:
            for number, choice in enumerate(error.choices):
                folder = self._named(f"{given} [{number}] {choice}", f"{_stem(str(given))}-{number}")
                self._on_demand[folder] = functools.partial(open_volume, given, select=f"dataset {number}")
        else:
            self._add_image(self._named(source.name, _stem(source.name) if source.locations else "volume"), source)

    def _named(self, title: str, stem: str) -> Folder:
        names = (f"{stem}{f'_{count}' * (count > 1)}.ome.zarr" for count in itertools.count(1))
        name = next(name for name in names if name not in self.titles)
        self.titles[name] = without_secrets(title)
        return (name,)

    def _add_plate(self, folder: Folder, plate: ZarrNode) -> None:
        with reading(plate.location, "a plate"):
            groups, images = plate_groups(plate)
        for path, attributes in groups.items():
            self._groups[well := _below(folder, path)] = attributes
            for depth in range(1, len(well)):
                self._groups.setdefault(well[:depth], {})
        for path in images:
            self._on_demand[_below(folder, path)] = functools.partial(open_volume, cast(Any, plate.location / path))

    def _add_image(self, folder: Folder, source: Source) -> None:
        image = ServedImage(source, self._caches, self._labels)
        warn_of_losses(source, "OME-Zarr", "gradients time")
        with opened_parts(Volume(source)) as parts:
            for path, part in parts.volumes.items():
                if part.is_label:
                    labels = self._open.enter_context(part.open())
                    self._images[_below(folder, path)] = ServedImage(labels, self._caches, True, image.plan)
            self._groups |= {_below(folder, path): attributes for path, attributes in parts.groups.items()}
        if left := [n for n in names_in(source.omitted) if n.startswith("labels/") and n not in parts.volumes]:
            cause = next(iter(parts.problems), "give their own path to serve them beside it")
            warn(f"{source.name} is served without {', '.join(left)}; {cause}")
        self._images[folder] = image

    def find(self, path: list[str]) -> Entry | None:
        """`path` is a version, a volume's name, and what lies in that."""
        if not path:
            return in_folder({}, [], VERSIONS)
        version, *path = path
        if version not in VERSIONS or not path:
            return in_folder({}, [], list(self.titles)) if version in VERSIONS else None
        folders = [tuple(path[:depth]) for depth in range(len(path), 0, -1)]
        for folder in folders:
            if folder in self._on_demand and folder not in self._images:
                with self._opening:
                    if folder not in self._images:
                        self._add_image(folder, self._open.enter_context(self._on_demand[folder]())._source)
        if not (found := next((own for own in folders if own in self._images or own in self._groups), None)):
            return None
        if found in self._images:
            entry = self._images[found].find(path[len(found) :], version)
        else:
            entry = in_folder(group_documents(self._groups[found], version, None), path[len(found) :])
        if isinstance(entry, list):
            known = [*self._groups, *self._images, *self._on_demand]
            entry += dict.fromkeys(f"{own[-1]}/" for own in known if own[:-1] == tuple(path))
        return entry

    def stop(self) -> None:
        """End the reads that are under way."""
        for cache in self._caches:
            cache.stop()

    def close(self) -> None:
        for cache in self._caches:
            cache.clear()
        self._open.close()


def _stem(name: str) -> str:
    """The file's name without suffixes, in letters that need no quoting in a URL or a shell."""
    last = re.split(r"[/\\]", without_secrets(name).rstrip("/\\"))[-1]
    return re.sub(r"[^A-Za-z0-9_-]+", "_", last.split(".")[0]).strip("_-")[:80] or "volume"
