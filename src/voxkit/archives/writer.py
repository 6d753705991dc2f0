"""Writing one segment of an archive: what a tree has that the archive lacks, and the manifest of all."""

import collections
import contextlib
import dataclasses
import hashlib
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.archives.blocks import BLOCK_BYTES, BlockWriter, quickly_packed
from voxkit.archives.contents import ContentReader
from voxkit.archives.discovery import Discovery, FoundVolume
from voxkit.archives.disk_dict import DiskDict
from voxkit.archives.manifest import FILE, FOLDER, Entry, FileContent, Manifest, VolumeRecord
from voxkit.archives.reader import MANIFESTS
from voxkit.archives.repeats import without_repeats
from voxkit.archives.search import find_spans
from voxkit.archives.spans import MOST_REGION_BYTES, Span, regions
from voxkit.archives.tree import NOT_GZIP, Tree, parents_of, shown
from voxkit.codecs.brick import DTYPES
from voxkit.codecs.codec import CodingOptions
from voxkit.compression.pipeline import write_store
from voxkit.core.errors import InterruptedWorkError, VoxkitError, template_of, warn
from voxkit.core.geometry import on_axes
from voxkit.core.location import local, remove, size_on_disk
from voxkit.core.source import ArraySource, Source
from voxkit.output.staging import Stage
from voxkit.runtime.resources import MemoryLimitError, current, using
from voxkit.runtime.streaming import read_whole
from voxkit.store.zarr_folder import ZarrSink

_LEAST_VOLUME_BYTES = 1 << 14  # below which a store's own metadata outweighs its gain
_FLAT_RATIO = 12  # of labels and masks, where xz may halve what a quick compressor makes


class _UnreadableError(Exception):
    """Reading a file of the tree failed, as against writing the archive."""


class SegmentWriter:
    """`stage.path` is the segment's folder. `old` is the archive so far, whose members `locate_old` finds."""

    def __init__(
        self,
        tree: Tree,
        stage: Stage,
        number: int,
        coding: CodingOptions,
        old: Manifest,
        locate_old: Callable[[str], Any],
    ) -> None:
        self._tree, self._stage, self._number, self._coding = tree, stage, number, coding
        self._old, self._locate_old = old, locate_old
        self._new = Manifest(DiskDict(), DiskDict(old.contents.items()), dict(old.blocks), [], old.unknown)
        self._new.top = tree.top or old.top
        self._blocks = BlockWriter(stage, number, self._new.blocks)
        self._added = DiskDict[None]()  # the contents of this segment
        self._stores: dict[str, str | None] = {}  # by the key of a volume
        self._unreadable: set[str] = set()  # the keys of volumes that open, and then fail
        self._intact = [volume for volume in old.volumes if self._is_unchanged(volume)]

    def locate(self, member: str) -> Any:
        segment, _, name = member.partition("/")
        return self._stage.path / name if int(segment) == self._number else self._locate_old(member)

    def write(self) -> Manifest:
        """Every file of the tree has been rebuilt from the archive, with the right hash, when this returns."""
        self._stores = {self._key(volume, self._old.entries): volume.store for volume in self._intact}
        discovery = Discovery(self._tree, (path for volume in self._intact for path in volume.files))
        for group in discovery.groups():
            self._add_group(group, discovery)
        for entry in self._tree.files("Packing"):
            if entry.data not in self._new.contents:
                self._add_content(entry, [])
        if failed := self._check(self._tree.files()):
            self._mend(failed)
        self._list_entries()
        self._list_volumes()
        self._new.prune()
        self._remove_unused()
        data = self._new.to_bytes()
        for name in MANIFESTS:
            self._stage.put(self._stage.path, name, data)
        with contextlib.suppress(ValueError):
            if Manifest.from_bytes(self._stage.destination.name, (self._stage.path / name).read_bytes()) == self._new:
                return self._new
        raise VoxkitError(f"{self._stage.destination}: its manifest does not read back; check the disk")

    def _is_unchanged(self, volume: VolumeRecord) -> bool:
        """A file that has left the tree stays in the archive."""
        old, now = self._old.entries, self._tree.entries
        return all(now.get(path, old[path]).data == old[path].data for path in volume.files)

    @staticmethod
    def _key(volume: VolumeRecord, entries: Mapping[str, Entry]) -> str:
        """Copies of a volume share it. Names count too, as they order slices."""
        files = sorted((path.rpartition("/")[2] * (len(volume.files) > 1), entries[path].data) for path in volume.files)
        return hashlib.sha256(repr((files, volume.detail)).encode()).hexdigest()[:16]

    def _add_group(self, batches: Iterator[list[FoundVolume]], discovery: Discovery) -> None:
        spans: dict[str, list[Span]] = collections.defaultdict(list)
        for batch in batches:
            if not all(path in self._tree.entries for path in batch[0].record.files):
                continue
            keys = [self._key(found.record, self._tree.entries) for found in batch]
            fresh = {key: found for key, found in zip(keys, batch, strict=True) if key not in self._stores}
            self._stores |= dict.fromkeys(fresh)
            try:
                for path, found_spans in self._add_stores(fresh).items():
                    spans[path] += found_spans
            except MemoryLimitError as error:
                way = template_of(error).rpartition("; ")[2]
                warn(f"{shown(batch[0].record.name)} is kept as bytes, which may be larger; for a store, {way}")
            for key, found in zip(keys, batch, strict=True):
                if not (key in self._unreadable and discovery.take_apart(found.record)):
                    self._new.volumes.append(found.record._replace(store=self._stores[key]))
        for path in sorted(filter(spans.get, spans), key=lambda path: spans[path][0][2:]):
            if (entry := self._tree.entries.get(path)) and entry.data not in self._added:
                self._add_content(entry, spans[path])

    def _add_stores(self, fresh: dict[str, FoundVolume]) -> dict[str, list[Span]]:
        """Write the stores of volumes that share their files, and return the spans by path."""
        members = {
            f"{self._number}/volumes/{key}.ome.zarr": key for key in fresh if _is_worth_a_store(fresh[key].source)
        }
        if not members:
            return {}
        sources = {member: fresh[key].source for member, key in members.items()}
        files = {(entry := self._tree.entries[path]).data: entry for path in next(iter(fresh.values())).record.files}
        size = sum(source.nbytes for source in sources.values())
        held = size <= current().free // 4  # then each file is parsed once
        with (
            using(current().claiming(size * held)),
            warnings.catch_warnings(action="ignore"),
            contextlib.ExitStack() as stack,
        ):
            try:
                paths = stack.enter_context(self._plain_files(list(files.values())))
                volumes = {member: (own, _held(own) if held else own) for member, own in sources.items()}
                spans = find_spans(volumes, paths)
                spanned = sorted({span.store for own in spans.values() for span in own})
                needed = {member: without_repeats(volumes[member][1], member, spans) for member in spanned}
            except (InterruptedWorkError, MemoryLimitError):
                raise
            except Exception:  # of a reader, on a file that is odd or damaged
                self._unreadable.update(members.values())
                return {}
            written = {member: source for member, source in needed.items() if self._write_store(source, member)}
            if not written or self._kept_as_bytes(spans, paths, written):
                return {}
        self._stores |= {members[member]: member for member in written if written[member] is volumes[member][1]}
        return {path: [span for span in own if span.store in written] for path, own in spans.items()}

    def _kept_as_bytes(self, spans: dict[str, list[Span]], paths: dict[str, Path], stores: dict[str, Source]) -> bool:
        """Pack the files whole if that beats their stores. Those of one place go side by side, as they may repeat."""
        order = sorted(paths, key=lambda path: [(span.z, span.c, span.t) for span in spans[path][:1]])
        size = size_on_disk([self.locate(member) for member in stores])
        flat = size * _FLAT_RATIO < sum(source.nbytes for source in stores.values())
        try:
            quick = quickly_packed([paths[path] for path in order])
        except OSError:
            return False
        if quick >= size * (1 + flat):
            return False
        entries = [e for e in map(self._tree.entries.get, order) if e and e.data not in self._new.contents]
        before = self._blocks.flush() if quick >= size else None  # only packing them will tell
        for entry in entries:
            self._add_content(entry, [])
        if before is None or self._blocks.flush() - before < size:
            return True
        for entry in entries:
            del self._new.contents[entry.data], self._added[entry.data]
        return False

    @contextlib.contextmanager
    def _plain_files(self, entries: list[Entry]) -> Iterator[dict[str, Path]]:
        """By path, a file with the bytes that are archived. The search goes back and forth, which gzip cannot."""
        folder, paths = local(self._stage.work) / "gunzipped", {}
        try:
            for number, entry in enumerate(entries):
                paths[entry.path] = folder / str(number) if entry.gunzipped else self._tree.root / entry.path
                if entry.gunzipped:
                    folder.mkdir(exist_ok=True)
                    with self._tree.open(entry) as packed, paths[entry.path].open("wb") as plain:
                        shutil.copyfileobj(packed, plain)
            yield paths
        finally:
            remove(folder)

    def _write_store(self, source: Source, member: str) -> bool:
        """A store is named for its files' hashes, so the bricks of an interrupted run are those of the same voxels."""
        try:
            write_store(source, ZarrSink(dataclasses.replace(self._stage, path=self.locate(member))), self._coding)
        except (InterruptedWorkError, MemoryLimitError):
            raise
        except VoxkitError:
            return False
        return True

    def _add_content(self, entry: Entry, spans: list[Span]) -> None:
        if any(region.stop - region.start > MOST_REGION_BYTES for region in regions(spans)):
            spans = []
        size: list[int] = []
        with contextlib.suppress(_UnreadableError):
            rest = self._blocks.add(self._rest_of(entry, spans, size))
            self._new.contents[entry.data] = FileContent(size[0], rest, tuple(sorted(spans)))
            self._added[entry.data] = None

    def _rest_of(self, entry: Entry, spans: list[Span], size: list[int]) -> Iterator[bytes]:
        """The bytes that no span covers. At the end, `size` gets that of the whole."""
        with self._tree.reading(entry.path), contextlib.suppress(*NOT_GZIP, IndexError), self._tree.open(entry) as file:
            for region in regions(spans):
                while data := file.read(max(0, min(BLOCK_BYTES, region.start - file.tell()))):
                    yield data
                if (gaps := region.gaps()) is not None:
                    yield np.frombuffer(file.read(gaps.size), np.uint8)[gaps].tobytes()
                file.seek(region.stop)
            yield from iter(lambda: file.read(BLOCK_BYTES >> 4), b"")
            size.append(file.tell())
            return
        self._tree.reject(entry.path, "changed while it was read; run again once nothing writes to it")
        raise _UnreadableError

    def _check(self, files: Iterable[Entry]) -> list[Entry]:
        """Return those that do not come back right."""
        self._blocks.flush()
        self._tree.reject_changed()
        files = (entry for entry in files if entry.path in self._tree.entries)
        return [entry for entry, _ in ContentReader(self._new, self.locate).damaged(files, "Checking")]

    def _mend(self, failed: list[Entry]) -> None:
        """A copy may have changed since it was hashed, or the archive's earlier content may be damaged."""
        for entry in {entry.data: entry for entry in failed}.values():
            self._add_content(entry, [])
        for entry in self._check(failed):
            self._tree.reject(entry.path, "does not come back as it was read; check the disks, and run again")
        paths = {entry.path for entry in failed}
        for volumes in (self._new.volumes, self._intact):  # their stores are in doubt, and their files are not
            volumes[:] = [v._replace(store=None) if paths.intersection(v.files) else v for v in volumes]

    def _list_entries(self) -> None:
        """What has become a file or a link takes the place of a folder with all that was in it."""
        now = self._tree.entries
        self._new.entries.update((entry.path, entry) for entry in now.values())
        live = DiskDict((entry.data, None) for entry in (self._tree.files() if self._old.entries else ()))
        for entry in self._old.entries.values():
            if entry.path not in now and all(now[p].kind == FOLDER for p in parents_of(entry.path) if p in now):
                self._new.entries[entry.path] = entry
                if entry.kind == FILE and entry.data not in live:  # this run has checked only the contents of the tree
                    self._new.contents[entry.data] = self._old.contents[entry.data]

    def _list_volumes(self) -> None:
        """An earlier volume stays unless a new one has all its files."""
        fresh = [volume for volume in self._new.volumes if all(path in self._tree.entries for path in volume.files)]
        taken = {path for volume in fresh for path in volume.files} if self._intact else set()
        kept = [v for v in self._intact if not taken.issuperset(v.files) and all(map(self._new.entries.get, v.files))]
        counts, self._new.volumes = collections.Counter[str](), []
        for volume in [*kept, *fresh]:
            counts[volume.name] += 1
            number = counts[volume.name]
            self._new.volumes.append(volume._replace(name=volume.name + f" ({number})" * (number > 1)))

    def _remove_unused(self) -> None:
        """Those of an interrupted run, and of files that were left out."""
        used, root = self._new.members(), local(self._stage.path)
        for path in list(root.glob("*/*")):
            if f"{self._number}/{path.relative_to(root).as_posix()}" not in used:
                remove(path)


def _is_worth_a_store(source: Source) -> bool:
    return source.dtype in DTYPES and source.nbytes >= _LEAST_VOLUME_BYTES and not source.checksummed


def _held(source: Source) -> Source:
    voxels = read_whole(source).reshape(on_axes(source.shape, source.axes))
    return ArraySource(source.name, voxels, source.axes, source.meta)
