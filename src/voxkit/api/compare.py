"""`voxkit.compare`."""

import contextlib
from collections.abc import Sequence
from typing import Annotated, Any, cast, get_args

from voxkit.codecs.registry import CodecName
from voxkit.core.arguments import PathLike, SourceLike
from voxkit.core.checks import above, is_list, require_choice
from voxkit.core.options import Option, parse_numbers, public
from voxkit.core.results import Trial
from voxkit.output.options import Overwrite


def _codecs(name: str, value: Any) -> list[str]:
    words = [str(word).strip() for word in (value.split(",") if isinstance(value, str) else value)]
    return [require_choice(name, word, get_args(CodecName)) for word in dict.fromkeys(words or [""])]


def _rates(name: str, value: Any) -> list[float]:
    return sorted({above(0)(name, rate) for rate in (value if is_list(value) else [value])})


@public
def compare(
    source: SourceLike,
    *,
    codec: Annotated[
        CodecName | Sequence[CodecName], Option("The codecs to try. The slice coders are slow.", _codecs, "NAMES")
    ] = ("auto", "predict", "bwt", "wavelet", "dct"),
    bpv: Annotated[
        float | Sequence[float],
        Option("The lossy rates to try, in bits per voxel.", _rates, "X,Y", parse=parse_numbers),
    ] = (0.1, 0.25, 0.5, 1.0),
    plot: Annotated[
        PathLike | None, Option("A PNG, PDF or SVG file for the curves and a crop of each result.", metavar="FILE")
    ] = None,
    overwrite: Overwrite = False,
) -> list[Trial]:
    """Try codecs on a sample of a volume, without loss and at several rates.

    The sample is about two million voxels, in patches from all over the volume.

    Parameters
    ----------
    source : path, Volume or array
        Anything that `open` takes.

    Returns
    -------
    list of Trial
        The size, error and speed of each codec at each setting that it can do.

    Examples
    --------
    >>> trials = voxkit.compare(voxkit.datasets.cells((16, 48, 48)), codec="auto", bpv=1)
    >>> [(trial.bpv, trial.largest_error > 0) for trial in trials]
    [(None, False), (1.0, True)]
    """
    from voxkit.api.open import opened
    from voxkit.compression.trials import run_trials
    from voxkit.core.location import local
    from voxkit.core.requirements import require_real_image
    from voxkit.output.plots import plot_path
    from voxkit.output.staging import staged

    picture = None if plot is None else plot_path(plot)
    with opened(source) as volume, contextlib.ExitStack() as stack:
        require_real_image(volume, "compare")
        stage = stack.enter_context(staged(picture, overwrite, volume.locations)) if picture else None
        codecs, rates = cast(Sequence[str], codec), cast(Sequence[float], bpv)  # their checks have made them lists
        return run_trials(volume, codecs, rates, local(stage.path) if stage else None)
