"""Making a segment part of an archive, in one atomic step."""

import contextlib
import dataclasses
import importlib.metadata
import itertools
from pathlib import Path

from voxkit.archives.manifest import MEMBER, Manifest
from voxkit.archives.members import MARKER, MARKER_TEXT, Members, is_archive, write_zip
from voxkit.archives.reader import MANIFESTS, Archive
from voxkit.archives.tree import Tree
from voxkit.archives.writer import SegmentWriter
from voxkit.codecs.codec import CodingOptions
from voxkit.core.errors import UsageError, VoxkitError, option
from voxkit.core.location import local, remove
from voxkit.output.staging import staged


def write_archive(
    source: Path, dest: Path, coding: CodingOptions, *, gunzip: bool, update: bool, resume: bool, overwrite: bool
) -> tuple[Manifest, Tree]:
    """A folder gains a numbered segment, whose manifest takes over when it appears. A ZIP file is written anew."""
    zipped, existing = dest.suffix.lower() == ".zip", is_archive(dest)
    if existing and not (update or overwrite):
        ways = f"{option('update', True)} to add to it, or {option('overwrite', True)} to replace it"
        raise VoxkitError(f"{dest} exists; choose another name, or pass {ways}")
    if update and dest.exists() and not existing and not (dest.is_dir() and not any(dest.iterdir())):
        raise VoxkitError(f"{dest} is no voxkit archive; choose another name, or leave out {option('update')}")
    if dest.resolve().is_relative_to(source.resolve()) or source.resolve().is_relative_to(dest.resolve()):
        raise UsageError(f"{dest} is, holds or lies in the source {source}; choose another destination")
    in_place = existing and not zipped
    number = Members(dest).last_segment + 1 if in_place or (existing and update) else 1
    job = {
        "source": str(source.resolve()),
        "options": repr(coding),
        "version of voxkit": importlib.metadata.version("voxkit"),
    }
    target = dest / str(number) if in_place else dest
    with staged(target, not in_place and (overwrite or existing), [source.absolute()], job, resume) as stage:
        old = Archive(dest) if existing and update else None
        if old and old.members.last_segment != number - 1:
            raise VoxkitError(f"{dest} was changed by another voxkit just now; run again")
        tree = Tree(source)
        tree.hash_all(gunzip)
        root = local(stage.work) / "archive" if zipped else local(stage.path)
        segment = dataclasses.replace(stage, path=root if in_place else root / str(number))
        writer = SegmentWriter(
            tree, segment, number, coding, old.manifest if old else Manifest(), old.locate if old else Path
        )
        manifest = writer.write()
        if zipped:
            used = manifest.members()
            earlier = old.members.files_under(used) if old else ()
            first, second = ((f"{number}/{name}", root / str(number) / name) for name in MANIFESTS)
            write_zip(local(stage.path), itertools.chain([first], earlier, Members(root).files_under(used), [second]))
        elif not in_place:
            stage.put(root, MARKER, MARKER_TEXT)
    if in_place:
        _remove_superseded(dest, number, manifest)
    return manifest, tree


def _remove_superseded(dest: Path, last: int, manifest: Manifest) -> None:
    """Only what has one of voxkit's own names goes. If this is cut short, the next run does it."""
    used = manifest.members()
    for segment in (dest / str(number) for number in range(1, last)):
        if segment.is_symlink() or not segment.is_dir():
            continue
        own = [*segment.glob("manifest-[ab].xz"), *segment.glob("blocks/*"), *segment.glob("volumes/*")]
        for path in own:
            member = path.relative_to(dest).as_posix()
            if member not in used and (path.name in MANIFESTS or MEMBER.fullmatch(member)):
                remove(path)
        for folder in (segment / "blocks", segment / "volumes", segment):
            with contextlib.suppress(OSError):
                folder.rmdir()
