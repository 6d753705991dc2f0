"""`voxkit.archive`."""

import collections
import dataclasses
from typing import Annotated

from voxkit.codecs.options import Effort, make_options
from voxkit.core.arguments import PathLike
from voxkit.core.errors import UsageError, option, warn
from voxkit.core.options import Option, public
from voxkit.output.options import Overwrite, Resume
from voxkit.runtime.options import Memory, Scheduler, Workers


@dataclasses.dataclass(frozen=True)
class Archived:
    """What the archive holds after `archive`. Delete no original unless `problems` is empty."""

    files: int
    volumes: int
    source_bytes: int
    """The size of the files that were archived in this run."""
    stored_bytes: int
    gunzipped: int
    """How many .gz files it holds by their content."""
    problems: tuple[str, ...]
    """One line for each file that is not in the archive as it is now: it could not be read, or changed meanwhile."""


@public
def archive(
    source: PathLike,
    dest: PathLike,
    *,
    effort: Effort = "default",
    gunzip: Annotated[
        bool, Option("Archive .gz files by their content. They restore with the same content, but as other bytes.")
    ] = False,
    update: Annotated[bool, Option("Add new and changed files to the archive, and leave the rest.")] = False,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> Archived:
    """Archive a folder or a file, so that every byte can be restored.

    The voxels of its volumes go into lossless stores, which `open` reads with `select`. Each file is rebuilt from the
    archive and checked against its SHA-256 before this returns. Nothing is deleted. An archive holds all that the
    originals hold, patients' details included.

    Parameters
    ----------
    source : path
        A folder, or one file.
    dest : path
        A folder named `*.voxkit`, or one file named `*.zip`.

    Returns
    -------
    Archived
        Its size, and the files that could not be archived, of which there is also a warning.

    Examples
    --------
    >>> _ = voxkit.decompress(voxkit.datasets.head((32, 40, 32)), "study/head.nii")
    >>> done = voxkit.archive("study", "study.voxkit")
    >>> done.files, done.problems
    (1, ())
    >>> voxkit.open("study.voxkit", select="head.nii").shape
    (32, 40, 32)
    """
    from voxkit.archives.commit import write_archive
    from voxkit.core.location import local, size_on_disk
    from voxkit.runtime.budget import budget

    if (path := local(dest)).suffix.lower() not in (".voxkit", ".zip"):
        raise UsageError(f"{path} is not the name of an archive; end it in .voxkit for a folder, or .zip for one file")
    if update and overwrite:
        raise UsageError(f"{option('update')} keeps what {option('overwrite')} would drop; give only one of them")
    with budget(workers, memory, scheduler):
        modes = {"gunzip": gunzip, "update": update, "resume": resume, "overwrite": overwrite}
        manifest, tree = write_archive(local(source), path, make_options(effort=effort), **modes)
    if tree.problems:
        warn(f"{path} lacks {len(tree.problems)} of the files of {source}; keep those originals")
    if links := tree.outward_links():
        named = links[0] + f" and {len(links) - 1} more" * (len(links) > 1)
        warn(f"{source} has links that lead out of it ({named}); what they point to is not archived, so keep that")
    counts, size = collections.Counter(e.gunzipped for e in manifest.files()), sum(map(tree.size_of, tree.files()))
    return Archived(
        counts.total(), len(manifest.volumes), size, size_on_disk([path]), counts[True], tuple(tree.problems.values())
    )
