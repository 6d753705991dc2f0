"""The transforms against scipy and PyWavelets, the coder at every cut, and the decoder on damaged bytes."""

import numpy as np
import pytest
import pywt
import scipy.fft
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import blobs, noise

import voxkit
from voxkit.codecs.brick import Brick, pack_brick
from voxkit.codecs.interface import Coded
from voxkit.codecs.progressive import bit_planes as planes
from voxkit.codecs.progressive.bases import BLOCKS, DYADIC, PACKED, UNTRANSFORMED, Axis, Family, basis_of
from voxkit.codecs.rate_control import BrickBudget, truncate_brick
from voxkit.store.blob import Blob
from voxkit.transforms.separable import SIZE, apply_stages, as_cube

CUBE = noise((32, 32, 32)) - 0.5


def apply(stages, cube):
    flat = np.zeros(SIZE, "f4")
    as_cube(flat, cube.shape)[:] = cube
    apply_stages(stages, flat, flat)
    return as_cube(flat, cube.shape)


def test_the_whole_cube_dct_is_scipys():
    basis = basis_of((32, 19, 7), (Axis(BLOCKS, 5),) * 3, Family())
    np.testing.assert_allclose(
        apply(basis.analysis, CUBE[:, :19, :7]), scipy.fft.dctn(CUBE[:, :19, :7], norm="ortho"), atol=1e-5
    )


def test_each_dct_level_holds_what_interpolating_the_one_before_leaves():
    """Nový 6.4, with scipy: decimate each block, interpolate it by a zero-padded IDCT, transform the remainder."""
    blocks, axes = CUBE.reshape(4, 8, 4, 8, 4, 8), (1, 3, 5)
    coarse = scipy.fft.idctn(
        scipy.fft.dctn(blocks, axes=axes, norm="ortho")[:, :4, :, :4, :, :4], axes=axes, norm="ortho"
    )
    interpolated = scipy.fft.idctn(
        scipy.fft.dctn(coarse, axes=axes, norm="ortho"), s=(8, 8, 8), axes=axes, norm="ortho"
    )
    basis = basis_of(CUBE.shape, (Axis(BLOCKS, 3),) * 3, Family())
    finest = apply(basis.analysis, CUBE)
    finest[:16, :16, :16] = 0
    np.testing.assert_allclose(apply(basis.synthesis(), finest), (blocks - interpolated).reshape(CUBE.shape), atol=1e-5)


def test_the_wavelet_is_pywavelets_with_levels_by_axis():
    def level(values, axis):
        low, high = (np.moveaxis(band, axis, 0) for band in pywt.dwt(values, "bior4.4", "reflect", axis))
        size = values.shape[axis]
        return np.moveaxis(np.concatenate([low[2:][: -(-size // 2)], -high[2:][: size // 2]]), 0, axis)

    cube = CUBE[:12, :27]
    expected = level(level(level(cube, 0), 1), 2)
    expected[:6, :14, :16] = level(level(expected[:6, :14, :16], 1), 2)
    basis = basis_of(cube.shape, (Axis(DYADIC, 1), Axis(DYADIC, 2), Axis(DYADIC, 2)), Family())
    np.testing.assert_allclose(apply(basis.analysis, cube), expected, atol=1e-5)


AXES = st.builds(Axis, st.sampled_from([DYADIC, PACKED, BLOCKS]), st.integers(0, 5))


@given(st.tuples(*[st.integers(1, 32)] * 3), st.tuples(AXES, AXES, AXES), st.sampled_from(["cdf97", "daubechies4"]))
def test_any_mode_comes_back_through_the_coder(extent, mode, lifting):
    basis, cube = basis_of(extent, mode, Family(lifting, "hadamard")), CUBE[tuple(map(slice, extent))] * 1000
    values = np.zeros(SIZE, "f4")
    as_cube(values, extent)[:] = apply(basis.analysis, cube) * as_cube(basis.weights, extent)
    coded = planes.encode_planes(basis, values, planes.PASSES)
    found = decode(basis, coded.planes, coded.streams)
    assert np.sqrt(np.mean((apply(basis.synthesis(), as_cube(found, extent)) - cube) ** 2)) < 1


def decode(basis, count, streams):
    bounds, values = np.cumsum([0, *map(len, streams)]), np.empty(SIZE, "f4")
    data = np.frombuffer(bytearray(b"".join(streams) + bytes(8)), np.uint8)
    planes.decode_planes(basis, values, planes.PASSES, count, data, np.column_stack([bounds[:-1], bounds[1:]]))
    return values


def test_every_prefix_of_a_stream_gives_only_true_bits():
    basis, values = basis_of((3, 7, 20), UNTRANSFORMED, Family()), np.zeros(SIZE, "f4")
    as_cube(values, basis.extent)[:] = np.rint(CUBE[:3, :7, :20] ** 5 * 9000)
    coded = planes.encode_planes(basis, values, planes.PASSES)
    errors = []
    for length in range(len(coded.streams[0]) + 1):
        found = decode(basis, coded.planes, [coded.streams[0][:length]])
        known = found != 0
        assert (np.frexp(found[known])[1] == np.frexp(values[known])[1]).all()
        assert (np.sign(found[known]) == np.sign(values[known])).all()
        errors.append(np.square(found - values, dtype=float).sum())
    np.testing.assert_array_equal(np.trunc(found), values)
    assert (np.array(errors)[coded.lengths[:, 0]] <= 1.02 * coded.errors + 1).all()


@pytest.fixture(scope="module")
def bricks():
    floats = blobs((3, 9, 20, 40), "f4")
    floats[0, 0, 0, :5] = np.nan
    cases = [
        (floats, {"codec": "dct", "variant": "klt", "max_error": 99}),
        (blobs((9, 20, 40)), {"variant": "3:6:2:-1", "bpv": 1}),
        (blobs((3, 9, 20, 40), "u1"), {"codec": "wavelet", "variant": "cdf53", "bpv": 0.3}),
    ]
    return [Brick(Blob(voxkit.encode(data, cube=16, **options)).brick(0, (0,) * 5)) for data, options in cases]


@settings(max_examples=150)
@given(
    st.integers(0, 2),
    st.booleans(),
    st.lists(st.tuples(st.integers(0, 999), st.integers(1, 255)), min_size=1, max_size=4),
)
def test_damage_under_a_sound_checksum_decodes_or_is_named(bricks, or_refused, which, in_model, flips):
    brick = bricks[which]
    model, payloads = bytearray(brick.model), [bytearray(part) for part in brick.payloads(np.arange(brick.grid.count))]
    target = model if in_model else payloads[0]
    for place, bits in flips:
        target[place % len(target)] ^= bits
    forged = Brick.from_bytes(pack_brick(brick.grid, Coded(brick.codec.name, bytes(model), payloads), brick.ranges))
    with or_refused((voxkit.DamageError, voxkit.UnsupportedFormatError), ran=50, refused=10):
        assert forged.voxels().shape == brick.grid.shape
        assert len(forged.cubes(np.arange(2), 4)) == 2
        assert len(truncate_brick(forged, BrickBudget(forged.size - 1, level=999))) > 0
