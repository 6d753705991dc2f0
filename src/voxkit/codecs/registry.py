"""The codecs by name and by the number stored in a brick. A codec's module is imported when it is first used."""

import importlib
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from voxkit.codecs.classic import CLASSIC
from voxkit.codecs.interface import LOSSY_OPTIONS, CodingOptions, Entry
from voxkit.core.errors import DamageError, UsageError, require_choice

CUBE_EDGES = (8, 16, 32)
EFFORTS = ("fast", "default", "max")
COLORS = ("auto", "none", "klt", "opponent", "yuv", "yiq")
WAVELETS = ("cdf97", "cdf53", "haar", "daubechies4")  # stored by their places here
BLOCK_BASES = ("dct", "klt", "hadamard")
_LOSSY = "voxkit.codecs.progressive"


CODECS = {
    "auto": Entry("voxkit.codecs.auto", None),
    "predict": Entry("voxkit.codecs.predict", 1),
    "bwt": Entry("voxkit.codecs.bwt", 2),
    "binned": Entry("voxkit.codecs.binned", 3, offered=False),
    "wavelet": Entry(_LOSSY, 4, variants=WAVELETS, progressive=True),
    "dct": Entry(_LOSSY, 5, lossless=False, variants=BLOCK_BASES, progressive=True),
    "mixed": Entry(_LOSSY, 6, offered=False, progressive=True),
    "rice": Entry("voxkit.codecs.predict.fast", 32, offered=False),
    **CLASSIC,
}
OFFERED = tuple(name for name, entry in CODECS.items() if entry.offered)


def codec_module(name: str) -> Any:
    return importlib.import_module(CODECS[name].module)


def codec_name(number: int) -> str:
    for name, entry in CODECS.items():
        if entry.number == number:
            return name
    raise DamageError(f"it uses codec number {number}, which this voxkit does not know; upgrade voxkit")


def make_options(
    codec: str = "auto",
    effort: str = "default",
    cube: int = 32,
    *,
    variant: str | Sequence[str] | None = None,
    color: str = "auto",
    **amounts: float | None,
) -> CodingOptions:
    """`amounts` are the lossy options. `variant` is words, or one string of them with commas between."""
    require_choice("codec", codec, OFFERED)
    require_choice("effort", effort, EFFORTS)
    require_choice("cube", cube, CUBE_EDGES)
    require_choice("color", color, COLORS)
    given: dict[str, Any] = {name: check_amount(name, value) for name, value in amounts.items() if value is not None}
    if len(given) > 1:
        raise UsageError(f"{' and '.join(given)} contradict each other; give only one of {', '.join(LOSSY_OPTIONS)}")
    words = tuple(str(word).strip() for word in (variant.split(",") if isinstance(variant, str) else variant or ()))
    options = CodingOptions(codec, effort, int(cube), variant=words, color=color, **given)
    _check_control(options, next(iter(given), None))
    _check_transforms(options)
    return options


def check_amount(name: str, value: Any) -> float:
    least = {"ratio": "1 or more", "max_error": "0 or more"}.get(name, "above 0")
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or not {"ratio": number >= 1, "max_error": number >= 0}.get(name, number > 0):
        raise UsageError(f"{name} cannot be {value!r}; give a number that is {least}")
    return number


def _check_control(options: CodingOptions, control: str | None) -> None:
    entry = CODECS[options.codec]
    if options.codec == "auto":
        return
    rates, errors = ("bpv", "ratio"), ("max_error", "noise_error")
    known = rates if entry.slices else (*rates, "psnr", "max_error") if entry.progressive else errors
    if control is None and not entry.lossless:
        raise UsageError(f"the codec {options.codec} is lossy; say how much with {' or '.join(known)}")
    if control is not None and control not in known:
        raise UsageError(f"the codec {options.codec} cannot aim at {control}; give {' or '.join(known)}, or use auto")


def _check_transforms(options: CodingOptions) -> None:
    entry, words = CODECS[options.codec], options.variant
    mixes = options.codec == "auto" and options.lossy and options.noise_error is None
    known = (*(w for w in WAVELETS if w != "cdf53"), *BLOCK_BASES) if mixes else entry.variants
    if not (mixes or entry.progressive or entry.slices) and (words or options.color != "auto"):
        raise UsageError("variant and color choose transforms, which this coding does not have; leave them out")
    filters = [word for word in words if word in WAVELETS or ("cdf97" in known and parse_taps(word))]
    for word in words:
        if word not in known and not (word in filters and word not in WAVELETS):
            choices = f"choose from {', '.join(known)}" if known else "it has none"
            raise UsageError(f"the codec {options.codec} has no variant {word!r}; {choices}")
    if not entry.slices and (len(filters) > 1 or len(words) - len(filters) > 1):
        raise UsageError(f"variant cannot be {','.join(words)}; give one wavelet and one block basis at most")
    if options.reversible and (filters not in ([], ["cdf53"]) or options.color not in ("auto", "none")):
        raise UsageError(
            "only the wavelet cdf53, with color auto or none, is reversible; give a lossy option and no cdf53"
        )
    if entry.slices and options.color == "klt":
        raise UsageError(f"the codec {options.codec} has no color klt; choose another, or use wavelet or dct")


def parse_taps(word: str) -> tuple[float, ...]:
    """The orthogonal filter that a word such as 3:6:2:-1 stands for, or nothing if it is no list of numbers."""
    from voxkit.transforms.wavelet import orthogonal

    try:
        taps = tuple(map(float, word.split(":")))
    except ValueError:
        return ()
    if max(map(abs, taps)) > 1e9:
        raise UsageError(f"the taps {word} are too large; scale them down")
    orthogonal(taps)
    return taps


def require_fitting(options: CodingOptions, name: str, dtype: np.dtype, channels: int) -> None:
    """What can be checked only once the volume is known."""
    if CODECS[options.codec].slices and (dtype.kind not in "iu" or dtype.itemsize > 2):
        raise UsageError(f"{name} holds {dtype}, but {options.codec} takes 8- and 16-bit integers; use the codec auto")
    if options.reversible and (dtype.kind not in "iub" or dtype.itemsize > 2):
        raise UsageError(
            f"{name} holds {dtype}, but the reversible wavelet takes 8- and 16-bit integers; use the codec auto"
        )
    if options.color in ("opponent", "yuv", "yiq") and channels not in (3, 4):
        raise UsageError(
            f"color {options.color} needs red, green and blue, and {name} has no such channels; leave it out"
        )
