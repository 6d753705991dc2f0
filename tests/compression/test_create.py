"""`voxkit.create`, held against a numpy array that gets the same writes, and against `compress`."""

import json
import pickle
import subprocess
import sys
import threading
import warnings

import dask.array
import numpy as np
import pytest
import zarr
from crashing import contents
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from ome_zarr_models.v05.image import Image
from samples import assert_same, blobs, noise

import voxkit
from voxkit.api.open import opened
from voxkit.compression import brick_coder, incremental

DATA = blobs((3, 2, 20, 24, 70))
STACK = DATA[0, 0]
pytestmark = pytest.mark.filterwarnings("ignore:.*(was never written|is unfinished)")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.ome.zarr"


@pytest.fixture
def small_bricks(monkeypatch):
    def shape(planned, _):
        return tuple(map(min, planned, (1, 2, 8, 16, 32)))

    monkeypatch.setattr(incremental, "brick_shape", shape)
    monkeypatch.setattr("voxkit.compression.pipeline.brick_shape", shape)


def levels(path):
    with opened(path) as store:
        return [np.asarray(voxkit.Volume(level)) for level in store.pyramid()]


def bricks(path):
    return {name: data for name, data in contents(path).items() if "/c/" in name}


def own(path):
    return json.loads((path / "zarr.json").read_text())["attributes"]["voxkit"]


def test_a_time_lapse_becomes_an_ordinary_store(path):
    spacing = {"t": 30, "z": 2, "y": 0.5, "x": 0.5}
    meta = {"axes": "tczyx", "spacing": spacing, "unit": "um", "channels": ["DAPI", "GFP"]}
    with voxkit.create(path, shape=(0, *DATA.shape[1:]), dtype="uint16", pyramid=True, **meta) as out:
        out.append(DATA[0])
        out.append(DATA[1:].astype(">u2"))
        assert (out.shape, out.unwritten) == (DATA.shape, [])
    assert [file.name for file in path.parent.iterdir()] == [path.name]
    assert sorted(file.name for file in path.iterdir()) == ["0", "1", "zarr.json"]
    assert own(path)["version"] == 1 and "required" not in own(path)
    assert voxkit.verify(path, DATA).problems == []
    with voxkit.open(path) as volume:
        assert (volume.spacing, volume.units["x"], volume.channels[1].name) == (spacing, "micrometer", "GFP")
    assert_same(zarr.open(path / "0", mode="r")[...], DATA)
    window = Image.from_zarr(zarr.open_group(path, mode="r")).ome_attributes.omero["channels"][0]["window"]
    assert DATA.max() / 2 < window["end"] <= DATA.max()
    voxkit.compress(path, path.with_name("b.h5"))


@pytest.mark.parametrize("options", [{"effort": "fast", "max_error": 9}, {"codec": "predict", "labels": True}], ids=str)
def test_the_bricks_are_those_of_compress_however_they_came(path, small_bricks, options):
    options, data = options | {"pyramid": True}, DATA[0, :, :, :16]
    voxkit.compress(data, whole := path.with_name("whole.zarr"), **options)
    with voxkit.create(path, shape=(2, 0, 16, 70), dtype="u2", workers=2, **options) as out:
        for z in range(20):
            out.append(data[:, z])
            if z in (0, 8, 10):
                out.flush()
    with opened(path) as ours, opened(whole) as theirs:
        assert ours.coding == theirs.coding
    assert_same(levels(path)[1], levels(whole)[1])
    assert bricks(path) == bricks(whole)


def test_planes_fill_time_points_also_across_a_resume(path):
    planes = [DATA[t, :, z] for t in range(3) for z in range(20)]
    with voxkit.create(path, shape=(0, *DATA.shape[1:]), dtype="u2") as out:
        for plane in planes[:25]:
            out.append(plane)
        with pytest.raises(voxkit.UsageError, match="only 5 of the 20 planes"):
            out.append(DATA[2])
    with voxkit.create(path, resume=True) as out:
        assert out.unwritten == [np.s_[1:2, 0:2, 5:20, 0:24, 0:70]]
        for plane in planes[25:40]:
            out.append(plane)
        out.append(DATA[2])
    assert_same(voxkit.open(path), DATA)


def test_a_pyramid_gains_levels_as_the_stack_grows(path, small_bricks):
    data = blobs((141, 4, 6))
    with voxkit.create(path, shape=(0, 4, 6), dtype="u2", effort="fast", pyramid=True) as out:
        for stop in (47, 94, 141):
            out.append(data[stop - 47 : stop])
            out.flush()
            voxkit.compress(data[:stop], whole := path.with_name(f"{stop}.zarr"), pyramid=True, effort="fast")
            for ours, theirs in zip(levels(path), levels(whole), strict=True):
                assert_same(ours, theirs)


spans = st.tuples(
    *(st.sets(st.sampled_from([0, 1, 3, min(8, size), size]), min_size=2, max_size=2) for size in (16, 4, 70))
)
steps = st.lists(spans | st.sampled_from(["flush", "resume", "append"]), min_size=4, max_size=7)


@pytest.mark.parametrize("bound", [None, 20])
@settings(max_examples=5, phases=[Phase.generate])  # shrinking would take minutes
@given(steps)
def test_any_writes_keep_the_bound_against_what_was_written(tmp_path_factory, small_bricks, bound, steps):
    path, model = tmp_path_factory.mktemp("any") / "a.zarr", np.zeros((16, 4, 70), "u2")
    options = {"dtype": "u2", "max_error": bound, "pyramid": True, "effort": "fast", "workers": 2}
    out, written = voxkit.create(path, shape=model.shape, **options), np.zeros(model.shape, bool)
    for number, step in enumerate(steps):
        if step == "flush":
            out.flush()
        elif step == "resume":
            out.close()
            out = voxkit.create(path, resume=True)
        elif step == "append":
            out[...] = model = blobs(model.shape, seed=number)
            out.append(STACK[:5, :4])
            model, written = np.concatenate([model, STACK[:5, :4]]), np.ones((len(model) + 5, 4, 70), bool)
        else:
            box = tuple(slice(*sorted(ends)) for ends in step)
            out[box] = model[box] = blobs(model[box].shape, seed=number)
            written[box] = True
    out.close()
    for region in voxkit.info(path)["unwritten"]:
        box = tuple(slice(*span) for span in region)
        assert not written[box].any() and not voxkit.open(path)[box].any()
        written[box] = True
    assert written.all()
    fine, coarse = levels(path)
    assert abs(fine.astype(int) - model).max() <= (bound or 0)
    even = len(fine) // 2 * 2
    means = fine[:even].reshape(-1, 2, 2, 2, 35, 2).mean(axis=(1, 3, 5))
    assert abs(coarse[: even // 2] - means).max() <= (bound or 0) + 0.5
    assert voxkit.verify(path, model).problems == []


def test_the_bound_holds_when_a_lossy_brick_is_added_to_and_patched(path):
    data = (noise((12, 24, 40)) * 4000).astype("u2")
    for z in range(0, 12, 3):
        with voxkit.create(path, shape=(0, 24, 40), dtype="u2", max_error=30, resume=True) as out:
            out.append(data[z : z + 3])
    assert voxkit.verify(path, data).problems == [] and not voxkit.info(path)["error_estimated"]
    with voxkit.create(path, resume=True) as out:
        out[...] = data
        for x in range(4):
            out.flush()
            out[:, :, x] = data[:, :, x] = 5000 + 17 * x
    assert 20 < voxkit.verify(path, data).largest_error <= 30


@pytest.mark.parametrize("camera", [None, (2, 100)])
def test_a_noise_bound(path, camera):
    photons = np.random.default_rng(0).poisson(np.linspace(20, 400, 70) * np.ones((20, 24, 1)))
    data = (2 * photons + 100).astype("u2")
    with voxkit.create(path, shape=data.shape, dtype="u2", noise_error=1, camera=camera) as out:
        out[...] = data
    errors = abs(voxkit.open(path)[...].astype(int) - data) / (2 * np.sqrt(photons))
    assert 0.8 < errors.max() <= (1 if camera else 1.15)
    assert voxkit.verify(path, data).problems == [] and own(path)["required"] == ["codec7"]


def test_dask_stores_chunks_that_straddle_bricks(path, small_bricks):
    with voxkit.create(path, shape=DATA.shape[1:], dtype="u2", workers=2) as out:
        dask.array.store(dask.array.from_array(DATA[0], chunks=(1, 7, 10, 25)), out, lock=False, num_workers=4)
        with pytest.raises(voxkit.UsageError, match="only by the process"):
            pickle.dumps(out)
    assert_same(voxkit.open(path), DATA[0])


def test_pieces_that_do_not_fit_in_memory_wait_on_the_disk(path, small_bricks, monkeypatch):
    monkeypatch.setattr(incremental, "_VOXELS_SHARE", 0)
    with voxkit.create(path, shape=(0, 24, 70), dtype="u2") as out:
        for plane in STACK:
            out.append(plane)
        assert len(list(path.parent.glob(".*/*.tmp"))) >= 6
    assert_same(voxkit.open(path), STACK)
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_append_waits_for_the_coder_and_copies_its_data(path, small_bricks, monkeypatch):
    go, encode, buffer = threading.Event(), brick_coder.encode_alone, np.empty((8, 16, 32), "u2")
    monkeypatch.setattr(brick_coder, "encode_alone", lambda *arguments: go.wait() and encode(*arguments))

    def feed():
        for number in range(20):
            buffer[...] = number
            out.append(buffer)

    with voxkit.create(path, shape=(0, 16, 32), dtype="u2", workers=1) as out:
        (feeder := threading.Thread(target=feed)).start()
        feeder.join(0.2)
        taken = out.shape[0] // 8
        go.set()
        feeder.join()
    assert taken <= 5
    assert voxkit.open(path)[::8, 0, 0].tolist() == list(range(20))


@pytest.mark.parametrize("finished", [False, True])
def test_never_written_is_not_lost(path, small_bricks, run, finished):
    out = voxkit.create(path, shape=STACK.shape, dtype="u2")
    out[:10] = STACK[:10]
    out.flush()
    if finished:
        with pytest.warns(voxkit.VoxkitWarning, match="never written at z 10:20, y 0:24, x 0:70"):
            out.close()
    with pytest.warns(voxkit.VoxkitWarning, match="never written"):
        volume = voxkit.open(path)
    for reader in (volume, zarr.open(path / "0", mode="r")):
        assert_same(reader[...], STACK * (np.arange(20) < 10)[:, None, None])
    verdict, facts = voxkit.verify(path), voxkit.info(path)
    assert verdict.problems == [] and "never written" in verdict.warnings[0]
    assert (facts["unwritten"], facts["finished"]) == ([[[10, 20], [0, 24], [0, 70]]], finished)
    assert "z 10:20" in run("info", path).out
    lost = (path / "0/c/1/0/0").rename(path.with_name("lost"))
    for reader in (voxkit.open(path), zarr.open(path / "0", mode="r")):
        with pytest.raises(voxkit.DamageError, match="missing"):
            reader[8]
    assert voxkit.verify(path).lost == [np.s_[8:16, 0:16, 0:32]]
    lost.rename(path / "0/c/1/0/0")
    out.close()


def test_a_damaged_brick_is_not_written_over_in_part_but_can_be_replaced(path):
    voxkit.compress(STACK, path)
    (path / "0/c/0/0/0").unlink()
    with pytest.raises(voxkit.DamageError, match="damaged at z 0:20"), voxkit.create(path, resume=True) as out:
        out[0] = 1
    with voxkit.create(path, resume=True) as out:
        out[...] = STACK
    assert voxkit.verify(path, STACK).problems == []


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda out: out.append(STACK[0, :5]), r"shape \(5, 70\); give one item of \(24, 70\)"),
        (lambda out: out.append(STACK[0, 0]), "cannot append"),
        (lambda out: out.append(3), "cannot append"),
        (lambda out: out.append(STACK[0].astype("f4")), "holds uint16, not float32"),
        (lambda out: out.__setitem__(0, STACK[0].astype("u1")), "holds uint16, not uint8"),
        (lambda out: out.__setitem__(0, -1), "no value -1"),
        (lambda out: out.__setitem__(0, 0.5), "no value 0.5"),
        (lambda out: out.__setitem__(0, STACK[0].T), r"\(70, 24\) in a region of \(24, 70\)"),
        (lambda out: out.__setitem__(20, STACK[0]), "z 20 is out of bounds"),
        (lambda out: out.__setitem__(np.s_[18:22], STACK[:4]), "z 18:22 is out of bounds"),
        (lambda out: out.__setitem__(np.s_[30:34], 1), "z 30:34 is out of bounds"),
        (lambda out: out.__setitem__(np.s_[::2], STACK[::2]), "without steps"),
        (lambda out: out.__setitem__([1, 2], STACK[:2]), "takes integers"),
        (lambda out: out.__setitem__((0, 0, 0, 0), 1), "fewer indices"),
    ],
)
def test_a_wrong_write_is_refused_and_loses_nothing(path, write, words):
    refusal = pytest.raises(voxkit.UsageError, match=f"a.ome.zarr .*{words}")
    with refusal as caught, voxkit.create(path, shape=(0, 24, 70), dtype="u2") as out:
        out.append(STACK)
        write(out)
    assert "\n" not in str(caught.value) and not voxkit.info(path)["finished"]
    assert_same(voxkit.open(path), STACK)


def test_a_slice_past_the_edge_takes_the_rest_as_in_numpy(path):
    with voxkit.create(path, shape=STACK.shape, dtype="u2") as out:
        with pytest.raises(voxkit.UsageError, match="fixed shape"):
            out.append(STACK[0])
        for z in (0, 16):
            out[z : z + 16] = STACK[z : z + 16]
        out[-1, ..., -2:] = STACK[-1, :, -2:]
    assert_same(voxkit.open(path), STACK)
    with pytest.raises(voxkit.UsageError, match="is closed"):
        out[0] = 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"shape": None}, "give its shape"),
        ({"shape": (0, 0, 4)}, "shape cannot be"),
        ({"shape": (2.0, 4)}, "shape cannot be"),
        ({"shape": (10**9,) * 3}, "cannot be as large"),
        ({"dtype": "complex64"}, "dtype cannot be"),
        ({"axes": "xyz"}, "in that order"),
        ({"axes": "yx"}, "a letter to each"),
        ({"channels": ["a", "b"]}, "as many channels"),
        ({"codec": "dct"}, "is lossy"),
        ({"dest": "a.h5"}, "local folder"),
        ({"dest": "memory://a.zarr"}, "local folder"),
    ],
    ids=str,
)
def test_a_wrong_request_leaves_nothing(tmp_path, monkeypatch, change, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(voxkit.UsageError, match=words):
        voxkit.create(**{"dest": "a.zarr", "shape": (0, 4, 4), "dtype": "u1"} | change)
    assert not list(tmp_path.iterdir())


def test_too_little_memory_or_a_folder_in_the_way_loses_nothing(path):
    voxkit.compress(STACK, path)
    (path / "journal").mkdir()
    (path / "journal/day1.txt").write_text("mine")
    before = contents(path)
    with pytest.raises(voxkit.VoxkitError, match="needs more memory"):
        voxkit.create(path, shape=(4, 0, 512, 512), dtype="f8", memory="10MB", overwrite=True)
    with pytest.raises(voxkit.VoxkitError, match="journal was not written by voxkit"):
        voxkit.create(path, resume=True)
    assert contents(path) == before


def test_a_store_is_resumed_only_as_it_was_begun(path):
    with voxkit.create(path, shape=(0, 24, 70), dtype="u2", spacing=(2, 1, 1), resume=True) as out:
        out.append(STACK)
    before = contents(path)
    changes = {
        "shape": (0, 24, 71),
        "dtype": "i2",
        "axes": "tyx",
        "spacing": (3, 1, 1),
        "max_error": 0,
        "pyramid": True,
    }
    for key, value in changes.items():
        with pytest.raises(voxkit.UsageError, match=f"another {key};"):
            voxkit.create(path, resume=True, **{key: value})
    with pytest.raises(voxkit.VoxkitError, match="exists"):
        voxkit.create(path, shape=(0, 24, 70), dtype="u2")
    assert contents(path) == before
    voxkit.compress(STACK, path, bpv=3, overwrite=True)
    with pytest.raises(voxkit.UsageError, match="nothing can be added"):
        voxkit.create(path, resume=True)


def test_a_store_of_compress_grows_and_keeps_attributes_of_others(path):
    voxkit.compress(DATA[:2], path, pyramid=True, max_error=4)
    zarr.open_group(path).attrs["who"] = zarr.open_array(path / "0").attrs["who"] = "me"
    with voxkit.create(path, resume=True) as out:
        out.append(DATA[2])
    assert voxkit.verify(path, DATA).problems == [] and len(levels(path)[1]) == 3
    assert zarr.open_group(path).attrs["who"] == zarr.open_array(path / "0").attrs["who"] == "me"
    voxkit.compress(STACK, path, overwrite=True)
    with pytest.raises(voxkit.UsageError, match="cannot grow along z"):
        voxkit.create(path, shape=(0, 24, 70), resume=True)


def test_labels_are_marked_verified_and_not_outgrown(path, run):
    with voxkit.create(mask := path.with_name("mask.zarr"), shape=STACK.shape, dtype="u1", labels=True) as out:
        out[...] = (STACK > 900).astype("u1")
    assert "image-label" in zarr.open_group(mask).attrs["ome"]
    with voxkit.create(path, shape=(0, 24, 70), dtype="u2") as out:
        out.append(STACK)
    voxkit.compress(mask, path / "labels/cells")
    with voxkit.create(path, resume=True) as out, pytest.raises(voxkit.UsageError, match="has labels"):
        out.append(STACK[0])
    assert run("verify", path, "--against", path).status == 0
    (path / "labels/cells/0/c/0/0/0").unlink()
    assert "cells is damaged" in voxkit.verify(path).problems[0]


def test_a_second_writer_is_refused(path):
    with voxkit.create(path, shape=(0, 24, 70), dtype="u2") as out:
        out.append(STACK[:9])
        for second in (
            lambda: voxkit.create(path, resume=True),
            lambda: voxkit.create(path, shape=(4, 4), dtype="u1", overwrite=True),
            lambda: voxkit.compress(STACK, path, overwrite=True),
        ):
            with pytest.raises(voxkit.VoxkitError, match="being written by another"):
                second()
        out.append(STACK[9:])
    assert_same(voxkit.open(path), STACK)


def test_an_empty_store_opens_and_can_go_on(path):
    with pytest.warns(voxkit.VoxkitWarning, match="is empty"):
        voxkit.create(path, shape=(0, 24, 70), dtype="u2", pyramid=True).close()
    assert voxkit.open(path)[...].shape == (0, 24, 70) and voxkit.info(path)["shape"] == (0, 24, 70)
    with warnings.catch_warnings(action="ignore"):
        assert voxkit.verify(path).problems == []
    with voxkit.create(path, resume=True) as out:
        out.append(STACK)
    assert_same(voxkit.open(path), STACK)


def test_a_writer_that_is_left_open_is_flushed_when_python_ends(path):
    code = """if True:
        import atexit, sys, voxkit
        left, closed = (voxkit.create(name, shape=(4, 4), dtype="u2", effort="fast") for name in sys.argv[1:])
        atexit.register(closed.close)
        left[:3] = closed[:] = 7
    """
    closed = path.with_name("closed.zarr")
    done = subprocess.run([sys.executable, "-c", code, path, closed], capture_output=True, text=True, check=True)
    assert done.stderr.count("was not closed") == 1 and "Traceback" not in done.stderr
    assert voxkit.info(closed)["finished"]
    assert voxkit.open(path)[:, 0].tolist() == [7, 7, 7, 0]


def test_an_xarray_is_appended_by_the_names_of_its_dimensions(path):
    xarray = pytest.importorskip("xarray")
    square = STACK[:, :, :24]
    with voxkit.create(path, shape=(0, *square.shape), dtype=square.dtype, axes="tzyx") as out:
        out.append(xarray.DataArray(square.transpose(0, 2, 1), dims=("z", "X", "y")))
        out.append(xarray.DataArray(square))
    assert_same(voxkit.open(path), np.stack([square, square]))


@pytest.mark.filterwarnings("error")
def test_a_copy_of_an_unfinished_store_is_not_taken_for_all_of_it(path, tmp_path):
    with voxkit.create(path, shape=(0, *STACK.shape), dtype=STACK.dtype, axes="tzyx") as out:
        out.append(STACK)
        out.flush()
        out.append(STACK)
        for job, name in ((voxkit.compress, "b.ome.zarr"), (voxkit.decompress, "b.ome.tif")):
            with pytest.warns(voxkit.VoxkitWarning, match="it is unfinished.*keep the original"):
                job(path, tmp_path / name)
        with pytest.warns(voxkit.VoxkitWarning, match="it is unfinished.*keep the original"):
            voxkit.verify(tmp_path / "b.ome.zarr", path)


def test_closing_after_each_time_point_costs_no_space(path, tmp_path):
    form = {"shape": (0, *STACK.shape), "dtype": STACK.dtype, "axes": "tzyx", "max_error": 200}
    with voxkit.create(at_once := tmp_path / "b.ome.zarr", **form) as whole:
        for stack in DATA[:, 0]:
            whole.append(stack)
            with voxkit.create(path, **form, resume=True) as out:
                out.append(stack)
    assert voxkit.info(path)["stored_bytes"] <= voxkit.info(at_once)["stored_bytes"] + 50


def test_another_kind_of_zarr_is_not_resumed(path):
    voxkit.compress(STACK, path, codec="zstd")
    with pytest.raises(voxkit.VoxkitError, match="cannot be resumed"):
        voxkit.create(path, resume=True)
