"""What travels with the voxels of a released store must come back for ever too. Never change one of these stores.

Run as a script, this writes the stores that are missing.
"""

import tempfile
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from samples import assert_same, blobs

import voxkit
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import ArraySource

FOLDER = Path(__file__).parent / "v1-metadata"
VOXELS, SLICES = blobs((2, 2, 2, 4, 66), "u1"), blobs((3, 4, 5), "i2")
AFFINE = [[0, -0.5, 0, 7], [0.25, 0, 0, -8], [0, 0, 2, 9], [0, 0, 0, 1]]
SPACING = {"t": 30, "z": 2, "y": 0.5, "x": 0.25}
UNITS = {"t": "second", "z": "micrometer", "y": "micrometer", "x": "micrometer"}
CHANNELS = (Channel("nuclei µ", (0, 0, 1)), Channel("actin", None))
SCALING, POSITIONS = [[1, 0], [2, -5], [3, 0], [4, 1]], [[7, -8, 9], [7, -7.5, 11]]
LABELLED = {
    "labelled.ome.zarr": {},
    "labelled-shards.ome.zarr": {"codec": "zstd"},
    "labelled-0.4.ome.zarr": {"codec": "zstd", "ome_version": "0.4"},
}


@pytest.mark.parametrize("name", ["described.ome.zarr", "described.h5", "described-zstd.ome.zarr", *LABELLED])
def test_every_field_comes_back(name):
    with voxkit.open(FOLDER / name) as volume:
        assert_same(volume[...], VOXELS)
        assert (volume.axes, volume.spacing, volume.units, volume.channels) == ("tczyx", SPACING, UNITS, CHANNELS)
        assert (volume.affine.tolist(), volume.positions.tolist()) == (AFFINE, POSITIONS)
        assert np.column_stack([volume.slope.ravel(), volume.intercept.ravel()]).tolist() == SCALING
    assert not voxkit.verify(FOLDER / name, VOXELS).problems


@pytest.mark.parametrize("name", LABELLED)
def test_labels_and_windows_come_back(name, tmp_path):
    voxkit.decompress(FOLDER / name, tmp_path / "a.zarr")
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    assert_same(group["labels/bright/0"][...], VOXELS[:, 0] // 100)
    windows = [[shown["window"][end] for end in ("start", "end")] for shown in group.attrs["ome"]["omero"]["channels"]]
    assert windows == [np.sort(VOXELS[:, c], None)[[1, -2]].tolist() for c in range(2)]


def test_zarr_reads_a_coarser_level_and_an_array_of_its_own():
    halved = np.rint(VOXELS.reshape(2, 2, 2, 4, 33, 2).mean(axis=-1)).astype("u1")
    assert_same(zarr.open(FOLDER / "described.ome.zarr/1", mode="r")[...], halved)
    assert_same(zarr.open(FOLDER / "own.zarr", mode="r")[...], SLICES)


def restored(name, folder):
    voxkit.decompress(FOLDER / f"{name}.ome.zarr", folder / name)
    return folder / name


def test_what_only_a_format_knows_comes_back(tmp_path):
    image = nibabel.load(restored("head.nii", tmp_path))
    assert (image.header["descrip"], image.dataobj.slope, image.affine.tolist()) == (b"kept", 2, AFFINE)
    with mrcfile.open(restored("map.mrc", tmp_path)) as file:
        assert file.header.origin.tolist() == (1, 2, 3)
    with tifffile.TiffFile(restored("stack.tif", tmp_path)) as file:
        assert file.imagej_metadata["max"] == 90
    assert 'EmissionWavelength="520' in tifffile.tiffcomment(restored("cells.ome.tif", tmp_path))


def write_originals(folder):
    image = nibabel.Nifti1Image(SLICES.T, np.array(AFFINE))
    image.header["descrip"] = "kept"
    image.header.set_slope_inter(2, 0)
    nibabel.save(image, folder / "head.nii")
    with mrcfile.new(folder / "map.mrc", SLICES) as file:
        file.header.origin = 1, 2, 3
    tifffile.imwrite(folder / "stack.tif", VOXELS[0, 0], imagej=True, metadata={"axes": "ZYX", "min": 5, "max": 90})
    optics = {"axes": "ZYX", "Channel": {"EmissionWavelength": 520}}
    tifffile.imwrite(folder / "cells.ome.tif", VOXELS[0, 0], metadata=optics)
    return sorted(folder.iterdir())


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    meta = Metadata(SPACING, UNITS, AFFINE, CHANNELS, slice_scaling=SCALING, positions=POSITIONS)
    described = voxkit.Volume(ArraySource("described", VOXELS, "tczyx", meta))
    with tempfile.TemporaryDirectory() as temporary:
        stores = {f"{path.name}.ome.zarr": (path, {}) for path in write_originals(Path(temporary))}
        stores |= {name: (described, {"pyramid": True}) for name in ("described.ome.zarr", "described.h5")}
        stores["described-zstd.ome.zarr"] = described, {"codec": "zstd"}
        for name, (source, options) in stores.items():
            if not (FOLDER / name).exists():
                voxkit.compress(source, FOLDER / name, **options)
    for name, options in LABELLED.items():
        if not (FOLDER / name).exists():
            voxkit.compress(described, FOLDER / name, **options)
            voxkit.compress(voxkit.open(VOXELS[:, 0] // 100, axes="tzyx"), FOLDER / name / "labels/bright")
    if not (FOLDER / "own.zarr").exists():
        zarr.create_array(
            FOLDER / "own.zarr", data=SLICES, chunks=(2, 4, 5), serializer={"name": "voxkit"}, compressors=None
        )
