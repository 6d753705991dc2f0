import gzip
import hashlib
import json
import os
import shutil
import sys
import zipfile
from pathlib import Path

import pytest
import tifffile
from PIL import Image
from samples import assert_same, noise
from studies import STACK, listing, make_study

import voxkit
from voxkit.archives import blocks, tree, writer
from voxkit.archives.reader import Archive
from voxkit.runtime.progress import reporting
from voxkit.runtime.resources import current

on_posix = pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names and links")


@pytest.fixture
def study(tmp_path):
    return make_study(tmp_path / "study")


@pytest.fixture(params=["a.voxkit", "a.zip"])
def dest(request, tmp_path):
    return tmp_path / request.param


def restored(archive, paths=None):
    shutil.rmtree(again := archive.parent / "again", ignore_errors=True)
    assert voxkit.restore(archive, again, paths).problems == ()
    return listing(again)


@on_posix
@pytest.mark.filterwarnings("ignore:.*links that lead out")
def test_everything_comes_back(study, dest, tmp_path):
    (tmp_path / "secret").write_text("outside")
    for name, target in {"out": tmp_path / "secret", "loop": "loop", "folder": "day 1/"}.items():
        (study / name).symlink_to(target)
    for name in (os.fsdecode(b"caf\xe9"), "a\nb", "*.tif", "-rf", "NOTES.txt"):
        (study / name).write_text(ascii(name))
    (study / "cut.nii").write_bytes((study / "head.nii").read_bytes()[:5000])
    (study / "notes.txt").chmod(0o400)
    os.utime(study / "head.nii", ns=(0, -1234567890123))
    (study / "day 1").chmod(0o550)
    before = listing(study)
    assert voxkit.archive(study, dest).problems == ()
    assert restored(dest) == before == listing(study)
    assert voxkit.verify(dest, against=study).problems == []
    assert hashlib.sha256(b"outside").hexdigest() not in Archive(dest).manifest.contents


def test_named_paths_one_file_and_overwriting(study, dest, tmp_path):
    voxkit.archive(study, dest)
    assert restored(dest, ["day 1/cells.tif", "nothing"]).keys() == {"day 1", "day 1/cells.tif", "nothing"}
    assert restored(dest, "day 1/").keys() == {"day 1", "day 1/cells.tif", "day 1/empty"}
    with pytest.raises(voxkit.UsageError, match="holds no day 2"):
        voxkit.restore(dest, tmp_path / "again", ["day 2"])
    (mine := tmp_path / "again/day 1/cells.tif").write_text("mine")
    with pytest.raises(voxkit.VoxkitError, match=r"cells.tif exists"):
        voxkit.restore(dest, tmp_path / "again")
    assert mine.read_text() == "mine" and not (tmp_path / "again/head.nii").exists()
    voxkit.restore(dest, tmp_path / "again", overwrite=True)
    assert mine.read_bytes() == (study / "day 1/cells.tif").read_bytes()
    with pytest.raises(voxkit.VoxkitError, match=r"update=True"):
        voxkit.archive(study, dest)
    voxkit.archive(study / "head.nii", dest, overwrite=True)
    assert restored(dest) == {"head.nii": listing(study)["head.nii"]}
    assert_same(voxkit.open(dest), STACK[::-1])


def test_the_commands(study, dest, tmp_path, run):
    status, out, _ = run("archive", study, dest)
    assert status == 0 and "4 files, 2 volumes" in out and "patients' details" in out
    facts = json.loads(run("info", dest, "--json").out)
    assert [volume["name"] for volume in facts["volumes"]] == ["head.nii", "day 1/cells.tif"]
    assert "day 1/cells.tif" in run("info", dest).out
    sums = {
        f"{hashlib.sha256(data).hexdigest()}  {name}" for name, (*_, data) in listing(study).items() if data is not None
    }
    assert set(run("info", dest, "--sha256").out.splitlines()) == sums
    assert run("render", dest, tmp_path / "a.png", "--select", "head.nii", "--size", 24).status == 0
    assert run("decompress", dest, tmp_path / "b.tif", "--select", "day 1/cells.tif").status == 0
    assert_same(tifffile.imread(tmp_path / "b.tif"), STACK)
    assert run("render", dest, tmp_path / "b.png").status == 2
    assert run("verify", dest, "--against", study).status == 0
    assert run("restore", dest, tmp_path / "again", "notes.txt", "nothing").status == 0
    assert listing(tmp_path / "again").keys() == {"notes.txt", "nothing"}
    (study / "notes.txt").write_text("edited")
    (study / "new").mkdir()
    status, _, err = run("verify", dest, "--against", study)
    assert status == 1 and "notes.txt differs" in err and "new is not in" in err


def test_a_zip_is_an_ordinary_one_with_ordinary_stores(study, tmp_path):
    voxkit.archive(study, tmp_path / "a.zip")
    with zipfile.ZipFile(tmp_path / "a.zip") as file:
        file.extractall(tmp_path / "a.voxkit")
    assert restored(tmp_path / "a.voxkit") == listing(study)
    assert [voxkit.verify(store).problems for store in (tmp_path / "a.voxkit").glob("1/volumes/*")] == [[], []]


def test_identical_files_are_kept_once(study, tmp_path):
    (study / "random").write_bytes(noise((200, 200)).tobytes())
    single = voxkit.archive(study, tmp_path / "a.voxkit")
    shutil.copytree(study, tmp_path / "both/one")
    shutil.copytree(study, tmp_path / "both/two")
    double = voxkit.archive(tmp_path / "both", tmp_path / "b.voxkit")
    assert double.volumes == 4 and double.stored_bytes < single.stored_bytes + 500
    assert restored(tmp_path / "b.voxkit") == listing(tmp_path / "both")


def test_compressed_files_stay_as_they_are_and_open(study, dest):
    tifffile.imwrite(study / "packed.tif", STACK, compression="zlib", metadata={"axes": "ZYX"})
    (study / "photos").mkdir()
    for z, plane in enumerate(STACK):
        Image.fromarray(plane).save(study / f"photos/{z}.png")
    voxkit.archive(study, dest)
    assert restored(dest) == listing(study)
    for name in ("packed.tif", "photos"):
        with voxkit.open(dest, select=name) as volume:
            assert_same(volume, STACK)


def test_gunzip_keeps_the_content(study, tmp_path, run):
    plain = (study / "head.nii").read_bytes()
    (study / "head.nii").unlink()
    (study / "head.nii.gz").write_bytes(gzip.compress(plain, 1))
    (study / "cut.gz").write_bytes(gzip.compress(plain)[:500])
    packed = tmp_path / "a.voxkit"
    assert "archived by their content: 1" in run("archive", study, packed, "--gunzip").out
    assert all(volume.store for volume in Archive(packed).manifest.volumes)
    again = restored(packed)
    assert gzip.decompress(again["head.nii.gz"][2]) == plain and again["cut.gz"] == listing(study)["cut.gz"]
    assert voxkit.verify(packed, study).problems == voxkit.verify(packed, tmp_path / "again").problems == []
    assert "head.nii.gz" not in run("info", packed, "--sha256").out


@pytest.mark.parametrize("step", ["Hashing", "Packing"])
def test_a_file_that_changes_or_cannot_be_read_is_named(study, tmp_path, monkeypatch, step):
    def change(label, done, total):
        if label == step and done == total:
            for name in ("notes.txt", "head.nii"):
                (study / name).write_bytes(b"X" + (study / name).read_bytes()[1:] + b"more")

    def refusing(self, entry, opening=tree.Tree.open):
        if entry.path == "nothing":
            raise PermissionError(13, "Permission denied")
        return opening(self, entry)

    shutil.copy(study / "notes.txt", study / "notes 2.txt")
    monkeypatch.setattr(tree.Tree, "open", refusing)
    with reporting(change), pytest.warns(voxkit.VoxkitWarning, match="lacks 3"):
        done = voxkit.archive(study, packed := tmp_path / "a.voxkit")
    assert sorted(Path(line.split()[0]).name for line in done.problems) == ["head.nii", "notes.txt", "nothing"]
    assert restored(packed) == {name: own for name, own in listing(study).items() if name.startswith(("day", "notes "))}


def test_a_wrong_span_never_reaches_the_archive(study, tmp_path, monkeypatch):
    def shifted(*arguments, find=writer.find_spans):
        return {path: [s._replace(offset=s.offset - 2) for s in spans] for path, spans in find(*arguments).items()}

    monkeypatch.setattr(writer, "find_spans", shifted)
    assert voxkit.archive(study, packed := tmp_path / "a.voxkit").problems == ()
    assert restored(packed) == listing(study)


def test_an_update_adds_and_replaces_and_leaves_the_rest(study, dest):
    voxkit.archive(study, dest)
    gone = listing(study)["head.nii"]
    (study / "head.nii").unlink()
    tifffile.imwrite(study / "day 1/cells.tif", STACK + 1, imagej=True, metadata={"axes": "ZYX"})
    (study / "day 1/empty").rmdir()
    (study / "day 1/empty").write_text("a file now")
    assert voxkit.archive(study, dest, update=True).volumes == 2
    assert restored(dest) == listing(study) | {"head.nii": gone}
    assert_same(voxkit.open(dest, select="day 1/cells.tif"), STACK + 1)
    assert_same(voxkit.open(dest, select="head.nii"), STACK[::-1])
    size = voxkit.archive(study, dest, update=True).stored_bytes
    assert size < 1.1 * voxkit.archive(dest.parent / "again", dest.with_stem("fresh")).stored_bytes
    assert voxkit.verify(dest, study).problems == []


def test_an_update_mends_what_is_damaged(study, tmp_path):
    voxkit.archive(study, packed := tmp_path / "a.voxkit")
    (packed / "1/blocks/0").unlink()
    next(packed.glob("1/volumes/*/0/c/0/0/0")).unlink()
    assert voxkit.archive(study, packed, update=True).problems == ()
    assert restored(packed) == listing(study)
    assert voxkit.verify(packed, study).problems == []


def test_resuming_encodes_no_brick_twice(study, tmp_path, monkeypatch):
    def interrupt(label, *_):
        if label == "Checking":
            raise KeyboardInterrupt

    with reporting(interrupt), pytest.raises(KeyboardInterrupt):
        voxkit.archive(study, packed := tmp_path / "a.voxkit")
    assert not packed.exists()
    monkeypatch.delattr("voxkit.compression.brick_tasks.encode_within")
    voxkit.archive(study, packed, resume=True)
    assert restored(packed) == listing(study)


def test_the_bytes_depend_on_neither_threads_nor_memory(study, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 300)
    voxkit.archive(study, tmp_path / "a.zip", workers=1, memory="1MB")
    voxkit.archive(study, tmp_path / "b.zip", workers=3)
    assert (tmp_path / "a.zip").read_bytes() == (tmp_path / "b.zip").read_bytes()


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.tar", "end it in .voxkit"), ("study/a.voxkit", "lies in the source"), ("mine.voxkit", "exists")],
)
def test_bad_destinations_get_one_line(study, tmp_path, run, name, message):
    (tmp_path / "mine.voxkit/1").mkdir(parents=True)
    before = listing(tmp_path)
    status, _, err = run("archive", study, tmp_path / name)
    assert status and message in err and err.count("\n") == 1
    assert listing(tmp_path) == before


@on_posix
def test_a_link_that_leads_out_is_named(study, tmp_path):
    (study / "inner").symlink_to("day 1")
    (study / "outer").symlink_to("..")
    with pytest.warns(voxkit.VoxkitWarning, match=r"lead out of it \(outer\)"):
        voxkit.archive(study, tmp_path / "a.zip")


def test_unrelated_pictures_are_not_listed_as_a_stack(tmp_path):
    (study := tmp_path / "study").mkdir()
    for number, width in enumerate((200, 200, 150)):
        Image.fromarray((noise((100, width), number) * 255).astype("u1")).save(study / f"{number}.png")
    assert voxkit.archive(study, tmp_path / "a.zip").volumes == 3
    assert voxkit.open(tmp_path / "a.zip", select="2.png").shape == (100, 150)


def test_a_mistyped_archive_is_named_before_its_originals_are_read(study, tmp_path, run):
    status, _, err = run("verify", tmp_path / "typo.voxkit", "--against", tmp_path)
    assert status == 1 and "typo.voxkit" in err


@on_posix
def test_a_private_study_comes_back_private(study, dest, tmp_path):
    study.chmod(0o700)
    os.utime(study, ns=(0, 10**18))
    voxkit.archive(study, dest)
    (mine := tmp_path / "mine").mkdir(0o750)
    for folder in (new := tmp_path / "new", mine):
        voxkit.restore(dest, folder)
    assert (new.stat().st_mode & 0o777, new.stat().st_mtime_ns) == (0o700, 10**18)
    assert mine.stat().st_mode & 0o777 == 0o750


def test_another_time_is_a_warning(study, dest):
    voxkit.archive(study, dest)
    os.utime(study / "notes.txt", (0, 0))
    with pytest.warns(voxkit.VoxkitWarning, match=r"notes.txt, but another time or mode"):
        assert voxkit.verify(dest, study).problems == []


def test_a_volume_that_needs_more_memory_is_kept_and_named(study, dest, monkeypatch):
    monkeypatch.setattr(writer, "find_spans", lambda *_: current().require(10**10, "it", "for a slice"))
    with pytest.warns(voxkit.VoxkitWarning, match=r"(head.nii|cells.tif) is kept as bytes.*memory='\d+MB'"):
        assert voxkit.archive(study, dest).volumes == 2
    assert restored(dest) == listing(study)
