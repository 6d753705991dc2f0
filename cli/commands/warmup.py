from typing import Annotated

from typer import Argument, Option

from voxkit.cli.console import working
from voxkit.cli.options import Quiet


def command(
    jobs: Annotated[
        list[str] | None, Argument(metavar="[JOB]...", help="lossless, lossy, render or align. Without any, all four.")
    ] = None,
    workers: Annotated[int | None, Option(min=1, metavar="N", help="How many jobs compile at a time.")] = None,
    quiet: Quiet = False,
) -> None:
    """Compile the kernels now, so that later runs start at once."""
    from voxkit.api.warmup import warm_up

    with working(quiet):
        compiled = warm_up(jobs or (), workers)
    if not quiet:
        print(f"Compiled for this CPU: {', '.join(compiled)}" if compiled else "These kernels were compiled already.")
