"""The options for coding: their declarations, and their checks against each other and against the volume."""

import itertools
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

from voxkit.codecs.codec import AUTO, LOSSY_OPTIONS, CodingOptions
from voxkit.codecs.registry import CODECS, CodecName
from voxkit.codecs.variants import BLOCK_BASES, WAVELETS, parse_taps
from voxkit.core.checks import Check, above, is_list, is_number, refuse
from voxkit.core.errors import UsageError, option
from voxkit.core.options import Option, parse_numbers

if TYPE_CHECKING:
    import numpy as np


def _codec_help(portable: bool) -> str:
    offered = [codec for codec in CODECS.values() if codec.summary and (portable or not codec.portable)]
    groups = itertools.groupby(offered, lambda codec: codec.summary)
    return "; ".join(f"{', '.join(codec.name for codec in group)} {summary}" for summary, group in groups) + "."


def _variant_help() -> str:
    known = (f"For {codec.name}: {', '.join(codec.variants)}." for codec in CODECS.values() if codec.variants)
    return f"Words that choose a transform. {' '.join(known)} Four taps, as in 3:6:2:-1, are a wavelet too."


def _at_least(least: float) -> Check:
    def check(name: str, value: Any) -> float:
        if not is_number(value) or not least <= value <= sys.float_info.max:
            refuse(name, value, f"give a number that is {least:g} or more")
        return float(value)

    return check


def _camera(name: str, value: Any) -> tuple[float, ...]:
    sound = is_list(value) and len(value) in (2, 3) and all(is_number(part) and abs(part) <= 1e100 for part in value)
    if not sound or value[0] <= 0 or (len(value) == 3 and value[2] < 0):
        refuse(name, value, "give a gain above 0, an offset, and perhaps a read noise of 0 or more")
    return (*map(float, value), 0.0)[:3]


BrickCodec: TypeAlias = Annotated[CodecName, Option(_codec_help(False), metavar="NAME")]
StoreCodec: TypeAlias = Annotated[Literal[CodecName, "zstd"], Option(_codec_help(True), metavar="NAME")]
Effort: TypeAlias = Annotated[Literal["fast", "default", "max"], Option("Trades speed for size.")]
Cube: TypeAlias = Annotated[Literal[8, 16, 32], Option("The edge of the unit that decodes alone, in voxels.")]
Bpv: TypeAlias = Annotated[float | None, Option("Lossy: at most this many bits per voxel.", above(0), "X")]
Ratio: TypeAlias = Annotated[float | None, Option("Lossy: this many times smaller than raw.", _at_least(1), "X")]
Psnr: TypeAlias = Annotated[float | None, Option("Lossy: a PSNR of at least this, in dB.", above(0), "DB")]
MaxError: TypeAlias = Annotated[float | None, Option("Lossy: no voxel changes by more than this.", _at_least(0), "E")]
NoiseError: TypeAlias = Annotated[
    float | None, Option("Lossy: no voxel changes by more than this many deviations of its shot noise.", above(0), "K")
]
CameraNoise: TypeAlias = Annotated[
    Sequence[float] | None,
    Option(
        "The noise, in place of a fit: counts for a photon, counts in the dark, and perhaps read noise in counts.",
        _camera,
        "GAIN,OFFSET[,READ]",
        parse=parse_numbers,
    ),
]
Variant: TypeAlias = Annotated[str | Sequence[str] | None, Option(_variant_help(), metavar="WORDS")]
Color: TypeAlias = Annotated[
    Literal["auto", "none", "klt", "opponent", "yuv", "yiq"], Option("The transform across channels.")
]


def make_options(
    codec: str = "auto",
    effort: str = "default",
    cube: int = 32,
    *,
    variant: str | Sequence[str] | None = None,
    color: str = "auto",
    camera: Sequence[float] | None = None,
    **targets: float | None,
) -> CodingOptions:
    """From values that have each been checked alone. `targets` are the lossy options."""
    given: dict[str, Any] = {name: value for name, value in targets.items() if value is not None}
    if len(given) > 1:
        named, every = " and ".join(map(option, given)), ", ".join(map(option, LOSSY_OPTIONS))
        raise UsageError(f"{named} contradict each other; give only one of {every}")
    if camera is not None:
        if "noise_error" not in given:
            raise UsageError(
                f"{option('camera')} describes the noise; give {option('noise_error')} too, or leave it out"
            )
        given["camera"] = tuple(camera)
    words = tuple(str(word).strip() for word in (variant.split(",") if isinstance(variant, str) else variant or ()))
    options = CodingOptions(CODECS[codec], effort, cube, variant=words, color=color, **given)
    if options.codec.portable and options != CodingOptions(options.codec):
        raise UsageError(f"the codec {codec} is lossless, with one effort and no cubes; leave those options out")
    _check_target(options, next(iter(given), None))
    _check_transforms(options)
    return options


def _check_target(options: CodingOptions, target: str | None) -> None:
    codec, known = options.codec, " or ".join(map(option, options.codec.targets))
    if target is None and not codec.lossless:
        raise UsageError(f"the codec {codec.name} is lossy; say how much with {known}")
    if target is not None and target not in codec.targets:
        way_out = f"give {known}" if known else "leave it out"
        raise UsageError(f"the codec {codec.name} cannot aim at {option(target)}; {way_out}, or use auto")


def _check_transforms(options: CodingOptions) -> None:
    codec, words = options.codec, options.variant
    mixes = codec == AUTO and options.lossy and options.noise_error is None
    known = (*(w for w in WAVELETS if w != "cdf53"), *BLOCK_BASES) if mixes else codec.variants
    if not (mixes or codec.progressive or codec.slices) and (words or options.color != "auto"):
        raise UsageError(
            f"{option('variant')} and {option('color')} choose transforms, which this coding lacks; leave them out"
        )
    filters = [word for word in words if word in WAVELETS or ("cdf97" in known and parse_taps(word))]
    for word in words:
        if word not in known and not (word in filters and word not in WAVELETS):
            choices = f"choose from {', '.join(known)}" if known else "it has none"
            raise UsageError(f"the codec {options.codec.name} has no variant {word!r}; {choices}")
    if not codec.slices and (len(filters) > 1 or len(words) - len(filters) > 1):
        raise UsageError(
            f"{option('variant')} cannot be {','.join(words)}; give one wavelet and one block basis at most"
        )
    if options.reversible and (filters not in ([], ["cdf53"]) or options.color not in ("auto", "none")):
        raise UsageError(
            f"only the wavelet cdf53, with {option('color')} auto or none, is reversible; "
            "give a lossy option and no cdf53"
        )
    if codec.slices and options.color == "klt":
        raise UsageError(f"the codec {options.codec.name} has no color klt; choose another, or use wavelet or dct")


def require_fitting(options: CodingOptions, name: str, dtype: "np.dtype", channels: int) -> None:
    """What can be checked only once the volume is known."""
    if options.codec.slices and (dtype.kind not in "iu" or dtype.itemsize > 2):
        raise UsageError(
            f"{name} holds {dtype}, but {options.codec.name} takes 8- and 16-bit integers; "
            f"use {option('codec', 'auto')}"
        )
    if options.reversible and (dtype.kind not in "iub" or dtype.itemsize > 2):
        raise UsageError(
            f"{name} holds {dtype}, but the reversible wavelet takes 8- and 16-bit integers; "
            f"use {option('codec', 'auto')}"
        )
    if options.color in ("opponent", "yuv", "yiq") and channels not in (3, 4):
        raise UsageError(
            f"{option('color', options.color)} needs red, green and blue, which {name} does not have; leave it out"
        )
