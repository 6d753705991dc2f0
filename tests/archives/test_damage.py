"""Damage costs only what it touches, and a forged manifest can do no harm."""

import json
import lzma
import shutil
import sys
import warnings

import pytest
from samples import blobs
from studies import listing, make_study
from tifffile import imwrite

import voxkit
from voxkit.archives import blocks, extraction
from voxkit.archives.reader import Archive

pytestmark = pytest.mark.filterwarnings("ignore:.*not restored")


@pytest.fixture
def packed(tmp_path):
    voxkit.archive(make_study(tmp_path / "study"), tmp_path / "a.voxkit")
    return tmp_path / "a.voxkit"


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 4
    path.write_bytes(data)


def lost(packed, run):
    """The files that do not come back. They are named, and all the others are right."""
    status, _, err = run("restore", packed, again := packed.parent / "again")
    before, after = listing(packed.parent / "study"), listing(again)
    names = before.keys() - after.keys()
    assert status == 1 and after.items() <= before.items()
    verified = run("verify", packed)
    assert verified.status == 1 and all(name in err and name in verified.err for name in names)
    return names


def test_a_damaged_cube_costs_the_slices_that_it_holds(tmp_path, run):
    (study := tmp_path / "study").mkdir()
    for z, plane in enumerate(blobs((40, 32, 32))):
        imwrite(study / f"s{z}.tif", plane)
    voxkit.archive(study, packed := tmp_path / "a.voxkit")
    flip(next(packed.glob("1/volumes/*/0/c/0/0/0")), -1)
    assert lost(packed, run) == {f"s{z}.tif" for z in range(32, 40)}


def test_a_damaged_block_costs_the_files_that_it_holds(tmp_path, run, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1000)
    (study := tmp_path / "study").mkdir()
    for number in range(9):
        (study / f"{number}.txt").write_text(str(number) * 400)
    voxkit.archive(study, packed := tmp_path / "a.voxkit")
    flip(packed / "1/blocks/1", 9)
    assert lost(packed, run) == {"2.txt", "3.txt", "4.txt"}


@pytest.mark.filterwarnings("default:.*manifest-a.xz is damaged")
def test_either_copy_of_the_manifest_serves(packed, run):
    flip(packed / "1/manifest-a.xz", 100)
    status, _, err = run("restore", packed, packed.parent / "again")
    assert status == 0 and "manifest-a.xz is damaged" in err
    assert listing(packed.parent / "again") == listing(packed.parent / "study")
    assert len(voxkit.verify(packed).problems) == 1
    (packed / "1/manifest-b.xz").unlink()
    with pytest.raises(voxkit.DamageError, match="both copies"):
        voxkit.restore(packed, packed.parent / "third")


def test_no_flipped_bit_in_a_zip_gives_a_wrong_file(tmp_path):
    study, refused = make_study(tmp_path / "study"), 0
    voxkit.archive(study, packed := tmp_path / "a.zip")
    size, before = packed.stat().st_size, listing(study)
    for at in [*range(0, size, size // 25), *range(size - 900, size, 37)]:
        flip(packed, at)
        shutil.rmtree(tmp_path / "again", ignore_errors=True)
        try:
            with warnings.catch_warnings(action="ignore"):
                problems = voxkit.restore(packed, tmp_path / "again").problems
        except voxkit.VoxkitError as error:
            problems = [error]
        after = listing(tmp_path / "again")
        assert after.items() <= before.items() and (problems or after == before)
        refused += bool(problems)
        flip(packed, at)
    assert refused > 15


def forge(packed, change):
    lines = [json.loads(line) for line in lzma.decompress((packed / "1/manifest-a.xz").read_bytes()).splitlines()]
    change(lines)
    for name in ("a", "b"):
        (packed / f"1/manifest-{name}.xz").write_bytes(lzma.compress("\n".join(map(json.dumps, lines)).encode()))


@pytest.mark.skipif(sys.platform == "win32", reason="links need rights there")
@pytest.mark.parametrize("overwrite", [False, True])
def test_nothing_is_written_outside_the_folder(packed, tmp_path, overwrite):
    (outside := tmp_path / "outside").mkdir()
    (again := tmp_path / "again").mkdir()
    (again / "there").symlink_to(outside)
    names = ["../outside/a", str(outside / "b"), "day 1/../../outside/c", "link/d", "there/e", "a\0b", "", "x/./y"]
    more = [["link", "link", 0o777, 0, str(outside), 0], *(["file", name, 0o4755, 0, 0, 0] for name in [*names, "run"])]
    forge(packed, lambda lines: lines.extend(more))
    assert len(voxkit.restore(packed, again, overwrite=overwrite).problems) == len(names)
    assert list(outside.iterdir()) == []
    assert (again / "run").stat().st_mode & 0o7777 == 0o755


def test_names_that_a_file_system_takes_for_one_do_not_replace_each_other(packed, tmp_path):

    archive = Archive(packed)
    first, second = archive.manifest.entries["notes.txt"], archive.manifest.entries["nothing"]
    problems = extraction.extract(
        archive.manifest, archive.contents(), [first, second._replace(path=first.path)], tmp_path / "again", True
    )
    assert len(problems) == 1 and "takes for that of another" in problems[0]


@pytest.mark.parametrize("field", ["size", "block", "repeat", "member"])
def test_sizes_that_the_archive_cannot_back_are_refused(packed, field):
    def change(lines):
        block = next(line for line in lines[1:] if line[0] == "block")
        content = next(line for line in lines[1:] if line[0] == "content" and line[3] and not line[4])
        if field == "size":
            content[2] = 10**15
        elif field == "repeat":
            content[2:4] = content[2] * 99, content[3] * 99
        else:
            block[3 if field == "block" else 1] = 10**15 if field == "block" else "../../secret"

    forge(packed, change)
    with pytest.raises(voxkit.DamageError, match="impossible"):
        voxkit.restore(packed, packed.parent / "again")
    assert not (packed.parent / "again").exists()


def test_a_newer_archive_says_to_upgrade_and_optional_lines_are_kept(packed):
    forge(packed, lambda lines: lines.append(["note", "from a newer voxkit"]))
    voxkit.archive(packed.parent / "study", packed, update=True)
    assert b"from a newer voxkit" in lzma.decompress((packed / "2/manifest-a.xz").read_bytes())
    voxkit.archive(packed.parent / "study", newer := packed.with_name("b.voxkit"))
    forge(newer, lambda lines: lines[0].update(version=2))
    with pytest.raises(voxkit.UnsupportedFormatError):
        voxkit.restore(newer, packed.parent / "again")
