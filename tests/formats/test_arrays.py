"""Formats that are a header and an array, HDF5, Zarr, CZI, and arrays in memory."""

import gzip
import pickle
import struct
import sys
import zlib

import dask.array
import h5py
import mrcfile
import nibabel
import nrrd
import numcodecs
import numpy as np
import pytest
import zarr
from samples import assert_same, blobs

import voxkit
from voxkit.core.errors import UsageError, VoxkitError, VoxkitWarning
from voxkit.formats.common.binary import CompressedBytes
from voxkit.runtime.streaming import read_tiles

DATA = blobs((5, 9, 21))


@pytest.mark.parametrize("name", ["a.hdr", "a.img.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.Nifti2Pair, nibabel.AnalyzeImage])
def test_header_and_image_pairs(tmp_path, kind, name):
    kind(DATA.T.astype("i2"), np.diag([1, 2, 3, 1])).to_filename(tmp_path / name)
    with voxkit.open(tmp_path / name) as volume:
        assert_same(volume, DATA.astype("i2"))
        assert volume.spacing == {"z": 3, "y": 2, "x": 1}
    voxkit.decompress(tmp_path / name, tmp_path / "b.nii")
    assert_same(np.asarray(nibabel.load(tmp_path / "b.nii").dataobj), DATA.T.astype("i2"))
    next(tmp_path.glob("a.img*" if name == "a.hdr" else "a.hdr*")).unlink()
    with pytest.raises(VoxkitError, match="lacks its member"):
        voxkit.open(tmp_path / name)


def test_gzip_is_unpacked_once(tmp_path, monkeypatch):
    data, advance, unpacked = blobs((2, 20, 60, 70)), CompressedBytes._advance, []
    nibabel.Nifti1Image(data.T, np.eye(4)).to_filename(tmp_path / "a.nii.gz")
    monkeypatch.setattr(CompressedBytes, "_advance", lambda *a: unpacked.append(advance(*a)) or unpacked[-1])
    source = voxkit.open(tmp_path / "a.nii.gz")._source
    assert sum(map(len, unpacked)) < 2000
    assert sum(int(tile.sum()) for _, tile in read_tiles(source, (1, 1, 8, 16, 16))) == data.sum()
    assert sum(map(len, unpacked)) < data.nbytes + 2000


def test_gzip_is_read_backwards_and_its_checksum_counts(tmp_path):
    data = np.arange(40 << 16, dtype="u4").reshape(40, 256, 256)
    packed = gzip.compress(data[:25].tobytes(), 1) + gzip.compress(data[25:].tobytes(), 1)
    (tmp_path / "a.raw.gz").write_bytes(packed)
    volume = voxkit.open(tmp_path / "a.raw.gz", shape=data.shape, dtype="uint32")
    for z in (39, 34, 17, 30, 2):
        assert_same(volume[z, 5:9], data[z, 5:9])
    with pytest.raises(VoxkitError, match="check shape"):
        np.asarray(voxkit.open(tmp_path / "a.raw.gz", shape=(*data.shape[:-1], data.shape[-1] - 1), dtype="uint32"))
    (tmp_path / "a.raw.gz").write_bytes(packed[:-8] + bytes(8))
    with pytest.raises(VoxkitError, match="check"):
        voxkit.open(tmp_path / "a.raw.gz", shape=data.shape, dtype="uint32")[-1]


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
def test_nrrd(tmp_path, encoding, name):
    fields = {"encoding": encoding, "space": "LPS", "space directions": [[0, 2, 0], [1, 0, 0], [0, 0, 3]]}
    nrrd.write(str(tmp_path / name), DATA.astype(">u2"), fields, index_order="C")
    with voxkit.open(tmp_path / name) as volume:
        assert_same(volume[3:, 2:, 4:], DATA[3:, 2:, 4:])
        assert_same(volume, DATA)
        assert volume.affine[:3, :3].tolist() == [[0, -1, 0], [-2, 0, 0], [0, 0, 3]]


def test_metaimage_over_a_list_of_files(tmp_path):
    header = "NDims = 3\nDimSize = 21 9 5\nElementType = MET_USHORT\nElementSpacing = 1 2 3\nCompressedData = True\n"
    (tmp_path / "a.mhd").write_text(f"{header}ElementByteOrderMSB = True\nElementDataFile = s%02d.zraw 1 5 1\n")
    for z, plane in enumerate(DATA, 1):
        (tmp_path / f"s{z:02}.zraw").write_bytes(zlib.compress(plane.astype(">u2").tobytes()))
    assert_same(voxkit.open(tmp_path / "a.mhd"), DATA)
    (tmp_path / "s03.zraw").unlink()
    with pytest.raises(VoxkitError, match=r"s03\.zraw"):
        voxkit.open(tmp_path / "a.mhd")


def test_mrc_follows_its_axis_map(tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", DATA.transpose(2, 0, 1).astype(">u2", order="C")) as file:
        file.header.mapc, file.header.mapr, file.header.maps = 2, 3, 1
    assert_same(voxkit.open(tmp_path / "a.mrc"), DATA)


def test_npy_and_raw(tmp_path, run):
    np.save(tmp_path / "a.npy", np.asfortranarray(DATA[:3].astype(">u2")))
    with pytest.warns(VoxkitWarning, match="guessed to be zyx"):
        assert_same(voxkit.open(tmp_path / "a.npy")[1:, 2:5], DATA[1:3, 2:5])
    assert_same(voxkit.open(tmp_path / "a.npy", axes="xyz"), DATA[:3].T)
    DATA.astype(">u2").tofile(tmp_path / "a.raw")
    assert_same(voxkit.open(tmp_path / "a.raw", shape=DATA.shape, dtype=">u2"), DATA)
    shown = run("info", tmp_path / "a.raw", "--shape", "5,9,21", "--dtype", "uint16", "--spacing", "3,1,1um")
    assert "z=3 micrometer" in shown.out
    with pytest.raises(VoxkitError, match="has 1890 bytes"):
        voxkit.open(tmp_path / "a.raw", shape=(4, 9, 21), dtype="u2")
    for options in ({"shape": (5, 9, 21)}, {"shape": (5, 0), "dtype": "u2"}, {"shape": (5, 9), "dtype": "word"}):
        with pytest.raises(UsageError):
            voxkit.open(tmp_path / "a.raw", **options)


def test_a_folder_of_raw_slices(tmp_path):
    for z, plane in enumerate(DATA, 8):
        plane.astype("<u2").tofile(tmp_path / f"{z}.raw")
    assert_same(voxkit.open(tmp_path, shape=DATA.shape, dtype="uint16"), DATA)


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.full((2, 2), None))
    zarr.create_array(tmp_path / "a.zarr", data=DATA, zarr_format=2, compressors=numcodecs.Pickle())
    monkeypatch.setattr(pickle, "loads", lambda *_, **__: pytest.fail("unpickled"))
    for name in ("a.npy", "a.zarr"):
        with pytest.raises(VoxkitError):
            voxkit.open(tmp_path / name, axes="zyx")[...]


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    voxkit.decompress(DATA, tmp_path / "a.nrrd")
    monkeypatch.setitem(sys.modules, "nrrd", None)
    with pytest.raises(VoxkitError, match=r"pip install '\.\[formats\]'"):
        voxkit.open(tmp_path / "a.nrrd")


def test_hdf5_datasets(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["scan/raw"], file["other"], file["times"] = DATA.T, DATA[0], [1, 2]
        file["scan/raw"].attrs["element_size_um"] = (3, 2, 1)
        for dimension, label in zip(file["scan/raw"].dims, "xyz", strict=True):
            dimension.label = label
        layout = h5py.VirtualLayout((2, 2), "u1")
        layout[...] = h5py.VirtualSource("gone.h5", "data", (2, 2))
        file.create_virtual_dataset("virtual", layout)
    with pytest.raises(VoxkitError, match=r"3 datasets.*scan/raw \(21×9×5"):
        voxkit.open(tmp_path / "a.h5")
    for select in ("/scan/raw", 1):
        with voxkit.open(tmp_path / "a.h5", select=select) as volume:
            assert_same(volume, DATA)
            assert volume.spacing == {"z": 3, "y": 2, "x": 1}
    with pytest.raises(VoxkitError, match=r"gone\.h5"):
        voxkit.open(tmp_path / "a.h5", select="virtual")


def test_imaris_is_cropped_and_described(tmp_path):
    data = blobs((2, 3, 5, 9, 21))

    def describe(group, **facts):
        file.require_group(group).attrs.update({k: np.frombuffer(str(v).encode(), "S1") for k, v in facts.items()})

    with h5py.File(tmp_path / "a.ims", "w") as file:
        for t, c in np.ndindex(2, 3):
            file[f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}/Data"] = np.pad(data[t, c], (0, 3))
            describe(f"DataSetInfo/Channel {c}", Name=f"dye {c}", Color="0.000 1.000 0.500")
        describe("DataSetInfo/Image", X=21, Y=9, Z=5, ExtMin0=1, ExtMax0=43, ExtMax1=9, ExtMax2=20, Unit="nm")
        describe("DataSetInfo/TimeInfo", TimePoint1="2020-01-01 10:00:00.000", TimePoint2="2020-01-01 10:01:00.500")
    with voxkit.open(tmp_path / "a.ims") as volume:
        assert_same(volume, data)
        assert (volume.spacing, volume.units["z"]) == ({"t": 60.5, "z": 4, "y": 1, "x": 2}, "nanometer")
        assert (volume.channels[2].name, volume.channels[2].color) == ("dye 2", (0, 1, 0.5))


def test_big_data_viewer_joins_channels_but_not_tiles(tmp_path):
    data = blobs((2, 3, 5, 9, 21), "i2")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for t, s in np.ndindex(2, 3):
            file[f"t{t:05}/s{s:02}/0/cells"] = data[t, s]
            file.require_dataset(f"s{s:02}/resolutions", (1, 3), "f8", data=[[1, 1, 1]])
    setups = "".join(
        f"<ViewSetup><id>{s}</id><voxelSize><unit>µm</unit><size>1 2 3</size></voxelSize>"
        f"<attributes><channel>{s % 2}</channel><tile>{s // 2}</tile></attributes></ViewSetup>"
        for s in range(3)
    )
    xml = f"<SpimData><ImageLoader><hdf5>a.h5</hdf5></ImageLoader><ViewSetups>{setups}</ViewSetups></SpimData>"
    (tmp_path / "a.xml").write_text(xml, encoding="utf-8")
    for name in ("a.h5", "a.xml"):
        with voxkit.open(tmp_path / name, select=0) as volume:
            assert_same(volume, data[:, :2])
            assert volume.spacing == {"z": 3, "y": 2, "x": 1}
    assert_same(voxkit.open(tmp_path / "a.xml", select="s02"), data[:, 2])


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_groups_and_named_axes(tmp_path, version):
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=version)
    names = {"dimension_names": list("xyz")} if version == 3 else {"attributes": {"_ARRAY_DIMENSIONS": list("xyz")}}
    group.create_array("deep/one", data=DATA.T, chunks=(4, 4, 4), **names)
    assert_same(voxkit.open(tmp_path / "a.zarr"), DATA)
    assert_same(voxkit.open(group["deep/one"]), DATA)
    group.create_array("two", data=DATA[0])
    with pytest.raises(VoxkitError, match=r"deep/one.*two"):
        voxkit.open(tmp_path / "a.zarr")
    assert_same(voxkit.open(tmp_path / "a.zarr", select="two"), DATA[0])


def test_a_dask_array_is_a_source(tmp_path):
    voxkit.compress(dask.array.from_array(DATA, chunks=4), tmp_path / "a.ome.zarr", effort="fast")
    with voxkit.open(tmp_path / "a.ome.zarr", spacing={"z": 5}) as volume:
        assert_same(volume, DATA)
        voxkit.decompress(volume, tmp_path / "a.tif", workers=1)
    assert voxkit.open(tmp_path / "a.tif").spacing["z"] == 5


def test_czi_colour_tiles_and_a_missing_plane(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    data = blobs((3, 9, 20, 3), "u1")
    for name, planes in (("a.czi", (0, 1, 2)), ("gap.czi", (0, 2))):
        with czi.create_czi(str(tmp_path / name)) as file:
            for z, x in ((z, x) for z in planes for x in (0, 10)):
                file.write(data[z, :, x : x + 10, ::-1].copy(), location=(x - 7, 5), plane={"Z": z})
            file.write_metadata(scale_x=2e-7, scale_y=2e-7, scale_z=1e-6)
    with voxkit.open(tmp_path / "a.czi") as volume:
        assert_same(volume[1:, :, 2:, 8:15], np.moveaxis(data, -1, 0)[1:, :, 2:, 8:15])
        assert volume.spacing == {"z": 1, "y": 0.2, "x": 0.2}
    with pytest.raises(VoxkitError, match="Z=1"):
        voxkit.open(tmp_path / "gap.czi")


def write_lif(path, data, axes, channels):
    """`axes` has a (DimID, size, stride) for each dimension, `channels` a (tag, offset) for each channel."""
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{size}" Origin="0" Length="{(size - 1) * 2e-6}" '
        f'Unit="m" BytesInc="{stride}" BitInc="0"/>'
        for number, size, stride in axes
    )
    described = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="{8 * data.itemsize}" Min="0" Max="255" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="Cyan" IsLUTInverted="0" BytesInc="{offset}" BitInc="0"/>'
        for tag, offset in channels
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="all"><Children><Element Name="one"><Data><Image>'
        f"<ImageDescription><Channels>{described}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
        f'</Image></Data><Memory Size="{data.nbytes}" MemoryBlockID="B"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    path.write_bytes(head + struct.pack("<IIBQBI", 0x70, 16, 0x2A, data.nbytes, 0x2A, 1) + b"B\0" + data.tobytes())


def test_lif_channels_between_slices_and_padded_colour_rows(tmp_path):
    data = blobs((5, 2, 9, 21))
    write_lif(tmp_path / "a.lif", data, [(1, 21, 2), (2, 9, 42), (3, 5, 756)], [(0, 0), (0, 378)])
    with voxkit.open(tmp_path / "a.lif") as volume:
        assert_same(volume, data.swapaxes(0, 1))
        assert (volume.spacing, volume.channels[1].color) == (pytest.approx(dict.fromkeys("zyx", 2)), (0, 1, 1))
    padded = blobs((9, 24, 3), "u1")
    write_lif(tmp_path / "b.lif", padded, [(1, 21, 3), (2, 9, 72)], [(3, 0), (2, 1), (1, 2)])
    assert_same(voxkit.open(tmp_path / "b.lif"), np.moveaxis(padded[:, :21, ::-1], -1, 0))


def test_nrrd_whose_voxels_are_the_last_bytes_of_a_gzip_file(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"another header" + DATA.astype("<u2").tobytes()))
    fields = "type: ushort\ndimension: 3\nsizes: 21 9 5\nendian: little\nencoding: gzip\nbyte skip: -1\n"
    (tmp_path / "a.nhdr").write_text(f"NRRD0004\n{fields}data file: a.gz\n")
    assert_same(voxkit.open(tmp_path / "a.nhdr"), DATA)
