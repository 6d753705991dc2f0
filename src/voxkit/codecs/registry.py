"""The codecs, by name and by the number stored in a brick."""

import functools
from typing import Literal, TypeAlias

from voxkit.codecs.codec import AUTO, RATES, Codec
from voxkit.codecs.variants import BLOCK_BASES, WAVELETS
from voxkit.core.errors import needs_newer

# Those with a summary, but the portable one.
CodecName: TypeAlias = Literal[
    "auto", "predict", "bwt", "wavelet", "dct", "ezw", "rohr", "dwt-dct", "fractal", "fractal-dct", "wfa"
]

_progressive = functools.partial(
    Codec, module="progressive", targets=(*RATES, "psnr", "max_error"), progressive=True, reducible=True
)
_classic = functools.partial(Codec, summary="are slice coders to compare with", targets=RATES, slices=1)

PORTABLE = Codec("zstd", None, "", "opens without voxkit", targets=(), portable=True)
_ALL = (
    AUTO,
    Codec("predict", 1, "predict", "are lossless"),
    Codec("bwt", 2, "bwt", "are lossless"),
    Codec("binned", 3, "binned"),
    _progressive("wavelet", 4, summary="are progressive", variants=WAVELETS),
    _progressive("dct", 5, summary="are progressive", variants=BLOCK_BASES, lossless=False),
    _progressive("mixed", 6),
    Codec("quantized", 7, "quantized", lossless=False),
    _progressive("corrected", 8, module="quantized", lossless=False, wrapper=True),
    _progressive("filtered", 9, module="filtered", lossless=False, wrapper=True),
    _progressive("subband", 10, module="subband", lossless=False),
    Codec("rice", 32, "predict.fast"),
    _classic("ezw", 16, "classic.ezw", embedded=True, variants=("two-ten", "plain")),
    _classic("rohr", 17, "classic.rohr", embedded=True),
    _classic("dwt-dct", 18, "classic.dwt_dct", lossless=False, variants=("drop-finest",)),
    _classic("fractal", 19, "classic.fractal", lossless=False, zoomable=True),
    _classic("fractal-dct", 20, "classic.fractal_dct", lossless=False, zoomable=True),
    _classic(
        "wfa",
        21,
        "classic.wfa",
        slices=8,
        embedded=True,
        lossless=False,
        zoomable=True,
        variants=("cosine", "wavelet", "still", "sharp"),
    ),
    PORTABLE,
)
CODECS = {codec.name: codec for codec in _ALL}
_BY_NUMBER = {codec.number: codec for codec in _ALL}


def codec_of(number: int) -> Codec:
    """`number` comes from bytes whose checksum holds, so an unknown one is no damage."""
    if number not in _BY_NUMBER:
        raise needs_newer(f"it uses codec number {number}")
    return _BY_NUMBER[number]
