"""The voxels of every plain layout go into a store, and little else is left for the blocks."""

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from dicom_samples import image, save
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import assert_same, blobs, noise
from studies import listing

import voxkit
from voxkit.archives import blocks, writer
from voxkit.archives.reader import Archive
from voxkit.archives.search import find_spans
from voxkit.archives.spans import as_rows, rows_in
from voxkit.core.source import ArraySource

DATA = blobs((6, 72, 80))
COLOUR = np.stack([DATA, DATA[..., ::-1], DATA[:, ::-1]], -1)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["first"], file["second"] = DATA, DATA[:4, ::-1].astype(">u2")


def metaimage(path):
    DATA.tofile(path.with_suffix(".raw"))
    path.write_text("NDims = 3\nDimSize = 80 72 6\nElementType = MET_USHORT\nElementDataFile = a.raw\n")


def dicom(path):
    path.mkdir()
    for z, plane in enumerate(DATA):
        image = pydicom.Dataset()
        image.SOPClassUID, image.SeriesInstanceUID, image.InstanceNumber = pydicom.uid.MRImageStorage, "1.2", z
        image.ImagePositionPatient, image.ImageOrientationPatient = [0, 0, z], [1, 0, 0, 0, 1, 0]
        image.set_pixel_data(plane, "MONOCHROME2", 16)
        image.save_as(path / f"{5 * z % 6}", enforce_file_format=True)


def slices(path):
    path.mkdir()
    for z, plane in enumerate(DATA):
        tifffile.imwrite(path / f"s{z}.tif", plane)


WRITERS = {
    "imagej.tif": lambda path: tifffile.imwrite(path, DATA, imagej=True, byteorder=">", metadata={"axes": "ZYX"}),
    "tiled.tif": lambda path: tifffile.imwrite(path, DATA, tile=(32, 32), metadata={"axes": "ZYX"}),
    "rgb.ome.tif": lambda path: tifffile.imwrite(path, COLOUR, photometric="rgb", rowsperstrip=7, bigtiff=True),
    "planar.tif": lambda path: tifffile.imwrite(path, np.moveaxis(COLOUR, -1, 1), photometric="rgb", planarconfig=2),
    "a.nii": lambda path: nibabel.Nifti1Image(np.where(DATA.T % 7, DATA.T, np.nan).astype("f4"), None).to_filename(
        path
    ),
    "a.nrrd": lambda path: voxkit.decompress(DATA, path),
    "a.mrc": lambda path: voxkit.decompress(DATA, path),
    "a.mhd": metaimage,
    "a.h5": hdf5,
    "series": dicom,
    "slices": slices,
}


def bytes_in_blocks(path):
    return sum(block.size for block in Archive(path).manifest.blocks.values())


@pytest.mark.filterwarnings("ignore:.*does not name all its axes")
@pytest.mark.parametrize("name", WRITERS)
def test_voxels_go_into_stores_that_open(tmp_path, name):
    (study := tmp_path / "study").mkdir()
    WRITERS[name](study / name)
    done = voxkit.archive(study, packed := tmp_path / "a.voxkit")
    volumes = [voxkit.open(packed, select=number) for number in range(done.volumes)]
    assert bytes_in_blocks(packed) == done.source_bytes - sum(volume.nbytes for volume in volumes)
    for number, volume in enumerate(volumes):
        with voxkit.open(study / name, select=number) as original:
            assert_same(volume, np.asarray(original))
            assert volume.spacing == original.spacing
    voxkit.restore(packed, tmp_path / "again")
    assert listing(tmp_path / "again") == listing(study)


@pytest.mark.parametrize("name", ["formats/nd2", "formats/gpl", "cases/scanners/siemens_mosaic"])
def test_real_files(shared, tmp_path, name):
    done = voxkit.archive(shared / name, packed := tmp_path / "a.zip")
    volumes = Archive(packed).manifest.volumes
    assert all(volume.store for volume in volumes if "LUT.tif" not in volume.name)  # which xz packs smaller
    voxels = sum(voxkit.open(packed, select=n).nbytes for n, volume in enumerate(volumes) if volume.store)
    assert bytes_in_blocks(packed) <= done.source_bytes - 0.75 * voxels  # a blank plane has no anchor
    voxkit.restore(packed, tmp_path / "again")
    assert listing(tmp_path / "again") == listing(shared / name)


@settings(max_examples=25)
@given(st.permutations(range(4)), st.integers(0, 7), st.integers(0, 9), st.binary(max_size=40))
def test_planes_are_found_in_any_order_layout_and_pitch(tmp_path_factory, order, layout, padding, gap):
    data, parts = (noise((1, 2, 4, 20, 24)) * 60000).astype("u2"), []
    for z in order:
        pixels = data[0, :: -1 if layout & 2 else 1, z].astype(">u2" if layout & 1 else "<u2")
        parts += [
            gap,
            *(row.tobytes() + bytes(padding) for row in pixels.transpose((2, 1, 0) if layout & 4 else (1, 2, 0))),
        ]
    (path := tmp_path_factory.mktemp("spans") / "file").write_bytes(whole := b"".join(parts))
    source = ArraySource("data", data, "tczyx")
    spans = find_spans({"store": (source, source)}, {"file": path})["file"]
    assert [span.z for span in sorted(spans)] == order
    for span in spans:
        assert np.array_equal(rows_in(np.frombuffer(whole, np.uint8), 0, span), as_rows(data[span.box], span.layout))


def test_time_points_that_repeat_are_stored_once(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "quickly_packed", lambda _: 10**9)  # as for a series that is longer than a block
    changed = DATA.copy()
    changed[0, 0, 0] += 1  # not in the slice that is looked at first
    times = [DATA, DATA[::-1], DATA, DATA[::-1], changed]
    images = [
        image(plane, (0, 0, z), InstanceNumber=6 * t + z, TemporalPositionIdentifier=t)
        for t, stack in enumerate(times)
        for z, plane in enumerate(stack)
    ]
    done = voxkit.archive(study := save(tmp_path / "study", images), packed := tmp_path / "a.voxkit")
    (store,) = packed.glob("1/volumes/*")
    assert_same(voxkit.open(store)[:], np.stack([DATA, DATA[::-1], changed]))
    assert bytes_in_blocks(packed) == done.source_bytes - 5 * DATA.nbytes
    with voxkit.open(packed) as volume:
        assert_same(volume[:], np.stack(times))
    voxkit.restore(packed, tmp_path / "again")
    assert listing(tmp_path / "again") == listing(study)


@pytest.mark.parametrize("smaller", ["bytes", "store"])
def test_a_flat_volume_is_kept_in_the_smaller_way(tmp_path, monkeypatch, smaller):
    labels = (blobs((16, 96, 96)) > np.median(DATA) + 3 * DATA.std()).astype("u2")
    tifffile.imwrite(path := tmp_path / "labels.tif", labels, imagej=True, metadata={"axes": "ZYX"})
    claimed = 9000 if smaller == "bytes" else 100
    monkeypatch.setattr(writer, "size_on_disk", lambda _: claimed)
    monkeypatch.setattr(writer, "quickly_packed", lambda _: claimed + 1)  # too near to tell
    voxkit.archive(path, packed := tmp_path / "a.voxkit")
    assert (bytes_in_blocks(packed) > labels.nbytes) == (smaller == "bytes") != any(packed.glob("1/volumes/*"))
    assert len(list(packed.glob("1/blocks/*"))) == 1 and voxkit.verify(packed, path).problems == []


@pytest.mark.parametrize("sizes", [[10], [5000, 0, 70], [999] * 30, [40_000]])
def test_a_few_blocks_tell_the_packed_size(tmp_path, monkeypatch, sizes):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1000)
    for number, size in enumerate(sizes):
        (tmp_path / str(number)).write_bytes(np.random.default_rng(number).bytes(size))
    assert blocks.quickly_packed(sorted(tmp_path.iterdir())) == pytest.approx(sum(sizes), rel=0.03, abs=20)
