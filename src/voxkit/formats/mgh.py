"""FreeSurfer's MGH and MGZ. nibabel knows the header."""

import math
from pathlib import Path

import numpy as np
from nibabel.freesurfer import mghformat

from voxkit.core.errors import VoxkitError
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.formats.common.binary import CompressedBytes, PlainBytes, RawArray, open_bytes, read_bytes
from voxkit.formats.common.file_source import FileSource
from voxkit.formats.common.read_options import ReadOptions


def _stream(path: Path) -> PlainBytes:
    return CompressedBytes(path) if path.suffix.lower() == ".mgz" else open_bytes(path)


def open_source(path: Path, options: ReadOptions) -> Source:
    header = mghformat.MGHHeader(read_bytes(_stream(path), 0, mghformat.header_dtype.itemsize), check=False)
    if header["version"] != 1:
        raise ValueError("its header is not one")
    shape = tuple(map(int, header["dims"][::-1]))
    letters, shape = ("tzyx", shape) if shape[0] != 1 else ("zyx", shape[1:])
    array = RawArray(_stream(path), shape, header.get_data_dtype(), mghformat.DATA_OFFSET)
    spacing = {axis: float(str(step)) for axis, step in zip("xyz", header["delta"], strict=True)}
    if "t" in letters:
        spacing["t"] = _repetition_time(path, mghformat.DATA_OFFSET + math.prod(shape) * array.dtype.itemsize)
    units = {axis: "second" if axis == "t" else "millimeter" for axis in spacing}
    return FileSource(path, "MGH", array, letters, options, Metadata(spacing, units, header.get_affine().tolist()))


def _repetition_time(path: Path, start: int) -> float:
    """It follows the voxels, if the file goes on, so finding it takes a pass over an MGZ."""
    try:
        return float(str(np.frombuffer(read_bytes(_stream(path), start, start + 4), ">f4")[0])) / 1000
    except VoxkitError:
        return 0.0
