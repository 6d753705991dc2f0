"""Archives of version 1. They are never made again."""

import hashlib
from pathlib import Path

import pytest

import voxkit

FOLDER = Path(__file__).parent / "archive-v1"


@pytest.mark.parametrize("name", ["study.voxkit", "study.zip"])
def test_every_file_comes_back_as_sha256sum_saw_it(tmp_path, name):
    assert voxkit.verify(FOLDER / name).problems == []
    assert voxkit.restore(FOLDER / name, tmp_path).problems == ()
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    sums = {f"{hashlib.sha256(p.read_bytes()).hexdigest()}  {p.relative_to(tmp_path).as_posix()}" for p in files}
    assert sums == set((FOLDER / "sums.txt").read_text().splitlines())
    assert (tmp_path / "day 1/empty").is_dir() and (tmp_path / "notes.txt").stat().st_mtime == 1_600_000_000
    assert voxkit.open(FOLDER / name, select="head.nii").shape == (12, 48, 56)
