"""Voxels without a header: one file, or a folder or glob with one slice in each file."""

import math
from pathlib import Path

import numpy as np

from voxkit.core.errors import UsageError, VoxkitError, option
from voxkit.core.geometry import Box, Shape
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.formats.common.binary import RawArray, open_bytes
from voxkit.formats.common.errors import reading
from voxkit.formats.common.file_names import arrange, candidates, matching
from voxkit.formats.common.file_source import FileSource, Stack, unnamed_letters
from voxkit.formats.common.omitted import other_files
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.selection import sizes


def open_source(path: Path, options: ReadOptions) -> Source:
    if not (options.shape and options.dtype):
        raise UsageError(
            f"{path} is raw, so it needs both {option('shape')} and {option('dtype')}, "
            f"as in {option('shape', (100, 512, 512))} {option('dtype', 'uint16')}"
        )
    shape, files = options.shape, candidates(path, options.pattern)
    if options.pattern is not None:
        files = list(matching(path, files, options.pattern))
    elif path.is_dir():
        files = [file for file in files if file.suffix.lower() in (".raw", ".bin", ".dat")]
    letters = "zyx" if len(shape) == 3 and shape[-1] > 4 else unnamed_letters(shape)
    array: RawArray | Stack
    if len(files) == 1:
        array = _array(files[0], shape, options.dtype)
    else:
        counts, files, _ = arrange(path, files, options.pattern) if files else ({"z": 0}, [], ())
        outer = tuple(counts.values())
        if shape[: len(outer)] == outer and (len(outer) > 1 or options.pattern):
            letters = "".join(counts) + unnamed_letters(shape[len(outer) :])
        elif shape[0] == len(files):
            outer = shape[:1]
        else:
            raise VoxkitError(f"{path} has {sizes(outer)} raw files, not {shape[0]}; begin {option('shape')} with that")
        inner = shape[len(outer) :]
        parts = dict(zip(np.ndindex(outer), (_array(file, inner, options.dtype) for file in files), strict=True))

        def read(index: Shape, box: Box) -> np.ndarray:
            with reading(files[np.ravel_multi_index(index, outer)].absolute(), "raw voxels"):
                return parts[index][box]

        array = Stack(outer, inner, options.dtype, read, parts[(0,) * len(outer)].chunks)
    source = FileSource(path, "raw voxels", array, letters, options, Metadata(), files)
    source.omitted = other_files(path, files)
    return source


def _array(path: Path, shape: tuple[int, ...], dtype: str) -> RawArray:
    wanted = math.prod(shape) * np.dtype(dtype).itemsize
    claim = f"{sizes(shape)} of {np.dtype(dtype).name} takes {wanted}; check {option('shape')} and {option('dtype')}"
    stream = open_bytes(path, surplus=f"{path} unpacks to more bytes than it should: {claim}")
    if not stream.sequential and (size := path.stat().st_size) != wanted:
        raise VoxkitError(f"{path} has {size} bytes, but {claim}")
    return RawArray(stream, shape, dtype)
