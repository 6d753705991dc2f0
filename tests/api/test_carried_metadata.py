"""What must follow the voxels from one step to the next."""

import numpy as np
import pytest
import zarr
from samples import blobs

import voxkit

DATA = blobs((8, 64, 64))


@pytest.mark.filterwarnings("ignore:.*lossy")
def test_reading_at_a_lower_rate_is_marked_lossy_with_no_figures(tmp_path):
    voxkit.compress(DATA, store := tmp_path / "a.zarr", bpv=3)
    voxkit.decompress(store, tmp_path / "b.ome.tif", bpv=1)
    facts = voxkit.info(tmp_path / "b.ome.tif")
    assert facts["lossy"] and "psnr" not in facts


def test_a_finished_copy_of_a_lossy_store_resumes(tmp_path):
    voxkit.compress(DATA, store := tmp_path / "a.zarr", bpv=3)
    for resume in (False, True):
        voxkit.compress(store, tmp_path / "b.zarr", resume=resume)
    assert np.array_equal(voxkit.open(tmp_path / "b.zarr"), voxkit.open(store))


def test_cropping_an_alignment_moves_the_translation(tmp_path):
    def transformations(group):
        return group.attrs["ome"]["multiscales"][0]["datasets"][0]["coordinateTransformations"]

    steps = [{"type": "scale", "scale": [1, 2, 2]}, {"type": "translation", "translation": [0, 100, 200]}]
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    scales = [{"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": steps}]}]
    group = zarr.create_group(tmp_path / "a.zarr", attributes={"ome": {"version": "0.5", "multiscales": scales}})
    group.create_array("0", data=np.stack([DATA[4], np.roll(DATA[4], (-3, -5), (0, 1))]))
    voxkit.align(tmp_path / "a.zarr", tmp_path / "b.zarr", frame="crop", reference=0)
    first = voxkit.open(tmp_path / "b.zarr")[0]
    top, left = np.subtract(DATA.shape[1:], first.shape)
    assert np.array_equal(first, DATA[4, top:, left:])
    assert (top, left) == pytest.approx((3, 5), abs=1)
    assert transformations(zarr.open_group(tmp_path / "b.zarr"))[1]["translation"] == [0, 100 + 2 * top, 200 + 2 * left]
