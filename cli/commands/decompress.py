from pathlib import Path
from typing import Annotated

from typer import Argument

import voxkit
from voxkit.cli.console import working
from voxkit.cli.options import Overwrite, Quiet, Src, Workers
from voxkit.cli.reading import Axes, Spacing, open_volume


def command(
    source: Src,
    dest: Annotated[Path, Argument(metavar="DST", help="Its suffix picks the format; none means a folder of slices.")],
    axes: Axes = None,
    spacing: Spacing = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Write a store back out as an ordinary file."""
    with working(quiet), open_volume(source, axes, spacing) as volume:
        voxkit.decompress(volume, dest, workers=workers, overwrite=overwrite)
    if not quiet:
        print(f"Wrote {dest}")
