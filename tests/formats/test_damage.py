"""Whatever the bytes, a reader gives voxels or one line, and a cut file never gives other voxels."""

import nibabel
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from samples import assert_same, blobs

import voxkit
from voxkit.core.errors import VoxkitError

DATA = blobs((3, 9, 20))
NAMES = ["a.tif", "a.ome.tif", "a.nii", "a.nii.gz", "a.nrrd", "a.mrc", "a.npy"]
pytestmark = pytest.mark.filterwarnings("ignore::voxkit.VoxkitWarning")


@pytest.fixture(scope="module", params=NAMES)
def sound(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("damage") / request.param
    voxkit.decompress(voxkit.open(DATA, spacing=(3, 2, 1), unit="um"), path)
    return path, path.read_bytes()


@example(share=1.0)
@given(share=st.floats(0, 1))
def test_a_cut_file_is_refused_or_right(sound, or_refused, share):
    path, data = sound
    path.write_bytes(data[: int(share * len(data))])
    with or_refused(VoxkitError, ran=1, refused=20), voxkit.open(path) as volume:
        assert_same(volume, DATA)


@example(changes={})
@given(changes=st.dictionaries(st.integers(0, 400), st.integers(0, 255), min_size=1, max_size=3))
def test_a_changed_header_gives_one_line_or_an_array(sound, or_refused, changes):
    path, data = sound
    path.write_bytes(bytes(changes.get(place, byte) for place, byte in enumerate(data)))
    with or_refused(VoxkitError, ran=1, refused=1) as messages, voxkit.open(path) as volume:
        assert np.asarray(volume).nbytes <= len(data) or path.suffix == ".gz"
    assert all(path.name in message and "\n" not in message for message in messages)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_an_absurd_size_is_refused_on_opening(tmp_path, name):
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000, 30000, 30000))
    with nibabel.openers.Opener(tmp_path / name, "wb") as file:
        file.write(header.binaryblock + bytes(100))
    with pytest.raises(VoxkitError, match="truncated"):
        voxkit.open(tmp_path / name)
