"""BIDS sidecars and NRRD's diffusion keys, in and out."""

import json

import nibabel
import nrrd
import numpy as np
import pytest
from samples import assert_same, blobs

import voxkit
from voxkit.core.errors import VoxkitError, VoxkitWarning

DATA = blobs((3, 4, 6, 8))
TEXTS = {
    ".json": b'{"EchoTime": 0.03,\r\n\t"SliceTiming": [0, 1, 2, 3], "TaskName": "r\xc3\xa9st"}',
    ".bval": b"0 1000 250\n",
    ".bvec": b"0 0.6 0\n0 0.8 0.6\n0 0 0.8\n",
}


@pytest.fixture
def scan(tmp_path):
    nibabel.Nifti1Image(DATA.T, np.diag([2, 2, 3, 1])).to_filename(tmp_path / "a.nii")
    for suffix, text in TEXTS.items():
        (tmp_path / f"a{suffix}").write_bytes(text)
    return tmp_path / "a.nii"


def texts_of(stem):
    return {suffix: file.read_bytes() for suffix in TEXTS if (file := stem.with_name(stem.name + suffix)).exists()}


@pytest.mark.parametrize("name", ["store.ome.zarr", "b.nrrd", "b.tif"])
def test_sidecars_travel_byte_for_byte(scan, tmp_path, name):
    if "store" in name:
        voxkit.compress(scan, tmp_path / name, effort="fast")
    else:
        voxkit.decompress(scan, tmp_path / name)
    voxkit.decompress(tmp_path / name, tmp_path / "sub.01.nii.gz")
    assert texts_of(tmp_path / "sub.01") == TEXTS


def test_what_identifies_a_patient_is_left_out(scan, tmp_path):
    fields = {"PatientName": "Doe", "PatientID": "Doe7", "PatientPosition": "HFS", "all": {"PatientBirthDate": "Doe"}}
    (tmp_path / "a.json").write_text(json.dumps(fields))
    with pytest.warns(VoxkitWarning, match="PatientBirthDate, PatientID, PatientName"):
        voxkit.compress(scan, tmp_path / "s.ome.zarr", effort="fast")
    assert "Doe" not in (tmp_path / "s.ome.zarr/zarr.json").read_text()
    voxkit.decompress(tmp_path / "s.ome.zarr", tmp_path / "b.nii")
    assert json.loads((tmp_path / "b.json").read_text()) == {"PatientPosition": "HFS", "all": {}}


def test_sidecars_are_outputs(scan, tmp_path):
    (tmp_path / "b.bvec").write_text("mine")
    before = set(tmp_path.iterdir())
    with pytest.raises(VoxkitError, match=r"b\.bvec exists"):
        voxkit.decompress(scan, tmp_path / "b.nii")
    assert set(tmp_path.iterdir()) == before
    voxkit.decompress(scan, tmp_path / "b.nii", overwrite=True)
    assert texts_of(tmp_path / "b") == TEXTS
    with pytest.warns(VoxkitWarning, match=r"b\.bval and b\.bvec beside it, from another volume"):
        voxkit.decompress(DATA, tmp_path / "b.nii", overwrite=True)
    voxkit.decompress(scan, tmp_path / "a.nii.gz")
    with pytest.warns(VoxkitWarning, match=r"a\.json beside it"):
        voxkit.decompress(scan, tmp_path / "a.nii.gz", reduce=2, overwrite=True)
    assert texts_of(tmp_path / "a") == TEXTS


def test_a_failed_image_leaves_no_sidecar(scan, tmp_path):
    volume, before = voxkit.open(scan), set(tmp_path.iterdir())
    scan.write_bytes(scan.read_bytes()[:-10])
    with pytest.raises(VoxkitError, match=r"a\.nii"):
        voxkit.decompress(volume, tmp_path / "b.nii")
    assert set(tmp_path.iterdir()) == before


def test_a_broken_sidecar_is_named(scan, tmp_path):
    (tmp_path / "a.json").write_text("{")
    with pytest.warns(VoxkitWarning, match=r"a\.json cannot be read"):
        assert_same(voxkit.open(scan), DATA)


def test_sidecars_follow_a_change_of_grid(scan, tmp_path):
    voxkit.decompress(scan, tmp_path / "b.nii", reduce=2)
    assert json.loads((tmp_path / "b.json").read_text()).keys() == {"EchoTime", "TaskName"}
    assert (tmp_path / "b.bvec").read_bytes() == TEXTS[".bvec"]
    voxkit.decompress(voxkit.open(scan, spacing={"z": -3}), tmp_path / "c.nii")
    assert np.loadtxt(tmp_path / "c.bvec")[:, 1].tolist() == [-0.6, 0.8, 0]


def test_gradients_become_nrrd_s_keys(scan, tmp_path):
    voxkit.decompress(scan, tmp_path / "b.nrrd")
    header = nrrd.read_header(str(tmp_path / "b.nrrd"))
    assert (header["modality"], header["DWMRI_b-value"], header["space"]) == (
        "DWMRI",
        "1000",
        "right-anterior-superior",
    )
    assert [header[f"DWMRI_gradient_000{n}"] for n in range(3)] == ["0 0 0", "-0.6 0.8 0", "0 0.3 0.4"]


def test_nrrd_s_keys_are_kept_and_become_sidecars(tmp_path):
    keys = {"modality": "DWMRI", "DWMRI_b-value": "1000", "DWMRI_gradient_0000": "0 0 0"}
    keys |= {"DWMRI_gradient_0001": "0.6 0.8 0", "DWMRI_gradient_0002": "0 0 0.5"}
    frame = [[0, 1, 0], [-1, 0, 0], [0, 0, 1]]  # so the first gradient is (-0.8, 0.6, 0) in space
    header = {"space": "left-posterior-superior", "kinds": ["list", *["space"] * 3], "measurement frame": frame}
    header["space directions"] = np.vstack([[np.nan] * 3, np.diag([2.0, -2, 3])])
    nrrd.write(str(tmp_path / "a.nrrd"), np.moveaxis(DATA.T, 3, 0), header | keys)
    voxkit.compress(tmp_path / "a.nrrd", tmp_path / "s.ome.zarr", effort="fast")
    for name in ("b.nrrd", "b.nii"):
        voxkit.decompress(tmp_path / "s.ome.zarr", tmp_path / name)
    back = nrrd.read_header(str(tmp_path / "b.nrrd"))
    assert {key: back[key] for key in keys} == keys
    assert (back["space"], back["measurement frame"].tolist()) == (header["space"], frame)
    assert back["space directions"][:3].tolist() == header["space directions"][1:].tolist()
    assert_same(np.asarray(nibabel.load(tmp_path / "b.nii").dataobj).T, DATA)
    assert np.loadtxt(tmp_path / "b.bval").tolist() == [0, 1000, 250]
    assert np.loadtxt(tmp_path / "b.bvec").T.tolist() == [[0, 0, 0], [-0.8, -0.6, 0], [0, 0, 1]]


def test_align_and_clean_write_sidecars_too(scan, tmp_path):
    voxkit.clean(scan, tmp_path / "b.nii")
    (tmp_path / "shifts.csv").write_text("slice,dy,dx\n" + "".join(f"{n},0,1\n" for n in range(3)))
    voxkit.align(scan, tmp_path / "c.nii", along="t", apply=tmp_path / "shifts.csv")
    assert texts_of(tmp_path / "b") == texts_of(tmp_path / "c") == TEXTS


def test_gradients_of_another_number_of_volumes_are_left_out(scan, tmp_path):
    nibabel.Nifti1Image(DATA[0].T, np.eye(4)).to_filename(scan)
    with pytest.warns(VoxkitWarning, match="does not fit a.nii, which has 1 volume"):
        voxkit.decompress(scan, tmp_path / "b.nii")
    assert texts_of(tmp_path / "b").keys() == {".json"}
