"""What other tools find in a store: standard chunks, display settings, labels and plates."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from samples import assert_same, blobs, noise

import voxkit
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import ArraySource
from voxkit.formats.zarr import chunks
from voxkit.plugins.napari import get_reader

DATA = blobs((2, 4, 24, 70))
MASK = (DATA[0] // 800).astype("u2") * 300
PORTABLE = [{"codec": "zstd"}, {"codec": "zstd", "ome_version": "0.4"}]
STORES = [{}, *PORTABLE]
WELLS = {"A/1/0": 0, "A/1/1": 1, "B/3/0": 2}
COLORS = [{"label-value": 300, "rgba": [255, 0, 0, 255]}]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ome(path):
    attributes = dict(zarr.open_group(path, mode="r").attrs)
    return attributes.get("ome", attributes)


def validate(path, kind, options):
    """The validator needs a newer zarr and pydantic than the other platforms have."""
    models = pytest.importorskip("ome_zarr_models.v" + options.get("ome_version", "0.5").replace(".", ""))
    return getattr(models, kind).from_zarr(zarr.open_group(path, mode="r"))


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def write_image(group, data, axes, **attributes):
    """As another tool would, in OME-Zarr 0.4."""
    named = [{"name": a, "type": "channel"} if a == "c" else {"name": a, "type": "space"} for a in axes]
    level = {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 0.5, 0.5][-len(axes) :]}]}
    group.attrs.update({"multiscales": [{"version": "0.4", "axes": named, "datasets": [level]}], **attributes})
    group.create_array("s0", data=data)


def write_labelled(group, data=DATA, **attributes):
    write_image(group, data, "czyx", **attributes)
    labels = group.create_group("labels", attributes={"labels": ["nuclei"]})
    write_image(labels.create_group("nuclei"), MASK, "zyx", **{"image-label": {"version": "0.4", "colors": COLORS}})


@pytest.fixture(scope="module")
def plate(tmp_path_factory):
    wells = [{"path": "A/1", "rowIndex": 0, "columnIndex": 0}, {"path": "B/3", "rowIndex": 1, "columnIndex": 2}]
    layout = {"rows": [{"name": n} for n in "AB"], "columns": [{"name": n} for n in "123"], "wells": wells}
    path = tmp_path_factory.mktemp("plate") / "plate.zarr"
    root = zarr.create_group(path, zarr_format=2, attributes={"plate": layout | {"version": "0.4"}, "note": "day 2"})
    for well, fields in (("A/1", "01"), ("B/3", "0")):
        root.create_group(well, attributes={"well": {"images": [{"path": f} for f in fields], "version": "0.4"}})
    for name, number in WELLS.items():
        group = root.create_group(name)
        write_labelled(group, DATA + number) if number == 1 else write_image(group, DATA + number, "czyx")
    return path


@pytest.mark.parametrize("options", PORTABLE)
@pytest.mark.parametrize("dtype", ["u1", ">i2", "f4", "c8", "?"])
def test_zarr_reads_standard_chunks(options, dtype):
    data = np.pad(DATA[0] // 7 % 200, [(0, 0), (0, 0), (0, 140)]).astype(dtype)  # some chunks are all 0
    voxkit.compress(data, "a.zarr", pyramid=True, **options)
    validate("a.zarr", "Image", options)
    array = zarr.open_array("a.zarr/0", mode="r")
    np.testing.assert_array_equal(array[...], data)
    assert "blosc" in str(array.compressors[0]).lower()
    assert not voxkit.verify("a.zarr", data).problems


def test_shards_hold_many_chunks_and_do_not_depend_on_threads(monkeypatch):
    monkeypatch.setattr(chunks, "_LEAST_SHARD", 4 * 2 * 64 * 64 * 2)
    data = blobs((2, 260, 260))
    for workers in (1, 2):
        voxkit.compress(data, f"{workers}.zarr", codec="zstd", pyramid=True, workers=workers)
    array = zarr.open_array("1.zarr/0", mode="r")
    assert (array.chunks, array.shards, len(contents("1.zarr/0/c"))) == ((2, 64, 64), (2, 128, 128), 9)
    assert_same(array[...], data)
    assert contents("1.zarr") == contents("2.zarr")


def test_no_larger_than_zarrs_own_blosc():
    data = blobs((64, 64, 128)) + (noise((64, 64, 128)) * 40).astype("u2")
    blosc = zarr.codecs.BloscCodec(cname="zstd", clevel=5, shuffle="shuffle")
    zarr.create_array("peer.zarr", data=data, chunks=(64, 64, 64), compressors=blosc)
    voxkit.compress(data, "a.zarr", codec="zstd")
    own, peer = (sum(map(len, contents(folder).values())) for folder in ("a.zarr/0/c", "peer.zarr/c"))
    assert own <= peer + 44  # the index and the checksums


def test_a_terabyte_is_few_files():
    for shape in ((1, 2, 1000, 16000, 16000), (5000, 2, 200, 512, 512), (2 * 10**6, 1, 1, 512, 512)):
        shard = chunks.shard_shape(shape, chunks.chunk_shape(shape), 2)
        assert np.prod(np.ceil(np.divide(shape, shard))) < 50_000


@pytest.mark.parametrize("options", PORTABLE)
@pytest.mark.parametrize("at", [0, 300, -9, None])
def test_damage_to_standard_chunks_is_found(options, at):
    voxkit.compress((noise((4, 24, 30)) * 255).astype("u1"), "a.zarr", **options)  # Blosc copies noise as it is
    file = next(path for path in Path("a.zarr/0").rglob("0") if path.is_file())
    data = bytearray(file.read_bytes() if at is not None else b"")
    if at is not None:
        data[at] ^= 4
    file.write_bytes(data)
    assert voxkit.verify("a.zarr").lost
    with pytest.raises(voxkit.DamageError), voxkit.open("a.zarr") as volume:
        volume[...]


@pytest.mark.parametrize("options", [{}, {"max_error": 3}, *PORTABLE])
def test_windows_come_from_the_data(options):
    data = DATA * np.array([1, 3], "u2")[:, None, None, None] + 100
    data[:, 1, 2, 3] = 65535
    tifffile.imwrite("a.ome.tif", data, metadata={"axes": "CZYX"}, photometric="minisblack")
    voxkit.compress("a.ome.tif", "a.zarr", **options)
    validate("a.zarr", "Image", options)
    for channel, values in zip(ome("a.zarr")["omero"]["channels"], data, strict=True):
        start, end = channel["window"]["start"], channel["window"]["end"]
        low, high = np.percentile(values, [0.1, 99.9])
        assert max(abs(start - low), abs(end - high)) < 0.1 * (high - low)


def test_windows_leave_out_padding_and_nan():
    data = np.where(DATA[0] % 3, DATA[0], np.where(DATA[0] % 2, np.nan, -2000)).astype("f4")
    voxkit.compress(
        voxkit.Volume(ArraySource("ct", data, "zyx", Metadata(extra={"padding": [-2000, -2000]}))), "a.zarr"
    )
    window = ome("a.zarr")["omero"]["channels"][0]["window"]
    assert DATA[0].min() <= window["start"] < window["end"] <= DATA[0].max()


@pytest.mark.parametrize(
    ("meta", "colors"),
    [
        (Metadata(), ["00FF00", "FF00FF"]),
        (Metadata(channels=(Channel("a"), Channel("b", (0, 1, 0)))), ["FF00FF", "00FF00"]),
        (Metadata(channels=(Channel("DAPI", (1, 1, 1)), Channel("ch561", (1, 1, 1)))), ["0000FF", "FF0000"]),
        (
            Metadata(extra={"ome": {"channels": [{"EmissionWavelength": "450"}, {"ExcitationWavelength": "488"}]}}),
            ["0000FF", "00FF00"],
        ),
    ],
)
def test_colours(meta, colors):
    voxkit.compress(voxkit.Volume(ArraySource("a", DATA, "czyx", meta)), "a.zarr", codec="zstd")
    assert [channel["color"] for channel in ome("a.zarr")["omero"]["channels"]] == colors
    assert voxkit.open("a.zarr").channels == meta.channels


def test_a_viewer_may_change_the_window_of_a_store():
    voxkit.compress(DATA, "a.zarr")
    document = json.loads(Path("a.zarr/zarr.json").read_text())
    document["attributes"]["ome"]["omero"]["channels"][0]["window"]["end"] = 99
    Path("a.zarr/zarr.json").write_text(json.dumps(document))
    assert not voxkit.verify("a.zarr", DATA).problems


@pytest.mark.parametrize("options", STORES)
def test_labels_attach_to_their_image(options):
    voxkit.compress(voxkit.open(DATA, spacing=(2, 0.5, 0.5), unit="um"), "a.zarr", pyramid=True, **options)
    voxkit.compress(voxkit.open("a.zarr").to_dask()[0] // 800 * 300, "a.zarr/labels/nuclei")
    voxkit.compress(MASK, "a.zarr/labels/cells")
    assert ome("a.zarr/labels")["labels"] == ["nuclei", "cells"]
    validate("a.zarr", "Image", options)
    validate("a.zarr/labels/cells", "ImageLabel", options)
    assert_same(zarr.open_array("a.zarr/labels/cells/0", mode="r")[...], MASK)
    assert set(zarr.open_array("a.zarr/labels/cells/1", mode="r")[...].flat) <= set(MASK.flat)
    assert ("voxkit" in zarr.open_group("a.zarr/labels/cells", mode="r").attrs) == (not options)
    assert_same(voxkit.open("a.zarr", select="labels/cells"), MASK)
    layers = get_reader("a.zarr")("a.zarr")
    assert [(kind, settings["scale"]) for _, settings, kind in layers] == [
        (kind, [2, 0.5, 0.5]) for kind in ("image", "image", "labels", "labels")
    ]
    assert_same(np.asarray(layers[2][0][0]), MASK)
    before = contents("a.zarr")
    with pytest.raises(voxkit.VoxkitError, match="labels/cells, which was attached later"):
        voxkit.compress(DATA, "a.zarr", overwrite=True)
    with pytest.raises(voxkit.VoxkitError, match="exists"):
        voxkit.compress(MASK + 1, "a.zarr/labels/cells")
    voxkit.compress(MASK, "a.zarr/labels/cells", overwrite=True)
    assert contents("a.zarr") == before


@pytest.mark.parametrize(
    ("source", "dest", "options", "words"),
    [
        (MASK[:, 1:], "a.zarr/labels/a", {}, "does not fit its image"),
        (MASK / 2, "a.zarr/labels/a", {}, "integers"),
        (MASK, "a.zarr/labels/a", {"max_error": 1}, "exact"),
        (MASK, "a.zarr/labels/a.h5", {}, "plain one"),
        (MASK, "none.zarr/labels/a", {}, "not the name of a store"),
        (MASK / 2, "b.zarr", {"labels": True}, "exact integers"),
        (MASK, "b.zarr", {"ome_version": "0.4"}, "zstd"),
        (MASK, "b.h5", {"ome_version": "0.4", "codec": "zstd"}, "no OME-Zarr"),
    ],
)
def test_refusals_leave_nothing(source, dest, options, words):
    voxkit.compress(DATA, "a.zarr", codec="zstd")
    before = sorted(Path().rglob("*"))
    with pytest.raises(voxkit.UsageError, match=words):
        voxkit.compress(source, dest, **options)
    assert sorted(Path().rglob("*")) == before


@pytest.mark.parametrize("name", ["a.zarr", "a.h5"])
@pytest.mark.parametrize("codec", ["auto", "zstd"])
def test_napari_takes_every_store(name, codec):
    voxkit.compress(DATA, name, codec=codec)
    _, (array, settings, kind) = get_reader(name)(name)
    assert_same(np.asarray(array), DATA[1])
    assert (kind, settings["colormap"]) == ("image", "#ff00ff")
    assert np.allclose(settings["contrast_limits"], np.percentile(DATA[1], [0.1, 99.9]), atol=0.05 * DATA.max())
    voxkit.compress(MASK, name, codec=codec, labels=True, overwrite=True)
    assert [kind for *_, kind in get_reader(name)(name)] == ["labels"]


@pytest.mark.parametrize("options", [*STORES, {"max_error": 3}])
def test_an_ome_zarr_keeps_its_labels_and_windows(options):
    window = {"min": 0, "max": 65535, "start": 5, "end": 50}
    shown = {"channels": [{"color": "FFFF00", "window": window}] * 2}
    write_labelled(zarr.create_group("in.zarr", zarr_format=2), omero=shown)
    assert get_reader("in.zarr") is None
    for _ in range(2):
        with voxkit.open("in.zarr", spacing=(4, 0.5, 0.5)) as volume:
            done = voxkit.compress(volume, "a.zarr", overwrite=True, **options)
    assert (done.voxels, done.lossy) == (DATA.size + MASK.size, "max_error" in options)
    voxkit.decompress("a.zarr", "b.zarr")
    for name in ("a.zarr", "b.zarr"):
        validate(name, "Image", options if name == "a.zarr" else {})
        assert ome(name)["omero"]["channels"][1]["window"] == window
        assert ome(f"{name}/labels/nuclei")["image-label"]["colors"] == COLORS
        assert_same(zarr.open_array(f"{name}/labels/nuclei/0", mode="r")[...], MASK)
        assert voxkit.open(f"{name}/labels/nuclei").spacing["z"] == 4
    assert not voxkit.verify("a.zarr", voxkit.open("in.zarr", spacing=(4, 0.5, 0.5))).problems
    zarr.open_array("in.zarr/labels/nuclei/s0")[0, 0, 0] = 7
    assert "nuclei" in voxkit.verify("a.zarr", "in.zarr").problems[0]


def test_a_region_keeps_its_part_of_the_labels():
    write_labelled(zarr.create_group("in.zarr", zarr_format=2))
    voxkit.compress(voxkit.open("in.zarr", channels=1, region={"x": slice(10, 30)}), "a.zarr", codec="zstd")
    assert_same(zarr.open_array("a.zarr/labels/nuclei/0", mode="r")[...], MASK[..., 10:30])
    (image, *_), (labels, *_) = (ome(path)["multiscales"] for path in ("a.zarr", "a.zarr/labels/nuclei"))
    assert image == labels


@pytest.mark.parametrize("options", PORTABLE)
def test_plates_and_labels_at_a_url(plate, tmp_path, options):
    url = f"memory://{tmp_path.name}/a.zarr"
    for _ in range(2):
        voxkit.compress(plate, url, overwrite=True, **options)
    voxkit.compress(MASK, f"{url}/B/3/0/labels/cells")
    with pytest.raises(voxkit.VoxkitError, match="B/3/0/labels/cells, which was attached"):
        voxkit.compress(plate, url, overwrite=True)
    voxkit.decompress(url, "a.zarr")
    assert not voxkit.verify("a.zarr", plate).problems
    assert_same(zarr.open_array("a.zarr/B/3/0/labels/cells/0", mode="r")[...], MASK)


def test_labels_that_cannot_come_along_are_named():
    write_labelled(group := zarr.create_group("in.zarr", zarr_format=2))
    group.create_group("tables")
    group["labels"].create_group("draft")
    with pytest.warns(voxkit.VoxkitWarning, match=r"\(labels/draft, tables\)"):
        voxkit.compress("in.zarr", "a.zarr", codec="zstd")
    for source, dest in (("in.zarr", "a.h5"), (voxkit.open("in.zarr", resample=1), "b.zarr")):
        with pytest.warns(voxkit.VoxkitWarning, match="labels/nuclei"):
            voxkit.compress(source, dest, codec="zstd")
    assert not Path("b.zarr/labels").exists()


@pytest.mark.parametrize("options", STORES)
def test_a_plate_stays_a_plate(plate, options, run):
    flags = [word for key, value in options.items() for word in (f"--{key.replace('_', '-')}", value)]
    assert run("compress", plate, "a.zarr", *flags).status == 0
    validate("a.zarr", "HCS", options)
    assert ome("a.zarr")["plate"]["wells"] == ome(plate)["plate"]["wells"]
    assert zarr.open_group("a.zarr", mode="r").attrs["note"] == "day 2"
    for name, number in WELLS.items():
        assert_same(zarr.open_array(f"a.zarr/{name}/0", mode="r")[...], DATA + number)
    assert_same(voxkit.open("a.zarr", select=2)[...], DATA + 2)
    outcome = run("verify", "a.zarr", "--against", plate)
    assert (outcome.status, outcome.err) == (0, "")

    (first, *_), _, (labels, _, kind) = get_reader("a.zarr")("a.zarr")
    assert (first.shape, kind) == ((2, 4, 48, 140), "labels")
    assert_same(np.asarray(first[0, :, 24:, 70:]), DATA[0] + 2)
    assert_same(np.asarray(labels[1, :, :24, :70]), MASK)

    Path("a.zarr/A/notes.txt").write_text("the only copy")
    with pytest.raises(voxkit.VoxkitError, match=r"such as A/notes\.txt"):
        voxkit.compress(DATA, "a.zarr", overwrite=True)
    Path("a.zarr/A/notes.txt").unlink()
    next(path for path in Path("a.zarr/A/1/1/labels/nuclei/0").rglob("0") if path.is_file()).unlink()
    assert ["nuclei" in line for line in voxkit.verify("a.zarr").problems] == [True]
    voxkit.compress(DATA, "a.zarr", overwrite=True)
    assert not Path("a.zarr/A").exists()


def test_a_lossy_plate_is_marked_and_a_lost_well_is_an_error(plate):
    assert voxkit.compress(plate, "a.zarr", max_error=3).largest_error == 3
    assert voxkit.info(voxkit.open("a.zarr", select=1))["lossy"]
    assert voxkit.verify("a.zarr", plate).largest_error == 3
    shutil.rmtree("a.zarr/B/3/0")
    with pytest.raises(voxkit.VoxkitError, match="lacks its member"):
        voxkit.verify("a.zarr")


@pytest.mark.parametrize("options", PORTABLE)
def test_a_plate_resumes(plate, options, monkeypatch):
    encoded, encode = [], chunks.encode_chunk

    def counting(voxels):
        if len(encoded) == stop:
            raise KeyboardInterrupt
        encoded.append(None)
        return encode(voxels)

    monkeypatch.setattr(chunks, "encode_chunk", counting)
    stop = None
    voxkit.compress(plate, "whole.zarr", workers=1, **options)
    count = len(encoded)
    stop = 2 * count - 4  # before the last image
    with pytest.raises(KeyboardInterrupt):
        voxkit.compress(plate, "a.zarr", workers=1, **options)
    assert not Path("a.zarr").exists()
    stop = None
    voxkit.compress(plate, "a.zarr", workers=1, resume=True, **options)
    assert (len(encoded), contents("a.zarr")) == (2 * count, contents("whole.zarr"))


def test_resuming_what_is_finished_needs_its_labels():
    write_labelled(zarr.create_group("in.zarr", zarr_format=2))
    assert voxkit.compress("in.zarr", "a.zarr") == voxkit.compress("in.zarr", "a.zarr", resume=True)
    shutil.rmtree("a.zarr/labels")
    with pytest.warns(voxkit.VoxkitWarning, match="labels/nuclei"):
        voxkit.verify("a.zarr", "in.zarr")
    with pytest.raises(voxkit.VoxkitError, match="exists"):
        voxkit.compress("in.zarr", "a.zarr", resume=True)


def test_a_store_that_was_left_growing_opens_in_napari_and_is_replaced():
    with voxkit.create("run.zarr", shape=(0, 24, 70), dtype="u2") as out:
        out.append(DATA[0])
        out.flush()
        shutil.copytree("run.zarr", "a.zarr")
    assert Path("a.zarr/journal").is_dir()
    assert_same(np.asarray(get_reader("a.zarr")("a.zarr")[0][0]), DATA[0])
    voxkit.compress(DATA, "a.zarr", overwrite=True)
    assert not Path("a.zarr/journal").exists()


@pytest.mark.parametrize("job", [voxkit.align, voxkit.clean, voxkit.decompress])
def test_labels_that_stay_behind_are_named(tmp_path, job):
    image = voxkit.datasets.cells((4, 48, 48))[0]
    voxkit.compress(image, store := tmp_path / "a.ome.zarr")
    voxkit.compress((image > 300).astype("u1"), store / "labels/nuclei")
    with warnings.catch_warnings(record=True, action="always") as caught:
        job(store, tmp_path / "b.tif")
    assert any("does not (labels)" in str(warning.message) for warning in caught)
