from pathlib import Path
from typing import Annotated

from typer import Argument

import voxkit
from voxkit.cli.console import working
from voxkit.cli.options import Overwrite, Quiet, Src, Workers
from voxkit.cli.reading import Reading, with_reading


@with_reading
def command(
    source: Src,
    dest: Annotated[Path, Argument(metavar="DST", help="Its suffix picks the format; none means a folder of slices.")],
    *,
    reading: Reading,
    workers: Workers = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Write a store back out as an ordinary file."""
    with working(quiet), reading.open(source) as volume:
        voxkit.decompress(volume, dest, workers=workers, overwrite=overwrite)
    if not quiet:
        print(f"Wrote {dest}")
