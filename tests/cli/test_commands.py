import json
import pkgutil

import imageio_ffmpeg
import nibabel
import numpy as np
import pytest
import tifffile
from samples import assert_same, blobs, noise

import voxkit
from voxkit.cli import commands, make_app

DATA = blobs((20, 2, 40, 50))


@pytest.fixture
def folder(tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", DATA, imagej=True, metadata={"axes": "ZCYX", "spacing": 2, "unit": "um"})
    assert run("compress", "a.tif", "a.ome.zarr").status == 0
    return tmp_path


def test_there_and_back(folder, run):
    facts = json.loads(run("info", "a.ome.zarr", "--json").out)
    assert (facts["axes"], facts["shape"], facts["spacing"]["z"]) == ("czyx", [2, 20, 40, 50], 2)
    assert run("decompress", "a.ome.zarr", "b.tif").status == 0
    assert_same(tifffile.imread("b.tif"), DATA)
    assert run("verify", "a.ome.zarr", "--against", "b.tif").status == 0


def test_verify_notices_one_other_voxel(folder, run):
    other = DATA.copy()
    other[3, 1, 4, 5] += 1
    tifffile.imwrite("b.tif", other, imagej=True, metadata={"axes": "ZCYX"})
    outcome = run("verify", "a.ome.zarr", "--against", "b.tif")
    assert outcome.status == 1
    assert "differs" in outcome.err


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("compress missing.tif b.ome.zarr", 1, "missing.tif does not exist"),
        ("compress a.tif a.ome.zarr", 1, "--overwrite"),
        ("compress a.tif b.ome.zarr --codec zip", 2, "predict"),
        ("decompress a.ome.zarr b.doc", 2, ".tif"),
        ("render a.ome.zarr b.mp4 --size big", 2, "1280x720"),
        ("compress a.tif b.tif c.tif b.ome.zarr", 2, "c.tif is one argument too many"),
    ],
)
def test_a_mistake_gets_one_line_and_no_output(folder, run, arguments, status, words):
    outcome = run(*arguments.split())
    assert (outcome.status, outcome.err.count("\n")) == (status, 1)
    assert words in outcome.err
    assert sorted(path.name for path in folder.iterdir()) == ["a.ome.zarr", "a.tif"]


def test_an_orbit_as_frames(folder, run):
    assert run("render", "a.ome.zarr", "frames/", "--orbit", 3, "--size", "40x30").status == 0
    assert len({path.read_bytes() for path in (folder / "frames").iterdir()}) == 3


def test_the_demo(tmp_path, run):
    outcome = run("demo", tmp_path, "--orbit", 2)
    assert outcome.status == 0
    assert outcome.out.count("$ voxkit") == 3
    assert imageio_ffmpeg.count_frames_and_secs(tmp_path / "cells.mp4")[0] == 2


def test_the_demo_refuses_before_it_works(tmp_path, run):
    (tmp_path / "cells.mp4").touch()
    assert run("demo", tmp_path)[:2] == (1, "")
    assert [path.name for path in tmp_path.iterdir()] == ["cells.mp4"]


@pytest.mark.filterwarnings("default::voxkit.VoxkitWarning")
@pytest.mark.parametrize("flags", ["--range 60000,61000", "--cut 900,0,0:-z", "--position=-9,0,0 --target=-99,0,0"])
def test_a_picture_of_nothing_warns(folder, run, flags):
    outcome = run("render", "a.ome.zarr", "a.png", "--size", 24, "--box", *flags.split())
    assert (outcome.status, outcome.err.count("nothing of a.ome.zarr shows")) == (0, 1)


def test_render_says_when_it_has_no_voxel_size(folder, run):
    tifffile.imwrite("b.tif", DATA[:, 0], imagej=True, metadata={"axes": "ZYX"})
    summaries = [run("render", name, f"{name}.png", "--size", 24).out for name in ("a.tif", "b.tif")]
    assert [("24x24" in out, "--spacing" in out) for out in summaries] == [(True, False), (True, True)]


def test_compare_weighs_the_rim_like_the_middle():
    """Only the middle costs any bits, so a sample that favours it gives far too many."""
    data = np.zeros((64, 200, 200), np.uint16)
    data[:, 70:130, 70:130] = noise((64, 60, 60)) * 4000
    (trial,) = voxkit.compare(data, codec="predict", bpv=[])
    assert trial.bits_per_voxel == pytest.approx(8 * len(voxkit.encode(data, codec="predict")) / data.size, rel=0.25)


@pytest.mark.parametrize(("name", "doubted"), [("a.nii", False), ("a.tif", True)])
def test_steps_of_one_are_doubted_only_where_nothing_places_them(tmp_path, run, name, doubted):
    data = (noise((8, 9, 10)) * 200).astype("u1")
    nibabel.Nifti1Image(data, np.eye(4)).to_filename(tmp_path / "a.nii")
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata={"axes": "ZYX"})
    done = run("render", tmp_path / name, tmp_path / "a.png", "--size", "16x16")
    assert (done.status, "no voxel size" in done.out) == (0, doubted)


def test_every_command_is_listed_with_its_own_summary():
    assert list(commands.SUMMARIES) == [module.name for module in pkgutil.iter_modules(commands.__path__)]
    assert {c.name: c.callback.__doc__.splitlines()[0] for c in make_app().registered_commands} == commands.SUMMARIES
