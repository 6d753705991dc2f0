import csv

import numpy as np
import pytest
import tifffile
from PIL import Image

import voxkit


def read(path):
    with voxkit.open(path) as volume:
        return np.asarray(volume)


@pytest.fixture
def photos(tmp_path, views, truth, monkeypatch):
    """A folder of colour photographs of different sizes, the fourth of them blank."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "photos").mkdir()
    for z, grey in enumerate(views(truth[:6]).clip(0, 255).astype(np.uint8)):
        pixels = np.stack([grey, grey // 2, 255 - grey], -1)[: 97 - 3 * z, : 100 + 3 * z] * np.uint8(z != 3)
        Image.fromarray(pixels).save(tmp_path / "photos" / f"cut{z}.png")
    return "photos"


def test_photographs_of_different_sizes(run, photos, truth, tmp_path):
    status, out, err = run("align", photos, "a.tif", "--shifts", "s.csv", "--report", "r.png", "--channel", "red")
    assert status == 0
    assert "6 slices" in out
    assert "slice 3 (cut3.png) is doubtful" in err
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert list(rows[0]) == ["slice", "file", "dy", "dx", "angle", "confidence", "flagged"]
    assert [(row["file"], row["flagged"]) for row in rows] == [(f"cut{z}.png", str(int(z == 3))) for z in range(6)]
    assert (float(rows[5]["dy"]), float(rows[5]["dx"])) == pytest.approx(truth[5], abs=0.05)
    aligned = read("a.tif")
    assert aligned.shape == (3, 6, 97, 115)
    assert abs(aligned[:, 5, 20:65, 20:80].astype(int) - aligned[:, 0, 20:65, 20:80]).max() <= 3
    with Image.open("r.png") as report:
        assert np.asarray(report).std() > 10


@pytest.mark.parametrize("options", [["--model", "rigid", "--frame", "crop"], ["--whole-pixels", "--frame", "pad"]])
def test_apply_reproduces_the_output_after_a_spreadsheet(run, photos, tmp_path, options):
    assert run("align", photos, "a.tif", "--shifts", "s.csv", *options).status == 0
    rows = [line.split(",")[::-1] for line in (tmp_path / "s.csv").read_text().splitlines()]
    (tmp_path / "t.csv").write_text("\n".join(map(";".join, rows)).replace(".", ","), "utf-8-sig")
    assert run("align", photos, "b", "--apply", "t.csv", *options[-2:], "--workers", 1, "--memory", "1MB").status == 0
    assert np.array_equal(read("a.tif"), read("b"))


@pytest.mark.parametrize("memory", ["1GB", "100kB"])
def test_into_a_store_and_out_of_it(tmp_path, views, truth, memory):
    stack = np.tile(views(truth, size=(48, 56)).astype(np.uint8), (2, 5, 1, 1))
    found = voxkit.align(stack, tmp_path / "a.ome.zarr", reference=0, memory=memory)
    assert np.array_equal(read(tmp_path / "a.ome.zarr"), found.volume)
    again = voxkit.align(tmp_path / "a.ome.zarr", reference=0, memory=memory)
    assert np.array_equal(again.shifts, voxkit.align(found.volume[:], reference=0).shifts)
    assert np.array_equal(again.volume, voxkit.align(found.volume[:], reference=0).volume)


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ([], 2, "nowhere to put"),
        (["a.tif", "--model", "bent"], 2, "translation, rigid"),
        (["a.tif", "--channel", "7"], 2, "0 to 2, red, green, blue"),
        (["a.tif", "--reference", "6"], 2, "from 0 to 5"),
        (["a.tif", "--reference", "3", "--shifts", "s.csv"], 1, "slice 3 is blank"),
        (["a.tif", "--along", "t"], 2, "no t axis"),
        (["a.tif", "--max-shift", "0"], 2, "above 0"),
        (["a.tif", "--keep-trend", "1"], 2, "from 3 up"),
        (["a.tif", "--fill", "300"], 2, "uint8"),
        (["a.tif", "--mask", "mask.tif"], 2, "97×115"),
        (["a.tif", "--apply", "none.csv"], 1, "none.csv cannot be read"),
        (["a.tif", "--apply", "s.csv", "--max-shift", "3"], 2, "leave one out"),
        (["a.tif", "--report", "r.txt"], 2, ".png"),
        (["a.tif", "--shifts", "mask.tif"], 1, "--overwrite"),
        (["a", "--shifts", "a/s.csv"], 2, "other output"),
        (["photos", "--overwrite"], 2, "source"),
    ],
)
def test_bad_requests_get_one_line_and_write_nothing(run, photos, tmp_path, arguments, status, cause):
    tifffile.imwrite("mask.tif", np.ones((5, 5), np.uint8))
    outcome = run("align", photos, *arguments, "--quiet")
    assert (outcome.status, len(outcome.err.splitlines())) == (status, 1)
    assert cause in outcome.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mask.tif", "photos"]


def test_an_array_with_its_colours_last_is_not_misread():
    with pytest.raises(voxkit.UsageError, match="zyxc"):
        voxkit.align(np.zeros((5, 60, 60, 3), np.uint8))
