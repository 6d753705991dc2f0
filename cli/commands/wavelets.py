import voxkit
from voxkit.cli.console import working
from voxkit.cli.flags import Keywords, with_flags
from voxkit.cli.options import Quiet, Src
from voxkit.cli.reading import open_volume
from voxkit.formats.common.read_options import ReadKeywords


@with_flags(options=voxkit.search_wavelets, reading=ReadKeywords)
def command(source: Src, *, options: Keywords, reading: Keywords, quiet: Quiet = False) -> None:
    """Rank the 4-tap wavelets, for compress --variant."""
    with working(quiet), open_volume(source, reading) as volume:
        scores = voxkit.search_wavelets(volume, **options)
    print(f"{'taps':<20}{'zeroed':>8}{'MSE':>12}")
    for score in scores:
        print(f"{score.variant:<20}{score.zeroed:>8.2%}{score.mse:>12.5g}")
    if not quiet:
        print(f"Best of {len(scores)}. Use it with: --codec wavelet --variant={scores[0].variant}")
