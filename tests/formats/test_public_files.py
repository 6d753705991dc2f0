"""The public files that `VOXKIT_SHARED` holds, against the answers that come with them."""

import hashlib
import importlib.util
import json
import warnings

import numpy as np
import pytest

import voxkit
from voxkit.core.errors import VoxkitError, VoxkitWarning

UNITS = {"um": "micrometer", "mm": "millimeter", "cm": "centimeter", "s": "second", "angstrom": "angstrom", None: None}
pytestmark = pytest.mark.filterwarnings("ignore::voxkit.VoxkitWarning")


def digest(values):
    return hashlib.sha256(np.ascontiguousarray(values, "<f8").tobytes()).hexdigest()


def check_entry(folder, entry):
    if entry.get("not_a_volume"):
        with pytest.raises(VoxkitError, match="select") as refusal:
            voxkit.open(folder / entry["path"])
        assert all(series in str(refusal.value) for series in entry["series"])
        return
    with voxkit.open(folder / entry["path"], select=entry.get("select")) as volume:
        assert dict(zip(volume.axes, volume.shape, strict=True)) == dict(
            zip(entry["axes"], entry["shape"], strict=True)
        )
        assert volume.dtype == entry["dtype"]
        if np.prod(volume.shape) < 10**7:
            assert digest(volume) == entry["sha256_tczyx"]
        for axis, step in entry["spacing"].items():
            assert volume.spacing[axis] == pytest.approx(step["value"], rel=2e-6)
            assert volume.units.get(axis) == UNITS[step["unit"]]
        if not entry["spacing"]:
            assert set(volume.spacing.values()) == {1.0}
        assert (volume.slope, volume.intercept) == (entry.get("slope", 1), entry.get("intercept", 0))
        if volume.affine is not None and "affine" in entry:
            np.testing.assert_allclose(volume.affine, entry["affine"], atol=1e-6)
    for number, expected in enumerate(entry.get("sha256_sorted_each_scene", ())):
        with voxkit.open(folder / entry["path"], select=number) as volume:
            assert digest(np.sort(volume, axis=None)) == expected


def failures(check, entries):
    found = {}
    for entry in entries:
        try:
            check(entry)
        except (AssertionError, VoxkitError) as error:
            found[entry["path"]] = str(error)
    return found


def test_every_format_sample(shared):
    entries = json.loads((shared / "formats/expected.json").read_text())
    assert len(entries) > 20
    if not importlib.util.find_spec("pylibCZIrw"):  # it is not built for the newest Python
        entries = [entry for entry in entries if not entry["path"].endswith(".czi")]
    assert failures(lambda entry: check_entry(shared / "formats", entry), entries) == {}


def test_every_corpus_volume(shared, corpus):
    def check(entry):
        with voxkit.open(shared / "corpus" / entry["path"]) as volume:
            assert set(volume.axes) == set(entry["axes"].lower().replace("s", "c"))
            expected = corpus.load(entry).reshape(volume.shape)
            # The reference stacks DICOM files by name, which may run against the slice normal.
            orders = [expected, expected[::-1]] if "dicom" in entry["name"] else [expected]
            actual = np.asarray(volume)
            assert actual.dtype == expected.dtype
            assert any(np.array_equal(actual, order) for order in orders)
            if volume.units:  # otherwise the manifest has its spacing from elsewhere
                stated = {a.lower(): step for a, step in (entry["spacing"] or {}).items() if a != "unit" and step}
                assert {axis: volume.spacing[axis] for axis in stated} == pytest.approx(stated, rel=1e-3)

    assert failures(check, corpus.entries()) == {}


def test_a_tilted_and_uneven_ct_says_so_and_keeps_its_positions(shared):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VoxkitWarning)
        volume = voxkit.open(shared / "corpus/ct_head_dicom")
    assert [word for word in ("uneven", "tilt") if word in str([w.message for w in caught])] == ["uneven", "tilt"]
    assert set(np.abs(np.diff(volume.positions[:, 2])).round(2)) == {1.14, 4.22, 7.38}
