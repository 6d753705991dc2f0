import subprocess
import sys

import numba.core.caching
import numpy as np

from voxkit.kernels import jit


def test_an_edit_to_a_callee_changes_the_stamp(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_PACKAGE", tmp_path)
    (tmp_path / "caller.py").write_text("from voxkit.middle import step\n")
    (tmp_path / "middle.py").write_text("from voxkit import (\n    callee,\n)\n")

    def stamp_with(name, text):
        (tmp_path / name).write_text(text)
        jit._read_module.cache_clear()
        return jit.source_stamp.__wrapped__(tmp_path / "caller.py")

    before = stamp_with("callee.py", "A = 1")
    assert stamp_with("stranger.py", "A = 2") == before
    assert stamp_with("callee.py", "A = 2") != before


def test_a_kernel_runs_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    notices = []

    @jit.kernel
    def last(values):
        return values[-1]

    with jit.noticing_compilation(lambda: notices.append("compiling")):
        assert last(np.arange(4)) == 3
    assert notices == ["compiling"]


def test_a_second_process_compiles_nothing():
    code = (
        "import numpy, voxkit; from voxkit.kernels.jit import noticing_compilation\n"
        "with noticing_compilation(lambda: print('compiling')):\n"
        "    print(voxkit.decode(voxkit.encode(numpy.arange(999, dtype='u2'), codec='bwt')).sum())"
    )
    runs = [subprocess.run([sys.executable, "-c", code], capture_output=True, check=True) for _ in range(2)]
    assert runs[1].stdout.split() == [b"498501"]
