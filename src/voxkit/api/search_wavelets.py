"""`voxkit.search_wavelets`."""

from typing import Annotated

from voxkit.core.arguments import SourceLike
from voxkit.core.checks import number
from voxkit.core.options import Option, public
from voxkit.core.results import WaveletScore
from voxkit.runtime.options import Workers


@public
def search_wavelets(
    source: SourceLike,
    *,
    bits: Annotated[int, Option("The bits of each tap, with its sign: 2 to 9.", number(2, 9, whole=True), "N")] = 4,
    workers: Workers = None,
) -> list[WaveletScore]:
    """Rank all orthogonal wavelets whose four taps are small integers, on a sample of a volume.

    Each transforms the middle 512×512 pixels of up to four slices. Coefficients below 28% of the sample's range are
    zeroed, and the filter that leaves the least error wins.

    Parameters
    ----------
    source : path, Volume or array
        Anything that `open` takes.

    Returns
    -------
    list of WaveletScore
        The best first. There are 12 filters of 4 bits and 68 of 7.

    Examples
    --------
    >>> len(voxkit.search_wavelets(voxkit.datasets.cells((16, 48, 48))))
    12
    """
    from voxkit.api.open import opened
    from voxkit.compression.wavelet_search import rank_wavelets
    from voxkit.runtime.budget import budget

    with budget(workers), opened(source) as volume:
        return rank_wavelets(volume, bits)
