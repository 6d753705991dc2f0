from typing import Annotated

from typer import Argument, Option

import voxkit
from voxkit.cli.console import working
from voxkit.cli.groups import with_groups
from voxkit.cli.options import Memory, Overwrite, Quiet, Scheduler, Src, Workers
from voxkit.cli.reading import Reading


@with_groups
def command(
    source: Src,
    dest: Annotated[str, Argument(metavar="DST", help="A file, a folder or a store.")],
    threshold: Annotated[
        float,
        Option(metavar="SIGMAS", help="How far a bad pixel stands out from the noise; inf fills only missing ones."),
    ] = 6.0,
    dimensions: Annotated[int, Option(metavar="2|3", help="With 3, the slices on either side are neighbours too.")] = 2,
    missing: Annotated[
        float | None, Option(metavar="VALUE", help="A value that marks missing pixels, as NaN and infinity always do.")
    ] = None,
    *,
    reading: Reading,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Repair hot, dead and missing pixels."""
    with working(quiet), reading.open(source) as volume:
        done = voxkit.clean(
            volume,
            dest,
            threshold=threshold,
            dimensions=dimensions,
            missing=missing,
            workers=workers,
            memory=memory,
            scheduler=scheduler,
            overwrite=overwrite,
        )
    if not quiet:
        share = f"{done.repaired} of {done.voxels} voxels ({done.repaired / done.voxels:.4%})"
        kinds = f"{done.hot} hot, {done.dead} dead, {done.missing} missing"
        print(f"Wrote {dest}: repaired {share}: {kinds}")
