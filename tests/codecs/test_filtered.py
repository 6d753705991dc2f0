"""The filter of the effort max, against the format's own words and against no filter."""

import numpy as np
import pytest
from samples import blobs

import voxkit
from voxkit.codecs.brick import Brick
from voxkit.entropy.fields import FieldReader
from voxkit.store.blob import Blob

DATA = blobs((20, 50, 70))
STEPS = [(0, 0, 1), (0, 1, 0), (1, 0, 0), (0, 1, 1), (0, 1, -1), (1, 0, 1), (1, 0, -1), (1, 1, 0), (1, -1, 0)]
STEPS += [(0, 0, 2), (0, 2, 0), (2, 0, 0)]


def rms(data, blob, **options):
    return np.sqrt(np.nanmean((voxkit.decode(blob, **options) - data.astype(float)) ** 2))


def brick_of(blob):
    return Brick(Blob(blob).brick(0, (0,) * 5))


@pytest.mark.parametrize("data", [DATA, np.where(DATA % 997 == 1, np.nan, DATA / 7e6).astype("f4")], ids=["u2", "f4"])
def test_the_filter_gains_at_the_same_rate(data):
    best, plain = (voxkit.encode(data, bpv=0.5, effort=effort) for effort in ("max", "default"))
    assert brick_of(best).codec.name == "filtered"
    assert 0.98 <= 8 * len(best) / data.size / 0.5 <= 1
    assert rms(data, best) < 0.97 * rms(data, plain)
    np.testing.assert_array_equal(np.isnan(voxkit.decode(best)), np.isnan(data))
    assert rms(data, best, bpv=0.25) == pytest.approx(rms(data, plain, bpv=0.25), rel=0.05)
    assert voxkit.decode(best, reduce=2).shape == (10, 25, 35)


@pytest.mark.parametrize("wanted", [32, 70])
def test_a_psnr_is_still_met_closely(wanted):
    reached = 20 * np.log10(np.ptp(DATA) / rms(DATA, voxkit.encode(DATA, psnr=wanted, effort="max")))
    assert wanted <= reached <= wanted + 0.2


def test_a_cube_decodes_as_the_format_says():
    brick = brick_of(voxkit.encode(DATA.astype(float), bpv=0.5, effort="max"))
    fields = FieldReader(brick.model)
    fields.varint(), fields.string()
    [threshold], count = np.frombuffer(fields.raw(8)), fields.varint()
    weights, (low, high) = fields.signed(40 * count, 4096).reshape(count, 40) / 512, brick.ranges[0, 0]
    values = brick.decoder.unwrapped(brick).voxels()[0, 0, :, :32, :32]
    u = (values - low) / threshold
    wide, rim = np.pad(u, 2, "edge"), np.pad(np.zeros((18, 30, 30), int), 1, constant_values=2)
    pairs = [[np.roll(wide, sign * np.array(s), (0, 1, 2))[2:-2, 2:-2, 2:-2] - u for sign in (1, -1)] for s in STEPS]
    features = [a.clip(-c, c) + b.clip(-c, c) for a, b in pairs for c in (4, 1, 0.25)]
    features += [part.clip(0) for part in (0.125 - u, 0.375 - u, 1 - u, u - (high - low) / threshold + 1)]
    activity = sum(abs(a + b) for a, b in pairs[:3])
    classes, sure = rim + (activity > 0.75), abs(activity - 0.75) > 1e-5  # float32 may fall on the other side
    expected = (values + threshold * (weights[classes % count] * np.stack(features, -1)).sum(-1)).clip(low, high)
    assert abs(expected - values).max() > 10
    np.testing.assert_allclose(brick.voxels()[0, 0, :, :32, :32][sure], expected[sure], atol=0.01)
