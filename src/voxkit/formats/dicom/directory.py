"""The files that a DICOMDIR lists."""

import functools
from pathlib import Path

import pydicom

from voxkit.formats.common.errors import missing_member, reading
from voxkit.formats.dicom.tags import Tags


def is_directory_file(path: Path) -> bool:
    return path.is_file() and path.name.upper().startswith("DICOMDIR")


def listed_files(path: Path) -> list[Path]:
    """A disc may show their names in small letters, or with a version number."""

    @functools.cache
    def entries(folder: Path) -> dict[str, Path]:
        found = sorted(folder.iterdir()) if folder.is_dir() else []
        return {entry.name.upper().removesuffix(";1").removesuffix("."): entry for entry in found}

    with reading(path, "DICOM"):
        records = [Tags([record]) for record in pydicom.dcmread(path).get("DirectoryRecordSequence", ())]
    files = []
    for record in records:
        if (parts := record.words("ReferencedFileID")) and record.number("RecordInUseFlag") != 0:
            file = path.parent
            for part in "/".join(parts).split("/"):
                if part.upper() not in entries(file):
                    raise missing_member(path, "/".join(parts))
                file = entries(file)[part.upper()]
            files.append(file)
    return list(dict.fromkeys(files))
