import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from voxkit.transforms import burrows_wheeler

SHORT = st.lists(st.sampled_from([0, 1, 2, 700]), min_size=1, max_size=40)


@given(SHORT, st.integers(1, 5))
@example([7], 64)
def test_matches_sorted_rotations_and_inverts(period, repeats):
    text = period * repeats
    rotations = sorted(text[start:] + text[:start] for start in range(len(text)))
    last, back = np.zeros((2, len(text)), np.uint16)
    work = np.zeros((burrows_wheeler.WORK_ROWS, 701), np.uint32)
    row = burrows_wheeler.transform(np.array(text, np.uint16), 701, last, work)
    assert last.tolist() == [rotation[-1] for rotation in rotations]
    assert rotations[row] == text
    burrows_wheeler.invert(last, 701, row, back, work)
    assert back.tolist() == text
