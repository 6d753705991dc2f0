"""Real clients, against servers on 127.0.0.1."""

import contextlib
import http.client
import json
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import numpy as np
import pytest
import tifffile
import zarr
from samples import assert_same, blobs, noise

import voxkit
from voxkit.server.address import ServerAddress
from voxkit.server.serve import serve

pytest.importorskip("cachetools")

DATA = blobs((2, 12, 70, 1100))
VERSIONS = ("0.5", "0.4")
each_version = pytest.mark.parametrize("version", VERSIONS)


def ask(url, method="GET", **headers):
    parts = urlsplit(url)
    with contextlib.closing(http.client.HTTPConnection(parts.netloc, timeout=120)) as connection:
        connection.request(method, parts.path, headers=headers)
        response = connection.getresponse()
        response.body = response.read()
        return response


def ome_of(group):
    return group.attrs.get("ome", group.attrs)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("served") / "my cells.ome.zarr"
    voxkit.compress(voxkit.open(DATA, spacing=(8, 0.5, 0.5), unit="um"), path)
    return path


@pytest.fixture(scope="module")
def server(store):
    with serve(store) as running:
        yield running


def read_with_zarr(url, version):
    return zarr.open_group(url, mode="r")["0"][...]


def read_with_tensorstore(url, version):
    import tensorstore

    spec = {"driver": "zarr3" if version == "0.5" else "zarr", "kvstore": f"{url}/0/"}
    spec["context"] = {"http_request_retries": {"max_retries": 1, "initial_delay": "1ms"}}
    return tensorstore.open(spec, read=True).result().read().result()


def read_with_ngff_zarr(url, version):
    import ngff_zarr

    image = ngff_zarr.from_ngff_zarr(url).images[0]
    assert (list(image.dims), image.scale["z"], image.axes_units["x"]) == (list("czyx"), 8, "micrometer")
    return image.data.compute()


def read_with_voxkit(url, version):
    with voxkit.open(url) as volume:
        return volume[...]


@pytest.fixture(scope="module")
def clients():
    pytest.importorskip("tensorstore")
    pytest.importorskip("ngff_zarr")
    pytest.importorskip("obstore")
    return read_with_zarr, read_with_tensorstore, read_with_ngff_zarr, read_with_voxkit


def test_eight_clients_read_at_once_through_a_cache_smaller_than_the_volume(store, clients):
    with serve(store, memory="3MB") as server, ThreadPoolExecutor(8) as pool:
        reads = [pool.submit(read, server.urls(version)[0], version) for read in clients for version in VERSIONS]
        for read in reads:
            assert_same(read.result(), DATA)


@each_version
def test_it_is_valid_and_has_a_pyramid_of_means(server, version):
    models = pytest.importorskip(f"ome_zarr_models.v0{version[-1]}")
    group = zarr.open_group(server.urls(version)[0], mode="r")
    models.Image.from_zarr(group)
    levels = ome_of(group)["multiscales"][0]["datasets"]
    assert sorted(group.array_keys()) == [level["path"] for level in levels]
    assert max(group[levels[-1]["path"]].shape) <= 64
    assert np.abs(group["1"][...] - DATA.reshape(2, 12, 35, 2, 550, 2).mean(axis=(3, 5))).max() <= 0.5
    assert np.abs(group["2"][..., :17, :] - DATA[:, :, :68].reshape(2, 12, 17, 4, 275, 4).mean(axis=(3, 5))).max() <= 1
    assert [change[change["type"]] for change in levels[1]["coordinateTransformations"]] == [
        [1, 8, 1, 1],
        [0, 0, 0.25, 0.25],
    ]
    windows = [channel["window"]["end"] for channel in ome_of(group)["omero"]["channels"]]
    np.testing.assert_allclose(windows, DATA.max(axis=(1, 2, 3)), rtol=0.1)


@pytest.mark.parametrize("dtype", ["bool", "int8", ">i4", "uint64", "float16", "float32", "complex64"])
def test_every_type_comes_through(dtype):
    data = (noise((3, 70)) * 100 // 30).astype(dtype)
    with serve(data) as server:
        for version in VERSIONS:
            group = zarr.open_group(server.urls(version)[0], mode="r")
            np.testing.assert_array_equal(group["0"][...], data)
            assert group["0"].dtype == data.dtype.newbyteorder("=")


def test_a_damaged_chunk_is_an_error_in_every_client(store, tmp_path, clients):
    voxkit.compress(store, damaged := tmp_path / "a.zarr")
    first, *_, last = sorted(path for path in (damaged / "0/c").rglob("*") if path.is_file())
    last.unlink()
    first.write_bytes(first.read_bytes()[:-40] + bytes(40))
    with serve(damaged) as server, pytest.warns(voxkit.VoxkitWarning, match="is damaged"):
        count = int(last.name) + 1
        answers = [ask(f"{server.url}/0/c/1/0/0/{x}") for x in range(count + 1)]
        assert [answer.status for answer in answers] == [500, *[200] * (count - 2), 500, 404]
        assert (b"is damaged" in answers[0].body, answers[0].headers["Access-Control-Allow-Origin"]) == (True, "*")
        assert ask(f"{server.url}/4/c/0/0/0/0").status == 500
        for read in clients[:3]:
            with pytest.raises(Exception, match=r"Internal Server Error|UNAVAILABLE"):
                read(server.url, "0.5")


class Counted:
    shape, dtype, chunks = (2, 64, 256, 256), np.dtype("u1"), (2, 8, 256, 256)

    def __init__(self):
        self.reads = []

    def __getitem__(self, box):
        self.reads.append(box[1].start)
        return np.zeros([part.stop - part.start for part in box], self.dtype)


@pytest.mark.parametrize(("memory", "second_pass"), [("100MB", 0), ("4MB", 8)])
def test_a_chunk_is_decoded_once_and_the_cache_is_bounded(memory, second_pass):
    with serve(array := Counted(), memory=memory) as server:
        level = zarr.open_array(f"{server.url}/0", mode="r")
        array.reads.clear()
        assert ask(f"{server.url}/0/c/0/0/0/0", "HEAD").headers["Content-Length"] == str(np.prod(level.chunks))
        assert not array.reads
        level[...]
        assert sorted(array.reads) == list(range(0, 64, 8))
        level[...]
        assert max(0, second_pass - 3) <= len(array.reads) - 8 <= second_pass


def test_only_the_named_volumes_are_served_and_only_for_reading(server, store):
    origin, secret = server.url.rsplit("/", 3)[:2]
    assert origin.startswith("http://127.0.0.1:") and len(secret) == 32
    with serve(store) as other:
        assert secret not in other.url
    for path in ("/", "/0.5/my_cells.ome.zarr/zarr.json", f"/{secret[:-1]}/0.5/my_cells.ome.zarr/zarr.json", "/%C3%A9"):
        answer = ask(origin + path)
        assert (answer.status, answer.headers["Access-Control-Allow-Origin"]) == (404, None)
    for path in (
        "../zarr.json",
        "0/../zarr.json",
        "%2e%2e/",
        ".zattrs",
        "0/c/0/0/0",
        "0/c/0/0/0/-1",
        "0/c/2/0/0/0",
        "99",
    ):
        assert ask(f"{server.url}/{path}").status == 404, path
    assert {ask(f"{server.url}/0/c/0/0/0/0", method).status for method in ("PUT", "POST", "DELETE")} == {405}


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:9", 200),
        ("[::1]:80", 200),
        ("example.org", 403),
        ("localhost.example.org", 403),
        ("a@localhost", 403),
        ("", 403),
    ],
)
def test_the_host_header_is_checked(server, host, status):
    assert ask(f"{server.url}/zarr.json", Host=host).status == status


def test_an_open_server_answers_to_numbers_and_to_its_own_name():
    address = ServerAddress("0.0.0.0", "0.0.0.0", 80)  # nothing listens
    names = ("192.0.2.1:80", socket.gethostname(), "example.org")
    assert ([address.answers_to(name) for name in names], address.is_local) == ([True, True, False], False)
    assert not ServerAddress("127.0.0.1", "127.0.0.1", 80).answers_to(names[0])


def test_browsers_get_cors_and_ranges(server):
    chunk = f"{server.url}/0/c/0/0/0/0"
    preflight = ask(chunk, "OPTIONS", Origin="https://example.org", **{"Access-Control-Request-Headers": "range"})
    assert (preflight.status, preflight.headers["Access-Control-Allow-Headers"]) == (200, "*")
    whole, part, tail, past = (ask(chunk, Range=f"bytes={span}") for span in ("a", "10-19", "-4", "999999999-"))
    assert [answer.status for answer in (whole, part, tail, past)] == [200, 206, 206, 416]
    assert (part.body, tail.body) == (whole.body[10:20], whole.body[-4:])
    assert part.headers["Content-Range"] == f"bytes 10-19/{len(whole.body)}"
    for answer in (preflight, whole, past, ask(f"{server.url}/.zattrs"), ask(server.url)):
        assert answer.headers["Access-Control-Allow-Origin"] == "*"


def test_every_volume_of_a_file_and_of_an_archive_is_served(tmp_path):
    scenes = [blobs((5, 20, 30), seed=1), blobs((6, 20, 20), seed=2)]
    (study := tmp_path / "study").mkdir()
    with tifffile.TiffWriter(study / "a.ome.tif") as file:
        for scene in scenes:
            file.write(scene, metadata={"axes": "ZYX"})
    voxkit.archive(study, tmp_path / "a.voxkit")
    with serve(study / "a.ome.tif", tmp_path / "a.voxkit") as server:
        assert len(set(server.urls())) == 4
        for url, scene in zip(server.urls(), scenes * 2, strict=True):
            assert_same(read_with_zarr(url, "0.5"), scene)


CELLS = (np.arange(140) // 9 % 2 * 100 + np.zeros((2, 4, 6, 1))).astype("u2")


@pytest.fixture
def labelled(tmp_path):
    voxkit.decompress(voxkit.open(blobs(CELLS.shape), axes="tzyx", spacing=(4, 1, 1)), path := tmp_path / "a.zarr")
    zarr.create_group(path / "labels", attributes={"ome": {"version": "0.5", "labels": ["cells"]}})
    voxkit.decompress(voxkit.open(CELLS, axes="tzyx", spacing=(4, 1, 1)), tmp_path / "cells.zarr")
    (tmp_path / "cells.zarr").rename(path / "labels/cells")
    return path


@each_version
def test_labels_are_served_with_their_image(labelled, version):
    with serve(labelled) as server:
        image = zarr.open_group(server.urls(version)[0], mode="r")
        assert ome_of(image["labels"])["labels"] == ["cells"]
        cells = image["labels/cells"]
        pytest.importorskip(f"ome_zarr_models.v0{version[-1]}").ImageLabel.from_zarr(cells)
        assert ome_of(cells)["multiscales"] == ome_of(image)["multiscales"]
        assert_same(cells["0"][...], CELLS)
        assert np.unique(cells["2"][...]).tolist() == [0, 100]


def test_a_view_is_served_with_its_part_of_the_labels(labelled):
    with voxkit.open(labelled, time=1, region="x=5:") as view:
        with serve(view) as server:
            assert_same(read_with_zarr(f"{server.url}/labels/cells", "0.5"), CELLS[1, ..., 5:])
        assert view[0].shape == (6, 135)  # the caller's volume stays open
    with voxkit.open(labelled, resample=2) as other, pytest.warns(voxkit.VoxkitWarning, match="without labels/cells"):
        serve(other).close()


@each_version
def test_a_plate_stays_a_plate(labelled, tmp_path, version):
    wells = [{"path": "A/1", "rowIndex": 0, "columnIndex": 0}]
    layout = {"rows": [{"name": "A"}], "columns": [{"name": "1"}], "wells": wells, "version": "0.5"}
    plate = zarr.create_group(tmp_path / "plate.zarr", attributes={"ome": {"version": "0.5", "plate": layout}})
    plate.create_group("A/1", attributes={"ome": {"version": "0.5", "well": {"images": [{"path": "0"}]}}})
    labelled.rename(tmp_path / "plate.zarr/A/1/0")
    voxkit.compress(tmp_path / "plate.zarr", tmp_path / "store.zarr")
    with voxkit.open(tmp_path / "store.zarr", select="A/1/0") as field, serve(field) as server:
        assert "coding" in voxkit.info(field)  # the store itself, with its checksums
        assert_same(read_with_zarr(f"{server.url}/labels/cells", "0.5"), CELLS)
    with serve(tmp_path / "store.zarr") as server:
        (url,) = server.urls(version)
        assert_same(read_with_zarr(f"{url}/A/1/0/labels/cells", version), CELLS)
        assert_same(read_with_zarr(f"{url}/A/1/0", version), blobs(CELLS.shape))
        group = zarr.open_group(url, mode="r")
        assert (list(group), list(group["A"])) == (["A"], ["1"])
        pytest.importorskip(f"ome_zarr_models.v0{version[-1]}").HCS.from_zarr(group)


def test_a_stored_pyramid_is_used_unless_it_holds_means_of_labels(tmp_path):
    voxkit.compress(CELLS[0], tmp_path / "a.zarr", pyramid=True)
    stored = zarr.open_array(tmp_path / "a.zarr/1", mode="r")[...]
    with serve(tmp_path / "a.zarr", labels=True) as server:
        assert (
            np.unique(zarr.open_array(f"{server.url}/1", mode="r")).tolist() == [0, 100] != np.unique(stored).tolist()
        )
    (tmp_path / "a.zarr/0/c/0/0/0").unlink()
    with serve(tmp_path / "a.zarr") as server:
        assert_same(zarr.open_array(f"{server.url}/1", mode="r")[...], stored)


def test_a_refusal_gets_one_line_and_leaves_nothing_running(server, store, run):
    before, port = {t for t in threading.enumerate() if t.name == "voxkit-serve"}, urlsplit(server.url).port
    for flags, status, words in [
        (["--port", port], 1, f"port {port} of 127.0.0.1 is in use; give another --port"),
        (["--port", 70000], 2, "--port cannot be 70000"),
        ([store.with_name("missing.tif")], 1, "missing.tif does not exist"),
    ]:
        outcome = run("serve", store, *flags)
        assert (outcome.status, outcome.out, outcome.err.count("\n")) == (status, "", 1)
        assert words in outcome.err
    assert {thread for thread in threading.enumerate() if thread.name == "voxkit-serve"} == before


def test_closing_frees_the_port():
    with serve(DATA[0, 0]) as server:
        assert ask(f"{server.url}/zarr.json").status == 200
    server.close()
    with serve(DATA[0, 0], port=urlsplit(server.url).port):
        assert ask(f"{server.url}/zarr.json").status == 404


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGTERM")
def test_the_command_prints_its_urls_and_stops_when_told(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", DATA[0, 0])
    command = [sys.executable, "-m", "voxkit", "serve", tmp_path / "a.tif", "--region", "x=:9"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            _, new, old = (process.stdout.readline().split()[-1] for _ in range(3))
            assert_same(read_with_zarr(new, "0.5"), DATA[0, 0, :, :9])
            assert json.loads(ask(f"{old}/.zgroup").body) == {"zarr_format": 2}
        finally:
            process.send_signal(signal.SIGTERM)
        out, err = process.stdout.read(), process.stderr.read()
    assert (process.returncode, err) == (130, "")
    assert all(tool in out for tool in ("Fiji", "napari", "Neuroglancer"))
