"""An open file that threads use by turns, and that a forked process does not share."""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

Handle = TypeVar("Handle")

_every: "weakref.WeakSet[ProcessLocal]" = weakref.WeakSet()
_inherited: list[contextlib.ExitStack] = []  # never closed: C's fclose can move the offset that the parent shares


class ProcessLocal(Generic[Handle]):
    """After a fork, the child would share the file's offset, and perhaps wait for ever for a lock. It opens its own."""

    def __init__(self, opener: Callable[[], contextlib.AbstractContextManager[Handle]]) -> None:
        self._opener = opener
        self._reset()
        _every.add(self)

    def _reset(self) -> None:
        self._lock, self._stack = threading.Lock(), contextlib.ExitStack()
        self._handle: Handle | None = None

    @contextlib.contextmanager
    def held(self) -> Iterator[Handle]:
        with self._lock:
            if self._handle is None:
                self._handle = self._stack.enter_context(self._opener())
            yield self._handle

    def close(self) -> None:
        with self._lock:
            self._handle = None
            self._stack.close()


def _after_fork() -> None:
    for local in list(_every):
        _inherited.append(local._stack)
        local._reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
