import json

import h5py
import numpy as np
import pytest
from samples import assert_same, blobs, noise

import voxkit

DATA = blobs((40, 40, 720)) + 1  # three bricks of 2×2×8, 2×2×8 and 2×2×7 cubes; no voxel is 0
SMALL = DATA[:4, :6, :40]


@pytest.fixture
def store(tmp_path):
    voxkit.compress(voxkit.open(DATA, spacing=(2, 1, 1)), tmp_path / "a.zarr")
    return tmp_path / "a.zarr"


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 1 << at % 8
    path.write_bytes(data)


def salvage(store, words="are 0 in", expected=DATA):
    """The lost voxels, after checking that exactly those reported are 0 and all others right."""
    with pytest.warns(voxkit.VoxkitWarning, match=words):
        done = voxkit.decompress(store, store.with_name("saved.npy"), salvage=True, overwrite=True)
    lost = np.zeros(DATA.shape, bool)
    for region in done.lost:
        lost[region] = True
    assert_same(np.load(store.with_name("saved.npy")), np.where(lost, 0, expected))
    assert list(done.lost) == voxkit.verify(store).lost
    return lost


@pytest.mark.parametrize("name", ["a.zarr", "a.h5"])
def test_no_flipped_bit_gives_wrong_voxels(tmp_path, name):
    voxkit.compress(voxkit.open(SMALL, spacing=(2, 1, 1)), store := tmp_path / name)
    refused = 0
    for file in [store] if store.is_file() else [path for path in store.rglob("*") if path.is_file()]:
        for at in range(0, file.stat().st_size, 13):
            flip(file, at)
            try:
                with voxkit.open(store) as volume:
                    assert volume.spacing == {"z": 2, "y": 1, "x": 1}
                    assert_same(volume, SMALL)
                text = file.read_bytes()  # HDF5 has bytes that only other programs read, and viewers may edit omero
                assert name == "a.h5" or text.rfind(b"}]}]") < at < text.index(b'"voxkit":')
            except voxkit.VoxkitError:
                refused += 1
            flip(file, at)
    assert refused > 150


def test_verify_lists_every_damaged_cube_and_salvage_keeps_the_rest(store, run):
    bricks = store / "0/c/0/0"
    flip(bricks / "0", -1)
    flip(bricks / "0", (bricks / "0").stat().st_size // 2)
    (bricks / "2").unlink()
    outcome = run("verify", store, "--quiet")
    assert (outcome.status, outcome.err.count("fails its checksum")) == (1, 2)
    assert "z 32:40, y 32:40, x 224:256: a cube" in outcome.err
    assert "z 0:40, y 0:40, x 512:720: its brick 0/c/0/0/2 is missing" in outcome.err
    assert salvage(store).sum() == 8 * 8 * 32 + 32**3 + 40 * 40 * 208
    assert run("decompress", store, store.with_name("b.tif")).status == 1
    assert not store.with_name("b.tif").exists()


@pytest.mark.filterwarnings("default::voxkit.VoxkitWarning")
def test_salvaging_fails_the_command_only_if_something_is_lost(store, run):
    assert run("decompress", store, store.with_name("b.tif"), "--salvage").status == 0
    flip(store / "0/c/0/0/1", 20)
    outcome = run("decompress", store, store.with_name("c.tif"), "--salvage", "--quiet")
    assert (outcome.status, "x 256:512" in outcome.err) == (1, True)
    assert store.with_name("c.tif").exists()


def test_swapped_bricks_are_named(store):
    first, second = store / "0/c/0/0/0", store / "0/c/0/0/1"
    data = first.read_bytes()
    first.write_bytes(second.read_bytes())
    second.write_bytes(data)
    with pytest.raises(voxkit.DamageError, match="x 256:512: its brick belongs to another place"):
        voxkit.open(store)[0, 0, 300]
    assert salvage(store).sum() == 40 * 40 * 512


@pytest.mark.parametrize("name", ["a.zarr", "a.h5"])
def test_a_truncated_store_keeps_its_first_cubes(tmp_path, name):
    voxkit.compress(DATA, store := tmp_path / name)
    file = store if store.is_file() else store / "0/c/0/0/2"
    file.write_bytes(file.read_bytes()[:-5000])
    with pytest.raises(voxkit.DamageError, match="cut short"), voxkit.open(store) as volume:
        np.asarray(volume)
    lost = salvage(store)
    assert lost[-1, -1, -1]
    assert not lost[:32].any()


@pytest.mark.filterwarnings("ignore:.npy cannot tell")
def test_a_lossy_store_is_salvaged_as_it_decoded(tmp_path):
    voxkit.compress(DATA, store := tmp_path / "a.zarr", max_error=3)
    before = np.asarray(voxkit.open(store))
    flip(store / "0/c/0/0/0", -1)
    assert salvage(store, expected=before).sum() == 8 * 8 * 32


@pytest.mark.parametrize("name", ["0/heads.crc32", "0/zarr.json"])
def test_a_lost_file_of_metadata_loses_no_voxel(store, name):
    (store / name).unlink()
    with pytest.raises(voxkit.DamageError):
        voxkit.open(store)
    assert not salvage(store, "lost no voxel").any()
    with pytest.warns(voxkit.VoxkitWarning):
        voxkit.decompress(store, store.with_name("b.tif"), salvage=True)
    with voxkit.open(store.with_name("b.tif")) as saved:
        assert saved.spacing["z"] == 2


def test_edited_spacing_is_not_salvaged(store):
    document = store / "zarr.json"
    document.write_text(document.read_text().replace('"z":2.0', '"z":3.0'))
    with pytest.warns(voxkit.VoxkitWarning, match="check the spacing"):
        voxkit.decompress(store, store.with_name("b.tif"), salvage=True)
    with voxkit.open(store.with_name("b.tif")) as saved:
        assert saved.spacing["z"] == 1
        assert_same(saved, DATA)


def test_damage_to_a_coarse_level_is_listed(tmp_path):
    voxkit.compress(DATA, store := tmp_path / "a.zarr", pyramid=True)
    (store / "2/c/0/0/0").unlink()
    verdict = voxkit.verify(store, DATA)
    assert (len(verdict.problems), "of level 2" in verdict.problems[0], verdict.lost) == (1, True, [])


def test_standard_chunks_are_verified_and_salvaged(tmp_path):
    for name in ("a.zarr", "a.h5"):
        voxkit.compress(DATA, tmp_path / name, codec="zstd")
        assert not voxkit.verify(tmp_path / name, DATA).problems
    flip(tmp_path / "a.zarr/0/c/0/0/0", 999)
    assert salvage(tmp_path / "a.zarr").sum() == 40 * 40 * 64  # one chunk of the shard
    with h5py.File(tmp_path / "a.h5") as file:
        at = file["volume"].id.get_chunk_info(0).byte_offset
    flip(tmp_path / "a.h5", at + 999)
    with pytest.raises(voxkit.DamageError, match="z 3:4"), voxkit.open(tmp_path / "a.h5") as volume:
        volume[3]
    assert salvage(tmp_path / "a.h5").sum() == 32 * 40 * 128


def test_differences_from_the_original_are_all_listed(store):
    other = DATA + (noise(DATA.shape) < 1e-4).astype("u2")
    counts = [int(line.split(" in ")[-1].split()[0]) for line in voxkit.verify(store, other).problems]
    assert (len(counts), sum(counts)) == (3, np.count_nonzero(other != DATA))


def test_a_newer_version_says_to_upgrade(store, run):
    document = json.loads((store / "zarr.json").read_text())
    document["attributes"]["voxkit"]["version"] = 99
    (store / "zarr.json").write_text(json.dumps(document))
    for command in (["info", store], ["verify", store], ["decompress", store, store.with_name("b.tif"), "--salvage"]):
        outcome = run(*command)
        assert (outcome.status, "upgrade voxkit" in outcome.err) == (1, True)
