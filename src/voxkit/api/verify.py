"""Checking a store: its checksums, and its voxels against the original."""

import contextlib
from typing import Any

from voxkit.api.open import opened
from voxkit.runtime.resources import budget
from voxkit.store.verification import Verdict, check_store, require_checksums


def verify(
    store: Any,
    against: Any = None,
    *,
    workers: int | None = None,
    memory: int | str | None = None,
    scheduler: Any = None,
) -> Verdict:
    """Check every checksum of a store, decode all of its levels, and list all that is wrong.

    With `against`, a path, `Volume` or array, a lossless store must equal that bit for bit, and a lossy one must differ
    from it by the error that it records. `workers`, `memory` and `scheduler` are those of `compress`.
    """
    with budget(workers, memory, scheduler), contextlib.ExitStack() as stack:
        source = stack.enter_context(opened(store, lenient=True))
        require_checksums(source)
        original = None if against is None else stack.enter_context(opened(against))
        return check_store(source, original)
