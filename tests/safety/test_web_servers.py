"""A web server on loopback that wants a token, and that fails when it is told to."""

import functools
import gc
import http.server
import subprocess
import sys
import threading
import traceback
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr
from samples import assert_same, blobs

import voxkit
from voxkit.core import location, network

pytest.importorskip("aiohttp")

DATA = blobs((4, 40, 300))
QUERY = "?token=hush/"


class TokenHandler(http.server.SimpleHTTPRequestHandler):
    def send_head(self):
        self.server.on_request()
        if not self.path.endswith(QUERY):
            return self.send_error(403)
        if self.server.faults and self.server.failing in self.path:
            fault = self.server.faults.pop()
            if fault == "silence":
                self.server.ended.wait(5)
            elif fault == "cut":
                self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: 99999\r\n\r\nVX")
            elif fault != "hang up":
                self.send_error(fault)
            return None
        return super().send_head()

    def log_message(self, *_):
        pass


@pytest.fixture
def web(folder, monkeypatch):
    monkeypatch.setattr(network, "_PAUSES", (0.001,) * len(network._PAUSES))
    handler = functools.partial(TokenHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.faults, server.failing, server.ended, server.on_request = [], "", threading.Event(), lambda: None
        server.url = lambda name: f"http://127.0.0.1:{server.server_port}/{name}{QUERY}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.ended.set()
        server.shutdown()


every_store = pytest.mark.parametrize(
    ("name", "codec"), [("a.zarr", "auto"), ("a.h5", "auto"), ("a.zarr", "zstd"), ("a.h5", "zstd")]
)


@every_store
def test_a_query_is_sent_and_never_shown(web, run, name, codec):
    voxkit.compress(DATA, name, codec=codec)
    url = web.url(f"{name}/")
    for command in (["info", url], ["verify", url, "--against", url], ["verify", url, "--json"]):
        status, out, err = run(*command)
        assert (status, "hush" in out + err) == (0, False)
    status, out, err = run("info", url + "-wrong")
    assert (status, "403" in err, "hush" in out + err) == (1, True, False)
    with pytest.raises(voxkit.VoxkitError) as caught:
        voxkit.open(url + "-wrong")
    assert "hush" not in "".join(traceback.format_exception(caught.value))


@every_store
def test_a_fault_that_passes_is_outlasted_and_one_that_stays_is_no_damage(web, name, codec):
    voxkit.compress(DATA, name, codec=codec)
    web.faults = [503, "hang up", "cut", 429]
    with voxkit.open(web.url(name)) as volume:
        web.faults += [500, 504]
        assert_same(volume, DATA)
        assert not web.faults
    with voxkit.open(web.url(name)) as volume:
        web.faults = [502] * 1000
        for use in (lambda: volume[0], lambda: voxkit.verify(volume), lambda: voxkit.open(web.url(name))):
            with pytest.raises(voxkit.VoxkitError, match=r"network fault.*502") as caught:
                use()
            assert not isinstance(caught.value, voxkit.DamageError)
        web.faults = []
        assert_same(volume, DATA)


def test_a_silent_server_times_out(web, monkeypatch):
    voxkit.compress(DATA, "a.zarr")
    with voxkit.open(web.url("a.zarr")) as volume:
        monkeypatch.setattr(location, "SILENT_SECONDS", 0.05)
        web.faults = ["silence"] * 100
        with pytest.raises(voxkit.VoxkitError, match=r"network fault.*timed out"):
            voxkit.verify(volume)


@pytest.mark.parametrize("codec", ["auto", "zstd"])
def test_other_threads_may_use_h5py_while_a_store_waits_for_the_server(web, codec):
    """The network's own thread does, when it collects garbage."""
    voxkit.compress(DATA, "a.h5", codec=codec)
    blocked = []

    def use_h5py():
        thread = threading.Thread(target=lambda: (h5py.h5f.get_obj_count(), gc.collect(0)), daemon=True)
        thread.start()
        thread.join(0 if any(blocked) else 10)
        blocked.append(thread.is_alive())

    web.on_request = use_h5py
    with voxkit.open(web.url("a.h5")) as volume:
        assert_same(volume, DATA)
    assert blocked and not any(blocked)


def test_a_process_ends_quietly_with_hdf5_stores_open(web):
    if subprocess.run([sys.executable, "-c", ""], check=False).returncode:
        pytest.skip("cannot start Python")
    voxkit.compress(DATA, "a.h5")
    voxkit.decompress(DATA, "b.h5")
    code = "import sys, voxkit; sys.kept = [voxkit.open(url) for url in sys.argv[1:]]; sys.kept[1][0]"
    command = [sys.executable, "-c", code, web.url("a.h5"), web.url("b.h5")]
    done = subprocess.run(command, capture_output=True, timeout=300, check=False)
    assert (done.returncode, done.stderr) == (0, b"")


def ome_image(group, version, shards=None):
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    levels = [
        {"path": f"s{n}", "coordinateTransformations": [{"type": "scale", "scale": [3, 2**n, 2**n]}]} for n in (0, 1)
    ]
    attributes = {"multiscales": [{"axes": axes, "datasets": levels}]}
    group.attrs.update(attributes if version == 2 else {"ome": attributes})
    for n in (0, 1):
        data = DATA[:, :: 2**n, :: 2**n]
        group.create_array(f"s{n}", shape=data.shape, dtype=data.dtype, chunks=(2, 40, 100), shards=shards)[:] = data


@pytest.mark.parametrize(("version", "shards"), [(2, None), (3, None), (3, (4, 40, 200))])
def test_another_tools_ome_zarr_opens_as_it_does_on_disk(web, version, shards):
    group = zarr.create_group("a.zarr", zarr_format=version)
    ome_image(group, version, shards)
    group.create_group("labels", attributes={"labels": ["cells"]})
    for name in ("a.zarr", "a.zarr/s1"):
        with voxkit.open(web.url(name)) as remote, voxkit.open(name) as local:
            assert_same(remote[1:, 3:], np.asarray(local)[1:, 3:])
            assert (remote.axes, remote.spacing, remote.units) == (local.axes, local.spacing, local.units)
            assert [f for _, f in remote._source.resolutions()] == [f for _, f in local._source.resolutions()]
    with pytest.warns(voxkit.VoxkitWarning, match="labels/cells"):
        voxkit.compress(web.url("a.zarr"), "b.zarr")
    assert_same(voxkit.open("b.zarr"), DATA)


def test_the_images_of_a_plate_are_selected(web):
    plate = zarr.create_group("a.zarr", zarr_format=2, attributes={"plate": {"wells": [{"path": "A/1"}]}})
    well = plate.create_group("A/1", attributes={"well": {"images": [{"path": "0"}, {"path": "1"}]}})
    for field in "01":
        ome_image(well.create_group(field), 2)
    Path("a.zarr/A/1/0/s0/0.0.0").unlink()
    with pytest.raises(voxkit.UsageError, match=r"A/1/0.*A/1/1"):
        voxkit.open(web.url("a.zarr"))
    for select in ("1", "A/1/1"):
        assert_same(voxkit.open(web.url("a.zarr"), select=select), DATA)
