"""Intact data of a newer voxkit is refused as such. It is never called damaged, and never salvaged.

The stores are forged by the format pages, with checksums worked out here.
"""

import json
import struct
import zlib

import h5py
import numpy as np
import pytest
import zarr
from samples import assert_same, blobs

import voxkit

DATA = blobs((8, 40, 40))


def checksum(value):
    return zlib.crc32(json.dumps(value, sort_keys=True, separators=(",", ":")).encode())


def forge(store, own=lambda _: None, array=lambda _: None, sealed=True):
    """Change the description or the array's document. Unless `sealed`, the checksum stays as it was."""
    if store.suffix == ".h5":
        with h5py.File(store, "r+") as file:
            fields = json.loads(file["voxkit/description"][...].tobytes())
            before = fields.pop("checksum")
            own(fields)
            fields["checksum"] = checksum(fields) if sealed else before
            del file["voxkit/description"]
            file["voxkit/description"] = np.frombuffer(json.dumps(fields).encode(), np.uint8)
        return
    group, document = (json.loads((store / name).read_text()) for name in ("zarr.json", "0/zarr.json"))
    fields = group["attributes"]["voxkit"]
    before = fields.pop("checksum")
    own(fields)
    array(document)
    fields["checksum"] = checksum([group["attributes"]["ome"], fields, [document]]) if sealed else before
    (store / "zarr.json").write_text(json.dumps(group))
    (store / "0/zarr.json").write_text(json.dumps(document))


def forge_brick(store, at, value):
    data = bytearray((store / "0/c/0/0/0").read_bytes())
    data[at], end = value, 8 + struct.unpack_from("<I", data, 4)[0]
    data[end : end + 4] = head = struct.pack("<I", zlib.crc32(data[:end]))
    (store / "0/c/0/0/0").write_bytes(data)
    (store / "0/heads.crc32").write_bytes(head)
    forge(store, lambda own: own["levels"][0].update(heads=zlib.crc32(head)))


def assert_needs_newer(store, run):
    rescued = store.parent / "rescued.tif"
    for command in (["verify", store], ["decompress", store, rescued], ["decompress", store, rescued, "--salvage"]):
        status, _, message = run(*command, "--quiet")
        assert (status, message.count("\n")) == (1, 1)
        assert "newer voxkit" in message and store.name in message and "damaged" not in message
        assert not rescued.exists()
    with pytest.raises(voxkit.UnsupportedFormatError), voxkit.open(store) as volume:
        np.asarray(volume)
    assert not issubclass(voxkit.UnsupportedFormatError, voxkit.DamageError)


@pytest.fixture(params=["a.zarr", "a.h5"])
def store(request, tmp_path):
    voxkit.compress(DATA, tmp_path / request.param)
    return tmp_path / request.param


@pytest.mark.parametrize(("at", "value"), [(3, 2), (8, 99), (9, 40)], ids=["version", "codec", "dtype"])
def test_a_newer_brick(tmp_path, run, at, value):
    voxkit.compress(DATA, store := tmp_path / "a.zarr")
    forge_brick(store, at, value)
    assert_needs_newer(store, run)
    with pytest.raises(voxkit.UnsupportedFormatError):
        zarr.open_array(store / "0", mode="r")[:]


@pytest.mark.parametrize("change", [{"version": 99}, {"required": ["teleport"]}, {"dtype": "bfloat16"}], ids=str)
def test_a_newer_description(store, run, change):
    forge(store, lambda own: own.update(change))
    assert_needs_newer(store, run)


def test_a_required_feature_that_fails_the_checksum_is_damage(store):
    forge(store, lambda own: own.update(required=["teleport"]), sealed=False)
    with pytest.raises(voxkit.DamageError):
        voxkit.open(store)
    assert voxkit.verify(store).problems


@pytest.mark.parametrize("change", [{"storage_transformers": [{"name": "x"}]}, {"chunk_key_encoding": {"name": "v2"}}])
def test_a_newer_array(tmp_path, run, change):
    voxkit.compress(DATA, store := tmp_path / "a.zarr")
    forge(store, array=lambda document: document.update(change))
    assert_needs_newer(store, run)


def test_optional_keys_are_ignored_and_metadata_is_kept(store):
    def add(own):
        own["hint"], own["metadata"]["stain"], own["coding"]["weights"] = 1, {"name": "Nissl"}, [1, 2]

    forge(store, add, lambda document: document.update(hint={"must_understand": False}))
    assert voxkit.verify(store, DATA).problems == []
    voxkit.decompress(store, store.parent / "b.tif")
    voxkit.compress(store.parent / "b.tif", again := store.parent / "b.zarr")
    assert json.loads((again / "zarr.json").read_text())["attributes"]["voxkit"]["metadata"]["stain"] == {
        "name": "Nissl"
    }
    assert_same(voxkit.open(again), DATA)


def test_a_newer_byte_string():
    blob = bytearray(voxkit.encode(DATA))
    end = blob.index(b"VXB") - 4
    blob[5] = 99  # the dtype
    with pytest.raises(voxkit.DamageError):
        voxkit.decode(blob)
    blob[end : end + 4] = struct.pack("<I", zlib.crc32(blob[:end]))
    with pytest.raises(voxkit.UnsupportedFormatError):
        voxkit.decode(blob)


def description(store):
    if store.suffix == ".h5":
        with h5py.File(store) as file:
            return json.loads(file["voxkit/description"][...].tobytes())
    return json.loads((store / "zarr.json").read_text())["attributes"]["voxkit"]


@pytest.mark.parametrize(
    ("options", "version"),
    [
        ({}, 1),
        ({"max_error": 0.5}, 1),  # loses nothing of integers
        ({"max_error": 8}, 2),
        ({"noise_error": 1}, 2),
    ],
    ids=str,
)
def test_a_store_declares_the_newer_codecs_that_its_bricks_have(tmp_path, options, version):
    for name in ("a.zarr", "a.h5"):
        voxkit.compress(DATA, tmp_path / name, **options)
    number = (tmp_path / "a.zarr/0/c/0/0/0").read_bytes()[8]
    for own in map(description, (tmp_path / "a.zarr", tmp_path / "a.h5")):
        assert (own["version"], own.get("required")) == (version, [f"codec{number}"] if version > 1 else None)
    assert voxkit.encode(DATA, **options)[3] == version


def test_a_cut_that_keeps_bricks_whole_declares_them(tmp_path):
    voxkit.compress(DATA, tmp_path / "a.zarr", codec="wavelet", max_error=8)
    with pytest.warns(voxkit.VoxkitWarning, match="reached"):
        voxkit.compress(tmp_path / "a.zarr", tmp_path / "b.zarr", bpv=15)
    assert description(tmp_path / "b.zarr")["required"] == description(tmp_path / "a.zarr")["required"] == ["codec8"]


def test_a_camera_needs_version_2_even_without_loss(tmp_path):
    voxkit.compress(np.zeros((4, 8, 8), "u2"), tmp_path / "a.zarr", noise_error=1, camera=(2, 100))
    assert description(tmp_path / "a.zarr")["version"] == 2
