import os
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from samples import assert_same, blobs

import voxkit
from voxkit.core.errors import VoxkitError, VoxkitWarning

DATA = blobs((5, 40, 50))


@pytest.mark.parametrize(
    "options",
    [
        {"byteorder": ">"},
        {"bigtiff": True, "compression": "zstd", "rowsperstrip": 7},
        {"compression": "lzw", "predictor": True, "byteorder": ">", "tile": (16, 32)},
        {"compression": "packbits", "metadata": None},
        {"compression": "jpeg2000", "compressionargs": {"reversible": True}, "tile": (32, 32)},
        {"compression": "zlib", "tile": (2, 16, 16), "volumetric": True},
        {"imagej": True, "truncate": True, "byteorder": ">", "metadata": {"axes": "ZYX"}},
        {"imagej": True, "compression": "zlib", "metadata": {"axes": "ZYX"}},
        {"ome": True, "metadata": {"axes": "ZYX"}},
    ],
)
def test_layouts_read_whole_and_in_parts_from_threads(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", DATA, **options)
    keys = [np.s_[z:, 3 * z : 35, 17:45] for z in range(5)] * 3
    with voxkit.open(tmp_path / "a.tif", axes="zyx") as volume, ThreadPoolExecutor(3) as pool:
        assert_same(volume, DATA)
        for key, part in zip(keys, pool.map(volume.__getitem__, keys), strict=True):
            assert_same(part, DATA[key])
    whole = (tmp_path / "a.tif").read_bytes()
    for share in (0.3, 0.7):
        (tmp_path / "cut.tif").write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(VoxkitError, match=r"cut\.tif"):
            voxkit.open(tmp_path / "cut.tif", axes="zyx")[...]


@pytest.mark.parametrize("axes", ["ZYXS", "ZSYX", "CZYX", "ZCYX", "ZTYX"])
@pytest.mark.parametrize("ome", [False, True])
def test_axes_move_by_name(tmp_path, axes, ome):
    data = blobs([{"Z": 2, "Y": 9, "X": 11}.get(axis, 3) for axis in axes], "u1")
    colour = {"photometric": "rgb", "planarconfig": "contig" if axes[-1] == "S" else "separate"}
    options = colour if "S" in axes else {"photometric": "minisblack"}
    tifffile.imwrite(tmp_path / "a.tif", data, ome=ome, compression="zlib", metadata={"axes": axes}, **options)
    with voxkit.open(tmp_path / "a.tif") as volume:
        assert_same(volume, data.transpose([axes.lower().replace("s", "c").index(axis) for axis in volume.axes]))
        assert volume._source.meta.rgb == ("S" in axes)


@pytest.mark.skipif(os.name == "nt", reason="needs sparse files")
def test_an_imagej_stack_of_over_4_gb_with_one_directory_entry(tmp_path):
    plane, count = blobs((512, 512)), 9000
    description = f"ImageJ=1.54f\nimages={count}\nslices={count}\n"
    tifffile.imwrite(tmp_path / "a.tif", plane, byteorder=">", description=description, metadata=None)
    with (tmp_path / "a.tif").open("r+b") as file:  # the slices between are a hole in the file
        file.seek((count - 2) * plane.nbytes, os.SEEK_END)
        file.write(plane.T.astype(">u2").tobytes())
    with voxkit.open(tmp_path / "a.tif") as volume:
        assert (volume.axes, len(volume)) == ("zyx", count)
        assert_same(volume[-1], plane.T)
    (tmp_path / "a.tif").unlink()


def test_jpeg_pages_are_rgb(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", blobs((40, 50, 3), "u1"), compression="jpeg", rowsperstrip=16)
    assert_same(voxkit.open(tmp_path / "a.tif"), np.moveaxis(tifffile.imread(tmp_path / "a.tif"), -1, 0))


@pytest.mark.parametrize("metadata", [None, {}])
def test_three_appended_pages_are_slices_and_the_guess_is_announced(tmp_path, metadata):
    for plane in DATA[:3]:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True, metadata=metadata)
    with pytest.warns(VoxkitWarning, match="guessed to be zyx"):
        assert_same(voxkit.open(tmp_path / "a.tif"), DATA[:3])
    assert voxkit.open(tmp_path / "a.tif", axes="tyx").axes == "tyx"


def test_several_images_are_listed_and_selected(tmp_path, run):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(DATA, metadata={"axes": "ZYX", "Name": "left", "PhysicalSizeZ": 2.0})
        file.write(DATA[:2, :9], metadata={"axes": "ZYX", "Name": "right", "PhysicalSizeZ": 3.0})
    with pytest.raises(VoxkitError, match=r"\[0\] left.*\[1\] right.*select"):
        voxkit.open(tmp_path / "a.ome.tif")
    for select in (1, "right"):
        with voxkit.open(tmp_path / "a.ome.tif", select=select) as volume:
            assert_same(volume, DATA[:2, :9])
            assert volume.spacing["z"] == 3
    listing = run("info", tmp_path / "a.ome.tif")
    assert (listing.status, "right" in listing.out) == (0, True)


def test_a_set_of_files_opens_from_any_member_and_needs_them_all(tmp_path):
    names = [f"part é{z}.ome.tif" for z in range(5)]
    ids = [f"urn:uuid:{uuid.UUID(int=z)}" for z in range(5)]
    planes = "".join(
        f'<TiffData FirstZ="{4 - z}" IFD="0"><UUID FileName="{names[z]}">{ids[z]}</UUID></TiffData>' for z in range(5)
    )
    for name, own, plane in zip(names, ids, DATA, strict=True):
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{own}"><Image><Pixels Type="uint16" '
            f'DimensionOrder="XYZCT" SizeX="50" SizeY="40" SizeZ="5" SizeC="1" SizeT="1">'
            f"{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / name, plane, description=xml.encode(), metadata=None)
    for path in (tmp_path, tmp_path / names[3], tmp_path / "*.tif"):
        assert_same(voxkit.open(path), DATA[::-1])
    (tmp_path / names[2]).unlink()
    for path in (tmp_path, tmp_path / names[3]):
        with pytest.raises(VoxkitError, match=names[2]):
            voxkit.open(path)


def test_a_palette_is_looked_up_unless_it_only_tints(tmp_path):
    indices, ramp = blobs((9, 11), "u1"), np.arange(256, dtype=np.uint16)
    table = np.stack([ramp[::-1], ramp, ramp // 2])
    tifffile.imwrite(tmp_path / "a.tif", indices, colormap=table * 257)
    assert_same(voxkit.open(tmp_path / "a.tif"), table[:, indices].astype("u1"))
    tifffile.imwrite(tmp_path / "b.tif", indices, colormap=np.stack([0 * ramp, 257 * ramp, 0 * ramp]))
    with voxkit.open(tmp_path / "b.tif") as tinted:
        assert_same(tinted, indices)
        assert tinted.channels[0].color == (0, 1, 0)


def test_lsm(tmp_path):
    data, info = blobs((3, 3, 9, 11)), np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    fields = {"MagicNumber": 0x0400494C, "StructureSize": info.nbytes, "VoxelSizeX": 2e-7, "VoxelSizeZ": 1e-6}
    fields |= {"DimensionX": 11, "DimensionY": 9, "DimensionZ": 3, "DimensionChannels": 3, "DimensionTime": 1}
    for key, value in fields.items():
        info[key] = value
    with tifffile.TiffWriter(tmp_path / "a.lsm") as file:
        for z, planes in enumerate(data):
            tags = [] if z else [(34412, "B", info.nbytes, info.tobytes(), True)]
            file.write(planes, photometric="minisblack", planarconfig="separate", metadata=None, extratags=tags)
            file.write(
                np.zeros((3, 4, 4), "u1"), photometric="rgb", planarconfig="separate", subfiletype=1, metadata=None
            )
    with voxkit.open(tmp_path / "a.lsm") as volume:
        assert_same(volume, data.swapaxes(0, 1))
        assert volume.spacing == {"z": 1.0, "y": 1.0, "x": 0.2}
