"""`voxkit.compare`."""

import contextlib
from collections.abc import Sequence
from typing import Annotated, Any, cast, get_args

from voxkit.codecs.options import CameraNoise
from voxkit.codecs.registry import CodecName
from voxkit.core.arguments import PathLike, SourceLike
from voxkit.core.checks import above, is_list, require_choice
from voxkit.core.options import Option, parse_numbers, public
from voxkit.core.results import Trial
from voxkit.output.options import Overwrite

_RATES = (0.1, 0.25, 0.5, 1.0)


def _codecs(name: str, value: Any) -> list[str]:
    words = [str(word).strip() for word in (value.split(",") if isinstance(value, str) else value)]
    return [require_choice(name, word, get_args(CodecName)) for word in dict.fromkeys(words or [""])]


def _positives(name: str, value: Any) -> list[float]:
    return sorted({above(0)(name, each) for each in (value if is_list(value) else [value])})


@public
def compare(
    source: SourceLike,
    *,
    codec: Annotated[
        CodecName | Sequence[CodecName], Option("The codecs to try. The slice coders are slow.", _codecs, "NAMES")
    ] = ("auto", "predict", "bwt", "wavelet", "dct"),
    bpv: Annotated[
        float | Sequence[float],
        Option("The lossy rates to try, in bits per voxel.", _positives, "X,Y", parse=parse_numbers),
    ] = _RATES,
    max_error: Annotated[
        float | Sequence[float] | None, Option("The largest errors to try.", _positives, "E,F", parse=parse_numbers)
    ] = None,
    noise_error: Annotated[
        float | Sequence[float] | None,
        Option("The largest errors to try, in deviations of the noise.", _positives, "K,L", parse=parse_numbers),
    ] = None,
    camera: CameraNoise = None,
    plot: Annotated[
        PathLike | None,
        Option("A PNG, PDF or SVG file for the curves, and each result's crop and residual.", metavar="FILE"),
    ] = None,
    overwrite: Overwrite = False,
) -> list[Trial]:
    """Try codecs on a sample of a volume, without loss, at several rates and within error bounds.

    The sample is about two million voxels, in patches from all over the volume. Unless rates or bounds are given,
    bounds near the sample's noise are tried too.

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
        given = {"max_error": max_error, "noise_error": noise_error}
        bounds = {name: cast(Sequence[float], values) for name, values in given.items() if values is not None}
        usual = not bounds and tuple(rates) == _RATES
        known = tuple(camera) if camera else None
        return run_trials(volume, codecs, rates, None if usual else bounds, known, local(stage.path) if stage else None)
