"""Stores behind a web server and behind moto's S3, both on loopback."""

import functools
import http.server
import itertools
import json
import os
import threading
import time

import numpy as np
import pytest
from crashing import contents
from samples import assert_same, blobs

import voxkit
from voxkit.core.location import RemoteError, Url, locate
from voxkit.output.staging import partial_folder, staged

fsspec = pytest.importorskip("fsspec")

DATA = blobs((64, 128, 400))
SMALL = blobs((8, 8, 1300))  # three bricks


class Handler(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        path, wanted = self.server.root / self.path.lstrip("/"), self.headers["Range"]
        if self.server.failing and "/c/" in self.path:
            return self.send_error(503)
        if not (wanted and self.server.ranges and path.is_file()):
            return super().do_GET()
        first, last = map(int, wanted.removeprefix("bytes=").split("-"))
        if not (data := path.read_bytes()[first : last + 1]):
            return self.send_error(416)
        self.server.sent += len(data)
        self.send_response(206)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


@pytest.fixture
def web(tmp_path):
    pytest.importorskip("aiohttp")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path)) as server:
        server.root, server.ranges, server.failing, server.sent = tmp_path, True, False, 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def s3():
    s3fs, moto = pytest.importorskip("s3fs"), pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        patch.setenv("no_proxy", "127.0.0.1")
        patch.delenv("AWS_PROFILE", raising=False)
        server.start()
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint, "key": "dummy", "secret": "dummy"})
        s3fs.S3FileSystem().mkdir("bucket")
        yield "s3://bucket"
        server.stop()
        server._server.server_close()


def test_a_chained_url_is_not_taken_for_a_local_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(voxkit.UsageError, match="chains URLs"):
        voxkit.compress(SMALL, "simplecache::memory://a.zarr")
    assert not list(tmp_path.iterdir())


def remote_contents(address):
    url = locate(address)
    return {name: (url / name).read_bytes() for name in url.files()} or {".": url.read_bytes()}


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.h5"])
def test_only_the_bytes_of_a_cube_are_fetched(web, tmp_path, run, name):
    size = voxkit.compress(DATA, tmp_path / name).stored_bytes
    with voxkit.open(f"{web.url}/{name}") as volume:
        assert_same(volume[40, 70:80, 300:310], DATA[40, 70:80, 300:310])
    assert 0 < web.sent < size / 40
    assert json.loads(run("info", f"{web.url}/{name}", "--json").out)["shape"] == list(DATA.shape)
    web.ranges = False
    assert run("decompress", f"{web.url}/{name}", tmp_path / "b.npy").status == 0
    assert_same(np.load(tmp_path / "b.npy"), DATA)


def test_damage_is_told_from_a_failing_server(web, tmp_path):
    voxkit.compress(SMALL, tmp_path / "a.zarr")
    bricks = tmp_path / "a.zarr/0/c/0/0"
    (bricks / "0").unlink()
    (bricks / "1").write_bytes((bricks / "1").read_bytes()[:-4000])
    (bricks / "2").write_bytes(b"")
    assert voxkit.verify(f"{web.url}/a.zarr").lost == voxkit.verify(tmp_path / "a.zarr").lost != []
    web.failing = True
    with pytest.raises(voxkit.VoxkitError, match="503"):
        voxkit.decompress(f"{web.url}/a.zarr", tmp_path / "b.tif", salvage=True)
    with pytest.raises(voxkit.VoxkitError, match="503"):
        voxkit.open(f"{web.url}/a.zarr")[0]


def test_mistaken_urls_get_one_line(web, tmp_path, run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    voxkit.compress(SMALL, "a.zarr")
    for arguments in (
        ["info", f"{web.url}/none.zarr"],
        ["info", f"{web.url}/none.h5"],
        ["info", "nonsense://a/b.zarr"],
        ["compress", "a.zarr", f"{web.url}/b.zarr"],
        ["decompress", "a.zarr", f"{web.url}/b.tif"],
        ["render", "a.zarr", f"{web.url}/b.png"],
    ):
        outcome = run(*arguments)
        assert (outcome.status > 0, outcome.err.count("\n"), arguments[-1] in outcome.err) == (True, 1, True), outcome
    assert os.listdir() == ["a.zarr"]  # noqa: PTH208


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.h5"])
@pytest.mark.parametrize("codec", ["auto", "zstd"])
def test_s3_gets_the_bytes_that_a_disk_gets(s3, tmp_path, name, codec):
    url = f"{s3}/{codec}-{name}/{name}"
    voxkit.compress(SMALL[:, :, ::-1], url, codec=codec)
    with pytest.raises(voxkit.VoxkitError, match="overwrite=True"):
        voxkit.compress(SMALL, url)
    done = voxkit.compress(SMALL[:, :, :700], url, codec=codec, overwrite=True)
    assert done == voxkit.compress(SMALL[:, :, :700], tmp_path / name, codec=codec)
    assert remote_contents(url) == contents(tmp_path / name)
    assert [child.name for child in locate(url).parent.iterdir()] == [name]
    assert not voxkit.verify(url, SMALL[:, :, :700]).problems
    with pytest.raises(voxkit.UsageError, match="source"):
        voxkit.compress(url, url, overwrite=True)


def test_s3_refuses_a_second_writer_until_the_lease_ends(s3):
    url = locate(f"{s3}/leased.h5")
    with staged(url, False) as stage:
        stage.path.write_bytes(b"first")
        with pytest.raises(voxkit.VoxkitError, match="being written by another"):
            voxkit.compress(SMALL, url.address)
    lease = {"host": "another", "process": 1, "token": "0", "time": time.time() - 61}
    (partial_folder(url) / "lock").write_bytes(json.dumps(lease).encode())
    voxkit.compress(SMALL, url.address, overwrite=True, pyramid=True)
    assert not voxkit.verify(url.address, SMALL).problems


@pytest.mark.parametrize("replacing", [False, True])
def test_a_connection_that_drops_at_any_step_is_resumed(tmp_path, monkeypatch, replacing):
    voxkit.compress(SMALL, tmp_path / "a.zarr")
    left = [0]

    def dropping(method):
        def call(*arguments, **options):
            left[0] -= 1
            if left[0] < 0 and arguments[0].name != "lock":
                raise RemoteError(5, "dropped")
            return method(*arguments, **options)

        return call

    for step in itertools.count():
        url = f"memory://{tmp_path.name}/{step}/a.zarr"
        if replacing:
            voxkit.compress(SMALL[:2], url)
        left[0] = step
        with monkeypatch.context() as patch:
            for name in ("write_bytes", "copy_to", "remove"):
                patch.setattr(Url, name, dropping(getattr(Url, name)))
            try:
                voxkit.compress(SMALL, url, overwrite=replacing, workers=1)
                break
            except voxkit.VoxkitError:
                pass
        if (locate(url) / "zarr.json").exists():
            assert_same(volume := voxkit.open(url), SMALL[: len(volume)])
        voxkit.compress(SMALL, url, overwrite=replacing, resume=True)
        assert remote_contents(url) == contents(tmp_path / "a.zarr")
        assert [child.name for child in locate(url).parent.iterdir()] == ["a.zarr"]
    assert step > 6
