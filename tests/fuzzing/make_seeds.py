"""Writes the bricks that fuzzing starts from. They are kept as files, so that fuzzing compiles no encoder.

PYTHONPATH=tests python -m fuzzing.make_seeds [CODEC ...]
"""

import math
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from samples import noise

from voxkit.codecs.bounded import encode_bounded, encode_to_noise
from voxkit.codecs.brick import Brick, brick_codec, encode_brick
from voxkit.codecs.filtered.encoder import with_filter
from voxkit.codecs.filtered.features import FEATURES
from voxkit.codecs.options import make_options
from voxkit.codecs.progressive.encoder import encode_streams
from voxkit.codecs.progressive.noise import Noise
from voxkit.codecs.subband.cutting import cut_brick
from voxkit.codecs.subband.encoder import transform_brick
from voxkit.entropy.fields import FieldWriter

SEEDS = Path(__file__).parent / "seeds"


def _waves(shape, dtype="uint16", top=None):
    phases = sum((axis + 1) * places for axis, places in enumerate(np.indices(shape))) % 41 / 41
    top = top or (200 if np.dtype(dtype).itemsize == 1 else 3000)
    return (top * (3.6 * phases * (1 - phases) + 0.1 * noise(shape)) * (phases > 0.1)).astype(dtype)


_ONE, _RGB = _waves((1, 1, 4, 6, 7)), _waves((1, 3, 3, 5, 6), "uint8")
_MANY = _waves((2, 1, 2, 9, 35), "int16")  # twenty cubes of 8³: more than the lanes hold
_WIDE, _DEEP = _waves((1, 2, 2, 3, 37)), _waves((1, 1, 9, 10, 11))
_SLICES, _PICTURE = _waves((1, 1, 2, 18, 21)), _waves((1, 3, 1, 16, 17), "uint8")
_MOVING = np.stack([np.roll(_waves((16, 20), "uint8"), z, 1) for z in range(3)])[None, None]
_FLOATS = _waves((1, 1, 4, 6, 9), "float32")
_HOLES = np.where(noise(_FLOATS.shape) < 0.1, np.float32("nan"), _FLOATS)
_DARK = (_waves((1, 1, 2, 9, 32), top=4) + np.arange(32) // 8 * 9).astype(np.uint16)  # its blocks have offsets
_LABELS = _MANY // 900 * (np.arange(35) < 24).astype(np.int16) * 77  # few values, and constant cubes


def _brick(voxels, codec, **options):
    return encode_brick(voxels, make_options(codec, **options))


def _with_network(voxels, **options):
    with mock.patch("voxkit.codecs.predict.encoder._VOXELS_TO_LEARN", 0):
        return _brick(voxels, "predict", effort="max", **options)


def _progressive(voxels, codec, **options):
    draft = encode_streams(voxels, make_options(codec, bpv=4, **options), 0, math.inf)
    return draft.pack(min(int(draft.totals[-1]), voxels.size // 3))


def _one_pass(voxels, **options):
    coefficients = transform_brick(voxels, make_options(bpv=4, **options), 0)
    return coefficients.pack_within(len(coefficients.smallest) + 100 + voxels.size // 3)


def _bounded(voxels, codec, **options):
    return encode_bounded(voxels, make_options(codec, max_error=40, **options), 40)


def _lossless(codec, **options):
    yield from (_brick(voxels, codec, **options) for voxels in (_ONE, _RGB, _WIDE))
    yield from (_brick(voxels, codec, cube=8, **options) for voxels in (_MANY, _LABELS))


def _predict():
    yield from _lossless("predict")
    yield from (_brick(_DEEP, "predict", effort="max"), _with_network(_RGB), _with_network(_MANY, cube=8))


def _binned():
    yield from (_brick(voxels, "predict") for voxels in (_HOLES, _ONE > 900, _RGB.astype(np.float16)))
    yield _brick(_waves((1, 1, 10, 11, 16), "float64") + noise((16,)), "predict", effort="fast")  # has free bits
    yield _brick(_ONE.astype(np.int64) << 20, "bwt")


def _transformed(codec, *variants):
    yield from (_progressive(_ONE, codec, variant=variant) for variant in variants)
    yield from (_progressive(_DEEP, codec), _progressive(_RGB, codec, color="klt"), _progressive(_HOLES, codec, cube=8))
    yield _progressive(_waves((1, 1, 1, 19, 32), "uint8"), codec)


def _wavelet():
    yield from _transformed("wavelet", "haar", "daubechies4", "3:6:2:-1")
    yield from (_brick(voxels, "wavelet") for voxels in (_ONE, _RGB))


def _quantized():
    yield from (_bounded(voxels, "predict") for voxels in (_ONE, _RGB, _HOLES, _DARK))
    yield _bounded(_MANY, "predict", cube=8)
    yield encode_to_noise(_DEEP, make_options(noise_error=2), [Noise(2, 9, 0, 3000)], None)


def _corrected():
    yield from (_bounded(voxels, "wavelet") for voxels in (_waves((1, 1, 8, 16, 16), top=600), _RGB, _HOLES))
    yield _bounded(_MANY, "dct", cube=8)


def _filtered():
    """These bricks are too small for a fitted filter to pay, so the weights are made up."""
    for sets, voxels in enumerate((_DEEP, _RGB, _HOLES, _WIDE), 1):
        fields = FieldWriter()
        fields.raw(np.array(50, "<f8").tobytes())
        fields.varint(*[sets] * voxels.shape[1])
        for channel in range(voxels.shape[1]):
            fields.signed((noise((sets, FEATURES), channel) * 40 - 20).astype(int))
        yield with_filter(_progressive(voxels, "auto"), bytes(fields.data))
    yield with_filter(_one_pass(_WIDE, effort="max"), bytes(fields.data))


def _subband():
    yield from (_one_pass(_ONE, variant="haar,klt"), _one_pass(_DEEP, effort="max"), _one_pass(_RGB, color="klt"))
    yield from (
        _one_pass(_HOLES, cube=8),
        _one_pass(_waves((1, 1, 1, 19, 32), "uint8")),
        many := _one_pass(_MANY, cube=8),
    )
    yield cut_brick(Brick.from_bytes(many), len(many) - 40)  # some steps are doubled


def _classic(codec, *variants):
    yield from (_brick(voxels, codec, bpv=3) for voxels in (_SLICES, _PICTURE, _MOVING))
    yield from (_brick(_MOVING, codec, bpv=2, variant=variant) for variant in variants)


_MAKERS = {
    "predict": _predict,
    "rice": lambda: _lossless("predict", effort="fast"),
    "bwt": lambda: _lossless("bwt"),
    "binned": _binned,
    "wavelet": _wavelet,
    "dct": lambda: _transformed("dct", "klt", "hadamard"),
    "mixed": lambda: _transformed("auto", "haar,klt"),
    "quantized": _quantized,
    "corrected": _corrected,
    "filtered": _filtered,
    "subband": _subband,
    "ezw": lambda: [*_classic("ezw", "two-ten", "plain"), _brick(_RGB, "ezw")],
    "rohr": lambda: [*_classic("rohr"), _brick(_RGB, "rohr")],
    "dwt-dct": lambda: _classic("dwt-dct", "drop-finest"),
    "fractal": lambda: _classic("fractal"),
    "fractal-dct": lambda: _classic("fractal-dct"),
    "wfa": lambda: _classic("wfa", "cosine", "wavelet", "still", "sharp"),
}

if __name__ == "__main__":
    SEEDS.mkdir(exist_ok=True)
    for name in sys.argv[1:] or _MAKERS:
        bricks = [brick for brick in _MAKERS[name]() if brick_codec(brick).name == name]
        for stale in SEEDS.glob(f"{name}.[0-9]*.vxb"):  # the others are of kinds that are no longer written
            stale.unlink()
        for number, brick in enumerate(bricks):
            (SEEDS / f"{name}.{number}.vxb").write_bytes(brick)
        print(name, *map(len, bricks), flush=True)
