"""Absurd claims are refused before anything is allocated for them, and nothing is unpickled."""

import dataclasses
import json
import pickle
import re
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from fuzzing.bricks import SEEDS, Parts
from fuzzing.targets import DescriptionTarget, MetaImageTarget, blob

import voxkit
from voxkit.codecs.brick import Brick
from voxkit.registration.shift_file import read_shifts
from voxkit.rendering.scene.scene_file import read_scene
from voxkit.store.container import HDF5_NOTE


def assert_refused_at_once(call, cause):
    """The first call may import and compile."""
    with pytest.raises(voxkit.VoxkitError, match=cause):
        call()
    tracemalloc.start()
    try:
        with pytest.raises(voxkit.VoxkitError):
            call()
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def seed(name):
    return Parts.of((SEEDS / f"{name}.0.vxb").read_bytes())


@pytest.mark.parametrize(
    ("codec", "shape", "cube", "cause"),
    [
        ("predict", [1, 1, 512, 512, 513], [32, 32, 32], "limit of 134217728 voxels"),
        ("predict", [1, 1, 512, 512, 512], [1, 1, 1], "ends too early"),
        ("predict", [1, 5, 4, 6, 7], [4, 6, 7], "impossible shape"),
        ("predict", [2**40, 1, 4, 6, 7], [4, 6, 7], "out of range"),
        ("predict", [1, 1, 512, 512, 512], [512, 512, 512], "cube size"),
        ("wavelet", [1, 1, 512, 512, 512], [512, 512, 512], "cannot be"),
        ("ezw", [1, 1, 2, 8192, 8192], [1, 8192, 8192], "slices of 8192×8192"),
    ],
)
def test_brick(codec, shape, cube, cause):
    data = dataclasses.replace(seed(codec), shape=shape, cube=cube).packed()
    assert_refused_at_once(lambda: Brick.from_bytes(data).decoder, cause)


@pytest.mark.parametrize(
    ("shape", "brick", "count", "cause"),
    [
        ([1, 1, 2**20, 2**20, 2**20], [1, 1, 4, 6, 7], 1, "impossible shape"),
        ([1, 1, 1024, 1024, 1024], [1, 1, 1024, 1024, 1024], 1, "impossible shape"),
        ([0, 1, 2**40, 2**40, 2**40], [1, 1, 4, 6, 7], 0, "impossible shape"),
        ([500, 1, 512, 512, 512], [1, 1, 512, 512, 512], 500, "its bricks do not have"),
    ],
)
def test_byte_string(shape, brick, count, cause):
    data = seed("rice").packed()
    forged = blob([1, 31, 2, *shape, *brick], [(data, Brick.from_bytes(data).checksum)] * count)
    assert_refused_at_once(lambda: voxkit.decode(forged), cause)


@pytest.mark.parametrize(
    "level",
    [
        {"shape": [1, 3, 2**20, 2**20, 2**20]},
        {"shape": [1, 3, 2**15, 2**15, 2**15], "brick": [1, 3, 2**15, 2**15, 2**15]},
        {"brick": [1, 3, 0, 5, 6]},
        {"factors": [1, 1, 2**62, 1, 1]},
    ],
)
def test_description(level, tmp_path):
    target = DescriptionTarget(tmp_path)
    own = target.descriptions[0]
    forged = target.sealed(own | {"levels": [own["levels"][0] | level]})
    assert_refused_at_once(lambda: target.read(forged), "impossible")


def test_hdf5_description_that_is_not_there(tmp_path):
    with h5py.File(path := tmp_path / "forged.h5", "w") as file:
        file.attrs["note"] = np.bytes_(HDF5_NOTE)
        file.create_dataset("voxkit/description", (2**40,), np.uint8, chunks=(1024,))
    assert_refused_at_once(lambda: voxkit.open(path), "claims more bytes")


@pytest.mark.parametrize("header", MetaImageTarget.seeds[:3], ids=["plain", "compressed", "detached"])
def test_metaimage(header, tmp_path):
    forged = header.replace(b"3 2 2", b"60000 60000 60000")
    assert_refused_at_once(lambda: MetaImageTarget(tmp_path).read(forged), "truncated")


@pytest.mark.parametrize(
    "scene",
    [
        {"size": [16385, 1]},
        {"size": [16384, 8193]},
        {"size": [8192, 8192], "look": {"supersample": 2}},
        {"frames": 100_001},
        {"orbit": 100_001},
        {"keyframes": [{"frame": 100_000}]},
        {"keyframes": [{"frame": frame} for frame in range(2001)]},
    ],
)
def test_scene(scene, tmp_path):
    (path := tmp_path / "scene.json").write_text(json.dumps(scene))
    assert_refused_at_once(lambda: read_scene(path), "cannot be")


@pytest.mark.parametrize("options", [{"size": (10**6, 10**6)}, {"orbit": 10**9}])
def test_frames_asked_for_directly(options, tmp_path):
    volume = np.ones((4, 4, 4), np.uint8)
    assert_refused_at_once(lambda: voxkit.render(volume, tmp_path / "movie.gif", **options), "cannot be")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("read", [read_scene, lambda path: read_shifts(path, 100)], ids=["scene", "shifts"])
def test_a_volume_given_in_place_of_a_text_file(read, tmp_path):
    with (path := tmp_path / "large").open("wb") as file:
        file.truncate(1 << 28)
    assert_refused_at_once(lambda: read(path), "large(r than| for)")


class _Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def _pickled_zarr(path, trap):
    form = {"zarr_format": 2, "shape": [2, 2], "chunks": [2, 2], "dtype": "|u1", "order": "C", "fill_value": 0}
    path.mkdir()
    (path / ".zarray").write_text(json.dumps(form | {"compressor": {"id": "pickle"}, "filters": None}))
    (path / "0.0").write_bytes(pickle.dumps(trap))


_PICKLERS = {
    "objects.npy": lambda path, trap: np.save(path, np.full((2, 2), trap)),
    "pickle.npy": lambda path, trap: path.write_bytes(pickle.dumps(trap)),
    "pickle.zarr": _pickled_zarr,
}


@pytest.mark.parametrize("name", _PICKLERS)
def test_nothing_is_unpickled(name, tmp_path):
    _PICKLERS[name](tmp_path / name, _Trap(sprung := tmp_path / "sprung"))
    with pytest.raises(voxkit.VoxkitError):
        np.asarray(voxkit.open(tmp_path / name))
    assert not sprung.exists()


def test_no_module_loads_pickles():
    root = Path(__file__).parents[2]
    sources = [path for folder in ("src", "cli", "datasets") for path in (root / folder).rglob("*.py")]
    loading = re.compile(r"(import|from) (cloud)?(pickle|marshal|shelve)|allow_pickle=True")
    assert len(sources) > 100
    own = {"disk_dict.py", "disk_cache.py"}  # a private temporary file, and numba's kernels: never a user's data
    assert {path.name for path in sources if loading.search(path.read_text(encoding="utf-8"))} <= own
