"""What `verify`, `compress` and `info` say, and the causes that errors name."""

import dataclasses
import io
import json
import os
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr
from samples import assert_same, blobs

import voxkit
from voxkit.core.location import locate
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import ArraySource

DATA = blobs((2, 4, 9, 10))
META = Metadata(
    {"z": 2.0, "y": 0.5, "x": 0.5}, dict.fromkeys("zyx", "micrometer"), channels=(Channel("a"), Channel("b"))
)
LOSSY = Path(__file__).parents[1] / "golden/v1/bounded.ome.zarr"
shown_warnings = pytest.mark.filterwarnings("default::voxkit.VoxkitWarning")


def described(**changes):
    return voxkit.Volume(ArraySource("the array", DATA, "czyx", dataclasses.replace(META, **changes)))


@shown_warnings
@pytest.mark.parametrize(
    ("word", "changes"),
    [
        ("spacing (z=2.001 y=0.5 x=0.5, not z=2 y=0.5 x=0.5)", {"spacing": META.spacing | {"z": 2.001}}),
        ("units", {"units": {}}),
        ("channel names", {"channels": (Channel("b"), Channel("a"))}),
        ("slope", {"intercept": -1024.0}),
        ("orientation", {"affine": np.diag([0.5, 0.5, 2, 1]).tolist()}),
    ],
)
def test_verify_warns_of_metadata_that_differs_and_speaks_of_voxels_alone(run, word, changes):
    voxkit.compress(described(), "original.zarr")
    voxkit.compress(described(**changes), "a.zarr")
    status, out, err = run("verify", "a.zarr", "--against", "original.zarr")
    assert (status, "voxels alone" in out.splitlines()[-1], err.count("Warning"), word in err) == (0, True, 1, True)
    facts = json.loads(run("verify", "a.zarr", "--against", "original.zarr", "--json").out)
    assert (facts["voxels_sound"], [word in line for line in facts["warnings"]]) == (True, [True])


def test_a_faithful_store_gets_no_warning(run):
    voxkit.decompress(described(), "a.ome.tif")
    assert json.loads(run("compress", "a.ome.tif", "a.h5", "--json").out)["warnings"] == []
    assert voxkit.verify("a.h5", "a.ome.tif").warnings == voxkit.verify("a.h5", DATA).warnings == []


def test_verify_lists_damage_as_json(run):
    voxkit.compress(DATA, "a.zarr")
    Path("a.zarr/0/c/0/0/0/0").unlink()
    status, out, _ = run("verify", "a.zarr", "--json")
    facts = json.loads(out)
    assert (status, facts["voxels_sound"], facts["lost"]) == (1, False, [[[0, size] for size in DATA.shape]])


@shown_warnings
@pytest.mark.parametrize("name", ["a.zarr", "a.h5"])
def test_what_was_added_to_a_store_is_named_when_it_is_the_source(run, name):
    voxkit.compress(DATA, name)
    if name == "a.zarr":
        zarr.create_group("a.zarr/labels")
    else:
        with h5py.File(name, "a") as file:
            file["labels"] = DATA > 0
    for command in (["compress", name, "b.zarr"], ["verify", "b.zarr", "--against", name]):
        status, out, err = run(*command, "--json")
        assert (status, "(labels)" in err, "(labels)" in json.loads(out)["warnings"][0]) == (0, True, True)


@pytest.mark.parametrize("name", ["b.zarr", "b.h5", "b.tif", "b.ome.tif", "b.nii", "b.nrrd", "slices"])
def test_the_lossy_mark_is_carried(run, name):
    voxkit.decompress(LOSSY, name)
    voxkit.compress(name, "c.zarr")
    for later in (name, "c.zarr"):
        facts = voxkit.info(later)
        assert (facts["lossy"], facts["lossy_before"], facts["psnr"]) == (True, True, voxkit.info(LOSSY)["psnr"])
    assert "lossy" in run("info", "c.zarr").out
    assert voxkit.verify("c.zarr", name).psnr is None  # compared bit for bit


def test_two_losses_claim_no_error_against_the_first_original(run):
    assert "lossy already" in run("compress", LOSSY, "b.zarr", "--max-error", "50").out
    voxkit.decompress("b.zarr", "c.tif")
    assert (voxkit.info("c.tif")["lossy"], "psnr" in voxkit.info("c.tif")) == (True, False)
    voxkit.compress(DATA[0], "exact.zarr")
    voxkit.decompress("exact.zarr", "d.tif")
    assert "lossy" not in voxkit.info("d.tif")


@pytest.mark.parametrize("channels", [(), META.channels])
def test_how_a_store_is_shown_may_be_edited_but_not_its_scale(channels):
    voxkit.compress(described(channels=channels), "a.zarr")
    group = zarr.open_group("a.zarr", mode="r+")
    ome = group.attrs["ome"]
    ome["omero"] = {"channels": [{"color": "00FF00", "window": {"min": 0, "max": 9, "start": 1, "end": 8}}] * 2}
    ome["multiscales"][0]["name"] = "embryo"
    group.attrs["ome"] = ome
    assert not voxkit.verify("a.zarr", described(channels=channels)).problems
    ome["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"][1] = 3
    group.attrs["ome"] = ome
    with pytest.raises(voxkit.DamageError, match="edited"):
        voxkit.open("a.zarr")


@pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")
@pytest.mark.parametrize("odd", ["loop", "loop/a.zarr", "loop/a.tif", "n" * 300 + ".zarr"])
def test_a_path_that_leads_nowhere_gets_one_line(run, odd):
    Path("loop").symlink_to("loop")
    voxkit.decompress(DATA, "a.tif")
    for command in (["info", odd], ["decompress", "a.tif", odd], ["compress", "a.tif", odd, "--resume", "-q"]):
        status, _, err = run(*command)
        assert (status in (1, 2), err.count("\n")) == (True, 1)


@pytest.mark.parametrize(("stem", "encoding"), [("細胞", "cp1252"), ("caf\udce9", "utf-8")])
@pytest.mark.parametrize("suffix", [".zarr", ".h5"])
def test_a_name_that_the_output_cannot_encode_is_escaped(run, monkeypatch, stem, encoding, suffix):
    if encoding == "utf-8" and sys.platform != "linux":
        pytest.skip("names are Unicode here")
    voxkit.decompress(DATA, source := f"{stem}.tif")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), encoding))
        name = stem + suffix
        for command in (["compress", source, name], ["verify", name, "--against", source], ["info", name]):
            assert run(*command).status == 0
    out.seek(0)
    assert out.read().count(ascii(name).strip("'")) == 3


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64, np.longdouble])
def test_floats_at_their_limits_come_back_or_get_one_line(run, dtype):
    limits = np.finfo(dtype)
    data = np.resize(np.array([limits.max, limits.min, limits.smallest_subnormal, 0, limits.max], dtype), (5, 8, 9))
    written = 0
    for name in ("a.zarr", "a.h5", "a.tif", "a.ome.tif", "a.nii", "a.nrrd", "a.mrc", "slices", "a.npy"):
        try:
            voxkit.decompress(data, name)
        except voxkit.VoxkitError as error:
            assert data.dtype.name in str(error) and not os.path.lexists(name)
            continue
        with warnings.catch_warnings(action="ignore", category=voxkit.VoxkitWarning), voxkit.open(name) as volume:
            np.testing.assert_array_equal(volume, data)
            assert "<img" in volume._repr_html_()
        written += 1
    assert written


def test_file_urls_are_paths(folder):
    voxkit.compress(DATA, (path := folder / "a b µ.zarr").as_uri())
    assert_same(voxkit.open(path), DATA)
    assert locate(path.as_uri().replace("///", "//localhost/")) == locate(Path(path.as_uri())) == path
