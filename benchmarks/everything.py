"""Runs every benchmark beside its peers, and writes each one's tables to results/NAME.md. Plots go to docs/images/.

Name benchmarks to run only those. They need the extra `bench`, the real volumes, and for VTK a display or xvfb-run.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
_ARGUMENTS = {"render": ["mri_ch2_8bit", "mri_t2_head", "--more"]}

if __name__ == "__main__":
    names = sys.argv[1:] or sorted({path.stem for path in HERE.glob("*.py")} - {"common", Path(__file__).stem})
    display = ["xvfb-run", "-a"] if "DISPLAY" not in os.environ and shutil.which("xvfb-run") else []
    (HERE / "results").mkdir(exist_ok=True)
    failed = []
    for name in names:
        print(f"{name}: writing {HERE / 'results' / name}.md", flush=True)
        with (HERE / "results" / f"{name}.md").open("wb") as tables:
            command = [*display, sys.executable, str(HERE / f"{name}.py"), *_ARGUMENTS.get(name, [])]
            if subprocess.run(command, stdout=tables, cwd=HERE.parent).returncode:
                failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
