import itertools
import os
import shutil
import signal
import sys
import warnings

import numpy as np
import pytest
import tifffile
from crashing import contents, exit_status, killed_at, needs_fork, signal_before_step, start_child
from samples import assert_same, blobs

import voxkit
from voxkit.cli import main
from voxkit.compression import brick_tasks
from voxkit.output import atomic
from voxkit.output.staging import staged

pytestmark = needs_fork

DATA = blobs((8, 8, 1300))  # three bricks
BRICK_LAID = r"os.rename.*/\d/c/"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", DATA, imagej=True, metadata={"axes": "ZYX"})
    return tmp_path


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def compress(dest, **options):
    return voxkit.compress("a.tif", dest, workers=1, **options)


def run_apart(folder, arguments, prepare):
    """The status and standard error of the command line in a process of its own."""

    def work():
        sys.stderr = (folder / "err").open("w")
        warnings.simplefilter("default")
        prepare()
        main(arguments.split())

    status, text = exit_status(start_child(work)), (folder / "err").read_text()
    (folder / "err").unlink()
    return status, text


@pytest.mark.parametrize(
    ("name", "options", "exchange"),
    [
        ("b.zarr", {}, True),
        ("b.zarr", {}, False),
        ("b.h5", {}, True),
        ("b.zarr", {"codec": "zstd"}, True),
    ],
)
def test_a_kill_at_every_step_leaves_the_old_or_the_new(folder, monkeypatch, name, options, exchange):
    if not exchange:
        monkeypatch.setattr(atomic, "_exchange", lambda *_: False)
    dest, source = folder / name, contents(folder / "a.tif")
    compress(dest, **options)
    new, seen = contents(dest), set()
    for step in itertools.count():
        voxkit.compress(DATA[:1, :, :50], dest, overwrite=True, **options)
        old = contents(dest)
        if not killed_at(step, lambda: compress(dest, overwrite=True, **options), "" if exchange else "os.rename"):
            break
        if not dest.exists():  # between two renames: any later run puts the old one back
            assert not exchange
            with pytest.raises(voxkit.VoxkitError, match="exists"):
                compress(dest)
        seen.add([old, new].index(contents(dest)))
        compress(dest, overwrite=True, resume=True, **options)
        assert (contents(dest), names(folder)) == (new, ["a.tif", name])
    assert (seen, contents(folder / "a.tif")) == ({0, 1}, source)
    assert step > (20 if exchange else 7)


@pytest.mark.parametrize("options", [{"pyramid": True}, {"bpv": 4, "pyramid": True}])
def test_resuming_redoes_no_brick_and_gives_the_same_bytes(folder, monkeypatch, options):
    encoded, encode = [], brick_tasks.encode_within
    monkeypatch.setattr(brick_tasks, "encode_within", lambda *a, **k: encoded.append(1) or encode(*a, **k))
    expected = compress("whole.zarr", **options)
    count = len(encoded)
    for done in (0, 2, 4):
        assert killed_at(done, lambda: compress("b.zarr", **options), BRICK_LAID)
        for half in (folder / "b.zarr", *folder.glob(".b.zarr*/*/b.zarr")):
            with pytest.raises(voxkit.VoxkitError):
                voxkit.open(half)
        encoded.clear()
        assert compress("b.zarr", resume=True, **options) == expected
        assert (len(encoded), contents(folder / "b.zarr")) == (count - done, contents(folder / "whole.zarr"))
        shutil.rmtree("b.zarr")


def test_a_brick_that_a_power_cut_spoiled_is_made_again(folder):
    compress("b.zarr")
    assert killed_at(2, lambda: compress("c.zarr"), BRICK_LAID)
    first, second = sorted(folder.glob(".c.zarr*/*/c.zarr/0/c/0/0/*"))
    first.write_bytes(b"")
    second.write_bytes(second.read_bytes()[:-9] + bytes(9))
    compress("c.zarr", resume=True)
    assert contents(folder / "c.zarr") == contents(folder / "b.zarr")


def test_resuming_refuses_other_options_and_another_source(folder):
    compress("b.h5")
    assert killed_at(2, lambda: compress("c.h5"), BRICK_LAID)
    left = contents(folder / ".c.h5.voxkit-partial")
    del left["lock"]
    with pytest.raises(voxkit.VoxkitError, match="options changed"):
        compress("c.h5", resume=True, cube=16)
    status = (folder / "a.tif").stat()
    tifffile.imwrite("a.tif", DATA[::-1], imagej=True, metadata={"axes": "ZYX"})
    os.utime("a.tif", ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(voxkit.VoxkitError, match="source changed"):
        compress("c.h5", resume=True)
    assert contents(folder / ".c.h5.voxkit-partial") == left
    with pytest.warns(voxkit.VoxkitWarning, match="begun again"):
        compress("c.h5")
    assert not voxkit.verify("c.h5", DATA[::-1]).problems


def test_an_array_is_known_by_its_voxels(folder):
    compress("b.zarr")
    assert killed_at(2, lambda: voxkit.compress(DATA, "c.zarr", workers=1), BRICK_LAID)
    other = DATA.copy()
    other[0, 0, 0] += 1
    with pytest.raises(voxkit.VoxkitError, match="source changed"):
        voxkit.compress(other, "c.zarr", resume=True)
    voxkit.compress(DATA.copy(), "c.zarr", resume=True)
    assert_same(voxkit.open("c.zarr"), DATA)


def test_resuming_a_finished_store_checks_it(folder):
    assert compress("b.zarr") == compress("b.zarr", resume=True)
    for source, options in ((DATA + 1, {}), ("a.tif", {"pyramid": True}), ("a.tif", {"cube": 8})):
        with pytest.raises(voxkit.VoxkitError, match="exists"):
            voxkit.compress(source, "b.zarr", resume=True, **options)


def test_frames_resume(folder):
    def render(dest, **options):
        return voxkit.render(blobs((20, 30, 30)), dest, **{"orbit": 5, "size": (24, 20), "workers": 1} | options)

    render("whole")
    assert killed_at(3, lambda: render("frames"), "os.rename.*frame_")
    made = {path.name: path.stat().st_ino for path in folder.glob(".frames*/*/frames/*")}
    assert (len(made), (folder / "frames").exists()) == (3, False)
    with pytest.raises(voxkit.VoxkitError, match="options changed"):
        render("frames", resume=True, azimuth=31)
    render("frames", resume=True)
    assert contents(folder / "frames") == contents(folder / "whole")
    assert made == {name: (folder / "frames" / name).stat().st_ino for name in made}
    render("frames", orbit=2, frame_format="tif", overwrite=True)
    render("frames", orbit=2, overwrite=True)
    assert names(folder / "frames") == ["frame_0000.png", "frame_0001.png"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_gets_one_line_and_keeps_the_work(folder, number):
    def prepare():
        signal.signal(number, signal.default_int_handler)  # whatever the shell that started the tests has set
        signal_before_step(1, number, BRICK_LAID)

    compress("b.zarr")
    old = contents(folder / "b.zarr")
    status, text = run_apart(folder, "compress a.tif b.zarr --overwrite --cube 16 --workers 2 --quiet", prepare)
    assert (status, text.count("\n"), "--resume" in text) == (130, 1, True)
    assert contents(folder / "b.zarr") == old
    assert list(folder.glob(".b.zarr*/*/b.zarr/0/c/0/0/0"))
    compress("b.zarr", cube=16, overwrite=True, resume=True)
    assert names(folder) == ["a.tif", "b.zarr"]


@pytest.mark.parametrize(
    ("command", "room"),
    [
        ("compress a.tif b.zarr", 9000),
        ("compress a.tif b.h5", 60000),
        ("compress a.tif b.h5 --codec zstd", 60000),
        ("decompress a.tif b.tif", 60000),
        ("decompress a.tif b.nii.gz", 9000),
    ],
)
def test_a_full_disk_gets_one_line_and_spares_the_old(folder, run, command, room):
    import resource

    dest = folder / command.split()[2]
    assert run(*command.split()).status == 0
    old = contents(dest)
    status, text = run_apart(
        folder, f"{command} --overwrite", lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    )
    assert (status, text.count("\n"), text.startswith(f"Error: {dest.name}: ")) == (1, 1, True), text
    assert contents(dest) == old
    assert run(*command.split(), "--overwrite", *["--resume"] * command.startswith("compress")).status == 0
    assert names(folder) == ["a.tif", dest.name]


def test_output_is_on_the_disk_before_it_gets_its_name(folder, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, dest.exists())) or fsync(fd))
    compress(dest := folder / "b.zarr")
    assert {(path.stat().st_ino, False) for path in (dest, *dest.rglob("*"))} <= set(synced)
    assert synced[-1] == (folder.stat().st_ino, True)


def test_a_second_writer_is_refused(folder):
    (folder / "link").symlink_to(folder)
    with staged(folder / "b.zarr", False) as stage:
        stage.path.write_text("first")
        status, text = run_apart(folder, "compress a.tif link/b.zarr --overwrite --resume", lambda: None)
        assert (status, "being written by another" in text) == (1, True)
    assert (folder / "b.zarr").read_text() == "first"


def test_the_source_is_never_the_destination(folder):
    compress("b.zarr")
    voxkit.decompress("a.tif", "slices")
    (folder / "link.zarr").symlink_to("b.zarr")
    os.link("a.tif", "same.tif")
    before = contents(folder)
    pairs = ("b.zarr link.zarr", "b.zarr b.zarr/0/c.tif", "slices slices", "a.tif .", "a.tif same.tif")
    for pair in pairs:
        with pytest.raises(voxkit.UsageError, match="source"):
            voxkit.decompress(*pair.split(), overwrite=True)
    with pytest.raises(voxkit.UsageError, match="source"):
        voxkit.compress("b.zarr", "link.zarr", overwrite=True, resume=True)
    assert contents(folder) == before


def test_overwriting_spares_folders_that_are_not_ours(folder):
    import zarr

    zarr.create_group("other.zarr").create_array("0", data=np.ones((3, 3)))
    (folder / "scans").mkdir()
    tifffile.imwrite("scans/slice_0000.tif", DATA[0])
    compress("noted.zarr")
    (folder / "noted.zarr/notes.txt").write_text("mine")
    before = contents(folder)
    for name in ("other.zarr", "scans", "noted.zarr"):
        with pytest.raises(voxkit.VoxkitError, match="did not write"):
            voxkit.decompress("a.tif", name, overwrite=True)
    assert contents(folder) == before
    for depth in (3, 2):
        voxkit.decompress(DATA[:depth], "ours", overwrite=True)
    assert names(folder / "ours") == ["slice_0000.tif", "slice_0001.tif"]
