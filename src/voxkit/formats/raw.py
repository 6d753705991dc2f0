"""Voxels without a header: one file, or a folder or glob with one slice in each file."""

import math
from pathlib import Path

import numpy as np

from voxkit.core.errors import UsageError, VoxkitError, option
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.formats.common.binary import RawArray, open_bytes
from voxkit.formats.common.file_set import arrange, members
from voxkit.formats.common.file_source import FileSource, Stack, unnamed_letters
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import sizes


def open_source(path: Path, options: ReadOptions) -> Source:
    if not (options.shape and options.dtype):
        raise UsageError(
            f"{path} is raw, so it needs both {option('shape')} and {option('dtype')}, "
            f"as in {option('shape', (100, 512, 512))} {option('dtype', 'uint16')}"
        )
    shape, files = options.shape, members(path)
    if path.is_dir():
        files = [file for file in files if file.suffix.lower() in (".raw", ".bin", ".dat")]
    letters = "zyx" if len(shape) == 3 and shape[-1] > 4 else unnamed_letters(shape)
    if len(files) == 1:
        return FileSource(
            path, "raw voxels", _array(files[0], shape, options.dtype), letters, options, Metadata(), files
        )
    if len(files) != shape[0]:
        raise VoxkitError(
            f"{path} has {len(files)} raw files, not {shape[0]}; begin {option('shape')} with their number"
        )
    arrange(path, files)
    slices = [_array(file, shape[1:], options.dtype) for file in files]
    stack = Stack(shape[:1], shape[1:], options.dtype, lambda index, box: slices[index[0]][box], slices[0].chunks)
    return FileSource(path, "raw voxels", stack, letters, options, Metadata(), files)


def _array(path: Path, shape: tuple[int, ...], dtype: str) -> RawArray:
    wanted = math.prod(shape) * np.dtype(dtype).itemsize
    claim = f"{sizes(shape)} of {np.dtype(dtype).name} takes {wanted}; check {option('shape')} and {option('dtype')}"
    stream = open_bytes(path, surplus=f"{path} unpacks to more bytes than it should: {claim}")
    if not stream.sequential and (size := path.stat().st_size) != wanted:
        raise VoxkitError(f"{path} has {size} bytes, but {claim}")
    return RawArray(stream, shape, dtype)
