"""MRC and CCP4 maps. mrcfile knows the header but ignores its axis map, which is applied here."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import TRANSLATION, translation
from voxkit.core.source import Source
from voxkit.formats.common.affine import in_unit
from voxkit.formats.common.binary import RawArray, open_bytes, read_bytes
from voxkit.formats.common.errors import reading
from voxkit.formats.common.export import KEY, pack_marks, require_dtype, unpack_marks, warn_of_losses, write_planes
from voxkit.formats.common.file_source import FileSource
from voxkit.formats.common.read_options import ReadOptions
from voxkit.runtime.streaming import read_planes

_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 38  # in words; the flags follow it
_VOLUME_STACK = 401  # the first space group that means several volumes
_LABELS_AT, _LABEL_BYTES, _MOST_LABELS = 224, 80, 10


def open_source(path: Path, options: ReadOptions) -> Source:
    from mrcfile import dtypes, utils

    block = read_bytes(open_bytes(path), 0, dtypes.HEADER_DTYPE.itemsize)
    # Old files have no machine stamp. Read in the wrong byte order, the mode or the axis map is huge.
    order = "<" if np.frombuffer(block, "<u4")[[3, 16, 17, 18]].max() < 2**16 else ">"
    header: Any = np.frombuffer(block, dtypes.HEADER_DTYPE.newbyteorder(order))[0]
    dtype = np.dtype(utils.dtype_from_mode(header["mode"])).newbyteorder(order)
    stamp, flags = np.frombuffer(block, f"{order}i4")[_IMOD_STAMP_AT : _IMOD_STAMP_AT + 2]
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    mapping = [int(header[key]) for key in ("maps", "mapr", "mapc")]
    if any(mapping) and sorted(mapping) != [1, 2, 3]:
        raise ValueError(f"its axis map is {mapping[::-1]}")
    letters = "".join("xyz"[axis - 1] for axis in mapping) if any(mapping) else "zyx"
    shape = tuple(int(header[key]) for key in ("nz", "ny", "nx"))
    starts = dict(zip(letters, (int(header[f"n{axis}start"]) for axis in "zyx"), strict=True))
    depth = int(header["mz"])
    if header["ispg"] >= _VOLUME_STACK and depth > 0 and shape[0] % depth == 0:
        letters, shape = "t" + letters, (shape[0] // depth, depth, *shape[1:])
    elif header["ispg"] == 0 and shape[0] == 1 and letters[0] == "z":
        letters, shape = letters[1:], shape[1:]
    spacing = {
        a: float(f"{float(header['cella'][a]) / int(header[f'm{a}']):.7g}") for a in "zyx" if header[f"m{a}"] > 0
    }
    kept = {
        "origin": header["origin"].tolist(),
        "angles": header["cellb"].tolist(),
        "start": [starts[a] for a in "xyz"],
    }
    extra: dict[str, Any] = {"mrc": kept} if np.isfinite(list(kept.values())).all() else {}
    if extra and (steps := _first_voxel(kept, spacing)):
        extra[TRANSLATION] = steps
    if (start := block.find(b'{"' + KEY.encode(), _LABELS_AT)) >= 0:
        extra |= unpack_marks(block[start:])
    array = RawArray(open_bytes(path), shape, dtype, len(block) + int(header["nsymbt"]))
    meta = Metadata(spacing, dict.fromkeys(spacing, "angstrom"), extra=extra)
    return FileSource(path, "MRC", array, letters, options, meta)


def _first_voxel(kept: dict[str, Any], spacing: dict[str, float]) -> dict[str, float]:
    """In steps. The origin places a map, or if that is 0, the start does."""
    if any(kept["origin"]):
        places = zip("xyz", kept["origin"], strict=True)
        return {axis: at / spacing[axis] for axis, at in places if at and 0 < spacing.get(axis, 0) < math.inf}
    return {axis: float(start) for axis, start in zip("xyz", kept["start"], strict=True) if start}


def write(source: Source, path: Path) -> None:
    require_dtype(source, "MRC", "int8 int16 uint16 float16 float32 complex64")
    if source.shape[1] > 1:
        raise VoxkitError(f"MRC cannot hold the {source.shape[1]} channels (axis c) of {source.name}; write a .tif")
    turned = source.meta.affine and _origin(source.meta) is None
    warn_of_losses(source, "MRC", "", ["the orientation and position (.nii and .nrrd have them)"] if turned else [])
    with reading(path.name, "MRC"):
        header = _header(source)
    low, high, total, squares = math.inf, -math.inf, 0.0, 0.0
    with path.open("wb") as file, np.errstate(all="ignore"):
        file.seek(header.itemsize)
        for plane in read_planes(source, "tz"):
            write_planes(file, [plane])
            values = plane.real.astype(float)
            low, high = min(low, values.min()), max(high, values.max())
            total, squares = total + values.sum(), squares + np.square(values).sum()
        mean, mean_square = (moment / math.prod(source.shape) for moment in (total, squares))
        known = math.isfinite(mean_square) and source.dtype.kind != "c"
        statistics = (low, high, mean, math.sqrt(max(0, mean_square - mean**2))) if known else (0, -1, -2, -1)
        header["dmin"], header["dmax"], header["dmean"], header["rms"] = statistics
        file.seek(0)
        file.write(header.tobytes())


def _origin(meta: Metadata) -> list[float] | None:
    """In angstroms, if the axes are those of space: MRC has no field for others."""
    if meta.affine is None:
        return [translation(in_unit(meta, "angstrom")).get(axis, 0.0) for axis in "xyz"]
    affine = np.array(in_unit(meta, "angstrom").affine)
    upright = np.allclose(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0), np.eye(3), atol=1e-4)
    return affine[:3, 3].tolist() if upright else None


def _labels(meta: Metadata) -> list[bytes]:
    if len(marks := pack_marks(meta)) > _LABEL_BYTES * _MOST_LABELS:
        marks = pack_marks(dataclasses.replace(meta, extra={"lossy": {}} if "lossy" in meta.extra else {}))
    return [marks[start : start + _LABEL_BYTES] for start in range(0, len(marks), _LABEL_BYTES)]


def _header(source: Source) -> np.ndarray:
    from mrcfile import dtypes, utils

    (times, _, depth, height, width), kept = source.shape, source.meta.extra.get("mrc", {})
    spacing = in_unit(source.meta, "angstrom").spacing
    header = np.zeros((), dtypes.HEADER_DTYPE.newbyteorder("<"))
    fields: dict[str, Any] = {"nx": width, "ny": height, "nz": times * depth, "mx": width, "my": height, "mz": depth}
    fields |= dict(zip(("nxstart", "nystart", "nzstart"), kept.get("start", (0, 0, 0)), strict=True))
    fields |= {"mode": utils.mode_from_dtype(source.dtype), "mapc": 1, "mapr": 2, "maps": 3, "nversion": 20141}
    fields["ispg"] = _VOLUME_STACK if "t" in source.axes else int("z" in source.axes)
    fields["cella"] = tuple(abs(spacing.get(a, 1.0 if spacing else 0.0)) * fields[f"m{a}"] for a in "xyz")
    fields |= {
        "cellb": tuple(kept.get("angles", (90, 90, 90))),
        "origin": tuple(kept.get("origin", _origin(source.meta) or (0, 0, 0))),
    }
    labels = _labels(source.meta)
    fields |= {"nlabl": len(labels), "label": labels + [b""] * (_MOST_LABELS - len(labels))}
    for key, value in (fields | {"map": b"MAP ", "machst": (0x44, 0x44, 0, 0)}).items():
        header[key] = value
    return header
