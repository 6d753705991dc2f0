"""Small DICOM files."""

from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset


def image(pixels, position=None, syntax=uid.ExplicitVRLittleEndian, **fields):
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID = uid.CTImageStorage, "1.2.345"
    dataset.set_pixel_data(pixels, "RGB" if pixels.shape[-1] == 3 else "MONOCHROME2", 8 * pixels.itemsize)
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.update({"Modality": "CT", "PatientName": "Private^Name", "PatientID": "ID-4711", "StudyDate": "19990102"})
    if position is not None:
        dataset.update({"ImagePositionPatient": list(position), "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]})
    dataset.update({"PixelSpacing": [0.5, 0.25], "SliceThickness": 9} | fields)
    return dataset


def save(folder, datasets):
    folder.mkdir(exist_ok=True)
    for number, dataset in enumerate(datasets):
        dataset.save_as(folder / f"IM{number}", enforce_file_format=True)
    return folder


def item(**fields):
    dataset = Dataset()
    dataset.update(fields)
    return dataset


def private(dataset, creator, elements):
    """`elements` has the type and the value of each, by tag."""
    for tag, (kind, value) in elements.items():
        dataset.add_new(tag & 0xFFFF0000 | tag >> 8 & 0xFF, "LO", creator)
        dataset.add_new(tag, kind, value)
    return dataset
