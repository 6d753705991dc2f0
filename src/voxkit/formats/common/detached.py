"""The data files that a NRRD or MetaImage header names: one, a list, or a numbered pattern."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.core.geometry import Shape
from voxkit.formats.common.binary import RawArray
from voxkit.formats.common.errors import missing_member
from voxkit.formats.common.file_source import Stack


def data_files(header: Path, field: str, listed: Sequence[str]) -> list[Path]:
    """`listed` are the lines that follow the field."""
    # Only the start of a run of spaces may end the name, or a long run would take quadratic time.
    pattern = re.fullmatch(r"([^%]*%0?\d?[di][^%]*?)(?<!\s)\s+(-?\d+)\s+(-?\d+)\s+(-?\d+)(\s+\d)?", field)
    names: Any = [field]
    if re.fullmatch(r"LIST(\s+\dD?)?", field):
        names = [line.strip() for line in listed if line.strip()]
    elif pattern:
        first, last, step = map(int, pattern.groups()[1:4])
        names = (pattern[1] % number for number in range(first, last + (1 if step > 0 else -1), step))
    files = []
    for name in names:
        files.append(header.parent / name)
        if not files[-1].is_file():
            raise missing_member(header, name)
    return files


def spread_over(files: Sequence[Path], shape: Shape, open_piece: Callable[[Path, Shape], RawArray]) -> Any:
    """The array whose slowest axes count the files."""
    depth = next((n for n in range(len(shape)) if math.prod(shape[:n]) == len(files)), None)
    if depth is None:
        raise ValueError(f"its {len(files)} data files do not fit its sizes")
    pieces = [open_piece(file, shape[depth:]) for file in files]
    if not depth:
        return pieces[0]
    numbers = np.arange(len(files)).reshape(shape[:depth])
    stack = Stack(
        shape[:depth], shape[depth:], pieces[0].dtype, lambda i, box: pieces[numbers[i]][box], pieces[0].chunks
    )
    stack.sequential = pieces[0].sequential and len(shape) - depth > 2  # single slices are read whole, in any order
    return stack
