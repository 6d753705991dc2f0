import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra import numpy as arrays
from samples import assert_same, blobs

import voxkit
from voxkit.sizes import parse_memory

DATA = blobs((2, 5, 6, 7))


@given(arrays.basic_indices(DATA.shape))
def test_slices_like_numpy(key):
    assert_same(voxkit.open(DATA)[key], np.asarray(DATA[key]))


def test_axes_are_moved_by_name():
    volume = voxkit.open(DATA, axes="zyxc", spacing=(2, 0.5, 0.25))
    assert (volume.axes, volume.spacing) == ("czyx", {"z": 2, "y": 0.5, "x": 0.25})
    assert_same(volume, DATA.transpose(3, 0, 1, 2))


def test_a_slice_is_the_callers_own():
    data = DATA.copy()
    voxkit.open(data)[0][...] = 9
    assert_same(data, DATA)


@pytest.mark.parametrize("options", [{"axes": "zyx"}, {"axes": "zzyx"}, {"spacing": (1, 0, 1)}])
def test_bad_options_are_refused(options):
    with pytest.raises(voxkit.UsageError):
        voxkit.open(DATA, **options)


@pytest.mark.parametrize(("text", "count"), [("512MB", 512_000_000), ("1.5 GiB", 3 << 29), (4096, 4096), ("2g", 2e9)])
def test_memory_sizes(text, count):
    assert parse_memory(text) == count
