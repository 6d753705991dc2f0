import nibabel
import numpy as np
import pytest
import tifffile
from samples import assert_same, blobs

import voxkit

SPACING = {"z": 2.0, "y": 0.5, "x": 0.25}


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.nii", "a.nii.gz"])
@pytest.mark.parametrize("shape", [(3, 9, 11), (2, 3, 9, 11), (2, 3, 4, 9, 11)])
@pytest.mark.parametrize("dtype", ["u1", "i1", "i2"])
def test_files_keep_voxels_and_spacing(tmp_path, name, shape, dtype):
    data = blobs(shape, dtype)
    voxkit.decompress(voxkit.open(data, spacing=SPACING), tmp_path / name)
    with voxkit.open(tmp_path / name) as back:
        assert_same(back, data)
        assert back.spacing.items() >= SPACING.items()


def test_other_libraries_read_what_is_written(tmp_path):
    data = blobs((2, 3, 9, 11))
    voxkit.decompress(data, tmp_path / "a.tif")
    voxkit.decompress(data[0], tmp_path / "a.nii")
    assert_same(tifffile.imread(tmp_path / "a.tif"), data.swapaxes(0, 1))
    assert_same(np.asarray(nibabel.load(tmp_path / "a.nii").dataobj), data[0].T)


def test_a_folder_of_slices(tmp_path):
    data = blobs((12, 9, 11))
    voxkit.decompress(data, tmp_path / "slices")
    assert_same(voxkit.open(tmp_path / "slices"), data)
