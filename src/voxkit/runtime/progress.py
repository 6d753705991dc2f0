"""Reporting how far long work has come."""

import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias, TypeVar

Item = TypeVar("Item")
Reporter: TypeAlias = Callable[[str, int, int], None]  # label, steps done, steps in all
_reporter: contextvars.ContextVar[Reporter | None] = contextvars.ContextVar("reporter", default=None)


@contextlib.contextmanager
def reporting(reporter: Reporter | None) -> Iterator[None]:
    """Send the progress of all `tracked` work in this block to `reporter`."""
    token = _reporter.set(reporter)
    try:
        yield
    finally:
        _reporter.reset(token)


def tracked(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    report = _reporter.get() or (lambda *_: None)
    report(label, 0, total)
    for done, item in enumerate(items, 1):
        yield item
        report(label, done, total)
