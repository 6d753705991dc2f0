import subprocess
import sys

import numba.core.caching
import numpy as np
import pytest

from voxkit.kernels import jit
from voxkit.kernels.bits import leading_zeros, trailing_zeros

_CALLEE = "from voxkit.kernels.jit import kernel\n@kernel\ndef value():\n    return {}\n"
_RUN = """
import sys, pathlib, voxkit
from voxkit.kernels import disk_cache, jit
disk_cache._PACKAGE = pathlib.Path(sys.argv[1])
voxkit.__path__.append(sys.argv[1])
from voxkit.own.caller import call
with jit.noticing_compilation(lambda: print("compiling")):
    print(call())
"""


@pytest.mark.parametrize(
    ("imports", "name"),
    [
        ("from voxkit.own.inner.callee import value", "value"),
        ("from voxkit.own.inner import (\n    callee,\n)", "callee.value"),
        ("import voxkit.own.inner.callee as callee", "callee.value"),
        ("from .inner.callee import value", "value"),
        ("from voxkit.own.inner import value", "value"),
    ],
    ids=["absolute", "module", "import", "relative", "re-exported"],
)
def test_editing_a_callee_recompiles_its_callers(tmp_path, imports, name):
    (inner := tmp_path / "own/inner").mkdir(parents=True)
    (inner / "__init__.py").write_text("from .callee import value\n" * ("inner import value" in imports))
    caller = f"from voxkit.kernels.jit import kernel\n{imports}\n@kernel\ndef call():\n    return {name}()\n"
    (tmp_path / "own/caller.py").write_text(caller)

    def run_with(file, number):
        (inner / file).write_text(_CALLEE.format(number))
        command = [sys.executable, "-B", "-c", _RUN, tmp_path]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()

    assert run_with("callee.py", 1) == ["compiling", "1"]
    assert run_with("stranger.py", 2) == ["1"]
    assert run_with("callee.py", 3) == ["compiling", "3"]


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


def _doubled(value):
    return value + value


def test_a_cache_file_with_other_code_is_not_run(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def doubled():
        notices, fresh = [], jit.kernel(_doubled)
        with jit.noticing_compilation(lambda: notices.append("compiling")):
            return fresh(2), fresh(0.75), notices

    assert [doubled(), doubled()] == [(4, 1.5, ["compiling"]), (4, 1.5, [])]
    one, other = tmp_path.rglob("*.nbc")
    one.write_bytes(other.read_bytes())
    assert doubled() == (4, 1.5, ["compiling"])
    one.write_bytes(one.read_bytes()[:-9] + bytes(9))
    assert [doubled(), doubled()] == [(4, 1.5, ["compiling"]), (4, 1.5, [])]


def test_zero_bits_are_counted():
    @jit.kernel
    def zeros(value):
        return leading_zeros(value), trailing_zeros(value)

    assert [zeros(value) for value in (0, 1, 40, -1)] == [(64, 64), (63, 0), (58, 3), (0, 0)]
