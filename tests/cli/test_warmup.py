import os
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest

from voxkit.api import warmup
from voxkit.kernels import jit


def _one():
    return 1


@pytest.fixture
def own_job(monkeypatch, tmp_path):
    """Like a new process, it knows only the kernels that are on disk."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(warmup, "ProcessPoolExecutor", lambda *_, **__: ThreadPoolExecutor(1))
    monkeypatch.setattr(warmup, "JOBS", {"own": lambda _: jit.kernel(_one)()})


def test_it_compiles_once(own_job, run):
    assert [run("warmup").out for _ in range(2)] == [
        "Compiled for this CPU: own\n",
        "These kernels were compiled already.\n",
    ]


def test_kernels_that_are_not_kept_are_no_success(own_job, run, monkeypatch):
    def full(*_):
        raise OSError(28, os.strerror(28))

    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    status, out, err = run("warmup", "own")
    assert (status, out) == (1, "") and "were not kept; set NUMBA_CACHE_DIR" in err


def test_a_real_job_runs_in_a_process_of_its_own(run):
    assert run("warmup", "align").status == 0
    status, _, err = run("warmup", "compress")
    assert status == 2 and "lossless, lossy, render, align" in err
