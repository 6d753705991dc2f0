import itertools
import shutil

import pytest
from crashing import killed_at, needs_fork
from studies import listing, make_study

import voxkit


@needs_fork
@pytest.mark.parametrize("name", ["a.voxkit", "a.zip"])
def test_a_kill_at_any_step_of_an_update_leaves_the_old_or_the_new_state(tmp_path, name):
    study, first, packed = make_study(tmp_path / "study"), tmp_path / "first", tmp_path / "out" / name
    voxkit.archive(study, first / name)
    old = listing(study)
    (study / "head.nii").write_bytes((study / "head.nii").read_bytes()[:-2] + b"\1\2")
    new, seen = listing(study), set()
    for step in itertools.count(0, 2):
        for folder in (packed.parent, tmp_path / "again"):
            shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(first, packed.parent)
        if not killed_at(step, lambda: voxkit.archive(study, packed, update=True, workers=1)):
            break
        assert voxkit.restore(packed, tmp_path / "again").problems == ()
        seen.add([old, new].index(listing(tmp_path / "again")))
        voxkit.archive(study, packed, update=True, resume=True)
        assert voxkit.verify(packed, study).problems == []
    assert seen == {0, 1}
