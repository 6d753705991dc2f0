"""Telling DICOM files from others, without pydicom."""

import gzip
import zlib
from pathlib import Path

from voxkit.formats.common.file_set import is_dicom

SUFFIXES = (".dcm", ".dicom", ".ima")


def is_gzipped(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def holds_dicom(path: Path) -> bool:
    """Plain or gzipped."""
    if not is_gzipped(path):
        return is_dicom(path)
    if path.with_suffix("").suffix.lower() in SUFFIXES:
        return True
    try:
        with gzip.open(path) as file:
            return file.read(132)[128:] == b"DICM"
    except (gzip.BadGzipFile, EOFError, zlib.error):
        return False
