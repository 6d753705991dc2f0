from typing import Annotated

from typer import Option

import voxkit
from voxkit.cli.console import working
from voxkit.cli.groups import with_groups
from voxkit.cli.options import Quiet, Src, Workers
from voxkit.cli.reading import Reading


@with_groups
def command(
    source: Src,
    bits: Annotated[int, Option(metavar="N", help="2 to 9: the bits of each tap, with its sign.")] = 4,
    *,
    reading: Reading,
    workers: Workers = None,
    quiet: Quiet = False,
) -> None:
    """Rank the 4-tap wavelets, for compress --variant."""
    with working(quiet), reading.open(source) as volume:
        scores = voxkit.search_wavelets(volume, bits=bits, workers=workers)
    print(f"{'taps':<20}{'zeroed':>8}{'MSE':>12}")
    for score in scores:
        print(f"{score.variant:<20}{score.zeroed:>8.2%}{score.mse:>12.5g}")
    if not quiet:
        print(f"Best of {len(scores)}. Use it with: --codec wavelet --variant={scores[0].variant}")
