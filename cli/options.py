"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Src = Annotated[Path, Argument(metavar="SRC", help="A file, a folder of slices or a store.")]
Workers = Annotated[int | None, Option(min=1, metavar="N", help="Threads to use.  [default: all cores]")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress and no summary.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace DST if it exists.")]
Memory = Annotated[str, Option(metavar="SIZE", help="The most to use for voxels, such as 512MB.")]
