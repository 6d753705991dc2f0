"""Every kind of source keeps the same contract."""

import pickle

import numpy as np
import pytest
from samples import assert_same, blobs

import voxkit
from voxkit.core.downsampled import DownsampledSource
from voxkit.core.geometry import whole
from voxkit.filters._cleaned import CleanedSource
from voxkit.filters._repair import Criteria
from voxkit.rendering.prepare.resampled import ResampledSource
from voxkit.store.damage import SalvagedSource
from voxkit.store.views.selection import select_view

KINDS = {
    "store": lambda store: store,
    "coarser": lambda store: store.coarser(),
    "truncated": lambda store: select_view(store, 1, 1, None, False),
    "reduced": lambda store: select_view(store, None, 2, None, False),
    "deblocked": lambda store: select_view(store, 1, 1, None, True),
    "downsampled": lambda store: DownsampledSource(store, (1, 1, 1, 2, 2), False),
    "salvaged": lambda store: SalvagedSource(store, {}),
    "resampled": lambda store: ResampledSource(store, np.linspace(0, 19**0.5, 20) ** 2),
    "cleaned": lambda store: CleanedSource(store, Criteria(6, 2, None)),
    "aligned": lambda store: voxkit.align(voxkit.Volume(store)).volume._source,
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    voxkit.compress(blobs((20, 70, 80)), path := tmp_path_factory.mktemp("source") / "a.zarr", bpv=3, pyramid=True)
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_it_names_its_files_and_opens_again_from_a_small_pickle(path, kind):
    source = KINDS[kind](voxkit.open(path)._source)
    assert source.locations == (path,)
    assert source.resolutions()[0] == (source, (1, 1, 1))
    description = pickle.dumps(source.reopen)
    assert len(description) < 3000
    assert_same(pickle.loads(description)().read(whole(source.shape)), source.read(whole(source.shape)))


@pytest.mark.parametrize("kind", ["store", "reduced"])
def test_its_value_ranges_cover_and_bound_its_voxels(path, kind):
    source = KINDS[kind](voxkit.open(path)._source)
    voxels, covered = source.read(whole(source.shape))[0, 0], np.zeros(source.shape[2:], bool)
    for starts, stops, _, ranges in source.value_ranges(0):
        for start, stop, ((low, high),) in zip(starts, stops, ranges, strict=True):
            covered[box := tuple(map(slice, start, stop))] = True
            assert low <= voxels[box].min() <= voxels[box].max() <= high
    assert covered.all()
