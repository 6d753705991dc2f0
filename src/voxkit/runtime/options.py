"""The options that say what a job may use."""

import numbers
from typing import Annotated, Any, TypeAlias

from voxkit.core.arguments import DaskClient
from voxkit.core.byte_sizes import parse_memory
from voxkit.core.checks import refuse
from voxkit.core.options import Option


def _count(name: str, value: Any) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < 1:
        refuse(name, value, "give a whole number from 1 up, or leave it out for all cores")
    return int(value)


def _bytes(_: str, value: Any) -> int:
    return parse_memory(value)


Workers: TypeAlias = Annotated[int | None, Option("The number of threads.", _count, "N", unset="all cores")]
Memory: TypeAlias = Annotated[
    int | str | None,
    Option(
        "The most to use for the work: bytes, or a size such as 512MB.", _bytes, "SIZE", unset="1GB, or 200MB a thread"
    ),
]
CACHE_MEMORY = "1GB"
CacheMemory: TypeAlias = Annotated[
    int | str | None,
    Option(
        "The most for the cache of decoded cubes: bytes, or a size such as 2GB.", _bytes, "SIZE", unset=CACHE_MEMORY
    ),
]
Scheduler: TypeAlias = Annotated[
    str | DaskClient | None, Option("The Dask cluster that does the work, as in tcp://HOST:8786.", metavar="ADDRESS")
]
