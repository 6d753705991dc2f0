"""The codec that `auto` uses for a rate or a PSNR, against the embedded coder of the same transforms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import assert_same, blobs, noise

from voxkit.codecs.brick import Brick
from voxkit.codecs.options import make_options
from voxkit.codecs.progressive.encoder import encode_streams
from voxkit.codecs.rate_control import error_of
from voxkit.codecs.subband import decoder
from voxkit.codecs.subband.cutting import cut_brick
from voxkit.codecs.subband.encoder import transform_brick
from voxkit.codecs.subband.model import NOTCHES

DATA = blobs((1, 1, 40, 64, 96))
MANY = blobs((1, 1, 32, 96, 96))


def decibels(voxels, data):
    return -20 * np.log10(error_of(voxels, data).rms)


def coded(voxels, rate, **options):
    return transform_brick(voxels, make_options(bpv=rate, **options), -18).pack_within(int(rate * voxels.size / 8))


@pytest.mark.parametrize("rate", [0.1, 1, 3])
def test_it_beats_the_embedded_coder_at_the_same_size(rate):
    data = coded(DATA, rate)
    embedded = encode_streams(DATA, make_options(bpv=rate), -18, 0).pack_within(len(data))
    assert 0.997 <= 8 * len(data) / DATA.size / rate <= 1
    assert decibels(DATA, data) > decibels(DATA, embedded)


def test_gaussian_noise_is_coded_near_the_bound_of_theory():
    voxels = np.random.default_rng(0).normal(size=(1, 1, 32, 64, 64)).astype("f4")
    plain, trellis = (6.02 * 3 - decibels(voxels, coded(voxels, 3, effort=effort)) for effort in ("default", "max"))
    assert 1.4 < plain < 1.8  # no scalar quantizer gets under 1.53 dB at high rates
    assert 0 < trellis < 1.0


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.tuples(st.integers(1, 2), st.integers(1, 3), st.integers(1, 35), st.integers(1, 20), st.integers(1, 40)),
    st.sampled_from(["u1", "i2", "f4", "i8"]),
    st.sampled_from([8, 16, 32]),
    st.integers(0, 4000),
)
def test_any_brick_keeps_within_any_size(shape, dtype, cube, more):
    voxels = (noise(shape) ** 4 * 120).astype(dtype)
    coefficients = transform_brick(voxels, make_options(bpv=1, cube=cube), 0)
    least = coefficients.smallest
    data = coefficients.pack_within(len(least) + more)
    assert len(data) <= len(least) + more
    assert error_of(voxels, data).rms <= error_of(voxels, least).rms
    assert len(cut_brick(Brick.from_bytes(data), len(least) + more // 2)) <= len(least) + more // 2


def test_a_slight_cut_leaves_most_cubes_as_they_are():
    whole = Brick.from_bytes(coded(MANY, 4, cube=16))
    cut = cut_brick(whole, size := int(0.95 * whole.size))
    doubled = Brick.from_bytes(cut).decoder.model.planes[:, 0] > NOTCHES
    assert 0.985 * size <= len(cut) <= size
    assert 0 < doubled.mean() < 0.5
    kept = np.flatnonzero(~doubled)
    assert_same(Brick.from_bytes(cut).cubes(kept).copy(), whole.cubes(kept))
    assert decibels(MANY, cut) > decibels(MANY, coded(MANY, 3.8, cube=16)) - 1.2
    for _ in range(3):  # and again, until no step can be doubled
        cut = cut_brick(Brick.from_bytes(cut), size := int(0.8 * size))
        assert 0.985 * size <= len(cut) <= size
    assert decibels(MANY, cut) > decibels(MANY, coded(MANY, 8 * size / MANY.size, cube=16)) - 1.5


def test_a_reduced_read_stops_early_in_each_stream(monkeypatch):
    brick, read = Brick.from_bytes(coded(MANY, 4)), decoder.read_unit
    numbers = np.arange(brick.grid.count)
    small, whole = brick.cubes(numbers, 4).copy(), brick.voxels()
    monkeypatch.setattr(decoder, "read_unit", lambda *given: read(*given[:-1], (given[-2] + given[-1]) // 2))
    assert_same(brick.cubes(numbers, 4), small)
    assert (brick.voxels() != whole).mean() > 0.5


def test_a_cube_does_not_depend_on_what_was_decoded_before_it():
    brick = Brick.from_bytes(coded(blobs((1, 1, 37, 45, 51)), 2))
    whole = brick.voxels()
    for number in reversed(range(brick.grid.count)):
        decoder.work_arrays()[0].fill(1e9)
        depth, height, width = brick.grid.extents[number]
        assert_same(brick.cubes(np.array([number]))[..., :depth, :height, :width], whole[brick.grid.box(number)])
