"""What an archive holds, and the lines of JSON that say so."""

import collections
import dataclasses
import io
import itertools
import json
import lzma
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from voxkit.archives.disk_dict import DiskDict
from voxkit.archives.spans import Span
from voxkit.core.errors import needs_newer

VERSION = 1
FILE, FOLDER, LINK = "file", "folder", "link"
MOST_BLOCK_BYTES = 1 << 26
_MOST_BYTES = 1 << 31  # of a manifest once it is unpacked: some ten million files
MEMBER = re.compile(r"\d{1,9}/(blocks/\d{1,9}|volumes/[0-9a-f]{16}\.ome\.zarr)")


class Entry(NamedTuple):
    """A file, a folder or a symbolic link."""

    path: str  # from the archived folder, with / between its parts
    kind: str
    mode: int
    time: int  # of modification, in nanoseconds
    data: str = ""  # a file's SHA-256, or a link's target
    gunzipped: bool = False  # `data` is that of the content of a .gz file


class Block(NamedTuple):
    member: str
    method: str
    size: int  # once unpacked
    checksum: int  # of its stored bytes


class FileContent(NamedTuple):
    """The bytes of one or more identical files: spans of voxels, and all the rest in order."""

    size: int
    rest: tuple[tuple[str, int, int], ...]  # a block, and the start and the length in it
    spans: tuple[Span, ...] = ()


class VolumeRecord(NamedTuple):
    """A volume that `select` can name. Without a `store` it is read from its own files, as `path` and `select` say."""

    name: str
    detail: str
    path: str
    select: str | None
    files: tuple[str, ...]
    store: str | None


@dataclasses.dataclass
class Manifest:
    entries: DiskDict[Entry] = dataclasses.field(default_factory=DiskDict)  # by path
    contents: DiskDict[FileContent] = dataclasses.field(default_factory=DiskDict)  # by SHA-256
    blocks: dict[str, Block] = dataclasses.field(default_factory=dict)  # by member
    volumes: list[VolumeRecord] = dataclasses.field(default_factory=list)
    unknown: list[Any] = dataclasses.field(default_factory=list)  # optional lines of a newer voxkit, kept
    top: tuple[int, int] | None = None  # the mode and the time of the archived folder itself

    def files(self) -> Iterator[Entry]:
        return (entry for entry in self.entries.values() if entry.kind == FILE)

    def stores(self) -> set[str]:
        spanned = {span.store for content in self.contents.values() for span in content.spans}
        return spanned | {volume.store for volume in self.volumes if volume.store}

    def members(self) -> set[str]:
        return self.stores() | self.blocks.keys()

    def prune(self) -> None:
        """Drop the contents and blocks that no file needs."""
        self.contents = DiskDict((entry.data, self.contents[entry.data]) for entry in self.files())
        used = {block for content in self.contents.values() for block, _, _ in content.rest}
        self.blocks = {member: block for member, block in self.blocks.items() if member in used}

    def to_bytes(self) -> bytes:
        packer = lzma.LZMACompressor(preset=2)  # higher ones gain little on hashes
        lines = map(json.JSONEncoder(separators=(",", ":")).encode, self._lines())
        return b"".join([*filter(None, (packer.compress(f"{line}\n".encode()) for line in lines)), packer.flush()])

    def _lines(self) -> Iterator[Any]:
        yield {"format": "voxkit archive", "version": VERSION}
        yield from (["block", *block] for block in self.blocks.values())
        numbers, count = DiskDict[int](), itertools.count()
        for digest in (entry.data for entry in self.files() if entry.data not in numbers):
            numbers[digest], content = next(count), self.contents[digest]
            yield ["content", digest, content.size, content.rest, _packed_spans(content.spans)]
        for entry in self.entries.values():
            data = numbers[entry.data] if entry.kind == FILE else entry.data
            yield [entry.kind, entry.path, entry.mode, entry.time, data, int(entry.gunzipped)]
        yield from (["volume", *volume] for volume in self.volumes)
        if self.top:
            yield ["top", *self.top]
        yield from self.unknown

    @classmethod
    def from_bytes(cls, name: str, data: bytes) -> "Manifest":
        """Raises `ValueError` for one that is damaged, or that claims what its blocks and spans cannot back."""
        manifest = cls()
        try:
            lines = map(json.loads, _unpacked_lines(data))
            head, digests, count = next(lines), DiskDict[str](), itertools.count()
            if head["version"] > VERSION or head.get("required"):
                collections.deque(_unpacked_lines(data), maxlen=0)  # its checksum comes at the end
                raise needs_newer(f"{name} is an archive of version {head['version']}")
            for line in lines:
                manifest._add(line, digests, count)
        except (lzma.LZMAError, EOFError, StopIteration, LookupError, TypeError, RecursionError) as error:
            raise ValueError(str(error) or "it is empty") from None
        return manifest

    def _add(self, line: list[Any], digests: DiskDict[str], count: Iterator[int]) -> None:
        """`digests` has those of the contents so far, by their numbers from `count`."""
        kind, *fields = line
        if kind == "block":
            block = Block(*_typed(fields, str, str, int, int))
            _require(MEMBER.fullmatch(block.member) and 0 < block.size <= MOST_BLOCK_BYTES, "block")
            self.blocks[block.member] = block
        elif kind == "content":
            digest, size, rest, spans = _typed(fields, str, int, list, list)
            content = FileContent(size, tuple(_typed(part, str, int, int) for part in rest), _unpacked_spans(spans))
            _require(re.fullmatch("[0-9a-f]{64}", digest) and self._backs(content), "size")
            self.contents[digest] = content
            digests[str(next(count))] = digest
        elif kind in (FILE, FOLDER, LINK):
            path, mode, time, data, gunzipped = _typed(fields, str, int, int, int if kind == FILE else str, int)
            data = digests[str(data)] if kind == FILE else data
            self.entries[path] = Entry(path, kind, mode, time, data, bool(gunzipped))
        elif kind == "volume":
            *words, files, store = _typed(fields, str, str, str, str | None, list, str | None)
            _require(store is None or MEMBER.fullmatch(store), "store")
            _require(all(isinstance(path, str) and self.entries[path].kind == FILE for path in files), "volume")
            self.volumes.append(VolumeRecord(*words[:4], tuple(files), store))  # type: ignore[call-arg]
        elif kind == "top":
            self.top = _typed(fields, int, int)
        else:
            self.unknown.append(line)

    def _backs(self, content: FileContent) -> bool:
        blocks = [self.blocks[member] for member, _, _ in content.rest]
        parts = zip(content.rest, blocks, strict=True)
        inside = all(0 <= start < start + length <= block.size for (_, start, length), block in parts)
        sound = all(MEMBER.fullmatch(span.store) and span.is_possible(content.size) for span in content.spans)
        once = len(set(blocks)) == len(blocks) and len({span[2:] for span in content.spans}) == len(content.spans)
        held = sum(length for _, _, length in content.rest) + sum(span.rows * span.row_bytes for span in content.spans)
        return inside and sound and once and 0 <= content.size <= held


def _unpacked_lines(data: bytes) -> Iterator[bytes]:
    room = _MOST_BYTES
    with lzma.open(io.BytesIO(data), format=lzma.FORMAT_XZ) as file:
        while line := file.readline(room):
            room -= len(line)
            _require(room, "length")
            yield line


def _packed_spans(spans: tuple[Span, ...]) -> list[list[Any]]:
    """Each number as its difference from that of the span before, so that a run of planes is one line over again."""
    before: list[tuple[Any, ...]] = [(0,) * len(Span._fields), *spans]
    return [
        [own if isinstance(own, str) else own - old for own, old in zip(span, last, strict=True)]
        for span, last in zip(spans, before, strict=False)
    ]


def _unpacked_spans(rows: list[Any]) -> tuple[Span, ...]:
    spans: list[Span] = []
    for row in rows:
        fields = zip(_typed(row, *Span.__annotations__.values()), spans[-1] if spans else [0] * len(row), strict=True)
        spans.append(Span._make(own if isinstance(own, str) else own + old for own, old in fields))
    return tuple(spans)


def _typed(fields: list[Any], *kinds: Any) -> tuple[Any, ...]:
    """Fields after these are optional ones of a newer voxkit."""
    _require(len(fields) >= len(kinds) and all(map(isinstance, fields, kinds)), "line")
    return tuple(fields[: len(kinds)])


def _require(sound: object, what: str) -> None:
    if not sound:
        raise ValueError(f"it claims an impossible {what}")
