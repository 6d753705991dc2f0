import collections
import contextlib
import importlib.util
import os
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from voxkit.cli import main

# No deadline: the first example waits for its kernels to compile.
settings.register_profile(
    "quick", max_examples=40, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

# These compile kernels of their own in another process, which takes minutes.
_LONGEST = ("test_seeds_findings_and_new_cases_are_read_or_refused", "test_a_generic_cpu_writes_the_same_bytes")


def pytest_collection_modifyitems(items):
    """While one worker waits for the longest tests, another compiles the kernels that all the rest share."""
    items.sort(key=lambda item: item.name not in _LONGEST)


@pytest.fixture(scope="session")
def shared():
    """The folder of real volumes."""
    folder = Path(os.environ.get("VOXKIT_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "corpus.py").is_file():
        pytest.skip("the real volumes are absent; set VOXKIT_SHARED to their folder")
    return folder


@pytest.fixture(scope="session")
def corpus(shared):
    """The reference loader of the real volumes."""
    spec = importlib.util.spec_from_file_location("corpus", shared / "corpus.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys):
    """Runs the command line in this process."""

    def call(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Outcome(stopped.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def or_refused():
    """For a property whose cases may be refused. The test fails unless enough of them ran, and enough were refused."""
    counts, least = collections.Counter(), {}

    @contextlib.contextmanager
    def case(error, *, ran, refused):
        least.update(ran=ran, refused=refused)
        caught = []
        try:
            yield caught
            counts["ran"] += 1
        except error as problem:
            counts["refused"] += 1
            caught.append(str(problem))

    yield case
    assert least and all(counts[outcome] >= count for outcome, count in least.items()), f"{counts}, not {least}"
