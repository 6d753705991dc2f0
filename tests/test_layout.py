"""What import-linter, in `.ci/typecheck`, does not hold."""

import ast
import collections
import re
import subprocess
import sys
from pathlib import Path

import voxkit
from voxkit.codecs.registry import CODECS

ROOT = Path(__file__).parents[1]
LIBRARY = sorted((ROOT / "src/voxkit").rglob("*.py"))
SOURCES = [*LIBRARY, *(ROOT / "cli").rglob("*.py"), *(ROOT / "datasets").rglob("*.py")]


def nodes(paths, kind):
    trees = ((path, ast.parse(path.read_text(encoding="utf-8"))) for path in paths)
    return [(path, node) for path, tree in trees for node in ast.walk(tree) if isinstance(node, kind)]


def test_no_two_classes_share_a_name():
    counts = collections.Counter(node.name.lstrip("_") for _, node in nodes(SOURCES, ast.ClassDef))
    assert counts["Volume"] == 1
    assert [name for name, count in counts.items() if count > 1] == []


def test_nothing_asks_for_the_class_of_a_source():
    tests = [ast.unparse(node) for _, node in nodes(SOURCES, ast.Call) if getattr(node.func, "id", "") == "isinstance"]
    assert "isinstance(source, Volume)" in tests
    assert [test for test in tests if re.search(r"Source\b", test)] == []


def test_only_codecs_know_a_codec_by_its_name():
    def compared(paths):
        words = (word for _, node in nodes(paths, ast.Compare) for word in ast.walk(node))
        return {word.value for word in words if isinstance(word, ast.Constant)} & CODECS.keys()

    assert "wavelet" in compared(LIBRARY)
    assert compared(path for path in SOURCES if "codecs" not in path.relative_to(ROOT).parts) == set()


def test_the_library_spells_no_flag():
    docstrings = {(path, node.value.lineno) for path, node in nodes(LIBRARY, ast.Expr)}
    texts = [n.value for path, n in nodes(LIBRARY, ast.Constant) if (path, n.lineno) not in docstrings]
    flags = {flag for text in texts if isinstance(text, str) for flag in re.findall(r"(?<![\w-])--[a-z]+", text)}
    assert flags == {"--scene"}  # in the command that the preview tells its user to run next


def test_help_loads_nothing_heavy():
    code = "import sys, voxkit.cli; voxkit.cli.make_app(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "typer" in loaded
    assert not {"numpy", "numba", "zarr", "scipy"} & set(loaded)


def test_public_names_resolve():
    assert all(getattr(voxkit, name).__doc__ for name in voxkit.__all__)
