"""Running independent tasks on a pool of threads."""

import collections
import contextlib
import functools
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Thread(threading.local):
    def __init__(self) -> None:
        self.alone = False
        self.started: weakref.WeakSet[Future[Any]] = weakref.WeakSet()


_thread = _Thread()


def worker_count(workers: int | None) -> int:
    """None stands for all the cores that this process may use."""
    return workers or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def run_tasks(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int | None, ahead: int | None = None
) -> Iterator[Result]:
    """`function` of each item, in order. Only `ahead` items, or two a thread, are under way: memory stays bounded."""
    count = worker_count(workers)
    if count == 1 or _thread.alone:
        yield from map(function, items)
        return
    running: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            running.append(_pool(count).submit(function, item))
            _thread.started.add(running[-1])
            if len(running) >= (ahead or 2 * count):
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        _end(running)


def _end(futures: Iterable[Future[Any]]) -> None:
    wait([future for future in futures if not future.cancel()])


def end_tasks() -> None:
    """End all tasks that this thread started. After a failure, none may write to what is about to be removed."""
    _end(list(_thread.started))


@contextlib.contextmanager
def single_threaded(alone: bool = True) -> Iterator[None]:
    """Run the tasks of this block one by one in this thread, which is itself one of many."""
    before, _thread.alone = _thread.alone, alone
    try:
        yield
    finally:
        _thread.alone = before


def run_all(function: Callable[[Item], object], items: Iterable[Item], workers: int | None) -> None:
    collections.deque(run_tasks(function, items, workers), maxlen=0)


@functools.cache
def _pool(count: int) -> ThreadPoolExecutor:
    """Threads outlive a call so that their scratch arrays do."""
    return ThreadPoolExecutor(count, "voxkit-worker", setattr, (_thread, "alone", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
