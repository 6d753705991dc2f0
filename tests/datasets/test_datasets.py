import numpy as np
import pytest
from scipy import ndimage

from voxkit import datasets


@pytest.mark.parametrize("make", [datasets.cells, datasets.head])
def test_the_seed_decides(make):
    first, again, other = (np.asarray(make((16, 24, 24), seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_shifts_of_sections_put_them_in_place():
    volume, shifts = datasets.sections((6, 96, 96), jitter=4)
    still, _ = datasets.sections((6, 96, 96), jitter=0)
    moved = np.stack([ndimage.shift(a, s, mode="nearest") for a, s in zip(volume[1] * 1.0, shifts, strict=True)])
    assert abs(moved - still[1]).mean() < 0.3 * abs(volume[1] * 1.0 - still[1]).mean()
