"""ITK's MetaImage: .mha and .mhd. The only library for it is all of ITK, so its short header is parsed here."""

import math
from pathlib import Path

import numpy as np

from voxkit.core.geometry import Shape
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.formats.common.affine import FROM_LPS, affine_from
from voxkit.formats.common.binary import CompressedBytes, PlainBytes, RawArray
from voxkit.formats.common.detached import data_files, spread_over
from voxkit.formats.common.file_source import FileSource
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.units import unit_names

_TYPES = {"CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4", "LONG": "i4"}
_TYPES |= {"ULONG": "u4", "LONG_LONG": "i8", "ULONG_LONG": "u8", "FLOAT": "f4", "DOUBLE": "f8"}
_MOST_HEADER_BYTES = 1 << 22


def open_source(path: Path, options: ReadOptions) -> Source:
    fields, end, rest = _read_header(path)
    if absent := {"NDims", "DimSize", "ElementType"} - set(fields):
        raise ValueError(f"its header lacks {', '.join(sorted(absent))}")
    shape = tuple(int(size) for size in fields["DimSize"].split())[::-1]
    kind = _TYPES.get(fields["ElementType"].removeprefix("MET_").removesuffix("_ARRAY"))
    if len(shape) != int(fields["NDims"]) or not 1 <= len(shape) <= 5:
        raise ValueError("its NDims and DimSize do not describe 1 to 5 axes")
    if kind is None or not _flag(fields, "BinaryData", default=True):
        raise ValueError("its voxels are text or of an unknown type")
    dtype = np.dtype((">" if _flag(fields, "BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<") + kind)
    letters, meta = "xyz??"[: len(shape)][::-1].replace("?z", "tz"), _metadata(fields, len(shape))
    if (samples := int(fields.get("ElementNumberOfChannels", 1))) != 1:
        letters, shape = letters + ("s" if dtype == np.uint8 else "c"), (*shape, samples)
    local = fields["ElementDataFile"].upper() == "LOCAL"
    skip = int(fields.get("HeaderSize", 0))

    def open_piece(file: Path, piece: Shape) -> RawArray:
        start = skip if skip > 0 else end if local else 0
        if _flag(fields, "CompressedData"):
            return RawArray(CompressedBytes(file, start), piece, dtype)
        if skip == -1:  # the voxels are the file's last bytes
            start = max(start, file.stat().st_size - math.prod(piece) * dtype.itemsize)
        return RawArray(PlainBytes(file, start), piece, dtype)

    files = [] if local else data_files(path, fields["ElementDataFile"], rest)
    array = spread_over([path] if local else files, shape, open_piece)
    return FileSource(path, "MetaImage", array, letters, options, meta, [path, *files])


def _read_header(path: Path) -> tuple[dict[str, str], int, list[str]]:
    """Its fields, where they end, and the lines of a file list after them."""
    fields = {}
    with path.open("rb") as file:
        while file.tell() < _MOST_HEADER_BYTES and (line := file.readline(_MOST_HEADER_BYTES)):
            key, _, value = (part.strip() for part in line.decode(errors="surrogateescape").partition("="))
            fields[key] = value
            if key == "ElementDataFile":
                end, rest = file.tell(), file.read(_MOST_HEADER_BYTES) if value.startswith("LIST") else b""
                return fields, end, rest.decode(errors="surrogateescape").splitlines()
    raise ValueError("its header lacks ElementDataFile")


def _flag(fields: dict[str, str], *keys: str, default: bool = False) -> bool:
    return next((fields[key][:1] in ("T", "t", "1") for key in keys if key in fields), default)


def _numbers(fields: dict[str, str], count: int, *keys: str) -> np.ndarray | None:
    """Under the first of several spellings."""
    key = next((key for key in keys if key in fields), None)
    if key is None:
        return None
    numbers = np.array([float(word) for word in fields[key].split()])
    if len(numbers) < count or not (np.abs(numbers) < 1e100).all():
        raise ValueError(f"its {key} is not {count} numbers")
    return numbers[:count]


def _metadata(fields: dict[str, str], count: int) -> Metadata:
    steps = _numbers(fields, count, "ElementSpacing", "ElementSize")
    spacing = {} if steps is None else dict(zip("xyzt", steps.tolist(), strict=False))
    directions = _numbers(fields, count**2, "TransformMatrix", "Rotation", "Orientation")
    origin = _numbers(fields, count, "Offset", "Position", "Origin")
    affine = None
    if directions is None and origin is not None and origin[:3].any():
        directions = np.eye(count)
    if directions is not None:
        vectors = directions.reshape(count, count) * (1.0 if steps is None else steps[:, None])
        affine = affine_from(vectors[:3, :3], () if origin is None else origin[:3], FROM_LPS)
    return Metadata(
        spacing,
        unit_names(dict.fromkeys("zyx", fields.get("DistanceUnits"))),
        affine,
        slope=float(fields.get("ElementToIntensityFunctionSlope", 1)),
        intercept=float(fields.get("ElementToIntensityFunctionOffset", 0)),
    )
