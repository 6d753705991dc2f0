import numba
import numpy as np
import pytest

from voxkit.kernels import gather
from voxkit.kernels.lanes import load, store


@pytest.mark.parametrize("hardware", [False, True])
def test_words_come_from_each_offset(monkeypatch, hardware):
    """LLVM lowers AVX-512's gathers for any CPU, so both ways can run here."""
    monkeypatch.setattr(gather, "_gathers_fast", lambda *_: hardware)

    @numba.njit(boundscheck=True)
    def fetch(array, at, out):
        indices = load(at, 0)
        words = gather.words_at(array, indices, (-3, 8)) + gather.two_words_at(array, indices, (5,))
        for row in range(4):
            store(out, 16 * row, words[row])

    random, out = np.random.default_rng(0), np.zeros((4, 16), np.int32)
    array, at = random.integers(0, 2**16, 100, np.uint16), random.integers(3, 91, 16, np.int32)
    fetch(array, at, out)
    assert ("masked.gather" in fetch.inspect_llvm(fetch.signatures[0])) == hardware
    assert out.view(np.uint32).tolist() == [
        (array[at + n] + (array[at + n + 1].astype(int) << 16)).tolist() for n in (-3, 8, 5, 7)
    ]
    with pytest.raises(IndexError):
        fetch(array, np.full(16, 91, np.int32), out)
