"""Running tasks on Dask distributed. A task may run twice, if its worker dies, and must then do the same again."""

import collections
import concurrent.futures
import contextlib
import functools
import logging
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from voxkit.core.checks import refuse
from voxkit.core.errors import InterruptedWorkError, UsageError, VoxkitError, option
from voxkit.runtime.handles import release_handles
from voxkit.runtime.resources import on_this_machine, using
from voxkit.runtime.threads import single_threaded

try:
    import dask
    import distributed
except ImportError:
    raise UsageError(
        "a scheduler needs Dask, from the extra 'cluster'; in voxkit's source folder, run: pip install '.[cluster]'"
    ) from None

Item = TypeVar("Item")
Result = TypeVar("Result")

_AHEAD = 3  # tasks under way for each thread of the cluster
_LOOK_SECONDS = 2.0  # between looks at the workers, which may come and go
_DRAIN_SECONDS = 10.0  # that tasks get to end after another has failed


class Cluster:
    """`scheduler` is an address or a `distributed.Client`. `memory` is for each worker process."""

    def __init__(self, scheduler: Any, memory: int | None) -> None:
        self._memory, self._owned = memory, not isinstance(scheduler, distributed.Client)
        self._patience = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        self._client = _connect(scheduler) if self._owned else scheduler
        if self._client.status != "running":
            raise UsageError("the Dask client is closed; give an open one, or the scheduler's address")
        self.name = f"the cluster at {self._client.scheduler.address}"
        self._threads: list[int] = []
        self._looked, self._staffed = -_LOOK_SECONDS, time.monotonic()

    def _look(self) -> list[int]:
        """The threads of each worker."""
        if (now := time.monotonic()) - self._looked >= _LOOK_SECONDS:
            with self._naming_failure():
                self._threads, self._looked = list(self._client.nthreads().values()), now
        if self._threads:
            self._staffed = now
        return self._threads or [1]

    @property
    def threads(self) -> int:
        return sum(self._look())

    def task_memory(self, default: int) -> int:
        return default if self._memory is None else self._memory // max(self._look())

    def map(self, function: Callable[[Item], Result], items: Iterable[Item], heavy: bool = False) -> Iterator[Result]:
        """`function` of each item, in order. A `heavy` one is sent once, not with each task."""
        running: collections.deque[Any] = collections.deque()
        sent = self._submit(functools.partial(_same, function)) if heavy else function
        try:
            for item in items:
                running.append(self._submit(functools.partial(_run, self._memory, item), sent))
                while len(running) >= _AHEAD * self.threads:
                    yield self._result(running.popleft())
            while running:
                yield self._result(running.popleft())
        except VoxkitError:
            deadline = time.monotonic() + _DRAIN_SECONDS  # none should write to what the caller is about to remove
            while self._threads and time.monotonic() < deadline and not all(future.done() for future in running):
                time.sleep(0.05)
            raise
        finally:
            for future in running:
                future.release()

    def _submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        with self._naming_failure(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(task, *arguments, key=f"voxkit-{uuid.uuid4().hex}")

    def _result(self, future: Any) -> Any:
        """What the task raised is raised here."""
        while True:
            with self._naming_failure():
                try:
                    error = future.exception(timeout=_LOOK_SECONDS)
                    if isinstance(error, distributed.KilledWorker):
                        raise InterruptedWorkError(
                            f"one task killed several workers of {self.name}; "
                            f"give them more memory, or lower {option('memory')}"
                        )
                    if error is None:
                        return future.result(timeout=self._patience)
                    break
                except TimeoutError:
                    self._look()
            if time.monotonic() - self._staffed > 2 * self._patience:
                raise InterruptedWorkError(
                    f"{self.name} has had no worker for {2 * self._patience:g} s; start one with `dask worker`"
                )
        if future.status == "error":
            raise error
        with self._naming_failure():  # not the task's own: it was cancelled or lost
            raise error

    @contextlib.contextmanager
    def _naming_failure(self) -> Iterator[None]:
        try:
            yield
        except VoxkitError:
            raise
        except Exception as error:
            lost = isinstance(error, OSError | concurrent.futures.CancelledError)
            if not lost and self._client.status == "running":
                raise
            raise InterruptedWorkError(f"the connection to {self.name} was lost; start it again") from None

    def close(self) -> None:
        if self._client.status == "running" and self._threads:
            with contextlib.suppress(Exception):  # only a courtesy to the workers
                self._client.run(release_handles, on_error="ignore", callback_timeout=_LOOK_SECONDS)
        if self._owned:
            self._client.close()


def _connect(address: Any) -> Any:
    if not (isinstance(address, str) and address.strip()) and not hasattr(address, "scheduler_address"):
        refuse("scheduler", address, "give an address such as tcp://head:8786, or a Dask Client")
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # failures are told once, in our words
    try:
        return distributed.Client(address, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise UsageError(
            f"{option('scheduler')} cannot be {address!r} ({error}); give one such as tcp://head:8786"
        ) from None
    except OSError:
        raise VoxkitError(f"no Dask scheduler answers at {address}; check the address, or start one") from None


def worker_threads() -> int:
    """In a task, those of its worker."""
    return int(distributed.get_worker().state.nthreads)


def _same(value: Item) -> Item:
    return value


def _run(memory: int | None, item: Item, function: Callable[[Item], Result]) -> Result:
    with single_threaded(), using(on_this_machine(1, memory and memory // worker_threads())):
        return function(item)
