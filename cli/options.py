"""Arguments and options that several commands share."""

from typing import Annotated, Any

from typer import Argument, Option


def flag(metavar: str, text: str) -> Any:
    """A flag that takes a value."""
    return Option(metavar=metavar, help=text)


Src = Annotated[str, Argument(metavar="SRC", help="A file, a folder of slices, a store or its URL.")]
Workers = Annotated[int | None, Option(min=1, metavar="N", help="Threads to use.  [default: all cores]")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress and no summary.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace DST if it exists.")]
Memory = Annotated[
    str | None,
    Option(metavar="SIZE", help="The most to use for the work, such as 512MB.  [default: 1GB, or 200MB a thread]"),
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Work on this Dask cluster: tcp://HOST:8786.")]
Resume = Annotated[bool, Option("--resume", help="Take up the finished work of an interrupted run.")]
