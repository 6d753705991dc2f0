import ast
import subprocess
import sys
from pathlib import Path

import voxkit

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"preview", "plugins"},
    {"jobs", "datasets"},
    {"raycast", "registration", "filters"},
    {"store", "formats"},
    {"codecs"},
    {"transforms", "entropy"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def rank(part):
    """The modules that no layer names are the ground."""
    return RANK.get(part, len(LAYERS))


def modules():
    for path in (ROOT / "src/voxkit").rglob("*.py"):
        yield path.relative_to(ROOT / "src/voxkit").parts[0].removesuffix(".py"), path
    for folder in ("cli", "datasets", "shaders"):
        yield from ((folder, path) for path in (ROOT / folder).rglob("*.py"))


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, part, *_ in (f"{name}.__init__".split(".") for name in names):
            if package == "voxkit":
                yield "__init__" if part in voxkit.__all__ and part not in RANK else part


def test_imports_run_down_the_layers():
    edges = {(part, target, path.name) for part, path in modules() for target in imported_parts(path)}
    assert ("codecs", "entropy", "bwt.py") in edges
    assert [edge for edge in edges if rank(edge[1]) < rank(edge[0])] == []


def test_every_package_ships():
    listed = (ROOT / "pyproject.toml").read_text()
    folders = [path.parent for _, path in modules() if path.name == "__init__.py"]
    names = ["voxkit." + ".".join(folder.relative_to(ROOT).parts) for folder in folders]
    assert [name for name in names if '"{}"'.format(name.removeprefix("voxkit.src.")) not in listed] == []


def test_help_loads_nothing_heavy():
    code = "import sys, voxkit.cli; voxkit.cli.make_app(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "typer" in loaded
    assert not {"numpy", "numba", "zarr", "scipy"} & set(loaded)


def test_public_names_resolve():
    assert all(getattr(voxkit, name).__doc__ for name in voxkit.__all__)
