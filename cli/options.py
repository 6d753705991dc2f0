"""Arguments and flags that several commands share, and that the library does not have."""

from typing import Annotated

from typer import Argument, Option

Src = Annotated[str, Argument(metavar="SRC", help="A file, a folder of slices, a store or its URL.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress and no summary.")]
Json = Annotated[bool, Option("--json", help="Print JSON, for scripts.")]
