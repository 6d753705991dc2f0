"""Putting output in place: whole or not at all, and never over something that should stay.

Output grows in a hidden folder beside its destination. That holds the lock, a record of the job, and a folder for each
run, so that a task left over from a killed run cannot write into the next.
"""

import contextlib
import dataclasses
import json
import os
import re
import time
import uuid
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from voxkit.core.errors import (
    InterruptedWorkError,
    UsageError,
    VoxkitError,
    add_note,
    option,
    reword,
    template_of,
    warn,
)
from voxkit.core.location import Location, RemoteError, Url, is_clutter, read_or_empty, remove, resolved, write_whole
from voxkit.output.atomic import flushing, is_swap_file, is_swapping, recover_swap, swap, sync, sync_tree
from voxkit.output.locks import LOCK, locked
from voxkit.output.overwrite import require_apart, require_free, written_levels
from voxkit.runtime.resources import current, using
from voxkit.runtime.threads import end_tasks

_RECORD, _WORK, _GROUP = "job.json", ".work", "zarr.json"
_WORTH_SECONDS = 60  # of work, which is kept even if the input turns out to be bad
_LONGEST_NAME = 200
_RUN_OR_TEMPORARY = re.compile(r"[0-9a-f]{12}|[0-9a-f]{32}\.tmp")


@dataclasses.dataclass(frozen=True)
class Stage:
    """Where a job writes. Any thread or worker may use it."""

    destination: Location
    path: Location  # has the destination's name, and becomes it
    work: Location  # a folder for whatever else, dropped at the end
    resumed: bool = False

    def put(self, root: Location, name: str, data: bytes) -> None:
        """Write a file below `path` or `work`, all at once."""
        try:
            write_whole(root, name, data, self.work)
        except FileNotFoundError:
            raise VoxkitError(
                f"{self.path.name} cannot be written, since {self.work} is gone or hidden from a worker; "
                "choose a folder that all workers share, or a URL"
            ) from None

    def below(self, path: str) -> "Stage":
        """For a store that lies in this one."""
        if not path:
            return self
        work = self.work / "parts" / uuid.uuid5(uuid.NAMESPACE_URL, ascii(path)).hex
        if isinstance(work, Path):
            work.parent.mkdir(exist_ok=True)
            work.mkdir(exist_ok=True)
        return dataclasses.replace(self, path=self.path / path, work=work)

    def note(self, name: str, value: Any) -> None:
        """Keep a result, as JSON, for a run that resumes this one."""
        self.put(self.work, name, json.dumps(value).encode())

    def noted(self, name: str) -> Any:
        """None unless the run before left this note, whole."""
        with contextlib.suppress(ValueError):
            return json.loads(read_or_empty(self.work / name)) if self.resumed else None
        return None


def partial_folder(dest: Location) -> Location:
    target = resolved(dest)
    name = os.fsencode(target.name)
    return target.parent / f".{target.name if len(name) < _LONGEST_NAME else zlib.crc32(name)}.voxkit-partial"


def is_unfinished(dest: Location) -> bool:
    """Whether a run has begun `dest` and not finished it."""
    record = _read_record(partial_folder(dest))
    return bool(record) and (not record["in_place"] or _is_open_in_place(dest, record))


def tidy(dest: Location) -> None:
    """Remove what a run left that died after `dest` was in place."""
    if (folder := partial_folder(dest)).exists():
        _require_own(folder, dest)
        with locked(folder, dest):
            recover_swap(resolved(dest), folder)
            _discard(resolved(dest), folder)


@contextlib.contextmanager
def staged(
    dest: Location,
    overwrite: bool,
    sources: Sequence[Location] = (),
    job: dict[str, Any] | None = None,
    resume: bool = False,
    in_place: bool = True,
) -> Iterator[Stage]:
    """What lies at the stage's path at the end of the block becomes `dest`.

    `job` is all that decides the output, as JSON. With it, interrupted work stays, and `resume` takes it up.
    `in_place` lets a new store at a URL grow where it will stay. It must then hold nothing but levels.
    """
    target, folder = resolved(dest), partial_folder(dest)
    require_apart(dest, folder, sources)
    if dest.name in ("", ".."):
        raise UsageError(f"{dest} cannot be replaced by the output; name a file or a folder in it")
    with contextlib.ExitStack() as stack:
        try:
            _require_own(folder, dest)
            if not folder.exists():
                require_free(dest, overwrite)
            if isinstance(target, Path):
                target.parent.mkdir(parents=True, exist_ok=True)
            require_held = stack.enter_context(locked(folder, dest))
            recover_swap(target, folder)
            stage = _make_stage(dest, folder, overwrite, json.loads(json.dumps(job)), resume, in_place)
        except OSError as error:
            raise VoxkitError(f"{dest} cannot be written: {error.strerror}; choose another place") from None
        started, keep = time.monotonic(), False
        spill = stage.work if isinstance(stage.work, Path) else None
        try:
            with using(dataclasses.replace(current(), spill=spill)), flushing(stage.path):
                yield stage
            sync_tree(stage.path)
            require_held()
            if stage.path != target:
                require_free(dest, overwrite)
            remove(folder / _RECORD)  # after a swap the stage holds the old output, which must not be resumed
            swap(stage.path, target, folder)
        except BaseException as error:
            end_tasks()
            bad_input = isinstance(error, VoxkitError) and not isinstance(error, InterruptedWorkError)
            worthy = stage.resumed or not bad_input or time.monotonic() - started > _WORTH_SECONDS
            keep = job is not None and worthy
            _explain(error, dest, folder, keep)
            raise
        finally:
            with contextlib.suppress(OSError, VoxkitError):
                require_held()
                if isinstance(target, Path):
                    recover_swap(target, folder)
                if not keep and (isinstance(target, Path) or not is_swapping(folder)):
                    _discard(target, folder)


def _is_own(child: Location) -> bool:
    named = child.name in (LOCK, _RECORD) or is_swap_file(child.name) or _RUN_OR_TEMPORARY.fullmatch(child.name)
    return bool(named or is_clutter(child.name)) and not (isinstance(child, Path) and child.is_symlink())


def _require_own(folder: Location, dest: Location) -> None:
    """The hidden folder is emptied, so it must be one that voxkit made."""
    linked = isinstance(folder, Path) and folder.is_symlink()
    with contextlib.suppress(FileNotFoundError):  # the writer before may remove it at any moment
        if linked or folder.is_file() or (folder.is_dir() and not all(map(_is_own, folder.iterdir()))):
            raise VoxkitError(
                f"{dest} would be put together in {folder}, which is or holds something that voxkit did not write; "
                "move that away, or choose another name"
            )


def _explain(error: BaseException, dest: Location, folder: Location, kept: bool) -> None:
    way_on = (
        f"finished work is kept in {folder.name}, and {option('resume', True)} takes it up"
        if kept
        else "nothing was written"
    )
    if isinstance(error, OSError):
        where = error.filename if error.filename and str(folder) not in str(error.filename) else dest
        cause = os.strerror(error.errno) if error.errno and not isinstance(error, RemoteError) else error.strerror
        raise VoxkitError(f"{where}: {cause or error}; fix that and run again; {way_on}") from None
    if kept and isinstance(error, VoxkitError):
        reword(error, f"{template_of(error)}; {way_on}")
    else:
        add_note(error, f"{dest}: {way_on}")


def _read_record(folder: Location) -> dict[str, Any]:
    with contextlib.suppress(ValueError, TypeError, KeyError):
        record = json.loads(read_or_empty(folder / _RECORD))
        if re.fullmatch("[0-9a-f]+", record["run"]) and {"job", "in_place"} <= record.keys():
            return dict(record)
    return {}


def _is_open_in_place(target: Location, record: dict[str, Any]) -> bool:
    """Whether `target` is a store that was being written in place, as a new one at a URL is."""
    return isinstance(target, Url) and bool(record.get("in_place")) and not (target / _GROUP).exists()


def _make_stage(
    dest: Location, folder: Location, overwrite: bool, job: dict[str, Any] | None, resume: bool, in_place: bool
) -> Stage:
    target, record = resolved(dest), _read_record(folder)
    unfinished = _is_open_in_place(target, record)
    if not record.get("job") or (record["in_place"] and not unfinished):
        _discard(target, folder)
        record, unfinished = {}, False
    if not unfinished:
        require_free(dest, overwrite)
    resumed = resume and bool(record)
    if resumed and (changed := [key for key in record["job"] if record["job"][key] != (job or {}).get(key)]):
        raise VoxkitError(
            f"{dest} cannot be resumed, since its {' and '.join(changed)} changed; "
            f"run it as before, or leave out {option('resume')} to start again"
        )
    if not resumed:
        if record:
            warn(
                f"{dest} was begun before and is now begun again; "
                f"another time, {option('resume', True)} keeps the finished work"
            )
            _discard(target, folder)
        in_place = in_place and isinstance(target, Url) and target.suffix.lower() == ".zarr" and not target.exists()
        record = {"job": job, "run": uuid.uuid4().hex[:12], "in_place": in_place}
        write_whole(folder, _RECORD, json.dumps(record).encode(), folder)
    run = folder / record["run"]
    work = run / (_WORK if dest.name != _WORK else f"{_WORK}2")
    if isinstance(work, Path):
        work.mkdir(parents=True, exist_ok=True)
        if job:
            sync(work.parents[1] / _RECORD)
    return Stage(dest, target if record["in_place"] else run / dest.name, work, resumed)


def _discard(target: Location, folder: Location) -> None:
    """All that an earlier run left, but the lock."""
    if _is_open_in_place(target, _read_record(folder)) and target.exists():
        for level in reversed(list(written_levels(target))):
            remove(level)
    remove(folder / _RECORD)
    children: list[Location] = list(folder.iterdir())
    for child in children:
        if child.name != LOCK and _is_own(child):
            remove(child)
