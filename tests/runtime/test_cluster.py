"""A real scheduler and real worker processes, on loopback."""

import contextlib
import json
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
from crashing import contents
from samples import assert_same, blobs

import voxkit
from voxkit.compression import brick_tasks
from voxkit.runtime.progress import reporting

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")

DATA = blobs((8, 700, 1300))  # six bricks
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack
        self.scheduler = self._start("dask_scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        self.address, self.workers = None, []
        while not self.address:
            assert self.scheduler.poll() is None
            with contextlib.suppress(FileNotFoundError, ValueError):
                self.address = json.loads((folder / "scheduler.json").read_text())["address"]
            time.sleep(0.05)
        self.client = stack.enter_context(distributed.Client(self.address, set_as_default=False))

    def _start(self, module, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.{module}", *LOOPBACK, *arguments]
        process = self._stack.enter_context(subprocess.Popen(command, cwd=self._folder, stderr=subprocess.DEVNULL))
        self._stack.callback(process.kill)
        return process

    def staff(self, count):
        while len(self.workers) < count:
            options = ["--nthreads", "1", "--no-nanny", "--local-directory", "."]
            self.workers.append(self._start("dask_worker", self.address, *options))
        self.client.wait_for_workers(count, timeout=300)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture
def cluster(running, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # workers have another folder
    tifffile.imwrite("a.tif", DATA, imagej=True, metadata={"axes": "ZYX"}, compression="zlib", rowsperstrip=700)
    running.staff(2)
    return running


@pytest.fixture
def same(cluster, tmp_path, monkeypatch):
    """Runs a job on threads and on the cluster, there with `elsewhere` taken away from this process."""

    def compare(job, source, name, elsewhere, **options):
        here = job(source, f"here/{name}", **options)
        with monkeypatch.context() as patch:
            patch.setattr(elsewhere, None)
            there = job(source, f"there/{name}", scheduler=cluster.client, **options)
        assert contents(tmp_path / "there") == contents(tmp_path / "here") != {}
        return here, there

    return compare


@pytest.mark.parametrize(
    ("name", "options"), [("b.zarr", {}), ("b.h5", {}), ("b.zarr", {"codec": "zstd"}), ("b.h5", {"bpv": 1})]
)
def test_workers_read_and_write_the_same_bytes(same, name, options):
    same(voxkit.compress, "a.tif", name, "voxkit.runtime.streaming._read_slabs", pyramid=True, **options)


def test_an_archive_is_coded_on_workers(same, tmp_path):
    tifffile.imwrite("plain.tif", DATA[:, :200], imagej=True, metadata={"axes": "ZYX"})
    same(voxkit.archive, "plain.tif", "b.voxkit", "voxkit.compression.brick_tasks.encode_within")


def test_an_array_is_sent_brick_by_brick(same):
    same(voxkit.compress, DATA[:, :9], "b.zarr", "voxkit.compression.brick_tasks.encode_within")


def test_decompress_verify_and_salvage(same, cluster, tmp_path, run):
    voxkit.compress("a.tif", "a.zarr")
    for name, options in (("b.tif", {}), ("b.zarr", {}), ("c.npy", {"reduce": 4})):
        same(voxkit.decompress, "a.zarr", name, "voxkit.store.bricks.Brick", **options)
    assert run("verify", "a.zarr", "--against", "a.tif", "--scheduler", cluster.address).status == 0
    (tmp_path / "a.zarr/0/c/0/1/1").unlink()
    verdict = voxkit.verify("a.zarr", scheduler=cluster.client)
    assert (verdict, len(verdict.problems)) == (voxkit.verify("a.zarr"), 1)
    with pytest.raises(voxkit.DamageError, match="is missing"):
        voxkit.decompress("a.zarr", "d.tif", scheduler=cluster.client)
    with pytest.warns(voxkit.VoxkitWarning):
        same(voxkit.decompress, "a.zarr", "e.tif", "voxkit.store.bricks.Brick", salvage=True)


def test_slice_pairs_repairs_and_frames(same):
    stack = np.stack([np.roll(blobs((64, 64)), z, 1) for z in range(6)])
    tifffile.imwrite("b.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    here, there = same(voxkit.align, "b.tif", "aligned.tif", "voxkit.registration.links.match_pair")
    assert_same(there.shifts, here.shifts)
    here.volume.close()
    there.volume.close()
    here, there = same(voxkit.clean, "b.tif", "cleaned.tif", "voxkit.filters._cleaned.classify")
    assert here == there
    same(voxkit.render, stack, "frames", "voxkit.rendering.cpu.caster.Raycaster.cast", orbit=4, size=(24, 20))
    layered = {
        "labels": (np.asarray(stack) > np.median(stack)).astype("u1"),
        "lighting": "soft",
        "orbit": 2,
        "size": 16,
    }
    same(voxkit.render, stack, "layered", "voxkit.rendering.cpu.caster.Raycaster.cast", **layered)


def test_a_worker_is_killed_midway(cluster, tmp_path):
    data = np.tile(DATA[:, :40], (6, 1, 4))
    np.save("b.npy", data)
    with pytest.warns(voxkit.VoxkitWarning, match="axes"):
        source = voxkit.open("b.npy")
    voxkit.compress(source, "here.zarr")

    def kill(label, done, total):
        if done == 2:
            assert total > 12
            with cluster.workers.pop() as worker:
                worker.kill()

    with reporting(kill):
        voxkit.compress(source, "there.zarr", scheduler=cluster.address)
    assert len(cluster.workers) == 1
    assert contents(tmp_path / "there.zarr") == contents(tmp_path / "here.zarr")


def test_work_outlives_a_lost_cluster(cluster, tmp_path, monkeypatch):
    def kill(label, done, total):
        if done == 1:
            for process in (*cluster.workers, cluster.scheduler):
                process.kill()

    data = np.tile(DATA[:, :9], (1, 1, 10))
    with reporting(kill), pytest.raises(voxkit.VoxkitError, match=r"was lost.*resume"):
        voxkit.compress(data, "b.zarr", scheduler=cluster.address)
    encoded, encode = [], brick_tasks.encode_within
    monkeypatch.setattr(brick_tasks, "encode_within", lambda *a, **k: encoded.append(1) or encode(*a, **k))
    voxkit.compress(data, "b.zarr", resume=True)
    assert_same(voxkit.open("b.zarr"), data)
    assert len(encoded) < len(list((tmp_path / "b.zarr/0/c/0/0").iterdir()))


def test_a_silent_address_gets_one_line(tmp_path, run):
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        silent.bind(("127.0.0.1", 0))
        outcome = run("verify", tmp_path, "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert (outcome.status, outcome.err.count("\n"), "no Dask scheduler" in outcome.err) == (1, 1, True)
