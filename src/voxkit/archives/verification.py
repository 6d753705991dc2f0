"""Verifying an archive: each file is rebuilt and hashed, and may be held against the folder that it came from."""

from pathlib import Path

from voxkit.archives.contents import cause_of
from voxkit.archives.manifest import FILE, Entry
from voxkit.archives.reader import Archive
from voxkit.archives.tree import Tree, shown
from voxkit.core.errors import DamageError
from voxkit.core.verdict import Verdict
from voxkit.runtime.progress import tracked
from voxkit.store.source import StoreSource
from voxkit.store.verification import check_store
from voxkit.store.zarr_folder import ZarrFolder


def check_archive(path: Path, original: Path | None) -> Verdict:
    archive = Archive(path)
    verdict, contents, causes = Verdict(list(archive.problems)), archive.contents(), dict[str, str | None]()
    files = contents.in_order(archive.manifest.files)
    for entry in tracked(files, "Rebuilding", len(files)):
        if entry.data not in causes:
            causes[entry.data] = contents.damage(entry.data)
        if cause := causes[entry.data]:
            verdict.problems.append(f"{path} has lost {shown(entry.path)}, as {cause}")
    for member in sorted(archive.manifest.stores):  # rebuilding needs neither all voxels nor the metadata
        try:
            own = check_store(StoreSource(ZarrFolder(archive.locate(member), lenient=True)), None)
        except DamageError as error:
            own = Verdict([cause_of(error)])
        verdict.problems += own.problems
        verdict.codecs += own.codecs
    if original is not None:
        verdict.problems += _differences(archive, Tree(original))
    return verdict


def _differences(archive: Archive, tree: Tree) -> list[str]:
    """Of all that the tree has. The archive may hold more."""
    lines, entries = [], list(tree.entries.values())
    for entry in tracked(entries, "Comparing", len(entries)):
        with tree.reading(entry.path):
            if difference := _difference(tree, entry, archive.manifest.entries.get(entry.path)):
                lines.append(f"{shown(str(tree.source / entry.path))} {difference} {archive.path}; update the archive")
    return [*lines, *tree.problems.values()]


def _difference(tree: Tree, entry: Entry, kept: Entry | None) -> str | None:
    if kept is None:
        return "is not in"
    now = tree.hashed(entry, kept.gunzipped) if entry.kind == FILE else entry
    return None if (now.kind, now.data) == (kept.kind, kept.data) else "differs from its copy in"
