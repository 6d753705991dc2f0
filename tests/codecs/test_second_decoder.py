"""The format pages are enough to write a decoder from."""

import re
from pathlib import Path

import numpy as np
import pytest
from samples import assert_same, blobs, noise
from second_decoder import decode_brick

from voxkit.codecs.brick import encode_brick
from voxkit.codecs.options import make_options
from voxkit.codecs.predict import encoder, fit

STACK = blobs((1, 3, 5, 11, 19), "i2")
STACK[:, :, :, 8:, 16:], STACK[:, 1, 2:, :5, 3:9] = -9, 77


@pytest.mark.parametrize("options", [{"effort": "fast"}, {"effort": "default"}, {"effort": "max"}, {"codec": "bwt"}])
@pytest.mark.parametrize("data", [STACK, STACK[:, :1, :1], STACK[:, :2, :, :1], (STACK // 30).astype("i1")[..., 9:10]])
def test_narrow_integers(data, options, monkeypatch):
    monkeypatch.setattr(encoder, "_VOXELS_TO_LEARN", 0)
    monkeypatch.setattr(fit, "_VOXELS_TO_SPLIT", 100)
    assert_same(decode_brick(encode_brick(data, make_options(**{"codec": "predict", "cube": 8} | options))), data)


@pytest.mark.parametrize("data", [STACK.astype("f4"), STACK.astype("i8") << 40, STACK + noise(STACK.shape), STACK > 0])
def test_other_dtypes(data):
    assert_same(decode_brick(encode_brick(data, make_options(cube=16))), data)


def test_the_worked_example():
    page = (Path(__file__).parents[2] / "docs/format/stores.md").read_text(encoding="utf-8")
    brick = bytes.fromhex(" ".join(re.findall(r"^(?:[0-9a-f]{2} )+", page, re.MULTILINE)))
    sevens = np.full((1, 1, 2, 3, 4), 7, "u1")
    assert_same(decode_brick(brick), sevens)
    assert encode_brick(sevens, make_options()) == brick
