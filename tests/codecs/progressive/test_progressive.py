"""Reading less than a store holds."""

import numpy as np
import pytest
from samples import assert_same, blobs

import voxkit
from voxkit.api.verify import verify
from voxkit.codecs.progressive import decoder

DATA = blobs((40, 64, 96))
SMOOTH = (1000 + 900 * np.sin(np.indices(DATA.shape).T @ [0.11, 0.07, 0.05]).T).astype("u2")


def decibels(decoded, original=DATA):
    return -10 * np.log10(np.mean((original.astype(float) - decoded) ** 2))


@pytest.mark.parametrize("options", [{"bpv": 2}, {"codec": "dct", "bpv": 2}, {"codec": "wavelet", "psnr": 50}])
def test_a_lower_rate_is_as_good_as_encoding_for_it(options):
    blob = voxkit.encode(DATA, **options)
    for rate in (0.2, 0.7):
        direct = voxkit.decode(voxkit.encode(DATA, codec=options.get("codec", "auto"), bpv=rate))
        assert decibels(voxkit.decode(blob, bpv=rate)) == pytest.approx(decibels(direct), abs=0.3)
    assert_same(voxkit.decode(blob, bpv=16), voxkit.decode(blob))


def test_a_store_with_a_bound_can_be_read_at_a_low_rate():
    blob, direct = (voxkit.encode(DATA, codec="wavelet", **options) for options in ({"max_error": 20}, {"bpv": 0.1}))
    assert decibels(voxkit.decode(blob, bpv=0.1)) == pytest.approx(decibels(voxkit.decode(direct)), abs=0.3)


def test_the_reversible_wavelet_refines_to_lossless():
    blob = voxkit.encode(DATA, codec="wavelet", variant="cdf53")
    assert np.diff([decibels(voxkit.decode(blob, bpv=rate)) for rate in (0.2, 1, 3)]).min() > 3
    assert_same(voxkit.decode(blob), DATA)


@pytest.mark.parametrize("codec", ["auto", "wavelet"])
def test_a_store_is_cut_down_without_encoding(tmp_path, monkeypatch, codec):
    voxkit.compress(DATA, tmp_path / "big.h5", codec=codec, bpv=2)
    monkeypatch.delattr("voxkit.codecs.progressive.encoder.encode_planes")
    monkeypatch.delattr("voxkit.codecs.progressive.mode_decision.apply_stages")
    done = voxkit.compress(tmp_path / "big.h5", tmp_path / "small.ome.zarr", bpv=0.5)
    assert 0.49 <= done.bits_per_voxel <= 0.5
    verdict, facts = verify(tmp_path / "small.ome.zarr", DATA), voxkit.info(tmp_path / "small.ome.zarr")
    assert not verdict.problems
    assert facts["error_estimated"]
    assert facts["psnr"] == pytest.approx(verdict.psnr, abs=0.3)
    assert facts["largest_error"] >= verdict.largest_error


@pytest.mark.parametrize(
    "options", [{"psnr": 70}, {"codec": "wavelet", "psnr": 70}, {"codec": "dct", "psnr": 70}, {"codec": "wavelet"}, {}]
)
@pytest.mark.parametrize("factor", [2, 4, 8])
def test_reduced_reads_are_block_means(options, factor):
    means = SMOOTH.reshape(40 // factor, factor, 64 // factor, factor, 96 // factor, factor).mean(axis=(1, 3, 5))
    reduced, picked = (
        voxkit.decode(voxkit.encode(SMOOTH, **options), reduce=factor),
        SMOOTH[::factor, ::factor, ::factor],
    )
    assert decibels(reduced, means) > decibels(picked, means) + 14


def test_reduced_reads_skip_the_fine_segments(tmp_path, monkeypatch):
    voxkit.compress(voxkit.open(DATA[:37, :61, :90], spacing=(2, 1, 1)), tmp_path / "a.zarr", codec="dct", bpv=2)
    used, decode = [], decoder.decode_planes
    monkeypatch.setattr(
        decoder, "decode_planes", lambda *given: used.append(np.diff(given[-1]).sum()) or decode(*given)
    )
    voxkit.decompress(tmp_path / "a.zarr", tmp_path / "a.nrrd", reduce=4)
    assert 0 < sum(used) < 0.25 * voxkit.info(tmp_path / "a.zarr")["stored_bytes"]
    with voxkit.open(tmp_path / "a.nrrd") as small:
        assert (small.shape, small.spacing) == ((10, 16, 23), {"z": 8, "y": 4, "x": 4})


def test_a_cube_decodes_alone(tmp_path):
    voxkit.compress(DATA, tmp_path / "a.zarr", bpv=0.5)
    whole, brick = np.asarray(voxkit.open(tmp_path / "a.zarr")), tmp_path / "a.zarr/0/c/0/0/0"
    brick.write_bytes(brick.read_bytes()[:-1])
    assert_same(voxkit.open(tmp_path / "a.zarr")[:32, 32:, 32:64], whole[:32, 32:, 32:64])


def test_deblocking_softens_faces_and_keeps_a_bound():
    data = SMOOTH + DATA // 16
    blob = voxkit.encode(data, bpv=0.03)
    plain, soft = (voxkit.decode(blob, deblock=deblock) - SMOOTH.astype(float) for deblock in (False, True))
    assert abs(soft[..., 32] - soft[..., 31]).mean() < 0.8 * abs(plain[..., 32] - plain[..., 31]).mean()
    assert_same(soft[4:28, 4:28, 4:28], plain[4:28, 4:28, 4:28])
    bounded = voxkit.decode(voxkit.encode(data, codec="dct", max_error=90), deblock=True)
    assert abs(bounded - data.astype(float)).max() <= 90


def test_a_store_that_is_not_progressive_says_so():
    with pytest.raises(voxkit.VoxkitError, match="progressive"):
        voxkit.decode(voxkit.encode(DATA), bpv=0.5)
