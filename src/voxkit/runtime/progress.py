"""Reporting how far long work has come."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from typing import TypeVar

from voxkit.runtime.resources import Reporter, Resources, current, using

Item = TypeVar("Item")


def reporting(reporter: Reporter | None) -> contextlib.AbstractContextManager[Resources]:
    """Send the progress of all `tracked` work in this block to `reporter`."""
    return using(dataclasses.replace(current(), progress=reporter))


def tracked(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    report = current().progress or (lambda *_: None)
    report(label, 0, total)
    for done, item in enumerate(items, 1):
        yield item
        report(label, done, total)
