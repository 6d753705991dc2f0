"""The short run, and proof that it would notice a fault."""

import subprocess
import sys
from pathlib import Path

import pytest
from fuzzing.targets import TARGETS

CASES = 300
_FOLDER = Path(__file__).parent
_FAULTY = """
import numba, numpy as np
from fuzzing import run, targets
from voxkit.kernels.gather import gather
from voxkit.kernels.lanes import lane_sum, splat

class Faulty:
    seeds = ()
    def mutant(self, random):
        return b"faulty"
    def read(self, data):
        {fault}

targets.TARGETS["faulty"] = lambda _: Faulty()
run.HANG_SECONDS = {hang}
run.main()
"""


def python(*arguments, **options):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)


def test_seeds_findings_and_new_cases_are_read_or_refused(tmp_path):
    result = python(_FOLDER / "run.py", "--cases", CASES, "--save", tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    lines = {line.split(":")[0]: line for line in result.stdout.splitlines()}
    assert set(lines) == set(TARGETS)
    for line in lines.values():
        cases, read, refused = (int(part.split()[-2]) for part in line.split(", ")[:3])
        assert cases == CASES
        assert min(read, refused) >= CASES // 50, f"the changes are too mild or too wild: {line}"


@pytest.mark.parametrize(
    ("fault", "hang", "report"),
    [
        ("numba.njit(lambda a: lane_sum(gather(a, splat(16))))(np.zeros(16, 'i4'))", 200, "a lane is out of bounds"),
        ("np.ones(200 << 20, np.uint8)", 200, "too much memory"),
        ("while True: pass", 0.1, "in read"),
    ],
    ids=["gather", "memory", "hang"],
)
def test_a_fault_is_reported_with_its_bytes(fault, hang, report, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    code = _FAULTY.format(fault=fault, hang=hang)
    result = python("-c", code, "faulty", "--cases", 1, "--save", tmp_path, cwd=_FOLDER.parent)
    assert result.returncode != 0
    assert report in result.stdout + result.stderr
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"faulty"]
