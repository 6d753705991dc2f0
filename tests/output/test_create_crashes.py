"""A writer from `voxkit.create` is killed, interrupted and starved, and is read by others meanwhile."""

import errno
import itertools
import os
import shutil
import signal

import numpy as np
import pytest
from crashing import contents, exit_status, killed_at, needs_fork, signal_before_step, start_child
from samples import assert_same, blobs

import voxkit
from voxkit.api.open import opened
from voxkit.compression import brick_queue, incremental
from voxkit.store import journal, zarr_folder

DATA = blobs((12, 4, 66))
OPTIONS = {"shape": (0, 4, 66), "dtype": "u2", "effort": "fast", "pyramid": True, "workers": 1, "resume": True}
pytestmark = pytest.mark.filterwarnings("ignore:.*(was never written|is unfinished)")


@pytest.fixture(autouse=True)
def small_bricks(monkeypatch):
    monkeypatch.setattr(incremental, "brick_shape", lambda planned, _: (1, 1, 8, *planned[3:]))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.ome.zarr"


def pyramid(path):
    with opened(path) as store:
        return [np.asarray(voxkit.Volume(level)) for level in store.pyramid()]


@needs_fork
def test_a_kill_at_any_step_leaves_a_flush_whole(tmp_path):
    def work():
        with voxkit.create(path, **OPTIONS) as out:
            if not out.shape[0]:
                out.append(DATA[:5])
                out.flush()
                os.write(flushed, b"!")
            out.append(DATA[out.shape[0] :])

    seen, (hear, flushed) = set(), os.pipe()
    path = tmp_path / "unbroken.zarr"
    work()
    expected = {name: data for name, data in contents(path).items() if name != "zarr.json"}
    os.read(hear, 9)
    for step in itertools.count():
        path = tmp_path / str(step) / "a.zarr"
        if not killed_at(step, work, "os.rename|os.rmdir.*journal"):
            break
        os.write(flushed, b".")
        promised = b"!" in os.read(hear, 9)
        if path.exists() or promised:
            seen.add(depth := len(voxels := voxkit.open(path)[...]))
            assert depth in ((5, 12) if promised else (0, 5)) and voxkit.verify(path, workers=1).problems == []
            assert_same(voxels, DATA[:depth])
        work()
        os.write(flushed, b".")
        os.read(hear, 9)
        assert {name: data for name, data in contents(path).items() if name != "zarr.json"} == expected
        assert voxkit.info(path)["finished"] and [file.name for file in path.parent.iterdir()] == ["a.zarr"]
    assert seen == {0, 5, 12}


@needs_fork
def test_a_kill_during_a_second_write_leaves_the_old_voxels_or_the_new(tmp_path):
    def work():
        with voxkit.create(path, resume=True, workers=1) as out:
            out[6:10] = 9

    with voxkit.create(first := tmp_path / "first.zarr", **OPTIONS) as out:
        out.append(DATA)
    shutil.copytree(first, path := tmp_path / "last.zarr")
    work()
    states, seen = [pyramid(first), pyramid(path)], set()
    for step in itertools.count():
        shutil.copytree(first, path := tmp_path / f"{step}.zarr")
        if not killed_at(step, work, "os.rename"):
            break
        found = pyramid(path)
        (state,) = (number for number, own in enumerate(states) if all(map(np.array_equal, own, found)))
        seen.add(state)
    assert seen == {0, 1}


@needs_fork
def test_a_killed_store_can_be_replaced_and_its_lock_is_gone(path):
    def work():
        out = voxkit.create(path, **OPTIONS)
        out.append(DATA)
        out.flush()
        os.kill(os.getpid(), signal.SIGKILL)

    assert exit_status(start_child(work)) == -signal.SIGKILL
    with voxkit.create(path, shape=(4, 66), dtype="u2", effort="fast", overwrite=True) as out:
        out[...] = DATA[0]
    assert_same(voxkit.open(path), DATA[0])


@needs_fork
def test_a_forked_process_cannot_write(path):
    def work():
        with pytest.raises(voxkit.UsageError, match="only by the process"):
            out.append(DATA)

    with voxkit.create(path, **OPTIONS) as out:
        assert exit_status(start_child(work)) == 0
        out.append(DATA)


@needs_fork
@pytest.mark.parametrize("step", [0, 3, 5, 7])
def test_ctrl_c_during_a_flush_loses_nothing(path, step):
    def work():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt), voxkit.create(path, **OPTIONS) as out:
            out.append(DATA[:5])
            signal_before_step(step, signal.SIGINT, "os.rename")
            out.flush()

    assert exit_status(start_child(work)) == 0
    assert voxkit.verify(path, DATA[:5]).problems == []


def test_ctrl_c_during_an_append_waits_for_it(path, monkeypatch):
    wait, calls = brick_queue.BrickQueue.wait, itertools.count()

    def interrupted(*arguments):
        if next(calls) == 1:
            raise KeyboardInterrupt
        wait(*arguments)

    with pytest.raises(KeyboardInterrupt), voxkit.create(path, **OPTIONS) as out:
        monkeypatch.setattr(brick_queue.BrickQueue, "wait", interrupted)
        out.append(DATA)
    assert voxkit.verify(path, DATA).problems == []


def test_a_full_disk_ends_the_writing_at_the_last_flush(path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    failure = pytest.raises(voxkit.VoxkitError, match=r"a\.ome\.zarr: No space.*before the last flush is kept")
    with monkeypatch.context() as patch, failure, voxkit.create(path, **OPTIONS) as out:
        out.append(DATA[:5])
        out.flush()
        patch.setattr(journal, "write_whole", full)
        out.append(DATA[5:])
    with voxkit.create(path, **OPTIONS) as out:
        out.append(DATA[out.shape[0] :])
    assert_same(voxkit.open(path), DATA)


def test_a_reader_keeps_its_shape_while_the_writer_goes_on(path):
    with voxkit.create(path, **OPTIONS) as out:
        out.append(DATA[:3])
        assert voxkit.open(path).shape[0] == 0
        out.flush()
        early, used = voxkit.open(path), voxkit.open(path)
        used[0]
        out.append(DATA[3:])
        out.flush()
        assert_same(used[1], DATA[1])
    assert voxkit.verify(early, DATA[:3]).problems == []


def test_a_reader_is_told_of_a_second_write_and_does_not_call_it_damage(path):
    with voxkit.create(path, **OPTIONS) as out:
        out.append(DATA)
        out.flush()
        volume = voxkit.open(path)
        out[7:9] = 1
        out.flush()
        for z in (7, 8):
            with pytest.raises(voxkit.VoxkitError, match="changed or replaced while it was open"):
                volume[z]


def test_a_commit_between_a_readers_first_steps_is_no_damage(path, monkeypatch):
    read, planes = zarr_folder.read_or_empty, list(DATA[1:3])

    def late(file):
        if file.name == "heads.crc32" and planes:
            out.append(planes.pop(0))
            out.flush()
        return read(file)

    with voxkit.create(path, **OPTIONS) as out:
        out.append(DATA[0])
        out.flush()
        monkeypatch.setattr(zarr_folder, "read_or_empty", late)
        assert_same(voxkit.open(path), DATA[:3])
