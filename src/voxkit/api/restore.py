"""`voxkit.restore`."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Annotated

from voxkit.core.arguments import PathLike
from voxkit.core.errors import UsageError, VoxkitError, warn
from voxkit.core.options import Option, public
from voxkit.runtime.options import Memory, Workers


@dataclasses.dataclass(frozen=True)
class Restored:
    """What `restore` wrote."""

    entries: int
    """The files, folders and links that were restored."""
    problems: tuple[str, ...]
    """One line for each that was not."""


@public
def restore(
    source: PathLike,
    dest: PathLike,
    paths: PathLike | Sequence[PathLike] | None = None,
    *,
    workers: Workers = None,
    memory: Memory = None,
    overwrite: Annotated[bool, Option("Replace files that exist.")] = False,
) -> Restored:
    """Restore the files of an archive, byte for byte, with their names, times and modes.

    Each file is checked against its SHA-256 before it gets its name. Damage costs only the files that it touches.
    Nothing is written outside `dest`.

    Parameters
    ----------
    source : path
        What `archive` wrote.
    dest : path
        The folder that takes the place of the archived one.
    paths : path or sequence of path, optional
        Only these files and folders, by their paths from the archived folder.

    Returns
    -------
    Restored
        How much was restored, and what was not, of which there is also a warning.

    Examples
    --------
    >>> _ = voxkit.decompress(voxkit.datasets.head((32, 40, 32)), "study/head.nii")
    >>> _ = voxkit.archive("study", "study.zip")
    >>> voxkit.restore("study.zip", "again", paths=["head.nii"])
    Restored(entries=1, problems=())
    """
    from voxkit.archives.extraction import extract, select_entries
    from voxkit.archives.members import is_archive
    from voxkit.archives.reader import Archive
    from voxkit.core.location import local
    from voxkit.runtime.budget import budget

    path, root = local(source), local(dest)
    if not is_archive(path):
        raise VoxkitError(f"{path} {'is no voxkit archive' if path.exists() else 'does not exist'}; check the name")
    if root.resolve().is_relative_to(path.resolve()):
        raise UsageError(f"{root} is or lies in the archive {path}; choose another folder")
    names = [paths] if isinstance(paths, str | os.PathLike) else paths
    with budget(workers, memory):
        opened = Archive(path)
        for problem in opened.problems:
            warn(problem)
        entries = select_entries(str(path), opened.manifest, None if names is None else [os.fspath(n) for n in names])
        own = (
            path.resolve().relative_to(root.resolve()).as_posix()
            if path.resolve().is_relative_to(root.resolve())
            else None
        )
        if own and any(f"{entry.path}/".casefold().startswith(f"{own}/".casefold()) for entry in entries):
            raise UsageError(f"restoring into {root} would replace the archive {path} itself; choose another folder")
        problems = extract(opened.manifest, opened.contents(), entries, root, overwrite)
    if problems:
        warn(f"{len(problems)} of {len(entries)} entries of {path} were not restored")
    return Restored(len(entries) - len(problems), tuple(problems))
