"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import voxkit

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").rglob("*.md"))


def examples(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The files of `voxkit demo`, without its movie."""
    folder = tmp_path_factory.mktemp("demo")
    voxkit.decompress(voxkit.datasets.cells(), folder / "cells.ome.tif")
    voxkit.compress(folder / "cells.ome.tif", folder / "cells.ome.zarr")
    return folder


def run_shell(text, run):
    """Knows `voxkit` commands and `cat > FILE <<'END'`."""
    lines = iter(text.replace("\\\n", " ").splitlines())
    for line in lines:
        words = shlex.split(line, comments=True)
        if words[:2] == ["cat", ">"]:
            Path(words[2]).write_text("\n".join(iter(lambda: next(lines), "END")), encoding="utf-8")
        elif words:
            assert words[0] == "voxkit", f"mark this block as text, or make it runnable: {line}"
            outcome = run(*words[1:])
            assert outcome.status == 0, f"{line}\n{outcome.err}"


@pytest.mark.filterwarnings("default::voxkit.VoxkitWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, demo, run, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path / "voxkit-demo")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in examples(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        else:
            run_shell(text, run)


@pytest.mark.parametrize("page", [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *PAGES], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+\.\w+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
