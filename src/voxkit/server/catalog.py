"""The volumes of a server, by the names in their URLs. A path is only ever looked up here, never on the disk."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import re
import threading
from collections.abc import Callable

from voxkit.api.layers import own_labels
from voxkit.api.open import open as open_volume
from voxkit.api.open import opened
from voxkit.core.arguments import SourceLike
from voxkit.core.errors import VoxkitError, template_of, warn
from voxkit.core.network import without_secrets
from voxkit.core.ngff import TRANSLATION, is_label_image
from voxkit.core.source import Source
from voxkit.core.volume import Volume
from voxkit.formats.common.export import warn_of_losses
from voxkit.formats.common.selection import ChoiceError
from voxkit.formats.common.subset import same_part
from voxkit.server.block_cache import BlockCache
from voxkit.server.image import VERSIONS, Caches, Entry, ServedImage


class Catalog:
    """`titles` says, by name, what each volume is. Closing it closes what it opened."""

    def __init__(self, labels: bool, workers: int, memory: int) -> None:
        self.titles: dict[str, str] = {}
        self._images: dict[str, ServedImage] = {}
        self._unopened: dict[str, Callable[[], Volume]] = {}
        self._labels = labels
        self._caches = Caches(BlockCache(memory - memory // 4, workers), BlockCache(memory // 4))
        self._opening, self._open = threading.Lock(), contextlib.ExitStack()

    def add(self, given: SourceLike) -> None:
        """Of a file with several volumes, each is opened when it is first asked for: a plate has thousands."""
        try:
            source = self._open.enter_context(opened(given))
        except ChoiceError as error:
            for number, choice in enumerate(error.choices):
                name = self._named(f"{given} [{number}] {choice}", f"{_stem(str(given))}-{number}")
                self._unopened[name] = functools.partial(open_volume, given, select=f"dataset {number}")
        else:
            name = self._named(source.name, _stem(source.name) if source.locations else "volume")
            self._images[name] = self._image(source, as_stored=not isinstance(given, Volume))

    def _named(self, title: str, stem: str) -> str:
        names = (f"{stem}{f'_{count}' * (count > 1)}.ome.zarr" for count in itertools.count(1))
        name = next(name for name in names if name not in self.titles)
        self.titles[name] = without_secrets(title)
        return name

    def _image(self, source: Source, as_stored: bool) -> ServedImage:
        image = ServedImage(source, self._caches, self._labels)
        warn_of_losses(source, "OME-Zarr", "gradients time")
        for name, location in {} if self._labels or is_label_image(source.meta) else own_labels(source).items():
            try:
                labels = _fitted(same_part(source, self._open.enter_context(opened(location))), source, as_stored)
                image.labels[name] = ServedImage(labels, self._caches, True, image.plan)
            except VoxkitError as error:
                warn(f"{source.name} is served without its labels {name!r}: {template_of(error)}")
        return image

    def find(self, path: list[str]) -> Entry | None:
        """`path` is a version, a volume's name, and what lies in that."""
        match path:
            case []:
                return [f"{version}/" for version in VERSIONS]
            case [version] if version in VERSIONS:
                return [f"{name}/" for name in self.titles]
            case [version, name, *rest] if version in VERSIONS and name in self.titles:
                if name not in self._images:
                    with self._opening:
                        if name not in self._images:
                            volume = self._open.enter_context(self._unopened[name]())
                            self._images[name] = self._image(volume._source, as_stored=True)
                return self._images[name].find(rest, version)
        return None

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


def _fitted(labels: Source, image: Source, as_stored: bool) -> Source:
    """Labels with the image's voxels lie where those do. Others have only their own place, in the image as stored."""
    if (labels.shape[0], labels.shape[2:]) != (image.shape[0], image.shape[2:]):
        if as_stored:
            return labels
        raise VoxkitError("they lie on another grid; serve the image's path with no option for reading")
    fitted, extra = copy.copy(labels), labels.meta.extra | {TRANSLATION: image.meta.extra.get(TRANSLATION, {})}
    fitted.meta = dataclasses.replace(labels.meta, spacing=image.meta.spacing, units=image.meta.units, extra=extra)
    return fitted
