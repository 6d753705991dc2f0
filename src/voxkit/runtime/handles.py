"""Handles on open things, such as sources, that tasks use on threads and on a cluster alike."""

import threading
import uuid
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")

_MOST_KEPT = 8
_made: dict[str, Any] = {}
_making = threading.RLock()


class Handle(Generic[Value]):
    """Calling it gives the value. Only `reopen` travels to a worker, which calls it once for all its tasks."""

    def __init__(self, value: Value, reopen: Callable[[], Value] | None) -> None:
        self._value: Value | None = value
        self._reopen, self._token = reopen, uuid.uuid4().hex

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_value": None}

    def __call__(self) -> Value:
        if self._value is not None:
            return self._value
        assert self._reopen is not None
        with _making:
            value: Value = _made.pop(self._token) if self._token in _made else self._reopen()
            _made[self._token] = value
            if len(_made) > _MOST_KEPT:
                del _made[next(iter(_made))]
        return value


def release_handles() -> None:
    """On a worker, let go of open files and caches. Another job's tasks make theirs again."""
    _made.clear()
