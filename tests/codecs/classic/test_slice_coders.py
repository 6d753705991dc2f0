"""What all six have in common."""

import contextlib
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import assert_same, blobs, noise

import voxkit
from voxkit.codecs.brick import Brick, encode_brick, make_grid
from voxkit.codecs.classic.budget import search_quality
from voxkit.codecs.classic.slice_model import QUALITIES, SliceModel, step_size
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Payloads
from voxkit.codecs.registry import CODECS

CLASSIC = {name: codec for name, codec in CODECS.items() if codec.slices}
FORMS = [(name, variant) for name, entry in CLASSIC.items() for variant in [None, *entry.variants]]
EMBEDDED = [name for name, entry in CLASSIC.items() if entry.embedded]
shapes = st.tuples(st.integers(1, 2), st.integers(1, 4), st.integers(1, 3), st.integers(1, 35), st.integers(1, 35))
dtypes = st.sampled_from(["u1", "i1", "u2", "i2"])


def error(actual, expected):
    """As a share of the spread."""
    return np.sqrt(np.mean(np.square(actual.astype(float) - expected))) / expected.std()


def full_range(shape, dtype, seed):
    limits = np.iinfo(dtype)
    values = noise(shape, seed).round() if seed % 2 else noise(shape, seed)
    return (limits.min + values * (limits.max - limits.min)).astype(dtype)


@pytest.mark.parametrize(("codec", "variant"), FORMS)
def test_rate_is_met_and_more_bits_are_better(codec, variant):
    stack, errors = blobs((3, 75, 90)), []
    for bpv in (0.4, 0.8):
        blob = voxkit.encode(stack, codec=codec, variant=variant, bpv=bpv)
        assert 0.95 * bpv <= 8 * len(blob) / stack.size <= bpv
        errors.append(error(voxkit.decode(blob), stack))
    assert errors[1] < errors[0] < 0.5


@pytest.mark.parametrize("codec", ["ezw", "rohr"])
@given(shapes, dtypes, st.integers(0, 9))
def test_without_a_rate_they_are_lossless(codec, shape, dtype, seed):
    voxels = full_range(shape, dtype, seed)
    if shape[1] > 2 and seed > 4:
        voxels[:, 1:3] = voxels[:, :1] ^ 1  # alike enough for the colour transform
    assert_same(Brick.from_bytes(encode_brick(voxels, CodingOptions(CODECS[codec]))).voxels(), voxels)


@pytest.mark.parametrize("codec", CLASSIC)
@settings(max_examples=15)
@given(shapes, dtypes, st.sampled_from([0.0, 1.0, 1000.0]), st.integers(0, 9))
def test_any_size_depth_and_rate(codec, shape, dtype, bpv, seed):
    voxels = full_range(shape, dtype, seed)
    brick = Brick.from_bytes(encode_brick(voxels, CodingOptions(CODECS[codec], bpv=bpv)))
    decoded = brick.voxels()
    assert brick.ranges[..., 0].min() <= decoded.min() <= decoded.max() <= brick.ranges[..., 1].max()
    if bpv == 1000 and voxels.size > 50 and "fractal" not in codec:
        assert abs(decoded.astype(int) - voxels).max() <= 1


@pytest.mark.filterwarnings("ignore:the array reached")
@pytest.mark.parametrize("codec", CLASSIC)
def test_a_colour_transform_helps_where_channels_agree(codec):
    grey = blobs((1, 64, 64), "u1")
    picture = np.stack([grey + 20, grey * 2, grey + blobs((1, 64, 64), "u1", seed=9, top=8)])
    errors = {
        color: error(voxkit.decode(voxkit.encode(picture, codec=codec, bpv=0.3, color=color)), picture)
        for color in ("none", "auto", "yuv", "yiq")
    }
    assert max(errors["auto"], errors["yuv"], errors["yiq"]) < errors["none"]


@pytest.mark.filterwarnings("ignore:the array reached")
@pytest.mark.parametrize("codec", CLASSIC)
def test_blank_slices_leave_their_bytes_to_the_others(codec):
    stack = np.zeros((12, 80, 80), "u2")
    stack[5] = blobs((80, 80))
    assert 8 * len(voxkit.encode(stack, codec=codec, bpv=0.15)) / stack.size > 0.135


@pytest.mark.parametrize("codec", EMBEDDED)
def test_prefixes_improve_steadily(codec):
    picture = blobs((100, 120), "u1")
    blob = voxkit.encode(picture, codec=codec, bpv=2)
    errors = [error(voxkit.decode(blob, bpv=bpv), picture) for bpv in (0.15, 0.3, 1, 1.5, 2)]
    assert errors == sorted(set(errors), reverse=True)


@pytest.mark.parametrize("codec", ["ezw", "rohr"])
def test_a_lower_rate_is_a_prefix_of_a_higher_one(codec):
    voxels = blobs((1, 1, 1, 70, 50))
    short, long = (Brick.from_bytes(encode_brick(voxels, CodingOptions(CODECS[codec], bpv=bpv))) for bpv in (0.5, 3))
    assert bytes(long.payloads(np.arange(1))[0]).startswith(short.payloads(np.arange(1))[0])


@pytest.mark.parametrize(("codec", "bpv"), [("fractal", 6), ("fractal-dct", 14), ("wfa", 0.01), ("ezw", 0.01)])
def test_a_rate_out_of_reach_is_reported(codec, bpv):
    picture = blobs((64, 64))
    with pytest.warns(voxkit.VoxkitWarning, match="reached") as caught:
        blob = voxkit.encode(picture, codec=codec, bpv=bpv)
    said = float(str(caught[0].message).split("reached ")[1].split()[0])
    assert said == pytest.approx(8 * len(blob) / picture.size, rel=0.1)


@pytest.mark.parametrize(("codec", "variant"), FORMS)
def test_any_bytes_decode_or_are_refused(codec, variant):
    voxels, random = blobs((1, 3, 2, 21, 70)), np.random.default_rng(0)
    options = CodingOptions(CODECS[codec], bpv=2.0, variant=(variant,) if variant else ())
    grid, module, survived = make_grid(voxels.shape, voxels.dtype, options), CODECS[codec], 0
    coded, cubes = module.encode(grid.split(voxels), grid, options), grid.split(voxels)
    for trial in range(40):
        model, payload = bytearray(coded.model), bytearray(coded.payloads[0])
        if trial % 4 == 0:
            model[random.integers(len(model))] = random.integers(256)
        payload[random.integers(len(payload)) :] = random.bytes(3000) if trial % 3 else b"\xff" * 300 * (trial % 2)
        with contextlib.suppress(voxkit.DamageError):
            module.make_decoder(bytes(model), grid)(Payloads.join([payload]), np.arange(1), cubes[:1])
            survived += 1
    assert survived


@pytest.mark.parametrize("codec", CLASSIC)
def test_a_brick_of_another_shape_or_type_is_refused(codec):
    voxels, options = blobs((1, 1, 1, 8, 8)), CodingOptions(CODECS[codec], bpv=4.0)
    model = Brick.from_bytes(encode_brick(voxels, options)).model
    for grid in (
        make_grid((1, 1, 64, 64, 64), voxels.dtype, CodingOptions(CODECS["predict"])),
        make_grid((1, 1, 1, 1, 1 << 26), voxels.dtype, options),
        make_grid(voxels.shape, np.dtype("f4"), options),
    ):
        with pytest.raises(voxkit.DamageError):
            CODECS[codec].make_decoder(model, grid)


@pytest.mark.parametrize(("codec", "variant"), [form for form in FORMS if CODECS[form[0]].zoomable])
def test_zoom_keeps_the_picture_in_place(codec, variant):
    stack = blobs((3, 46, 61))
    blob = voxkit.encode(stack, codec=codec, variant=variant, bpv=1)
    plain, fine = voxkit.decode(blob), voxkit.decode(blob, zoom=4)
    assert_same(voxkit.decode(blob, zoom=1), plain)
    assert error(fine.reshape(3, 46, 4, 61, 4).mean((2, 4)), plain) < 0.1
    assert (fine != plain.repeat(4, 1).repeat(4, 2)).mean() > 0.2


def test_fractional_zoom_averages_the_next_power_of_two():
    blob = voxkit.encode(blobs((32, 6, 360)), codec="fractal-dct", bpv=3)
    for zoom, power, up, down in ((1.5, 2, 3, 4), (0.5, 1, 1, 2)):
        finest = voxkit.decode(blob, zoom=power).repeat(up, 1).repeat(up, 2)
        means = finest.reshape(32, int(6 * zoom), down, -1, down).mean((2, 4))
        np.testing.assert_array_equal(voxkit.decode(blob, zoom=zoom), np.floor(means + 0.5))


def test_the_command_line(run, tmp_path):
    stack, store = blobs((10, 60, 80), "u1"), tmp_path / "a.ome.zarr"
    voxkit.decompress(stack, tmp_path / "in.nii")
    assert run("compress", tmp_path / "in.nii", store, "--codec", "wfa", "--bpv", 2).status == 0
    assert run("verify", store).status == 0
    assert run("decompress", store, tmp_path / "out.nii", "--zoom", 2, "--bpv", 1.6).status == 0
    with voxkit.open(tmp_path / "out.nii") as zoomed, voxkit.open(store) as stored:
        assert (zoomed.shape, zoomed.spacing["x"]) == ((10, 120, 160), 0.5)
        halved = np.asarray(zoomed).reshape(10, 60, 2, 80, 2).mean((2, 4))
        assert error(np.asarray(stored), stack) < error(halved, stack) < 0.5
        assert_same(stored[9, 5:9], np.asarray(stored)[9, 5:9])


def test_misuse_gets_a_clear_line():
    picture = blobs((3, 1, 9, 9))
    with pytest.raises(voxkit.UsageError, match="float32, but ezw takes 8- and 16-bit"):
        voxkit.encode(picture.astype("f4"), codec="ezw")
    with pytest.raises(voxkit.UsageError, match="yuv rounds"):
        voxkit.encode(picture, codec="rohr", color="yuv")
    with pytest.raises(voxkit.UsageError, match="alone can zoom"):
        voxkit.decode(voxkit.encode(picture, codec="rohr"), zoom=2)
    blob = voxkit.encode(blobs((40, 40)), codec="fractal-dct", bpv=2)
    for zoom in (0, -1, 17, float("nan"), "2"):
        with pytest.raises(voxkit.UsageError, match="zoom cannot be"):
            voxkit.decode(blob, zoom=zoom)


@given(st.integers(0, 200_000), st.floats(0.3, 3), st.integers(0, QUALITIES - 1))
def test_quality_search_never_goes_over(budget, power, start):
    def write(frame):
        return [bytes(3 + int(100_000 * (4 * frame.step) ** -power))]

    frame, (payload,) = search_quality(write, SliceModel("none", np.zeros((1, 3)), 0, start), budget)
    assert payload == write(frame)[0]
    assert len(payload) <= budget or frame.quality == QUALITIES - 1
    assert len(payload) >= 0.95 * min(budget, 100_000) - 2


def test_steps_double_every_256():
    assert [step_size(quality) for quality in (0, 77, 6000)] == pytest.approx(2 ** (np.array([0, 77, 6000]) / 256 - 2))


def test_they_cost_nothing_at_import():
    code = "import sys, voxkit; voxkit.encode; print(*(m for m in sys.modules if 'classic.' in m))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"
