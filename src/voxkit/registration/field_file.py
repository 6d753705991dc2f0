"""The file of an elastic alignment's fields, which lies beside its CSV: NumPy's .npz, with `fields` and `frame`."""

import io
import zipfile
import zlib
from pathlib import Path
from typing import cast

import numpy as np

from voxkit.core.errors import VoxkitError, option
from voxkit.core.text_files import read_small
from voxkit.registration.point_maps import STEEPEST, FieldMap
from voxkit.registration.table import ShiftTable

_SPARE_BYTES, _SLICE_BYTES = 1 << 16, 1 << 20  # the most that a file may hold, and more for each slice


def field_path(shifts: Path) -> Path:
    return shifts.with_name(f"{shifts.stem}.fields.npz")


def write_fields(path: Path, table: ShiftTable, frame: tuple[int, int]) -> None:
    with path.open("wb") as file:
        np.savez(file, fields=np.asarray(table.fields), frame=frame)


def read_fields(path: Path, count: int, frame: tuple[int, int], rescale: float) -> np.ndarray:
    """Those of `count` slices, which fill `frame` once they are enlarged by `rescale`."""
    most, way_out = _SPARE_BYTES + _SLICE_BYTES * count, f"give the file that {option('shifts')} wrote beside the CSV"
    if not path.exists():
        raise VoxkitError(f"{path} is missing, and holds the elastic part of the alignment; {way_out}")
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(read_small(path, most) or b"")) as arrays:
            if sum(entry.file_size for entry in cast(zipfile.ZipFile, arrays.zip).infolist()) > most:
                raise ValueError
            fields, (height, width) = arrays["fields"].astype(np.float32), map(int, arrays["frame"])
        if fields.ndim != 4 or fields.shape[:2] != (count, 2) or min(*fields.shape[2:], height + 1, width + 1) < 2:
            raise ValueError
    except (ValueError, TypeError, KeyError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise VoxkitError(f"{path} does not hold the fields of {count} slices; {way_out}") from None
    if max(abs(height * rescale - frame[0]), abs(width * rescale - frame[1])) > max(rescale, 1):
        raise VoxkitError(
            f"{path} is for slices of {height}×{width}, and these are {frame[0]}×{frame[1]}; "
            f"if they show the same area, give {option('rescale', round(frame[1] / width, 4))}"
        )
    for number, field in enumerate(fields):
        if not np.isfinite(field).all() or FieldMap(field, (height, width)).slopes().max() > STEEPEST:
            raise VoxkitError(f"{path} would fold or tear slice {number}; {way_out}")
    return fields
