"""Runs every benchmark beside its peers, and writes the tables and plots of the docs.

A printed table replaces the one in docs/ that has the same header. All output is also kept as results/NAME.md. Name
benchmarks to run only those. They need the extra `bench`, valgrind, and a display or xvfb-run. The docs change only
in a run on the corpus; `volumes.py` says how to run on others.
"""

import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

from volumes import ON_CORPUS

HERE = Path(__file__).parent
_TABLE = re.compile(r"^(\|.*\|\n)(?:\|.*\|\n)+", re.MULTILINE)  # the group is its header


def write_tables(printed: str, pages: list[Path]) -> list[str]:
    """Return the headers of the printed tables that no page has."""
    tables = {match[1]: match[0] for match in _TABLE.finditer(printed)}
    for page in pages:
        text = page.read_text(encoding="utf-8")
        page.write_text(_TABLE.sub(lambda match: tables.pop(match[1], match[0]), text), encoding="utf-8")
    return list(tables)


def run(name: str) -> bool:
    display = ["xvfb-run", "-a"] if "DISPLAY" not in os.environ and shutil.which("xvfb-run") else []
    start, results = time.monotonic(), HERE / "results" / f"{name}.md"
    print(f"{name}: writing {results}", flush=True)
    with results.open("wb") as output:
        if subprocess.run([*display, sys.executable, HERE / f"{name}.py"], stdout=output, cwd=HERE.parent).returncode:
            return False
    pages = [HERE.parent / "docs/reference/benchmarks.md"]
    for header in write_tables(results.read_text(encoding="utf-8"), pages) if ON_CORPUS else ():
        print(f"{name}: no page of the docs has the table {header}", end="")
    print(f"{name}: done in {time.monotonic() - start:.0f} s", flush=True)
    return True


if __name__ == "__main__":
    names = sys.argv[1:] or sorted(
        {path.stem for path in HERE.glob("*.py")} - {"common", "volumes", Path(__file__).stem}
    )
    (HERE / "results").mkdir(exist_ok=True)
    failed = [name for name in names if not run(name)]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
