"""Rate and error control, through the public functions."""

import json
import re

import numpy as np
import pytest
import tifffile
from samples import assert_same, blobs, noise

import voxkit
from voxkit.api.verify import verify
from voxkit.compression import rate_allocation

DATA = blobs((36, 50, 70))
FLOATS = (DATA / 7000 - 0.1).astype("f4")


def psnr(original, decoded):
    original = original.astype(float)
    return 10 * np.log10(np.ptp(original) ** 2 / np.mean((original - decoded) ** 2))


def round_trip(data, **options):
    blob = voxkit.encode(data, **options)
    decoded = voxkit.decode(blob)
    assert (decoded.shape, decoded.dtype) == (data.shape, data.dtype)
    return 8 * len(blob) / data.size, decoded


@pytest.mark.parametrize(
    ("codec", "variant"),
    [
        ("auto", None),
        *(("wavelet", word) for word in ("cdf97", "cdf53", "haar", "daubechies4", "3:6:2:-1")),
        *(("dct", word) for word in ("dct", "klt", "hadamard")),
    ],
)
def test_every_transform_meets_a_rate_and_beats_rounding(codec, variant):
    rate, decoded = round_trip(DATA, codec=codec, variant=variant, bpv=1)
    assert 0.98 <= rate <= 1
    assert psnr(DATA, decoded) > psnr(DATA, DATA // 256 * 256 + 128)  # which takes 3.5 bits


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.h5"])
@pytest.mark.parametrize("pyramid", [False, True])
def test_a_ratio_counts_every_byte_of_the_store(tmp_path, name, pyramid):
    voxkit.compress(DATA, tmp_path / name, ratio=16, pyramid=pyramid)
    size = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    assert 0.98 <= size * 16 / DATA.nbytes <= 1


@pytest.mark.parametrize(("data", "wanted"), [(DATA, 30), (DATA, 65), (FLOATS, 45), (blobs((20, 40, 40), "u1"), 44)])
def test_psnr_is_met_closely(data, wanted):
    assert wanted <= psnr(data, round_trip(data, psnr=wanted)[1]) <= wanted + 0.2


@pytest.mark.parametrize("options", [{"bpv": 15}, {"psnr": 200}, {"max_error": 0.9}, {"codec": "wavelet"}])
def test_no_loss_where_that_is_asked_or_smaller(options):
    assert_same(round_trip(DATA, **options)[1], DATA)


def test_labels_stay_exact_where_they_fit():
    labels = (noise((5, 8, 8)) * 900).astype("u2").repeat(8, 0).repeat(8, 1).repeat(8, 2)
    assert_same(round_trip(labels, bpv=0.5)[1], labels)


@pytest.mark.parametrize("codec", ["auto", "wavelet", "dct", "predict"])
@pytest.mark.parametrize(("data", "bound"), [(DATA, 40.5), (FLOATS, 0.004)])
def test_max_error_holds_and_is_used(codec, data, bound):
    rate, decoded = round_trip(data, codec=codec, max_error=bound)
    assert 0.9 * bound < abs(data.astype(float) - decoded).max() <= bound
    assert rate < 4


@pytest.mark.parametrize("dtype", ["i1", "u4", "i8", "u8", "f2", "f8"])
@pytest.mark.parametrize("codec", ["wavelet", "predict"])
def test_max_error_holds_at_the_ends_of_a_dtype(dtype, codec):
    kind = np.finfo(dtype) if dtype[0] == "f" else np.iinfo(dtype)
    data = np.array([kind.min, kind.max, kind.max - 1, 0, 1, 77], dtype)[(noise((3, 9, 20)) * 6).astype(int)]
    bound = 3 if dtype[0] != "f" else float(kind.max) / 50
    decoded = round_trip(data, codec=codec, max_error=bound)[1]
    assert abs(data.astype(object) - decoded.astype(object)).max() <= bound


@pytest.mark.parametrize("options", [{"bpv": 3}, {"psnr": 40}, {"max_error": 0.01, "codec": "dct"}, {"noise_error": 1}])
def test_nan_and_infinity_survive(options):
    data = FLOATS.copy()
    data[3, 4, 5], data[30, 40, 60], data[:, :9, 40:] = np.inf, -np.inf, np.nan
    decoded, finite = round_trip(data, **options)[1], np.isfinite(data)
    np.testing.assert_array_equal(decoded[~finite], data[~finite])
    assert psnr(data[finite], decoded[finite]) > 30


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_the_scale_of_floats_does_not_matter(scale):
    assert psnr(DATA, round_trip(DATA * scale, bpv=1)[1] / scale) == pytest.approx(
        psnr(DATA, round_trip(DATA, bpv=1)[1]), abs=0.5
    )


@pytest.mark.parametrize(
    "data", [np.full((9, 9, 9), 7, "u2"), np.full((9, 9, 9), np.nan, "f4"), DATA[:1, :1, :1], DATA > 900]
)
@pytest.mark.parametrize("options", [{"psnr": 90}, {"max_error": 0.5}, {"noise_error": 1}])
def test_degenerate_volumes(data, options):
    np.testing.assert_array_equal(round_trip(data, **options)[1], data)


def test_noise_error_follows_a_known_camera(tmp_path):
    photons = np.broadcast_to(np.linspace(5, 400, 96), (12, 96, 96))
    generator = np.random.default_rng(0)
    data = np.rint(4 * generator.poisson(photons) + generator.normal(100, 3, photons.shape)).astype("u2")
    voxkit.compress(data, tmp_path / "a.zarr", noise_error=1)
    [(gain, floor)] = voxkit.info(tmp_path / "a.zarr")["coding"]["noise"]
    assert gain == pytest.approx(4, rel=0.08)
    assert floor + gain * 200 == pytest.approx(4 * 100 + 9, rel=0.1)
    errors = abs(np.asarray(voxkit.open(tmp_path / "a.zarr")) - data.astype(float))
    assert (errors <= np.sqrt(np.maximum(gain * data + floor, 0))).all()
    assert errors[..., -8:].max() > 2.5 * errors[..., :4].max()


@pytest.mark.parametrize("color", ["auto", "klt", "yuv", "yiq", "opponent"])
def test_a_colour_transform_pays(color):
    data = np.stack([DATA[:16] // 20 + 9 * channel for channel in range(3)]).astype("u1")
    plain, mixed = (psnr(data, round_trip(data, bpv=0.3, color=name)[1]) for name in ("none", color))
    assert mixed > plain + 2


def test_the_reversible_wavelet_keeps_colour():
    data = np.stack([DATA[:9] // 20 + (noise(DATA[:9].shape, c) * 3).astype(int) for c in range(3)]).astype("u1")
    assert_same(round_trip(data, codec="wavelet")[1], data)


def test_bits_go_to_the_busy_brick_whatever_fits_in_memory(monkeypatch):
    data = blobs((8, 32, 1280))
    data[..., 640:] //= 64
    blob = voxkit.encode(data, bpv=0.5, workers=2)
    alone = np.concatenate([round_trip(half, bpv=0.5)[1] for half in np.split(data, 2, axis=2)], axis=2)
    assert psnr(data, voxkit.decode(blob)) > psnr(data, alone) + 1.5
    plan = rate_allocation.plan_bricks

    def forgetful(*arguments):
        found = plan(*arguments)
        assert len(found.embedded_streams) > 1
        found.embedded_streams.clear()
        return found

    monkeypatch.setattr("voxkit.compression.pipeline.plan_bricks", forgetful)
    assert voxkit.encode(data, bpv=0.5, workers=1) == blob


def test_the_store_records_its_error(tmp_path, run):
    store = tmp_path / "a.ome.zarr"
    tifffile.imwrite(tmp_path / "a.tif", DATA, imagej=True, metadata={"axes": "ZYX"})
    assert run("compress", tmp_path / "a.tif", store, "--bpv", 1).status == 0
    decoded = np.asarray(voxkit.open(store))
    text = f"PSNR {psnr(DATA, decoded):.2f} dB, largest error {abs(DATA.astype(int) - decoded).max()}"
    assert text in run("info", store).out
    assert text in run("verify", store, "--against", tmp_path / "a.tif").out
    assert verify(store, DATA[::-1]).problems


@pytest.mark.parametrize(
    "options",
    [
        {"bpv": 1, "psnr": 40},
        {"bpv": 0},
        {"psnr": np.nan},
        {"ratio": 0.5},
        {"max_error": -1},
        {"bpv": "1"},
        {"codec": "dct"},
        {"codec": "bwt", "bpv": 1},
        {"codec": "wavelet", "variant": "haar"},
        {"codec": "dct", "bpv": 1, "variant": "haar"},
        {"bpv": 1, "variant": "1:1:1:1"},
        {"bpv": 1, "variant": "haar,cdf97"},
        {"bpv": 1, "color": "yuv"},
        {"color": "klt"},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(voxkit.UsageError):
        voxkit.encode(DATA, **options)


def test_sidecars_give_way_to_a_rate_with_no_room_for_them(tmp_path):
    voxkit.decompress(DATA, tmp_path / "a.nii")
    (tmp_path / "a.json").write_text(json.dumps({"SliceTiming": [n / 37 for n in range(36)], "Notes": "x" * 2000}))
    with pytest.warns(voxkit.VoxkitWarning, match="sidecars of .* are left out"):
        assert 0.147 <= voxkit.compress(tmp_path / "a.nii", tmp_path / "a.zarr", bpv=0.15).bits_per_voxel <= 0.15
    voxkit.compress(tmp_path / "a.nii", tmp_path / "b.zarr", bpv=0.5)
    assert ["SliceTiming" in (tmp_path / name / "zarr.json").read_text() for name in ("a.zarr", "b.zarr")] == [0, 1]


@pytest.mark.parametrize("data", [DATA, noise((53, 64, 64))], ids=["blobs", "noise"])
@pytest.mark.parametrize("bpv", [0.01, 0.02, 0.05])
def test_few_bytes_are_filled(data, bpv):
    assert 0.98 * bpv <= round_trip(data, bpv=bpv)[0] <= bpv


def test_auto_reaches_the_least_size_of_bit_planes():
    least = round_trip(DATA, codec="wavelet", psnr=1)[0]
    assert round_trip(DATA, psnr=1)[0] <= least


def test_a_rate_below_the_metadata_is_refused(tmp_path):
    with pytest.raises(voxkit.VoxkitError, match="does not fit"):
        voxkit.compress(DATA, tmp_path / "a.zarr", bpv=0.01)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("asked", [{"bpv": 1e-4}, {"ratio": 1e5}])
@pytest.mark.parametrize(("name", "pyramid", "cube"), [("a.zarr", False, 32), ("a.h5", True, 16)])
@pytest.mark.parametrize("data", [DATA, FLOATS[:9, :33]], ids=["u2", "f4"])
def test_the_rate_that_a_refusal_names_is_accepted(tmp_path, data, name, pyramid, cube, asked):
    with pytest.raises(voxkit.VoxkitError) as refusal:
        voxkit.compress(data, tmp_path / name, pyramid=pyramid, cube=cube, **asked)
    keyword, value = re.search(r"ask for (\w+)=([\d.]+)", str(refusal.value)).groups()
    assert keyword in asked
    voxkit.compress(data, tmp_path / name, pyramid=pyramid, cube=cube, **{keyword: float(value)})


@pytest.mark.parametrize("start", [np.int64(-(2**62)), np.uint64(2**63)])
def test_psnr_of_integers_that_float64_cannot_tell_apart(tmp_path, start):
    small = DATA[:9] % 100
    done = voxkit.compress(small.astype(start.dtype) + start, tmp_path / "a.zarr", max_error=3)
    assert done.psnr == pytest.approx(psnr(small, np.asarray(voxkit.open(tmp_path / "a.zarr")) - start), abs=0.01)


def test_compare_gives_a_table_and_a_picture(tmp_path, run):
    tifffile.imwrite(tmp_path / "a.tif", DATA, imagej=True, metadata={"axes": "ZYX"})
    done = run("compare", tmp_path / "a.tif", "--codec", "predict,dct", "--bpv", "0.5", "--plot", tmp_path / "a.png")
    _, lossless, lossy = (line.split() for line in done.out.splitlines())
    assert (lossless[0], lossless[4]) == ("predict", "exact")
    assert float(lossy[5]) == pytest.approx(psnr(DATA, round_trip(DATA, codec="dct", bpv=0.5)[1]), abs=0.01)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert run("compare", tmp_path / "a.tif", "--codec", "nope").status == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{"bpv": 3}, {"bpv": 3, "codec": "dct"}, {"bpv": 3, "effort": "max"}, {"psnr": 30}])
def test_the_largest_floats_get_their_true_psnr(tmp_path, options):
    shares, top = np.random.default_rng(0).random((9, 20, 36)), np.finfo("f8").max
    done = voxkit.compress(shares * top, tmp_path / "a.zarr", **options)
    rms = np.sqrt(np.mean(np.square((np.asarray(voxkit.open(tmp_path / "a.zarr")) - shares * top) / top)))
    assert done.psnr == (pytest.approx(20 * np.log10(np.ptp(shares) / rms), abs=1e-3) if rms else np.inf)
    assert done.psnr > options.get("psnr", 15)
    assert not voxkit.verify(tmp_path / "a.zarr", shares * top).problems


@pytest.mark.filterwarnings("error")
def test_a_noise_bound_keeps_a_huge_fill_value():
    data = np.random.default_rng(0).uniform(-1, 1, (9, 20, 36))
    data[data > 0.99] = np.finfo("f8").max
    for deviations in (0.5, 1, 2):
        decoded = voxkit.decode(voxkit.encode(data, noise_error=deviations))
        np.testing.assert_allclose(decoded, data, rtol=0, atol=deviations)
