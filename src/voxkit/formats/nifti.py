"""NIfTI-1 and -2, single or as a hdr/img pair, and Analyze. The header and its extensions travel as they are."""

import base64
import dataclasses
import gzip
import itertools
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import translation
from voxkit.core.source import Source
from voxkit.formats.common.affine import in_unit
from voxkit.formats.common.binary import RawArray, open_bytes, read_bytes
from voxkit.formats.common.errors import missing_member
from voxkit.formats.common.export import (
    is_sheared,
    pack_marks,
    require_dtype,
    unpack_marks,
    warn_of_losses,
    write_planes,
)
from voxkit.formats.common.file_source import FileSource
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.sidecars import read_sidecars
from voxkit.formats.common.units import SECONDS, unit_names
from voxkit.runtime.streaming import read_planes

_SPACE = {"meter": 1, "millimeter": 2, "micrometer": 3}  # the codes of xyzt_units
_TIME = {"second": 8, "millisecond": 16, "microsecond": 24}
_DTYPES = "uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64 complex64 complex128"
_MOST_HEADER_BYTES = 1 << 26
_COMMENT = 6  # the code of an extension


def open_source(path: Path, options: ReadOptions) -> Source:
    single = ".nii" in (suffix.lower() for suffix in path.suffixes[-2:])
    head, body = (path, path) if single else (_partner(path, ".hdr"), _partner(path, ".img"))
    stream = open_bytes(head)
    block = read_bytes(stream, 0, _header_class(read_bytes(stream, 0, 4)).sizeof_hdr)
    header = _parse(block)
    is_nifti = header["magic"].item()[:3] in (b"n+1", b"ni1", b"n+2", b"ni2")
    offset = max(int(header["vox_offset"]), len(block) + 4 if single else 0)
    if (single and not is_nifti) or not 1 <= header["dim"][0] <= 7 or offset > _MOST_HEADER_BYTES:
        raise ValueError("its header is not one")
    if single:
        block = read_bytes(stream, 0, offset)
    else:
        block = (gzip.decompress if stream.sequential else bytes)(head.read_bytes())
    axes = [(a, size) for a, size in zip("xyztc??", header.get_data_shape(), strict=False) if size != 1 or a in "xyz"]
    letters, shape = "".join(axis for axis, _ in axes)[::-1], tuple(size for _, size in axes)[::-1]
    dtype = header.get_data_dtype()
    if dtype.names:
        letters, shape, dtype = letters + "s", (*shape, len(dtype.names)), np.uint8
    extra: dict[str, Any] = {"nifti": {"header": base64.b64encode(zlib.compress(block)).decode()}} if is_nifti else {}
    for extension in _extensions(header, block[header.sizeof_hdr :]) if is_nifti else ():
        extra |= unpack_marks(extension[8:])
    array = RawArray(open_bytes(body), shape, dtype, offset)
    texts, sidecars = read_sidecars(path, math.prod(header.get_data_shape()[3:]))
    meta = _metadata(header, is_nifti, extra | ({"sidecars": texts} if texts else {}))
    return FileSource(path, "NIfTI", array, letters, options, meta, [*sorted({head, body}), *sidecars])


def _extensions(header: Any, block: bytes) -> list[bytes]:
    """Each with its size and code. `block` is all between the header and the voxels."""
    found, start = [], 4
    while block[:1].strip(b"\0") and start + 8 <= len(block):
        size = int.from_bytes(block[start : start + 4], "little" if header.endianness == "<" else "big")
        if not 8 <= size <= len(block) - start:
            break
        found.append(block[start : start + size])
        start += size
    return found


def _partner(path: Path, suffix: str) -> Path:
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    names = [plain.stem + ending + packed for ending in (suffix, suffix.upper()) for packed in ("", ".gz")]
    found = path if path.name in names else next((path.with_name(n) for n in names if path.with_name(n).exists()), None)
    if found is None:
        raise missing_member(path, names[0])
    return found


def _header_class(start: bytes) -> Any:
    sizes = {int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")}
    if not sizes & {348, 540}:
        raise ValueError("it does not begin with the size of a header")
    return nibabel.Nifti1Header if 348 in sizes else nibabel.Nifti2Header


def _parse(block: bytes) -> Any:
    kind = _header_class(block)
    order = "<" if int.from_bytes(block[:4], "little") == kind.sizeof_hdr else ">"
    return kind(block[: kind.sizeof_hdr], order, check=False)


def _metadata(header: Any, is_nifti: bool, extra: dict[str, Any]) -> Metadata:
    """Analyze has other fields where NIfTI has its units and affine."""
    spacing = {axis: float(str(step)) for axis, step in zip("xyzt", header["pixdim"][1:], strict=False)}
    code = int(header["xyzt_units"]) if is_nifti else 0
    space = next((unit for unit, bits in _SPACE.items() if code & 7 == bits), None)
    time = next((unit for unit, bits in _TIME.items() if code & 56 == bits), None)
    affine = None
    if is_nifti and (header["sform_code"] or header["qform_code"]):
        mended = header.copy()
        mended["pixdim"][:4] = [-1 if header["pixdim"][0] < 0 else 1, *np.abs(header["pixdim"][1:4])]
        affine = mended.get_best_affine().tolist()
        if not header["qform_code"]:
            spacing |= _steps_of(np.array(affine)[:3, :3], spacing)
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    scaling = (slope, intercept if math.isfinite(intercept) else 0.0) if slope and math.isfinite(slope) else (1.0, 0.0)
    units = unit_names({axis: time if axis == "t" else space for axis in spacing})
    return Metadata(spacing, units, affine, (), False, *scaling, extra=extra)


def _steps_of(sform: np.ndarray, stated: dict[str, float]) -> dict[str, float]:
    """Those that pixdim gives wrongly. A tilted stack's z step may be counted along the normal."""
    if not np.isfinite(sform).all():
        return {}
    lengths, heights = np.linalg.norm(sform, axis=0), np.abs(np.diag(np.linalg.qr(sform)[1]))
    return {
        axis: float(f"{length:.7g}")
        for axis, length, height in zip("xyz", lengths, heights, strict=True)
        if length and not np.isclose(abs(stated[axis]), (length, height), 1e-4, 0).any()
    }


def write(source: Source, path: Path) -> None:
    require_dtype(source, "NIfTI", _DTYPES)
    rgb = source.meta.rgb and source.dtype == np.uint8 and source.shape[1] in (3, 4)
    planes = (np.moveaxis(p, 0, -1) for p in read_planes(source, "tz")) if rgb else read_planes(source, "ctz")
    meta, dtype, also = source.meta, source.dtype, []
    if meta.slice_scaling:  # bare stored values would not be comparable from slice to slice
        rgb, dtype = False, np.result_type(dtype, np.float32)
        planes, also = (
            _measured(source, dtype),
            [f"a slope and intercept for each slice (it gets measured values, as {dtype})"],
        )
        meta = dataclasses.replace(meta, extra={key: value for key, value in meta.extra.items() if key != "padding"})
    if not meta.affine and any(translation(meta).get(axis) for axis in "zyx"):
        also.append("the position, which has no orientation with it (.nrrd has it)")
    warn_of_losses(source, "NIfTI", "scaling gradients time", also)
    header, extensions = _header(source, meta, "RGBA"[: source.shape[1]] if rgb else dtype, rgb)
    packed = path.suffix.lower() == ".gz"
    file: Any = gzip.GzipFile(path, "wb", compresslevel=3, mtime=0) if packed else path.open("wb")
    with file:
        file.write(header.binaryblock + extensions)
        write_planes(file, planes, header.endianness)


def _measured(source: Source, dtype: np.dtype) -> Iterator[np.ndarray]:
    for plane, (slope, intercept) in zip(read_planes(source, "ctz"), itertools.cycle(source.meta.slice_scaling or ())):
        yield (plane * np.float64(slope) + intercept).astype(dtype)


def _marked(header: Any, block: bytes, marks: bytes) -> bytes:
    """The extensions, with a comment that has these marks in place of any earlier one."""
    every = _extensions(header, block)
    others = [extension for extension in every if not unpack_marks(extension[8:])]
    if marks:
        marks += bytes(-(len(marks) + 8) % 16)
        others.append(np.array([len(marks) + 8, _COMMENT], f"{header.endianness}i4").tobytes() + marks)
    return block if sorted(others) == sorted(every) else bytes([bool(others), 0, 0, 0]) + b"".join(others)


def _header(source: Source, meta: Metadata, dtype: Any, rgb: bool) -> tuple[Any, bytes]:
    """The header that the volume came with, changed only where it no longer tells the truth."""
    (times, channels, *space) = source.shape
    sizes = (*space[::-1], times, 1 if rgb else channels)
    shape = sizes[: 5 if sizes[4] > 1 else 4 if "t" in source.axes else 3 if "z" in source.axes else 2]
    header, extensions = _kept_header(source)
    extensions = _marked(header, extensions, pack_marks(meta))
    if max(shape) >= 2**15 and header.sizeof_hdr == 348:
        header = nibabel.Nifti2Header.from_header(header, check=False)
        header["sizeof_hdr"], header["magic"] = header.sizeof_hdr, b""
    if header["magic"].item()[:3] != header.single_magic:
        extensions += bytes(-(header.sizeof_hdr + len(extensions)) % 16 if extensions else 4)
        header["magic"], header["vox_offset"] = header.single_magic, 0
    if int(header["vox_offset"]) != header.sizeof_hdr + len(extensions):
        header["vox_offset"] = header.sizeof_hdr + len(extensions)
    if (*header.get_data_shape(), *[1] * 7)[:7] != (*sizes, 1, 1):
        header["dim"] = [len(shape), *sizes, 1, 1]
    header.set_data_dtype(dtype)
    _update(header, meta)
    return header, extensions


def _kept_header(source: Source) -> tuple[Any, bytes]:
    if "nifti" not in source.meta.extra:
        return nibabel.Nifti1Header(), bytes(4)
    try:
        packed = base64.b64decode(source.meta.extra["nifti"]["header"])
        block = zlib.decompressobj().decompress(packed, _MOST_HEADER_BYTES)
        header = _parse(block)
    except Exception as error:
        raise VoxkitError(f"{source.name}: its NIfTI header is damaged ({error}); write another format") from None
    return header, block[header.sizeof_hdr :]


def _update(header: Any, meta: Metadata) -> None:
    old, unit = _metadata(header, True, {}), meta.units.get("x")
    meta = in_unit(
        meta,
        unit if unit is None or unit in _SPACE else "millimeter" if unit in ("centimeter", "inch") else "micrometer",
    )
    steps, time = {axis: abs(step) for axis, step in meta.spacing.items()}, meta.units.get("t")
    if time and time not in _TIME:
        steps["t"], time = steps["t"] * SECONDS[time], "second"
    moved = bool(meta.affine) and not (old.affine and np.allclose(meta.affine or 0, old.affine, 1e-12, 0))
    if moved:
        header.set_sform(np.array(meta.affine), int(header["sform_code"]) or "scanner")
        if not is_sheared(meta):
            header.set_qform(np.array(meta.affine), int(header["qform_code"]) or "scanner")
        else:  # a quaternion cannot shear
            header["qform_code"] = 0
    for place, axis in enumerate("xyzt", 1):
        was = header["pixdim"][place] if moved else old.spacing[axis]
        if axis in steps and not math.isclose(steps[axis], abs(was), rel_tol=2e-7):
            header["pixdim"][place] = steps[axis]
    code = int(header["xyzt_units"])
    header["xyzt_units"] = _SPACE.get(meta.units.get("x", ""), code & 7) | _TIME.get(time or "", code & ~7)
    if (meta.slope, meta.intercept) != (old.slope, old.intercept):
        header["scl_slope"], header["scl_inter"] = meta.slope, meta.intercept
