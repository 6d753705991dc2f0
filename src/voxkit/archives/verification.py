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
    verdict = Verdict(list(archive.problems))
    for entry, cause in archive.contents().damaged(archive.manifest.files(), "Rebuilding"):
        verdict.problems.append(f"{path} has lost {shown(entry.path)}, as {cause}")
    for member in sorted(archive.manifest.stores()):  # rebuilding needs neither all voxels nor the metadata
        try:
            own = check_store(StoreSource(ZarrFolder(archive.locate(member), lenient=True)), None)
        except DamageError as error:
            own = Verdict([cause_of(error)])
        verdict.problems += own.problems
        verdict.codecs += own.codecs
    if original is not None:
        _compare(archive, Tree(original), verdict)
    return verdict


def _compare(archive: Archive, tree: Tree, verdict: Verdict) -> None:
    """All that the tree has. The archive may hold more."""
    touched = 0
    for entry in tracked(tree.entries.values(), "Comparing", len(tree.entries)):
        kept, name = archive.manifest.entries.get(entry.path), shown(str(tree.root / entry.path))
        with tree.reading(entry.path):
            if difference := _difference(tree, entry, kept):
                verdict.problems.append(f"{name} {difference} {archive.path}; update the archive")
            elif kept and entry.kind == FILE and (entry.mode, entry.time) != (kept.mode, kept.time):
                touched, example = touched + 1, name
    verdict.problems += tree.problems.values()
    if touched:
        files = example + f" and {touched - 1} more" * (touched > 1)
        verdict.warnings.append(f"{archive.path} has the bytes of {files}, but another time or mode; update it")


def _difference(tree: Tree, entry: Entry, kept: Entry | None) -> str | None:
    if kept is None:
        return "is not in"
    now = tree.hashed(entry, kept.gunzipped) if entry.kind == FILE else entry
    return None if (now.kind, now.data) == (kept.kind, kept.data) else "differs from its copy in"
