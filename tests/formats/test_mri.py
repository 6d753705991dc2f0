"""MRI series as their makers write them, against dcm2niix."""

import gzip
import json
import struct
import subprocess

import nibabel
import numpy as np
import pytest
from dicom_samples import image, item, private, save
from pydicom import uid
from samples import assert_same, noise

import voxkit
from voxkit.core.errors import VoxkitError, VoxkitWarning

DATA = (noise((3, 5, 8, 8)) * 1000).astype("i2")
PLANES = {"axial": [0.8, 0.6, 0, -0.6, 0.8, 0], "coronal": [1, 0, 0, 0, 0.6, -0.8], "sagittal": [0, 1, 0, 0, 0, -1]}
B_VALUES, GRADIENTS = [0, 1000, 1000], [[0.0, 0.0, 0.0], [0.36, 0.48, 0.8], [-0.8, 0.36, 0.48]]
MR = {"SOPClassUID": uid.MRImageStorage, "Modality": "MR", "ImageType": ["ORIGINAL", "PRIMARY", "M"]}
MR |= {"RepetitionTime": 2000, "EchoTime": 30, "FlipAngle": 80, "MagneticFieldStrength": 3, "PatientPosition": "HFS"}
MR |= {"ScanningSequence": "EP", "SpacingBetweenSlices": 3, "SliceThickness": 3, "PixelSpacing": [2, 2]}
MR |= {"InPlanePhaseEncodingDirection": "COL", "SeriesNumber": 1, "StudyInstanceUID": "1.2", "StudyTime": "100000"}
KEYS = ("RepetitionTime", "EchoTime", "InversionTime", "FlipAngle", "MagneticFieldStrength", "Manufacturer")


def place(plane, z):
    return (np.cross(PLANES[plane][:3], PLANES[plane][3:]) * 3 * z + (5, -7, 9)).round(4).tolist()


def scan(pixels, maker, plane, z, number, **fields):
    own = {"Manufacturer": maker, "ImageOrientationPatient": PLANES[plane], "InstanceNumber": number}
    return image(pixels, place(plane, z), **MR | own | fields)


def tiled(volume, down, across):
    tiles = np.concatenate([volume, np.zeros((down * across - len(volume), 8, 8), volume.dtype)])
    return tiles.reshape(down, across, 8, 8).swapaxes(1, 2).reshape(8 * down, 8 * across)


def csa(**entries):
    block = b"SV10\4\3\2\1" + struct.pack("<2I", len(entries), 77)
    for name, values in entries.items():
        block += struct.pack("<64si4s3i", name.encode(), len(values), b"FD", 4, len(values), 77)
        block += b"".join(struct.pack("<4i16s", 16, 16, 77, 16, str(value).encode()) for value in values)
    return block


def siemens(plane, sign):
    normal = sign * np.cross(PLANES[plane][:3], PLANES[plane][3:]).round(4)
    for t, volume in enumerate(DATA):
        header = csa(
            NumberOfImagesInMosaic=[5],
            SliceNormalVector=normal,
            PhaseEncodingDirectionPositive=[int(sign > 0)],
            MosaicRefAcqTimes=[0, 1200, 400, 1600, 800],
            B_value=[B_VALUES[t]],
            DiffusionGradientDirection=GRADIENTS[t],
        )
        dataset = scan(tiled(volume, 3, 3), "SIEMENS", plane, 0, t + 1, ImageType=[*MR["ImageType"], "MOSAIC"])
        yield private(dataset, "SIEMENS CSA HEADER", {0x00291010: ("OB", header)})


def ge(plane, sign):
    for t, z in np.ndindex(3, 5):
        fields = {"InPlanePhaseEncodingDirection": "ROW" if sign < 0 else "COL", "InversionTime": 900}
        fields["RectilinearPhaseEncodeReordering"] = "LINEAR" if plane == "coronal" else "REVERSE_LINEAR"
        dataset = scan(DATA[t, z], "GE MEDICAL SYSTEMS", plane, sign * z, 5 * t + z + 1, **fields)
        shell = np.multiply(GRADIENTS[t], 0.5 if t == 2 else 1)
        private(dataset, "GEMS_ACQU_01", {0x001910BB + n: ("DS", f"{part:g}") for n, part in enumerate(shell)})
        yield private(dataset, "GEMS_PARM_01", {0x00431039: ("IS", [B_VALUES[t], 0, 0, 0])})


def philips(plane, sign, b_values=B_VALUES, gradients=GRADIENTS):
    for t, z in np.ndindex(len(b_values), 5):
        dataset = scan(DATA[t % 3, z], "Philips", plane, sign * z, 5 * t + z + 1)
        private(dataset, "Philips Imaging DD 001", {0x20011003: ("FL", b_values[t])})
        private(dataset, "Philips MR Imaging DD 001", {0x200510B0 + n: ("FL", g) for n, g in enumerate(gradients[t])})
        yield private(
            dataset, "Philips MR Imaging DD 005", {0x20051412: ("IS", 1 + (t > 0)), 0x20051413: ("IS", t or 1)}
        )


def uih(plane, sign):
    for t, volume in enumerate(DATA):
        dataset = scan(tiled(volume, 2, 3), "UIH", plane, 0, t + 1, ImageType=[*MR["ImageType"], "VFRAME"])
        del dataset.ImagePositionPatient
        slices = [item(ImagePositionPatient=place(plane, z), AcquisitionTime=f"0000{2 * t:02}.{z}") for z in range(5)]
        elements = {0x00651009: ("FD", B_VALUES[t]), 0x00651037: ("FD", GRADIENTS[t]), 0x00651050: ("DS", 5)}
        yield private(dataset, "Image Private Header", elements | {0x00651051: ("SQ", slices)})


def enhanced(plane, sign):
    def group(t, z):
        direction = [item(DiffusionGradientOrientation=GRADIENTS[t])]
        content = item(InStackPositionNumber=z + 1, TemporalPositionIndex=t + 1, DimensionIndexValues=[1, z + 1, t + 1])
        return item(
            MRDiffusionSequence=[
                item(
                    DiffusionBValue=B_VALUES[t],
                    DiffusionDirectionality="DIRECTIONAL" if t else "NONE",
                    DiffusionGradientDirectionSequence=direction,
                )
            ],
            FrameContentSequence=[content],
            PlanePositionSequence=[item(ImagePositionPatient=place(plane, sign * z))],
        )

    groups = [group(t, z) for t, z in np.ndindex(3, 5)]
    dataset = scan(DATA.reshape(15, 8, 8), "Philips", plane, 0, 1, PerFrameFunctionalGroupsSequence=groups)
    del dataset.ImagePositionPatient
    dataset.SOPClassUID = uid.EnhancedMRImageStorage
    yield dataset


def in_patient(stem):
    """All that a NIfTI file and its sidecars say, in a form that does not depend on the order of its axes."""
    loaded, fields = nibabel.load(f"{stem}.nii.gz"), json.loads(stem.with_suffix(".json").read_text())
    axes = loaded.affine[:3, :3] / np.linalg.norm(loaded.affine[:3, :3], axis=0)
    canonical = nibabel.as_closest_canonical(loaded)
    facts = {"voxels": canonical.get_fdata(), "affine": canonical.affine} | {k: fields[k] for k in KEYS if k in fields}
    facts["step"] = loaded.header.get_zooms()[3:]
    if direction := fields.get("PhaseEncodingDirection"):
        facts["phase"] = axes[:, "ijk".index(direction[0])] * (-1 if "-" in direction else 1)
    if "SliceTiming" in fields:
        facts["timing"] = fields["SliceTiming"][:: int(np.sign(axes[np.abs(axes[:, 2]).argmax(), 2]))]
    if stem.with_suffix(".bval").exists():
        facts["b"] = np.loadtxt(stem.with_suffix(".bval"))
        vectors = axes * [-np.sign(np.linalg.det(axes)), 1, 1] @ np.loadtxt(stem.with_suffix(".bvec"))
        facts["tensors"] = vectors[:, None] * vectors * (facts["b"] > 50)  # a gradient's sign means nothing
    return facts


def converted(tmp_path, datasets):
    program = pytest.importorskip("dcm2niix").bin
    folder = save(tmp_path / "in", datasets)
    subprocess.run([program, "-z", "i", "-f", "theirs", "-o", tmp_path, folder], check=True, capture_output=True)
    voxkit.decompress(folder, tmp_path / "ours.nii.gz")
    return in_patient(tmp_path / "ours"), in_patient(tmp_path / "theirs")


def assert_same_facts(ours, theirs):
    assert ours.pop("Manufacturer") == theirs.pop("Manufacturer")
    assert ours.keys() >= theirs.keys()
    for key, value in theirs.items():
        np.testing.assert_allclose(ours[key], value, 1e-4, 0.02 if key in ("timing", "affine") else 2e-3, err_msg=key)


@pytest.mark.parametrize("maker", [siemens, ge, philips, uih, enhanced])
@pytest.mark.parametrize(("plane", "sign"), [("axial", 1), ("coronal", -1), ("sagittal", 1), ("sagittal", -1)])
def test_diffusion_agrees_with_dcm2niix(tmp_path, maker, plane, sign):
    ours, theirs = converted(tmp_path, maker(plane, sign))
    assert theirs["voxels"].shape[3] == 3 and theirs["b"].max() == 1000
    assert_same_facts(ours, theirs)
    assert not any(word in (tmp_path / "ours.json").read_text() for word in ("Private", "4711", "1999", "1.2.345"))


@pytest.mark.parametrize("name", ["siemens_mosaic_head_to_foot", "siemens_enhanced_fmri", "ge_fmri", "uih_grid_dwi"])
def test_real_series_agree_with_dcm2niix(shared, tmp_path, name):
    voxkit.decompress(shared / "cases/scanners" / name, tmp_path / "ours.nii.gz")
    assert_same_facts(in_patient(tmp_path / "ours"), in_patient(shared / "cases/scanners/expected" / name))


@pytest.mark.parametrize("maker", [ge, philips, uih, siemens])
def test_private_attributes_are_read_without_their_types(tmp_path, maker):
    explicit = voxkit.open(save(tmp_path / "explicit", datasets := list(maker("axial", 1))))
    for dataset in datasets:
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    implicit = voxkit.open(save(tmp_path / "implicit", datasets))
    assert_same(implicit, DATA)
    assert_same(implicit[1, 3:, 2:5, 1:], DATA[1, 3:, 2:5, 1:])
    assert implicit._source.meta == explicit._source.meta


def test_echoes_and_phase_are_volumes_of_their_own(tmp_path, run):
    def slice_of(echo, kind, z):
        fields = {"EchoTime": 5 + 10 * echo, "ImageType": ["ORIGINAL", "PRIMARY", "MP"[kind]]}
        return scan(DATA[echo, z] + kind, "Other", "axial", z, z, **fields)

    folder = save(tmp_path / "in", [slice_of(*index) for index in np.ndindex(2, 2, 5)][::-1])
    with pytest.raises(VoxkitError, match="select"):
        voxkit.open(folder)
    assert "[3] 1.2.345 echo 2 phase (MR, TE 15 ms" in run("info", folder).out
    for number, (kind, echo) in enumerate(np.ndindex(2, 2)):
        assert_same(voxkit.open(folder, select=number), DATA[echo] + kind)
    voxkit.decompress(volume := voxkit.open(folder, select="echo 2 magnitude"), tmp_path / "a.nii")
    assert volume._source.omitted == (
        "other DICOM volumes (IM15 echo 1 magnitude, IM10 echo 1 phase, IM0 echo 2 phase)",
    )
    assert json.loads((tmp_path / "a.json").read_text())["EchoTime"] == 0.015


def test_a_trace_image_is_kept_out_of_the_diffusion_series(tmp_path):
    datasets = list(philips("axial", 1, [*B_VALUES, 1000], [*GRADIENTS, GRADIENTS[0]]))
    for dataset, number in zip(datasets, np.argsort(noise((20,))).tolist(), strict=True):
        dataset.InstanceNumber = number  # Philips's follow no order
    save(tmp_path, datasets)
    with pytest.warns(VoxkitWarning, match=r"\(trace\), which are left out"):
        assert_same(voxkit.open(tmp_path), DATA)
    assert_same(voxkit.open(tmp_path, select="trace"), DATA[0])


@pytest.mark.parametrize(
    ("fields", "step"),
    [
        (lambda t: {}, 2),
        (lambda t: {"RepetitionTime": 4, "AcquisitionTime": ("235950", "000005", "000020")[t]}, 15),
        (lambda t: {"RepetitionTime": 3, "TriggerTime": 40 * t}, 0.04),
        (lambda t: {"RepetitionTime": 4, "AcquisitionTime": ("100000", "100010", "100100")[t]}, None),
    ],
)
def test_the_time_step_is_that_between_volumes(tmp_path, fields, step):
    def slice_of(t, z):
        dataset = scan(DATA[t, z], "Other", "axial", z + 0.002 * t, 0, ScanningSequence="GR", **fields(t))
        dataset.TemporalPositionIdentifier = t + 1
        return dataset

    volume = voxkit.open(save(tmp_path, [slice_of(*index) for index in np.ndindex(3, 5)]))
    assert_same(volume, DATA)
    assert volume.spacing.get("t") == step


def test_a_mosaic_without_its_header_says_so(tmp_path):
    dataset = next(siemens("axial", 1))
    del dataset[0x00291010]
    with pytest.warns(VoxkitWarning, match="read as stored"):
        assert voxkit.open(save(tmp_path, [dataset])).shape == (24, 24)
    private(dataset, "SIEMENS MR HEADER", {0x0019100A: ("US", 5)})
    with pytest.warns(VoxkitWarning, match="direction of their slices is guessed"):
        assert_same(voxkit.open(save(tmp_path, [dataset])), DATA[0])


def test_a_row_of_zeros_in_ge_s_table_is_an_unweighted_volume(tmp_path):
    datasets = list(ge("axial", 1))
    for dataset in datasets[5:10]:
        private(dataset, "GEMS_ACQU_01", {0x001910BB + n: ("DS", 0) for n in range(3)})
        private(dataset, "GEMS_PARM_01", {0x00431030: ("SS", 16)})
    voxkit.decompress(save(tmp_path / "in", datasets), tmp_path / "a.nii")
    assert (tmp_path / "a.bval").read_text() == "0 0 250\n"


def test_a_diffusion_series_without_weighting_gets_a_table_of_zeros(tmp_path):
    dataset = next(siemens("axial", 1))
    dataset.ImageType = ["ORIGINAL", "PRIMARY", "DIFFUSION", "MOSAIC"]
    voxkit.decompress(save(tmp_path / "in", [dataset]), tmp_path / "a.nii")
    assert (tmp_path / "a.bvec").read_text() == "0\n0\n0\n"


def test_a_missing_volume_is_noticed(tmp_path):
    datasets = list(siemens("axial", 1))
    datasets[2].InstanceNumber = 4
    with pytest.warns(VoxkitWarning, match="gap .* between IM1 and IM2"):
        voxkit.open(save(tmp_path, datasets))


@pytest.mark.parametrize(("bands", "release", "sign"), [(1, "26.0_R01", -1), (2, "26.0_R01", 1), (2, "28.0_R02", 1)])
def test_ge_s_slice_timing_agrees_with_dcm2niix(tmp_path, bands, release, sign):
    packed = gzip.compress(b'IMODE "2D"\nIOPT "EPI, FMRI"\nSLICEORDER "1"\nVIEWORDER "0"\nNOSLC "8"\n' + b" " * 99, 0)
    datasets = []
    for t, z in np.ndindex(2, 8):
        software = ["27", "LX", f"MR Software release:DV{release}_1725.a"]
        dataset = scan(
            DATA[t, z % 5], "GE MEDICAL SYSTEMS", "axial", sign * z, 8 * t + z + 1, SoftwareVersions=software
        )
        private(dataset, "GEMS_ACQU_01", {0x0019109C: ("LO", "epiRT")})
        private(dataset, "GEMS_SERS_01", {0x0025101B: ("OB", struct.pack("<I", len(packed)) + packed)})
        elements = {0x004310B6: ("LO", [str(bands), "4", "19"]), 0x0043107C: ("FL", 0.5)}
        datasets.append(private(dataset, "GEMS_PARM_01", elements))
    ours, theirs = converted(tmp_path, datasets)
    assert (theirs["RepetitionTime"], len(theirs["timing"])) == (2.5, 8)
    assert_same_facts(ours, theirs)


def test_missing_gradients_are_noticed(tmp_path):
    with pytest.warns(VoxkitWarning, match="no gradient directions"):
        voxkit.open(save(tmp_path, philips("axial", 1, B_VALUES, [GRADIENTS[0]] * 3)))
