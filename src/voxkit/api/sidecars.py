"""Staging the BIDS sidecars of a NIfTI output, under the rules of every other output."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from voxkit.core.errors import warn
from voxkit.core.location import Location, local
from voxkit.core.sidecars import SUFFIXES, sidecars_of
from voxkit.core.source import Source
from voxkit.formats.common.sidecars import sidecar_path
from voxkit.output.overwrite import require_apart, require_free
from voxkit.output.staging import partial_folder, staged


@contextlib.contextmanager
def staged_sidecars(source: Source, dest: Location, overwrite: bool, inputs: Sequence[Location]) -> Iterator[None]:
    """Enter it before the stage of `dest`. The sidecars are then put in place only once that is."""
    if not (isinstance(dest, Path) and dest.name.lower().endswith((".nii", ".nii.gz"))):
        yield
        return
    texts, foreign = sidecars_of(source.meta), []
    if texts:  # so that a refusal names the image first
        require_apart(dest, partial_folder(dest), inputs)
        if not partial_folder(dest).exists():
            require_free(dest, overwrite)
    with contextlib.ExitStack() as stack:
        for suffix in SUFFIXES:
            path, data = sidecar_path(dest, suffix), texts.get(suffix, "").encode(errors="replace")
            there = path.is_file()
            if there and path.stat().st_size == len(data) and path.read_bytes() == data:
                continue  # a.nii and a.nii.gz share theirs
            if there and (not data or path.resolve() in {own.resolve() for own in inputs}):
                foreign.append(path.name)
            elif data:
                local(stack.enter_context(staged(path, overwrite, inputs)).path).write_bytes(data)
        yield
    if foreign:
        warn(f"{dest} has {' and '.join(foreign)} beside it, from another volume; move one of them to another name")
