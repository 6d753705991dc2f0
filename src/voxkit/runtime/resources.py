"""What a job may use: threads, memory, perhaps a cluster, and where its progress goes.

A public function sets them with `runtime.budget`, and the layers below read them with `current`. A step may narrow
them for the steps that it calls. What outlives its call, such as a renderer, keeps them and enters them again.
"""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Protocol, TypeAlias, TypeVar

from voxkit.core.byte_sizes import parse_memory
from voxkit.core.errors import VoxkitError, option
from voxkit.runtime.threads import run_tasks, worker_count

Item = TypeVar("Item")
Result = TypeVar("Result")

_LEAST_DEFAULT, _DEFAULT_A_THREAD = 10**9, 2 * 10**8
_SLACK = 10**8  # of the 400 MB that a process may take beyond its limit; Python and the compiler have the rest
_THREADS_SHARE = 0.7  # of the memory; slabs of voxels have what the threads leave


Reporter: TypeAlias = Callable[[str, int, int], None]  # label, steps done, steps in all


class MemoryLimitError(VoxkitError):
    """The work needs more memory than it was given. The message ends with how much would do."""


class Executor(Protocol):
    """What a job sees of a cluster."""

    @property
    def threads(self) -> int: ...

    def task_memory(self, default: int) -> int: ...

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], heavy: bool = False
    ) -> Iterator[Result]: ...


@dataclasses.dataclass(frozen=True)
class Resources:
    workers: int
    limit: int  # bytes, as the user gave them
    claimed: int = 0
    cluster: Executor | None = None
    spill: Path | None = None  # the folder for slabs that do not fit in memory
    progress: Reporter | None = None

    @property
    def free(self) -> int:
        return self.limit + _SLACK - self.claimed

    def require(self, need: int, name: str, purpose: str) -> None:
        if need > self.free:
            # Up to half of what is added may be claimed by other parts of the job.
            megabytes = 10 * math.ceil((self.limit + (need - self.free) * (2 if self.claimed else 1)) / 10**7)
            size = f"{megabytes}MB"
            raise MemoryLimitError(f"{name} needs more memory {purpose}; give {option('memory', size)}")

    def claiming(self, size: int) -> "Resources":
        return dataclasses.replace(self, claimed=self.claimed + size)

    def for_threads(self, need: int, name: str, beside: int = 0) -> "Resources":
        """With as many threads as there is room for, if each holds `need` bytes and all share `beside` more."""
        self.require(need + beside, name, "to work on even one part of it at a time")
        workers = max(1, min(self.workers, int(min(_THREADS_SHARE * self.free, self.free - beside)) // max(1, need)))
        return dataclasses.replace(self, workers=workers).claiming(workers * need)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """`function` of each item in order: on the cluster if there is one, and else on threads."""
        return self.cluster.map(function, items) if self.cluster else run_tasks(function, items, self.workers)


_current: contextvars.ContextVar[Resources | None] = contextvars.ContextVar("resources", default=None)


def on_this_machine(workers: int | None, memory: int | str | None) -> Resources:
    """What is None gets its default. Progress goes where it went before."""
    count, outer = worker_count(workers), _current.get()
    limit = max(_LEAST_DEFAULT, count * _DEFAULT_A_THREAD) if memory is None else parse_memory(memory)
    return Resources(count, limit, progress=outer.progress if outer else None)


def current() -> Resources:
    return _current.get() or on_this_machine(None, None)


@contextlib.contextmanager
def using(resources: Resources) -> Iterator[Resources]:
    """Make these the `current` resources of this thread."""
    token = _current.set(resources)
    try:
        yield resources
    finally:
        _current.reset(token)
